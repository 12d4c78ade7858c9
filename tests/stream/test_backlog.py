"""A backlog in uneven partitions, as a worker and a replay read it from a broker."""

import json
from contextlib import closing

import numpy as np
import pytest
from kafka import KafkaProducer
from msgspec.structs import replace

from ripplerec.stream import catching_up
from ripplerec.stream.kafka.bulk import send_in_bulk
from ripplerec.stream.kafka.log import describe_logs, read_to_end, read_unmerged
from ripplerec.stream.kafka.messages import decode
from ripplerec.stream.kafka.topic_creation import create_event_topics
from ripplerec.stream.worker import _Worker
from tests.support.events import watch
from tests.support.faults import needs_apache_kafka
from tests.support.in_process import applied_by_worker
from tests.support.tastes import watches
from tests.support.waiting import eventually

EVENTS = 3000


@pytest.fixture
def backlog(settings):
    """Two topics. One partition has most events, one large messages, and most have nothing."""
    both = replace(settings, topic=f"{settings.topic},{settings.topic}-2", batch_size=200)
    create_event_topics(both, both.topics)
    places = [(both.topics[0], 0, 300)] * 7 + [(both.topics[0], 5, 3000)] * 2
    places.append((both.topics[1], 0, 0))
    with closing(KafkaProducer(bootstrap_servers=both.kafka)) as producer:
        for ts in range(EVENTS):
            topic, partition, padding = places[ts % len(places)]
            value = json.dumps(watch(f"u{ts % 50}", f"v{ts % 31}", ts)) + " " * padding
            producer.send(topic, value.encode(), partition=partition)
        producer.flush()
    return both


def worst_lateness(times):
    assert sorted(times) == list(range(EVENTS))
    return max(np.maximum.accumulate(times) - times)


def times_read_by(read, settings, logs):
    return [each.ts for fetched in read(settings, logs, {}) for each in decode(fetched).events]


def test_a_replay_reads_a_backlog_in_time_order(backlog):
    logs = describe_logs(backlog, backlog.topics)
    assert worst_lateness(times_read_by(read_to_end, backlog, logs)) <= 100
    assert worst_lateness(times_read_by(read_unmerged, backlog, logs)) > 1000


@pytest.mark.long
def test_a_worker_keeps_the_order_across_a_restart_and_its_offsets_cover_no_more(backlog):
    def check_offsets(pipeline):
        offsets = pipeline.position.by_partition().values()
        assert sum(offsets) == pipeline.engine.core.events_applied

    first = applied_by_worker(backlog, 1, check_offsets)
    assert 0 < len(first) < EVENTS
    assert worst_lateness(first + applied_by_worker(backlog, EVENTS, check_offsets)) <= 100


def test_a_rebalance_neither_loses_nor_repeats_what_waits_in_the_merge(backlog, monkeypatch):
    elections = []
    assigned = _Worker.assigned

    def note_election(worker, is_elected):
        elections.append(worker)
        assigned(worker, is_elected)

    def rebalance_once(pipeline):
        if len(elections) == 1 and pipeline.engine.core.events_applied:
            eventually(lambda: elections[0].full)
            elections[0].call_election()
            eventually(lambda: len(elections) > 1)

    monkeypatch.setattr(_Worker, "assigned", note_election)
    assert worst_lateness(applied_by_worker(backlog, EVENTS, rebalance_once)) <= 100
    assert len(elections) > 1


def test_a_worker_that_catches_up_puts_off_no_training(settings, monkeypatch):
    monkeypatch.setattr(catching_up, "FAR_BEHIND", 1000)
    monkeypatch.setattr("ripplerec.stream.backlog.SMALLEST_BATCH", 50)
    send_in_bulk(settings, watches(EVENTS))
    examples = []
    applied_by_worker(
        replace(settings, batch_size=400),
        EVENTS,
        lambda pipeline: examples.append(pipeline.engine.core.ranker.trainer.examples),
    )
    assert examples[-1] > EVENTS / 4


@needs_apache_kafka
def test_aborted_and_open_transactions_neither_stall_a_backlog_nor_disorder_it(settings):
    create_event_topics(settings, settings.topics)
    options = {"bootstrap_servers": settings.kafka, "transactional_id": settings.topic}
    with closing(KafkaProducer(**options)) as producer:
        producer.init_transactions()

        def send(times, partition_of):
            producer.begin_transaction()
            for ts in times:
                value = json.dumps(watch(f"u{ts % 50}", f"v{ts % 31}", ts)) + " " * 500
                producer.send(settings.topic, value.encode(), partition=partition_of(ts))
            producer.flush()

        for first in range(0, EVENTS, 1000):
            send(range(first, first + 1000), lambda ts: min(ts % 5, 1))
            producer.commit_transaction()
            send(range(600), lambda _: 0)  # These fill more than one fetch.
            producer.abort_transaction()
        send(range(10), lambda ts: ts % 3)
        logs = describe_logs(settings, settings.topics)
        assert worst_lateness(times_read_by(read_to_end, settings, logs)) <= 100
        assert worst_lateness(applied_by_worker(settings, EVENTS)) <= 100
