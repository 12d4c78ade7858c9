"""A replay skips work on the early part of its input, and must end as the live path does."""

import threading
from collections import Counter
from contextlib import closing

import numpy as np
import pytest

from ripplerec.incremental.core import EngineCore
from ripplerec.incremental.effort import BatchEffort
from ripplerec.incremental.learning.training import Trainer
from ripplerec.store import Settings
from ripplerec.store.events import Item, parse_events
from ripplerec.store.records.table import RecordType
from ripplerec.store.redis.writer import Writer
from ripplerec.stream import backlog
from ripplerec.stream.backlog import Backlog
from ripplerec.stream.files.ordering import Ordered
from ripplerec.stream.pipeline import Pipeline
from ripplerec.stream.playbacks import count_playbacks
from ripplerec.stream.read_ahead import read_ahead
from ripplerec.stream.replay import STEPS, replay_files
from ripplerec.stream.replay_window import Window
from tests.support import tastes
from tests.support.events import settled
from tests.support.faults import assert_undisturbed, mixed_events, saved_engine
from tests.support.shards import Cluster


@pytest.fixture
def replay(redis_url, namespace, client):
    def replay(events, **chosen):
        """Return the settings, and the name and the effort of each report of progress."""
        settings = Settings.of(redis=redis_url, namespace=namespace, state="state", **chosen)
        reports = []
        with closing(Pipeline(settings)) as pipeline, Ordered(parse_events(events)) as ordered:
            pipeline.load()

            def note(step):
                reports.append((step.name, pipeline.engine.core.effort))

            replay_files(pipeline, ordered, ordered.summary(), 0, Window(), note)
        return settings, reports

    return replay


def test_a_replay_gives_the_facts_and_the_lists_of_the_live_path(replay, reader, monkeypatch):
    monkeypatch.setattr(backlog, "LEARNED_WATCHES", 500)
    events = mixed_events(3000)
    settings, reports = replay(events, batch_size=200)
    assert ("applying", BatchEffort.FACTS) in reports
    assert tuple(dict.fromkeys(name for name, _ in reports)) == STEPS
    assert (reader.status().events, reader.status().pending) == (3000, 0)
    assert_undisturbed(settings, events)
    live = settled(events, settings=settings)
    assert reader.trending().items == live.trending().items
    assert reader.topics()


def test_link_analysis_that_goes_on_while_lists_are_written_is_published_and_saved(
    replay, reader, monkeypatch
):
    monkeypatch.setattr("ripplerec.incremental.bulk_work.BULK_LINK_EDGES", 2000)
    monkeypatch.setattr("ripplerec.incremental.feed.BULK_LISTS", 50)
    settings, reports = replay(tastes.watches(500))
    assert [name for name, _ in reports].count("publishing") > 20
    saved = saved_engine(settings)
    assert not saved.core.pending
    assert reader.pagerank() == saved.ranker.pagerank()


def test_a_replay_writes_each_list_once(replay, reader, monkeypatch):
    written = Counter()
    write = Writer.write

    def counted(writer, records, *arguments):
        for record_type, names, values in records:
            if values and record_type in (RecordType.USER_LIST, RecordType.ITEM_LIST):
                written.update(names)
        return write(writer, records, *arguments)

    monkeypatch.setattr(Writer, "write", counted)
    monkeypatch.setattr("ripplerec.incremental.feed.BULK_LISTS", 100)
    replay(tastes.watches(1000), batch_size=200)
    assert len(written) == reader.status().users + reader.status().items
    assert set(written.values()) == {1}


def test_the_ranker_serves_after_a_replay_that_has_learnt_only_from_its_end(
    replay, reader, monkeypatch
):
    monkeypatch.setattr(backlog, "LEARNED_WATCHES", 6000)
    _, reports = replay(tastes.catalogue() + tastes.watches(12_000), batch_size=800)
    assert ("applying", BatchEffort.FACTS) in reports
    assert reader.status().serving == "learned"


def test_a_backlog_that_ends_without_the_expected_watches_still_trains_the_ranker(monkeypatch):
    monkeypatch.setattr(backlog, "LEARNED_WATCHES", 1000)
    core = EngineCore(Settings.of(batch_size=500, clustering="off"))
    events = tastes.watches(1500) + [Item(item=f"new-{n}") for n in range(1500)]
    plan = Backlog(core, len(events))
    for start in range(0, len(events), 500):
        core.apply(batch := events[start : start + 500])
        plan.note_batch(len(batch), count_playbacks(batch))
    plan.end()
    before = core.ranker.trainer.examples
    core.settle()
    assert core.ranker.trainer.examples > 3 * before


def test_training_on_a_second_thread_gives_the_same_model(monkeypatch):
    threads = set()
    train = Trainer.train

    def noted(*arguments):
        threads.add(threading.current_thread() is threading.main_thread())
        train(*arguments)

    monkeypatch.setattr(Trainer, "train", noted)
    events, trainers = tastes.watches(1200), []
    for effort in (BatchEffort.FULL, BatchEffort.LEARNING):
        core = EngineCore(Settings.of(clustering="off"))
        core.effort = effort
        threads.clear()
        for start in range(0, len(events), 100):
            core.apply(events[start : start + 100])
        assert threads == {effort is BatchEffort.FULL}
        trainers.append(core.ranker.trainer)
    assert trainers[0].steps > 0
    assert np.array_equal(trainers[0].trained, trainers[1].trained)


def test_shards_that_skip_work_at_different_times_settle_on_the_live_lists():
    events = mixed_events(2400)
    settings = Settings.of(ranker="off")
    live, bulk = Cluster(settings, 3), Cluster(settings, 3)
    for number, start in enumerate(range(0, len(events), 200)):
        for engine, skipped in zip(bulk.engines, (6, 9, 12), strict=True):
            engine.core.effort = BatchEffort.FACTS if number < skipped else BatchEffort.LEARNING
        for cluster in (live, bulk):
            cluster.apply(events[start : start + 200])
    live.settle()
    bulk.settle()
    held = best = 0
    for user in sorted({fields["user"] for fields in events if "user" in fields})[::4]:
        exact = live.reader.recommend(user, 50)
        scores = dict(zip(exact.items, exact.scores, strict=True))
        held += sum(scores.get(item, 0) for item in bulk.reader.recommend(user).items)
        best += sum(exact.scores[:10])
    assert held > 0.97 * best > 0


def test_reading_ahead_keeps_the_order_passes_errors_on_and_closes_its_source():
    closed = []

    def parts():
        try:
            yield from ([], [1], [2])
            raise OSError("lost")
        finally:
            closed.append(True)

    found = []
    with pytest.raises(OSError, match="lost"):
        found.extend(read_ahead(parts()))
    assert found == [[], [1], [2]]
    source = parts()
    with closing(read_ahead(source)) as ahead:
        next(ahead)
    assert closed == [True, True]
