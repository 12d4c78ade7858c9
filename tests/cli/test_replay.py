import csv
import io
import json
import signal
import time
from itertools import combinations
from pathlib import Path

import pytest

from ripplerec.store.events import parse_event
from ripplerec.stream.files.ordering import paced
from ripplerec.stream.launch import launch_worker
from tests.support.commands import running
from tests.support.events import event, settled, watch
from tests.support.faults import assert_undisturbed, finish, mixed_events
from tests.support.topics import consume, produce

DAY = 86_400


@pytest.fixture
def places(settings):
    return {
        name: getattr(settings, name) for name in ("kafka", "topic", "redis", "namespace", "state")
    }


def write_log(events):
    Path("log.jsonl").write_text("\n".join(map(json.dumps, events)))


@pytest.mark.long
def test_an_interrupted_replay_resumes_and_a_worker_goes_on_from_it(
    command, settings, places, reader
):
    events = mixed_events(6000)
    write_log(events[:5000])
    flags = [f"--{name}={value}" for name, value in places.items()]
    with running("replay", "log.jsonl", "--set=batch_size=1", *flags) as first:
        while not reader.status().events:
            assert first.poll() is None
        first.send_signal(signal.SIGINT)
    assert first.returncode == 130
    resumed = command("replay", "log.jsonl", "--json", **places)
    assert "applied already" in resumed.stderr
    assert json.loads(resumed.stdout)["events"] == 5000
    produce(settings, events[5000:])
    assert finish(settings, 6000).events == 6000
    assert_undisturbed(settings, events)


@pytest.mark.long
def test_a_window_of_the_topic_is_replayed_and_the_rest_can_follow(command, settings, places):
    events = [watch(f"u{n}", "a", ts=n * DAY) for n in range(10)]
    produce(settings, [*events, b"bad", event("erase_user", user="u3", ts=20 * DAY)], partition=1)

    def replayed(*flags):
        status = json.loads(command("replay", "--json", *flags, **places).stdout)
        return status["watches"], status["rejected"], status["pending"]

    assert replayed("--from-offset=1:2", "--to-offset=5") == (3, 0, 0)
    assert replayed("--rebuild", "--since=1970-01-03", f"--until={6 * DAY}") == (3, 0, 0)
    assert replayed() == (7, 1, 0)
    window = command("replay", "--to-offset=5", status=1, **places | {"state": "window"})
    assert "lacks history that the stored lists have (7 messages" in " ".join(window.stderr.split())


@pytest.mark.long
def test_a_replay_does_not_displace_a_running_worker_unless_told_to(command, settings, places):
    write_log([watch("ann", "a")])
    with launch_worker(settings) as worker:
        worker.wait_until(lambda status: status.ts)
        assert "locked" in command("replay", "log.jsonl", status=1, **places).stderr
        places["state"] = "other"
        assert "--takeover" in command("replay", "log.jsonl", status=1, **places).stderr
        command("replay", "log.jsonl", "--takeover", **places)
        assert worker.process.wait() == 1
        assert worker.reader.status().watches == 1


@pytest.mark.long
def test_rejected_messages_are_listed_and_counted_once_across_a_crash(command, settings, places):
    produce(settings, [b"\xff first", watch("ann", "a")], partition=2)
    with launch_worker(settings) as worker:
        worker.settled(1)
        worker.process.kill()
    produce(settings, [b"second", watch("ann", "b")], partition=2)
    assert finish(settings, 2).rejected == 2
    listed = json.loads(command("rejected", "--json", **places).stdout)
    assert [(m["partition"], m["offset"], m["value"]) for m in listed] == [
        (2, 0, "\\xff first"),
        (2, 2, "second"),
    ]
    assert consume(settings.kafka, f"{settings.topic}.rejected", 2)[1].value == b"second"
    assert "malformed" in command("rejected", **places).stdout


def test_backfilled_events_fill_in_history_without_posing_as_fresh():
    engine = settled(
        [watch(f"live{n}", item, ts=1000 * DAY) for n in range(12) for item in ("a", "now")],
        ranker="off",  # Then `similar` gives the labels, which decay.
    )
    engine.apply([watch(f"old{n}", item, ts=DAY) for n in range(200) for item in ("a", "then")])
    engine.apply([watch("live0", "then", ts=DAY)])
    engine.settle()
    assert engine.trending().items[-1] == engine.similar("a").items[-1] == "then"
    assert "then" not in engine.recommend("live0").items


def test_paced_events_wait_for_their_turn(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(time, "sleep", lambda seconds: clock.append(clock.pop() + seconds))
    events = [parse_event(watch("u", "a", ts)) for ts in (100, 160, None, 130, 400)]
    assert [clock[0] for _ in paced(events, speed=60)] == [0, 1, 1, 1, 5]


def test_export_writes_lists_and_topics_in_which_text_is_no_formula(
    command, publish, redis_url, namespace
):
    names = ["=1+1", "+x", " @y", "-2"]
    links = [event("link", kind="item", source=a, target=b) for a, b in combinations(names, 2)]
    publish(
        [
            *links,
            watch("=cmd()", "-2"),
            *(event("item", item=name, tags=["=sum(a)"]) for name in names),
        ]
    )
    where = {"redis": redis_url, "namespace": namespace}
    (row,) = map(json.loads, command("export", **where).stdout.splitlines())
    assert (row["id"], sorted(row["items"])) == ("=cmd()", sorted(names[:3]))
    for what, count in [("users", 3), ("items", 12), ("trending", 1), ("topics", 4)]:
        _, *rows = csv.reader(io.StringIO(command("export", what, format="csv", **where).stdout))
        assert len(rows) == count
        assert not any(cell.lstrip().startswith(tuple("=+-@")) for cells in rows for cell in cells)
    assert "=sum(a)" in command("topics", **where).stdout
