"""A pipeline that is far behind its log: what it holds back, what it does not, and its status."""

import logging
from contextlib import ExitStack, closing
from unittest.mock import patch

import pytest

from ripplerec.incremental.effort import BatchEffort
from ripplerec.store import Settings, Status
from ripplerec.store.events import parse_event
from ripplerec.store.records.status_reading import combine_statuses
from ripplerec.stream import backlog, catching_up, countdown
from ripplerec.stream.countdown import Countdown, time_left
from ripplerec.stream.monitor import Monitor, WorkerReport
from ripplerec.stream.pipeline import Pipeline
from ripplerec.stream.position import Recovery, TopicLog
from ripplerec.stream.publisher import Publisher
from tests.support.events import event, histories, settled, watch
from tests.support.faults import assert_lists_undisturbed, mixed_events
from tests.support.inspect import core_of, stored_facts
from tests.support.waiting import eventually

BATCH = 100


@pytest.fixture(autouse=True)
def small_backlogs(monkeypatch):
    monkeypatch.setattr(catching_up, "FAR_BEHIND", 5 * BATCH)
    monkeypatch.setattr(backlog, "LEARNED_WATCHES", 6 * BATCH)


@pytest.fixture
def start(redis_url, namespace, client):
    with ExitStack() as stack:

        def start():
            where = {"redis": redis_url, "namespace": namespace, "state": "state"}
            pipeline = Pipeline(Settings.of(**where, batch_size=BATCH), writer_group="group")
            stack.enter_context(closing(pipeline))
            pipeline.load()
            pipeline.position.attach({"t": TopicLog("id", {0: 0}, {0: 10**9}, True)}, Recovery())
            drain(pipeline)
            return pipeline

        yield start


def drain(pipeline):
    pipeline.lag = 0
    eventually(lambda: not (pipeline.work() or pipeline.pending), pause=0)


def read(pipeline, events, unread):
    """Apply some events as a worker does, with `unread` messages behind them in Kafka."""
    offset = pipeline.position.by_partition()["t", 0] + len(events)
    pipeline.lag = unread
    pipeline.apply(list(map(parse_event, events)), offsets={("t", 0): offset})


def read_all(pipeline, events, unread=0):
    """Yield after each batch of a backlog."""
    for start in range(0, len(events), BATCH):
        batch = events[start : start + BATCH]
        read(pipeline, batch, unread + len(events) - start - len(batch))
        yield start + len(batch)


def viewers(start, stop):
    return [watch(f"u{n}", f"v{n % 7}", ts=n) for n in range(start, stop)]


def test_a_backlog_gives_the_facts_and_the_lists_of_the_live_path(start):
    events = mixed_events(4000)
    pipeline = start()
    efforts = {pipeline.engine.core.effort for _ in read_all(pipeline, events)}
    drain(pipeline)
    assert efforts >= {BatchEffort.FACTS, BatchEffort.LEARNING}
    assert pipeline.engine.core.effort is BatchEffort.FULL
    live = core_of(settled(events, settings=pipeline.settings))
    assert stored_facts(pipeline.engine.core.graph) == stored_facts(live.graph)
    assert pipeline.engine.core.ranker.trainer.examples > 0
    assert_lists_undisturbed(pipeline.settings, events)


def test_the_status_shows_the_progress_and_counts_no_event_whose_list_waits(
    start, reader, stored, monkeypatch, caplog
):
    caplog.set_level(logging.INFO)
    monkeypatch.setattr(countdown, "SAMPLE_SECONDS", 0)
    monkeypatch.setattr(countdown, "LOG_SECONDS", 0)
    monkeypatch.setattr("ripplerec.incremental.feed.BULK_LISTS", 300)
    pipeline = start()
    statuses = []
    for applied in read_all(pipeline, viewers(0, 2000)):
        statuses.append(status := reader.status())
        assert status.events + status.held_events == applied
        assert status.events == BATCH
        assert stored(f"user:u{BATCH - 1}")
        assert not stored(f"user:u{BATCH}") or status.catching_up == "publishing"
    applying = [status for status in statuses if status.catching_up == "applying"]
    shares = [status.catch_up_share for status in applying]
    assert shares == sorted(set(shares))
    assert shares[0] < 0.1 < 0.9 < shares[-1]
    assert applying[-1].seconds_left > 0
    assert statuses[-1].catching_up == "publishing"

    monitor = Monitor()
    monitor.reading = WorkerReport(applying[-1])
    metrics = monitor.answer("/metrics")[2].decode()
    assert 'ripplerec_catching_up{step="applying"} 1.0' in metrics
    assert "ripplerec_events_total 1900.0" in metrics

    eventually(lambda: not (pipeline.work() and pipeline.status().catching_up), pause=0)
    assert all(stored(f"user:u{n}") for n in range(0, 2000, 37))
    drain(pipeline)
    status = reader.status()
    assert (status.events, status.held_events, status.catching_up) == (2000, 0, "")
    assert "applying: 1,000 of 1,900 (53%), 0:00:" in caplog.text
    assert "caught up after" in caplog.text


