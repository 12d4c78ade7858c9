"""When the worker's consumer fetches, and the records that it gives."""

import asyncio
from contextlib import asynccontextmanager

import msgspec
from aiokafka import AIOKafkaConsumer, TopicPartition

from ripplerec.stream.kafka import fetch_pacing
from ripplerec.stream.kafka.fetch_pacing import FetchPacer
from ripplerec.stream.kafka.unpacking import PlainRecord, give_plain_records
from tests.support.events import watch
from tests.support.faults import needs_apache_kafka
from tests.support.in_process import applied_by_worker
from tests.support.topics import produce
from tests.support.waiting import PATIENCE_SECONDS


@asynccontextmanager
async def consuming(settings):
    async with AIOKafkaConsumer(bootstrap_servers=settings.kafka, fetch_max_wait_ms=10) as consumer:
        yield consumer


def seek(consumer, settings, offset):
    partition = TopicPartition(settings.topic, 0)
    consumer.assign([partition])
    consumer.seek(partition, offset)


async def next_records(consumer, seconds=PATIENCE_SECONDS):
    fetched = await consumer.getmany(timeout_ms=1000 * seconds)
    return [record for records in fetched.values() for record in records]


def test_plain_records_equal_those_of_aiokafka_from_the_middle_of_a_batch(settings):
    produce(settings, [watch("ann", "a"), watch("bob", "b"), b"", b"bad"], partition=0)

    async def read(prepare):
        async with consuming(settings) as consumer:
            prepare(consumer._fetcher)
            seek(consumer, settings, 1)
            records = []
            while len(records) < 3:
                records += (fetched := await next_records(consumer))
                assert fetched
            assert await consumer.position(*consumer.assignment()) == 4
            return records

    usual = asyncio.run(read(lambda _: None))
    expected = msgspec.convert(usual, list[PlainRecord], from_attributes=True)
    assert asyncio.run(read(give_plain_records)) == expected


def test_a_paused_consumer_fetches_once_it_is_resumed_or_the_pause_has_run_out(
    settings, monkeypatch
):
    produce(settings, [watch("ann", "a")], partition=0)

    async def read(is_resumed):
        async with consuming(settings) as consumer:
            pacer = FetchPacer(consumer._fetcher)
            pacer.pause()
            seek(consumer, settings, 0)
            if is_resumed:
                assert not await next_records(consumer, 0.3)
                await asyncio.to_thread(pacer.resume)
            assert await next_records(consumer)
        return pacer

    asyncio.run(read(is_resumed=False))
    monkeypatch.setattr(fetch_pacing, "LONGEST_PAUSE_SECONDS", 10 * PATIENCE_SECONDS)
    asyncio.run(read(is_resumed=True)).resume()  # Its loop has closed.


@needs_apache_kafka
def test_live_events_are_fetched_when_the_batch_before_them_is_done(settings, monkeypatch):
    monkeypatch.setattr(fetch_pacing, "LONGEST_PAUSE_SECONDS", 10 * PATIENCE_SECONDS)
    produce(settings, [watch("ann", "a", 0)], partition=0)
    counts = []

    def send_one_by_one(pipeline):
        counts.append(count := pipeline.engine.core.events_applied)
        for ts in range(count, count + 3):
            produce(settings, [watch("ann", "a", ts)], partition=0)

    assert applied_by_worker(settings, 10, send_one_by_one) == list(range(10))
    assert counts == [1, 4, 7, 10]
