import json
import time
from contextlib import closing
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from ripplerec.store import Settings
from ripplerec.stream import Producer
from ripplerec.stream.applier import Applier
from ripplerec.stream.kafka.bulk import send_in_bulk
from ripplerec.stream.launch import launch_worker
from ripplerec.stream.pipeline import Pipeline
from ripplerec.stream.problems import ProblemKind
from tests.support.data import watch_log
from tests.support.events import event, histories, watch
from tests.support.exact import score_held
from tests.support.faults import said
from tests.support.topics import consume, partitions_of, produce

TASTES = [e | {"ts": ts} for ts, e in enumerate(histories(ann="abc", bob="ab", cy="a", dee="xyz"))]


def test_events_become_lists_and_the_status_stays_fresh(settings, stored):
    with launch_worker(settings) as worker:
        first = worker.wait_until(lambda status: status.ts)
        assert len(partitions_of(settings.kafka, settings.topic)) == 12
        worker.wait_until(lambda status: status.ts > first.ts)
        produce(settings, TASTES)
        status = worker.settled(len(TASTES))
        assert (status.users, status.items, status.watches, status.rejected) == (4, 6, 9, 0)
        assert stored("user:bob")["items"][0] == "c"
        assert worker.reader.recommend("cy").source == "pixie"
    assert worker.process.returncode == 0


def test_a_report_gives_the_status_and_the_monitor_the_same_problems(redis_url, namespace):
    causes = iter(["the first cause", "a later cause"])
    watcher = type("Changing", (), {"problem": property(lambda _: next(causes))})()
    watcher.held_back, watcher.ends = "", {}
    monitor = SimpleNamespace(reading=SimpleNamespace(at=0))
    inbox = SimpleNamespace(positions={}, ahead={}, holds=SimpleNamespace(problem=""))
    with closing(Pipeline(Settings.of(redis=redis_url, namespace=namespace))) as pipeline:
        applier = Applier(pipeline, inbox, watcher, monitor, None)
        applier._report(at_once=True)
    assert monitor.reading.problems == {ProblemKind.KAFKA: "the first cause"}
    assert monitor.reading.status.problems == ("the first cause",)


def test_bad_messages_are_set_aside_unchanged_and_the_worker_goes_on(settings):
    bad = [b"not json", None, b"\xff", json.dumps(watch("u", "a", ts=time.time() * 2)).encode()]
    sent = produce(settings, [*bad, watch("u", "a")], key=b"k", partition=3)
    with launch_worker(settings) as worker:
        status = worker.settled(1)
    assert (status.watches, status.rejected) == (1, 4)
    records = consume(settings.kafka, f"{settings.topic}.rejected", 4)
    assert [(record.key, record.value) for record in records] == [(b"k", value) for value in bad]
    for record, original in zip(records, sent, strict=False):
        headers = dict(record.headers)
        assert (headers["partition"], int(headers["offset"])) == (b"3", original.offset)
    assert b"future" in headers["reason"]


def test_an_event_without_a_time_takes_its_records(settings):
    now = time.time_ns() // 10**6  # the broker may delete an old record at any moment
    produce(settings, [event("unwatch", user="u", item="a")], timestamp_ms=now - 1000)
    produce(settings, [watch("u", "a"), watch("u", "b")], timestamp_ms=now - 2000)
    with launch_worker(settings) as worker:
        assert worker.settled(3).watches == 1


def test_a_worker_reads_several_topics_and_compressed_messages(settings):
    both = replace(settings, topic=f"{settings.topic},{settings.topic}-2")
    produce(settings, TASTES[:4])
    produce(settings, TASTES[4:], topic=both.topics[1], compression="gzip")
    with launch_worker(both) as worker:
        assert worker.settled(len(TASTES)).watches == len(TASTES)


def test_a_restarted_worker_has_all_the_events(settings):
    produce(settings, TASTES)
    with launch_worker(settings) as worker:
        worker.settled(len(TASTES))
    produce(settings, [watch("new", "a")])
    with launch_worker(settings) as worker:
        assert worker.settled(len(TASTES) + 1).watches == len(TASTES) + 1


def test_a_second_worker_stands_by_and_the_rebalance_loses_and_repeats_nothing(settings, tmp_path):
    other = replace(settings, state=str(tmp_path / "other"))
    with launch_worker(settings) as first, Producer(settings.kafka, settings.topic) as producer:
        first.wait_until(lambda status: status.ts)
        with launch_worker(other) as second:
            sent = 0
            while "standing by" not in said(second):
                producer.watch(f"u{sent}", "a")
                sent += 1
                time.sleep(0.005)
            producer.watch("last", "a")
            status = first.wait_until(lambda status: status.watches == sent + 1)
            assert status.events == sent + 1
            first.process.terminate()
            first.process.wait()
            producer.watch("after", "a")
            second.wait_until(lambda status: status.watches == sent + 2)


@pytest.mark.parametrize("name", ["movielens", "movietweetings"])
def test_stored_lists_hold_97_percent_of_the_exact_score(settings, client, data, name):
    places = {
        field: getattr(settings, field)
        for field in ("kafka", "topic", "redis", "namespace", "state")
    }
    watches = watch_log(name)
    with launch_worker(Settings.of("adsorption-d", **places)) as worker:
        send_in_bulk(settings, watches)
        assert worker.settled(len(watches)).watches == len({(w.user, w.item) for w in watches})

    def lists_of(users):
        values = client.mget([f"{settings.namespace}:user:{user}" for user in users])
        return [json.loads(value)["items"] for value in values]

    held = score_held(watches, lists_of)
    print(f"{name}: mean {held.mean():.4f}, worst hundredth {sorted(held)[len(held) // 100]:.4f}")
    assert held.mean() >= 0.97
