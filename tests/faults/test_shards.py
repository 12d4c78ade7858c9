"""Shards and standbys as processes of their own, on Apache Kafka: `make test-kafka`."""

import json
import signal
import threading
import time
from collections import Counter
from contextlib import ExitStack, contextmanager

from msgspec.structs import replace

from ripplerec.store.records.table import RecordType
from ripplerec.stream.embedded import last_line
from ripplerec.stream.kafka.topic_creation import create_missing_topics
from ripplerec.stream.launch import launch_worker
from tests.support.events import event, histories, watch
from tests.support.faults import assert_lists_undisturbed, mixed_events, needs_apache_kafka, said
from tests.support.key_writes import records_written
from tests.support.reference import Facts
from tests.support.shards import launch_shards, of_shard
from tests.support.terminal import wait_until
from tests.support.topics import grow_topic, produce
from tests.support.waiting import PATIENCE_SECONDS

pytestmark = needs_apache_kafka


def assert_complete(settings, worker, events, since=0):
    status = worker.wait_until(lambda s: s.events >= len(events) and not s.pending and s.ts > since)
    assert (status.events, status.watches) == (len(events), len(Facts(events).watches))
    assert_lists_undisturbed(settings, events, least=0.95)


def wake_and_assert_it_steps_down(worker, while_it_wakes=lambda: None):
    """A replaced worker exits if Redis tells it so first, and stands by if its group does."""
    times_stood_by = said(worker).count("standing by")
    worker.process.send_signal(signal.SIGCONT)
    while_it_wakes()

    def has_stepped_down():
        has_exited = worker.process.poll() is not None
        return has_exited or said(worker).count("standing by") > times_stood_by

    wait_until(has_stepped_down)
    if worker.process.returncode is not None:
        assert worker.process.returncode == 1
        assert "another process has taken over" in last_line(worker.output)


@contextmanager
def always_served(reader, user):
    answers = []
    done = threading.Event()

    def ask():
        while not done.wait(0.01):
            answers.append(reader.recommend(user).source)

    thread = threading.Thread(target=ask)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
    assert set(answers) == {"adsorption"}


def test_a_killed_shard_a_standby_and_a_paused_worker_lose_nothing(settings, tmp_path):
    """The events have no key, so most of them arrive at the wrong shard."""
    events = mixed_events(4000)
    settings = replace(settings, checkpoint_interval=0.5)
    produce(settings, events[:1000])
    with launch_shards(settings, 2) as (first, second), ExitStack() as later:
        assert_complete(settings, first, events[:1000])

        produce(settings, events[1000:1500])
        second.process.kill()
        produce(settings, events[1500:2000])
        restarted = later.enter_context(launch_worker(of_shard(settings, 1, 2)))
        spare = replace(of_shard(settings, 1, 2), state=str(tmp_path / "standby"))
        assert_complete(settings, restarted, events[:2000], since=time.time())

        standby = later.enter_context(launch_worker(spare))
        standby.wait_until(lambda _: "standing by" in said(standby))
        restarted.process.send_signal(signal.SIGSTOP)
        produce(settings, events[2000:3000])
        assert_complete(settings, standby, events[:3000], since=time.time())

        wake_and_assert_it_steps_down(restarted, lambda: produce(settings, events[3000:]))
        assert_complete(settings, standby, events, since=time.time())
        assert [status.shards for status in first.reader.shard_statuses()] == [2, 2]


def test_a_single_worker_that_wakes_after_its_standby_took_over_writes_nothing(settings, stored):
    produce(settings, [watch("ann", "a", ts=1)])
    with launch_worker(settings) as paused:
        paused.settled(1)
        with launch_worker(replace(settings, state=f"{settings.state}-standby")) as standby:
            standby.wait_until(lambda _: "standing by" in said(standby))
            paused.process.send_signal(signal.SIGSTOP)
            produce(settings, [event("erase_user", user="ann", ts=2), watch("bob", "b", ts=3)])
            standby.settled(3)
            wake_and_assert_it_steps_down(paused)
            assert (standby.settled(3).users, stored("user:ann")) == (1, None)


