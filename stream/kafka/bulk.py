"""Sends a log far faster than a message at a time, by building whole record batches."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

from aiokafka import AIOKafkaProducer
from aiokafka.errors import KafkaError

from ...store.events import Event
from ...store.settings import Settings
from .encoding import Encoder, partition_of
from .failures import reaching
from .security import aiokafka_security_options
from .topic_creation import create_event_topics

__all__: list[str] = []

EVENTS_PER_CHUNK = 4096
"""This many events are built into batches while Kafka stores those before them."""
BATCH_BYTES = 512 * 1024
PATIENCE_SECONDS = 30.0
"""Kafka may take this long to confirm the next batch."""
STOP_SECONDS = 1.0
"""The producer is given this long to stop."""


def send_in_bulk(settings: Settings, events: Iterable[Event]) -> None:
    """Send events to the first topic, creating it if need be, and return when Kafka has them all.

    Args:
        settings: The brokers, their credentials and the topics.
        events: The events. Each goes to the partition that `Producer` would choose.

    Raises:
        UnavailableError: Kafka cannot be reached, or refuses the events.
    """
    create_event_topics(settings, settings.topics[:1])
    send_messages(settings, settings.topics[0], map(Encoder().message, events))


def send_messages(settings: Settings, topic: str, messages: Iterator[tuple[bytes, bytes]]) -> None:
    """Send keys and values to a topic that exists, as `send_in_bulk` sends events."""
    with reaching(settings, KafkaError, right="WRITE", topic=topic):
        asyncio.run(_send(settings, topic, messages))


async def _send(settings: Settings, topic: str, messages: Iterator[tuple[bytes, bytes]]) -> None:
    producer = AIOKafkaProducer(
        bootstrap_servers=settings.brokers,
        client_id="ripplerec",
        acks="all",
        max_batch_size=BATCH_BYTES,
        **aiokafka_security_options(settings),
    )
    unconfirmed: list[asyncio.Future[Any]] = []
    try:
        await _in_time(producer.start())
        partitions = len(await _in_time(producer.partitions_for(topic)))
        while chunk := list(islice(messages, EVENTS_PER_CHUNK)):
            batches = _batches(producer, chunk, partitions)
            await _confirm(unconfirmed)
            for partition, batch in batches:
                sending = producer.send_batch(batch, topic, partition=partition)
                unconfirmed.append(await _in_time(sending))
            for _ in range(3):  # let the client write them
                await asyncio.sleep(0)
        await _confirm(unconfirmed)
    finally:
        for future in unconfirmed:  # asyncio would print each failure that nobody has looked at
            if not future.cancel() and not future.cancelled():
                future.exception()
        with suppress(TimeoutError):
            await asyncio.wait_for(producer.stop(), STOP_SECONDS)
        await producer.client.close()


async def _confirm(unconfirmed: list[asyncio.Future[Any]]) -> None:
    for future in unconfirmed:
        await _in_time(future)
    unconfirmed.clear()


async def _in_time(step: Awaitable[Any]) -> Any:
    """Await a step for a bounded time, as aiokafka retries a dead or hung broker for ever."""
    async with asyncio.timeout(PATIENCE_SECONDS):
        return await step


def _batches(
    producer: Any, messages: list[tuple[bytes, bytes]], partitions: int
) -> list[tuple[int, Any]]:
    """Pack keys and values into record batches, and return each after its partition's number."""
    full = []
    filling = defaultdict[int, Any](producer.create_batch)
    for key, value in messages:
        partition = partition_of(key, partitions)
        while not filling[partition].append(timestamp=None, key=key, value=value):
            full.append((partition, filling.pop(partition)))
    return [*full, *filling.items()]
