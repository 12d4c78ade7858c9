import mmap
import time
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from msgspec.structs import replace

from ripplerec.store import FencedError, Reader, Settings, StateError
from ripplerec.store.events import parse_event
from ripplerec.store.fingerprints import USER, fingerprint
from ripplerec.store.records.lease import Lease
from ripplerec.stream.checkpointer import YIELD_SECONDS
from ripplerec.stream.pipeline import Pipeline
from ripplerec.stream.position import Position, Recovery, TopicLog
from tests.support.events import event, histories, settle, watch
from tests.support.faults import mixed_events
from tests.support.servers import redis_server
from tests.support.waiting import eventually

LOG = {"t": TopicLog("id", {0: 0}, {0: 100}, True)}


@pytest.fixture
def start(redis_url, namespace, client):
    """Return a function that starts pipelines which read one log."""
    with ExitStack() as stack:

        def start(state="state", writer_group="group", recovery=Recovery(), **overrides):  # noqa: B008
            chosen = {"redis": redis_url, "namespace": namespace, "state": state, **overrides}
            pipeline = Pipeline(Settings.of(**chosen), recovery, writer_group)
            stack.enter_context(closing(pipeline))
            pipeline.load()
            pipeline.position.attach(LOG, recovery)
            return pipeline

        yield start


def feed(pipeline, events, offset=0):
    pipeline.apply(list(map(parse_event, events)), offsets={("t", 0): offset})
    for _ in range(20):
        pipeline.publisher.hurry()
        pipeline.work()


def test_an_older_state_writes_no_list_until_it_has_caught_up(start, stored, reader):
    events = histories(ann="abc", bob="ab")
    feed(start("newer"), events, offset=5)
    newer = stored("user:bob")
    older = start("older")
    feed(older, events[:4], offset=4)
    assert stored("user:bob") == newer
    assert reader.status().pending
    feed(older, events[4:], offset=5)
    assert stored("user:bob")["ts"] > newer["ts"]
    assert not reader.status().pending


@pytest.mark.parametrize("waits", [True, False])
def test_a_rebuild_is_silent_then_takes_over_sweeps_and_fences(
    start, stored, reader, client, namespace, caplog, waits
):
    events = histories(ann="abc", bob="ab")
    old = start("old")
    feed(old, [*events, watch("stale", "gone")], offset=5)
    client.set(f"{namespace}:notes", "not ours")
    assert "gone" in reader.trending().items
    before = reader.status()
    rival = start("rival", "other", preset="adsorption-d")
    feed(rival, events, offset=5)
    new = start("new", "other", Recovery(takeover=True), preset="adsorption-d")
    feed(new, events[:4], offset=4)
    assert reader.status() == before
    new.apply([parse_event(events[4])], offsets={("t", 0): 5})
    while new.pending:
        new.work()
        assert reader.recommend("bob").items[0] == stored("user:bob")["items"][0] == "c"
    assert stored("user:stale") is stored("item:gone") is None
    assert "gone" not in reader.trending().items
    assert client.get(f"{namespace}:notes")
    old.publisher.waits = waits
    with pytest.raises(FencedError):
        feed(old, [watch("late", "a")], offset=6)
    assert stored("user:late") is None
    assert "lost or evicted" not in caplog.text


def test_a_replaced_writer_that_is_told_to_stand_by_writes_nothing(start, stored, reader):
    old = start("old")
    feed(old, [watch("ann", "a")], offset=1)
    new = start("new")
    feed(new, [watch("bob", "b"), watch("cy", "b")], offset=2)
    assert new.publisher.is_publishing
    status = reader.status()
    old.stand_by()
    feed(old, [watch("late", "a")], offset=3)
    assert stored("user:late") is stored("user:ann") is None
    assert reader.status() == status


def test_redis_going_down_being_flushed_or_replaced_is_repaired(start, port):
    events = mixed_events(2000)
    with redis_server("embedded", port) as url:
        pipeline = start(redis=url)
        feed(pipeline, events[:1000])
    for number in range(1000, 2000, 100):
        feed(pipeline, events[number : number + 100])
    assert pipeline.publisher.failure
    assert not pipeline.engine.feed.unwritten
    with redis_server("embedded", port), Reader(url, pipeline.settings.namespace) as reader:
        for _ in range(2):
            while not reader.status().watches or reader.status().pending:
                pipeline.work()
                time.sleep(0.001)
            assert reader.topics() == pipeline.engine.ranker.topics() != []
            ranked = pipeline.engine.ranker.recommend("u1-1", 999).items
            assert reader.recommend("u1-1", 999).items == ranked != []
            reader._connection._client.flushall()


def test_an_erased_user_leaves_no_trace_in_redis_or_after_two_checkpoints_on_disk(
    start, client, namespace
):
    def traces():
        keys = list(client.scan_iter(f"{namespace}:*"))
        places = [
            *keys,
            *client.mget(keys),
            *(path.read_bytes() for path in Path("state").iterdir()),
        ]
        key = fingerprint(USER, "secret")
        forms = [b"secret", key.to_bytes(8, "little"), key.to_bytes(8, "big"), b"%x" % key]
        return sum(form in place for form in forms for place in places)

    pipeline = start(checkpoint_interval=0)
    friend = event("link", kind="user", source="ann", target="secret")
    feed(
        pipeline,
        [*histories(ann="ab", secret="bc"), friend, event("tag", user="secret", item="a", tag="t")],
    )
    pipeline.checkpoint()
    assert traces()
    feed(pipeline, [event("erase_user", user="secret")])
    while pipeline.checkpoint_is_due():
        pipeline.checkpoint()
    assert not traces()
    pipeline.close()
    feed(restarted := start(), [watch("secret", "a", ts=0)])
    restarted.checkpoint()
    assert not traces()


