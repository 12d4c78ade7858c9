"""Two shards' pipelines in one thread, which work off a backlog and exchange sums through Kafka."""

from contextlib import ExitStack, closing

import pytest
from msgspec.structs import replace

from ripplerec.incremental.effort import BatchEffort
from ripplerec.store.events import parse_events
from ripplerec.stream import catching_up
from ripplerec.stream.kafka.topic_creation import create_missing_topics
from ripplerec.stream.position import Recovery, TopicLog
from ripplerec.stream.shards import ShardPipeline
from tests.support.faults import assert_lists_undisturbed, mixed_events, needs_apache_kafka
from tests.support.shards import of_shard
from tests.support.waiting import eventually

pytestmark = needs_apache_kafka
BATCH = 100
EVENTS = mixed_events(4000)


@pytest.fixture
def shards(settings, monkeypatch):
    monkeypatch.setattr(catching_up, "FAR_BEHIND", 5 * BATCH)
    settings = replace(settings, batch_size=BATCH)
    create_missing_topics(settings, {settings.topic: {"num_partitions": 2}})
    with ExitStack() as stack:
        pipelines = []
        for index in range(2):
            pipeline = ShardPipeline(of_shard(settings, index, 2), Recovery(), "group")
            pipelines.append(stack.enter_context(closing(pipeline)))
            pipeline.load()
            log = TopicLog("id", {0: 0, 1: 0}, {0: 10**9, 1: 10**9}, True)
            pipeline.position.attach({"t": log}, Recovery())
        work_until(pipelines, lambda: all(each.publisher.is_publishing for each in pipelines))
        yield pipelines


def work_until(pipelines, condition):
    eventually(lambda: [each.work() for each in pipelines] and condition(), pause=0)


def read(pipeline):
    """Yield after each batch of a shard's part of the events."""
    index = pipeline.shard.index
    recipients = pipeline.engine.ownership.recipients
    events = [event for event in parse_events(EVENTS) if index in recipients(event)]
    for start in range(0, len(events), BATCH):
        batch = events[start : start + BATCH]
        pipeline.lag = len(events) - start - len(batch)
        pipeline.apply(batch, offsets={("t", index): start + len(batch)})
        yield


def test_new_shards_publish_once_all_have_applied_and_the_first_then_trains(shards, settings):
    first, second = shards
    slow = read(first)
    next(slow)
    next(slow)
    work_until(shards[1:], lambda: (first.work(), second.catch_up.expects_changes)[1])
    sent = first.engine.peers.others[1].sequence
    efforts = {second.engine.core.effort for _ in read(second)}
    assert efforts == {BatchEffort.FACTS, BatchEffort.LEARNING}
    work_until([second], lambda: second.catch_up.is_waiting)
    assert second.status().catching_up == "exchanging"
    assert first.engine.peers.others[1].sequence == sent

    for _ in slow:
        pass
    work_until(shards, lambda: have_settled(shards))
    assert [each.status().catching_up for each in shards] == ["", ""]
    assert first.engine.core.ranker.trainer.examples > 0
    assert_lists_undisturbed(settings, EVENTS, least=0.95)


def have_settled(shards):
    """Whether nothing is pending, and each shard has the other's last message."""
    if any(each.status().pending for each in shards):
        return False
    ours, theirs = (next(iter(each.engine.peers.others.values())) for each in shards)
    return (ours.sequence, theirs.sequence) == (theirs.last_sequence, ours.last_sequence)