def test_an_erasure_does_not_wait_for_the_held_lists(start, reader, stored):
    pipeline = start()
    read(pipeline, [watch("ann", "a", 1), watch("bob", "a", 1)], unread=10_000)
    assert stored("user:ann")
    erasures = [event("erase_user", user=user, ts=2) for user in ("ann", "bob")]
    read(pipeline, viewers(2, 50), unread=9950)
    read(pipeline, [*erasures, watch("bob", "b", 50)], unread=9900)
    assert reader.status().catching_up == "applying"
    assert stored("user:ann") is stored("user:bob") is None
    assert not reader.user_data("ann")["events"]


def test_readers_follow_a_takedown_and_the_catalogue_while_lists_are_held(start, reader):
    pipeline = start()
    read(pipeline, histories(ann="a", bob="abcd"), unread=10_000)
    assert set(reader.recommend("ann").items) == set("bcd")
    changes = [event("block_item", item="b"), event("item", item="c", attributes={"age": 18})]
    read(pipeline, changes, unread=9998)
    assert reader.status().catching_up == "applying"
    eventually(lambda: set(reader.recommend("ann").items) == set("cd"), seconds=10)
    assert reader.recommend("ann", where="age = 18").items == ["c"]


def test_a_worker_that_never_catches_up_still_publishes(start, reader, stored, monkeypatch):
    monkeypatch.setattr(catching_up, "LONGEST_ROUND", 1000)
    monkeypatch.setattr(catching_up, "MESSAGES_PER_USER", 0)
    pipeline = start()
    for applied in read_all(pipeline, viewers(0, 4000), unread=10**6):
        counted = reader.status().events
        assert applied - counted <= 1000 + 2 * BATCH
        assert stored(f"user:u{counted - 1}")


def test_held_lists_are_written_when_the_rest_of_the_backlog_does_not_come(
    start, stored, monkeypatch
):
    pipeline = start()
    list(
        read_all(pipeline, [watch("ann", "v0", 0), *viewers(1, 500), watch("bob", "v0", 500)], 9999)
    )
    assert pipeline.engine.core.effort is BatchEffort.FACTS
    assert not stored("user:bob")
    monkeypatch.setattr(catching_up, "QUIET_SECONDS", 0)
    eventually(lambda: not (pipeline.work() or pipeline.pending), pause=0)
    assert stored("user:bob")["items"]


def test_a_checkpoint_from_the_middle_of_a_backlog_holds_the_work_that_was_skipped(start):
    events = mixed_events(2000)
    first = start()
    list(read_all(first, events, unread=10**6))
    assert first.engine.core.effort is BatchEffort.FACTS
    first.checkpoint()
    first.close()
    assert_lists_undisturbed(start().settings, events)


def test_the_status_of_several_shards_shows_the_one_that_will_end_last():
    shards = [
        Status(events=5),
        Status(catching_up="applying", seconds_left=3, held_events=1),
        Status(catching_up="applying", seconds_left=9, catch_up_share=0.5, held_events=2),
        Status(catching_up="publishing", seconds_left=20, held_events=4),
    ]
    whole = combine_statuses(shards)
    assert (whole.catching_up, whole.catch_up_share, whole.seconds_left) == ("applying", 0.5, 9)
    assert (whole.events, whole.held_events) == (5, 7)


def test_the_time_left_follows_the_recent_speed_and_is_unknown_while_the_job_grows(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(countdown.time, "monotonic", lambda: now[0])
    step = Countdown("applying")

    def run(seconds, speed):
        for _ in range(seconds):
            now[0] += 1
            step.update_left(step.left - speed)

    step.update(0, 100_000)
    run(10, -100)
    assert step.seconds_left is None
    run(100, 500)
    run(100, 10)
    assert time_left(step.seconds_left) == "1:23:20 left"


def test_a_fetch_whose_lists_are_held_makes_one_write_that_has_its_erasures(
    start, stored, monkeypatch
):
    pipeline = start()
    read(pipeline, viewers(0, BATCH), unread=100 * BATCH)
    assert stored("user:u1")
    monkeypatch.setattr(Publisher, "is_due", False)
    events = [event("erase_user", user="u1", ts=BATCH), *viewers(BATCH, 5 * BATCH)]
    with patch.object(pipeline.publisher, "publish", wraps=pipeline.publisher.publish) as publish:
        read(pipeline, events, unread=90 * BATCH)
    assert publish.call_count == 1
    assert not stored("user:u1")


def test_the_time_left_allows_for_a_slower_last_part(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(countdown.time, "monotonic", lambda: now[0])
    step = Countdown("applying")
    step.update(0, 1000, extra_work=600)
    now[0] = 1
    step.update(100, 900, extra_work=600)
    assert (step.share, step.seconds_left) == (0.1, 15)