def test_a_status_is_dated_before_its_lag_is_measured_however_long_that_takes(start, reader):
    pipeline = start()
    measured_at = []

    def measure_and_pause():
        measured_at.append(time.time())
        pipeline.lag = len(measured_at)
        time.sleep(0.01)

    pipeline.refresh = measure_and_pause
    feed(pipeline, histories(ann="a"))
    status = reader.status()
    assert status.lag > 0
    assert status.ts <= measured_at[status.lag - 1]


def test_other_settings_need_a_flag_and_recompute_keeps_the_events(start):
    feed(first := start(), histories(ann="ab"))
    first.checkpoint()
    first.close()
    start(list_size=5).close()
    refused = Pipeline(replace(first.settings, labels=7))
    with closing(refused), pytest.raises(StateError, match=r"labels=\d+ \(now 7\).*--recompute"):
        refused.load()
    for recovery, watches in [(Recovery(recompute=True), 2), (Recovery(rebuild=True), 0)]:
        with closing(start(recovery=recovery, labels=7)) as pipeline:
            settle(pipeline)
            assert pipeline.status().watches == watches


@pytest.mark.parametrize(
    ("logs", "cause", "flag", "offset"),
    [
        ({"t": TopicLog("other", {0: 0}, {0: 100}, True)}, "another log", "adopt_log", 0),
        ({"u": TopicLog("other", {0: 0}, {0: 100}, True)}, "from the topic t", "adopt_log", 0),
        (
            {"t": TopicLog("id", {0: 0}, {0: 40}, True)},
            "beyond the log's end at 40",
            "adopt_log",
            0,
        ),
        (
            {"t": TopicLog("id", {0: 60}, {0: 100}, True)},
            "offset 50 .* starts at 60",
            "accept_gap",
            60,
        ),
    ],
)
def test_a_checkpoint_that_does_not_fit_the_log_names_the_cause_and_the_flag(
    logs, cause, flag, offset
):
    position = Position(logs={"t": "id"}, offsets={"id": {0: 50}})
    with pytest.raises(StateError, match=f"{cause}.*--{flag.replace('_', '-')}"):
        position.attach(logs, Recovery())
    position.attach(logs, Recovery(**{flag: True}))
    assert position.by_partition()[next(iter(logs)), 0] == offset
    assert position.irreplaceable


@pytest.mark.parametrize(("freshness", "waits"), [(1, 0), (60, 2)])
def test_only_a_worker_that_is_far_behind_yields_to_its_checkpoint(
    start, monkeypatch, freshness, waits
):
    pipeline = start(batch_size=1)
    waited = []
    monkeypatch.setattr("ripplerec.stream.checkpointer.YIELDING_SECONDS", float("inf"))
    feed(pipeline, histories(ann="ab"), offset=2)
    monkeypatch.setattr(pipeline._folder, "wait_for_saving", waited.append)
    pipeline.begin_checkpoint()
    pipeline.lag = 10_000
    pipeline.freshness = freshness
    feed(pipeline, histories(bob="ab"), offset=4)
    assert waited.count(YIELD_SECONDS) == waits
    while not (saved := pipeline.end_checkpoint()):
        time.sleep(0.01)
    assert saved == {("t", 0): 2}


def test_deferred_work_waits_while_a_checkpoints_writer_shares_the_memory(start, monkeypatch):
    pipeline = start(budget=0)
    pipeline.apply([parse_event(fields) for fields in histories(ann="abc", bob="bcd")])
    core = pipeline.engine.core
    pending = core.pending
    held = mmap.mmap(-1, 1)

    def hold_the_writer(file, values):
        eventually(lambda: held[0])

    monkeypatch.setattr("ripplerec.store.checkpoint.background._write_and_give_up", hold_the_writer)
    pipeline.begin_checkpoint()
    assert all(pipeline.work() for _ in range(5))
    assert core.pending == pending > 0
    held[0] = 1
    eventually(lambda: not (pipeline.work() or core.pending), pause=0)


def test_what_is_applied_during_a_checkpoint_stays_unsaved(start):
    pipeline = start(checkpoint_interval=0)
    feed(pipeline, histories(ann="a"), offset=1)
    pipeline.begin_checkpoint()
    begun_at = time.monotonic()
    assert not pipeline.checkpoint_is_due()
    feed(pipeline, histories(bob="a"), offset=2)
    while not pipeline.end_checkpoint():
        time.sleep(0.01)
    assert pipeline.unsaved_since >= begun_at
    for _ in range(2):
        assert not pipeline.is_saved
        pipeline.checkpoint()
    assert pipeline.is_saved
    assert not pipeline.unsaved_since


def test_the_position_moves_after_the_last_batch_and_a_held_lease_with_the_first(
    start, client, namespace, monkeypatch
):
    pipeline = start(batch_size=1)
    feed(pipeline, histories(ann="a"), offset=1)
    before_batches = []

    def note_offsets(events, impressions):
        lease = Lease.decoded(client.get(f"{namespace}:v1:lease"))
        before_batches.append((pipeline.position.offsets["id"][0], lease.offsets["id"][0]))

    monkeypatch.setattr(pipeline, "apply_batch", note_offsets)
    feed(pipeline, histories(bob="ab"), offset=3)
    assert before_batches == [(1, 1), (1, 3)]
    assert pipeline.position.offsets == {"id": {0: 3}}