def test_visitors_who_sign_in_move_between_shards_through_a_kill(settings, reader):
    visitors = range(12)
    early = [watch(f"visitor{n}", "early", ts=1) for n in visitors]
    early += [event("dislike", user=f"visitor{n}", item="bad", ts=2) for n in visitors]
    merges = [
        event("merge_user", source=f"visitor{n}", target=f"account{n}", ts=3) for n in visitors
    ]
    late = [event("like", user=f"visitor{n}", item="late", ts=4) for n in visitors]
    late += [event("erase_user", user=f"account{n}", ts=5) for n in visitors[::2]]
    settings = replace(settings, checkpoint_interval=0.5)
    produce(settings, early)
    with launch_shards(settings, 2) as (first, second):
        first.settled(len(early))
        produce(settings, merges)
        first.wait_until(lambda status: status.events > len(early))
        second.process.kill()
        second.process.wait()
        produce(settings, late)
        with launch_worker(of_shard(settings, 1, 2)):
            status = first.settled(len(early + merges + late))
    assert (status.events, status.users) == (len(early + merges + late), len(visitors) // 2)
    for n in visitors:
        kept = [each["type"] for each in reader.user_data(f"account{n}")["events"]]
        assert kept == ["watch", "like", "merge_user", "dislike", "watch"] * (n % 2)
        assert reader.history(f"visitor{n}") == []


def test_changing_the_number_of_shards_leaves_no_gap(settings, reader, command):
    events = mixed_events(1000)
    news = [watch(f"new{n}", "i0-1", ts=1001 + n) for n in range(20)]
    produce(settings, events)
    with launch_worker(settings) as single:
        single.settled(1000)
        places = {
            name: getattr(settings, name) for name in ("kafka", "topic", "redis", "namespace")
        }
        refusal = command("worker", status=1, shard="1/2", **places).stderr
        assert "has a single worker, and this is for 2 shards over 12 partitions" in refusal
        user = next(
            u for u, _ in Facts(events).watches if reader.recommend(u).source == "adsorption"
        )
        with always_served(reader, user), launch_shards(settings, 2, "--takeover") as shards:
            assert single.process.wait() == 1
            produce(settings, news)
            shards[0].wait_until(lambda status: status.shards == 2)
            assert_complete(settings, shards[0], events + news)
            status = json.loads(command("status", "--json", **places).stdout)
            assert (status["shards"], status["events"]) == (2, 1020)
            assert "1/2" in command("status", **places).stdout


def test_a_shard_stops_when_its_state_or_the_partitions_disagree(settings, command):
    create_missing_topics(settings, {settings.topic: {"num_partitions": 2}})
    places = {name: getattr(settings, name) for name in ("kafka", "topic", "redis", "namespace")}
    assert "too few for 3 shards" in command("worker", status=1, shard="0/3", **places).stderr
    produce(settings, histories(ann="ab", ben="b"))
    with launch_shards(settings, 2) as shards:
        shards[0].settled(3)
    places["state"] = of_shard(settings, 0, 2).state
    refusal = command("worker", status=1, shard="1/2", **places).stderr
    assert "is that of shard 0 of 2 shards over 2 partitions, and this is shard 1" in refusal
    grow_topic(settings, settings.topic, 4)
    refusal = command("worker", status=1, shard="0/2", **places).stderr
    assert "over 2 partitions, and this is" in refusal
    assert "over 4 partitions" in refusal


def test_shards_that_restart_write_no_users_facts_and_few_lists_again(settings, client):
    events = mixed_events(2000)
    produce(settings, events)
    with launch_shards(settings, 2) as workers:
        assert_complete(settings, workers[0], events)
        for worker in workers:
            worker.process.terminate()
        assert [worker.process.wait(PATIENCE_SECONDS) for worker in workers] == [0, 0]
    with records_written(client) as records, launch_shards(settings, 2) as workers:
        for worker in workers:
            worker.wait_until(lambda _, worker=worker: "only what has changed" in said(worker))
        assert_complete(settings, workers[0], events, since=time.time())
    written = Counter(record_type for record_type, _ in records)
    assert not written[RecordType.USER_DATA]
    assert written[RecordType.USER_LIST] < len(client.keys(f"{settings.namespace}:user:*")) / 2
