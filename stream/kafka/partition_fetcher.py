"""Fetches one topic's partitions from given offsets, with as little work for each record as can be.

It uses aiokafka's connections and its parser, and so depends on the pinned version. aiokafka's own
consumer spends more on a record than decoding the impression in it takes.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any, NamedTuple

from aiokafka import TopicPartition, errors
from aiokafka.client import AIOKafkaClient
from aiokafka.consumer.fetcher import READ_COMMITTED, PartitionRecords
from aiokafka.protocol.fetch import FetchRequest

from ...store.settings import Settings
from .failures import reaching
from .headers import aiokafka_parser
from .record_batches import RecordColumns, scan_batches
from .security import aiokafka_security_options
from .unpacking import committed_records

__all__: list[str] = []

REQUEST_SECONDS = 10
MAX_RESPONSE_BYTES = 50 * 2**20


class FetchedPartition(NamedTuple):
    """What a broker has answered for one partition."""

    columns: RecordColumns
    """These are the committed records."""
    records: Callable[[], list[Any]]
    """This gives the same as objects. Each is a `Record`, but lacks `topic` and `partition`."""
    next_offset: int
    """This is the offset to go on from, past any aborted records and markers of transactions."""
    stable_end: int
    """The partition can be read up to this offset now. The embedded broker gives too low a one."""


class PartitionFetcher:
    """A connection for one thread, outside any consumer group. It connects at the first fetch.

    Args:
        settings: The brokers and their credentials.
        topic: The topic to read.
    """

    def __init__(self, settings: Settings, topic: str) -> None:
        self._settings = settings
        self._topic = topic
        self._runner = asyncio.Runner()
        self._client: Any = None

    def fetch(
        self, offsets: Mapping[int, int], size: int, wait_ms: int
    ) -> dict[int, FetchedPartition | None]:
        """Return the answer for each partition, or None for one that has no such offset or leader.

        Args:
            offsets: The offset to read from, by partition. Only the first partition of each broker
                is sure to be given a record batch that is larger than `size`.
            size: The number of bytes to ask for of each partition.
            wait_ms: How long a broker that has no records may wait for some.

        Raises:
            UnavailableError: Kafka cannot be reached, or denies the right to read the topic.
        """
        with reaching(self._settings, errors.KafkaError, topic=self._topic):
            fetching = asyncio.wait_for(self._fetch(offsets, size, wait_ms), 2 * REQUEST_SECONDS)
            return self._runner.run(fetching)

    def close(self) -> None:
        """Close the connections."""
        with self._runner:
            if self._client:
                self._runner.run(asyncio.wait_for(self._client.close(), REQUEST_SECONDS))

    async def _fetch(
        self, offsets: Mapping[int, int], size: int, wait_ms: int
    ) -> dict[int, FetchedPartition | None]:
        client = self._client or await self._connect()
        by_leader = defaultdict[int, list[tuple[int, int, int]]](list)
        for number, offset in offsets.items():
            leader = client.cluster.leader_for_partition(TopicPartition(self._topic, number))
            if leader not in (None, -1):
                by_leader[leader].append((number, offset, size))
        sending = [
            client.send(
                leader,
                FetchRequest(
                    wait_ms, 1, MAX_RESPONSE_BYTES, READ_COMMITTED, [(self._topic, asked)]
                ),
            )
            for leader, asked in by_leader.items()
        ]
        answers: dict[int, FetchedPartition | None] = dict.fromkeys(offsets)
        for response in await asyncio.gather(*sending, return_exceptions=True):
            if isinstance(response, BaseException):
                raise response
            answers |= self._answers_in(response, offsets)
        if None in answers.values():
            await client.force_metadata_update()
        return answers

    async def _connect(self) -> Any:
        self._client = AIOKafkaClient(
            bootstrap_servers=self._settings.brokers,
            client_id="ripplerec",
            request_timeout_ms=REQUEST_SECONDS * 1000,
            **aiokafka_security_options(self._settings),
        )
        await self._client.bootstrap()
        await self._client.set_topics([self._topic])
        return self._client

    def _answers_in(self, response: Any, offsets: Mapping[int, int]) -> dict[int, FetchedPartition]:
        """Return those partitions of a response that have no error."""
        answers = {}
        for _, partitions in response.topics:
            for number, code, _, stable_end, *rest in partitions:
                error = errors.for_code(code)
                if error is errors.TopicAuthorizationFailedError:
                    raise error(self._topic)
                if error is errors.NoError:
                    # Since version 11, the replica to prefer stands before the records.
                    aborted = rest[-3 if response.API_VERSION >= 11 else -2]
                    partition = TopicPartition(self._topic, number)
                    data = rest[-1] or b""
                    answers[number] = read_batches(
                        partition, offsets[number], data, aborted, stable_end
                    )
        return answers


def read_batches(
    partition: TopicPartition, offset: int, data: bytes, aborted: object, stable_end: int
) -> FetchedPartition:
    """Return what a broker has answered for a partition.

    Args:
        partition: The partition.
        offset: The offset that was asked for.
        data: Its record batches.
        aborted: The aborted transactions among them.
        stable_end: Its last stable offset.
    """
    parsed = cache(partial(_parsed, partition, offset, data, aborted))
    columns = None if aborted else scan_batches(data, offset)
    records, next_offset = parsed(columns is None)
    columns = columns or RecordColumns.of(records)
    return FetchedPartition(columns, lambda: parsed(True)[0], next_offset, stable_end)


def _parsed(
    partition: TopicPartition,
    offset: int,
    data: bytes,
    aborted: object,
    keeps_records: bool,
    any_headers: bool = False,
) -> tuple[list[Any], int]:
    """Return the committed records in a partition's bytes, and the offset after them."""
    records = PartitionRecords(
        partition,
        aiokafka_parser(any_headers)(data),
        aborted,
        offset,
        key_deserializer=None,
        value_deserializer=None,
        check_crcs=True,
        isolation_level=READ_COMMITTED,
    )
    try:
        return committed_records(records, keeps_records), records.next_fetch_offset
    except UnicodeDecodeError:
        if any_headers:
            raise
        return _parsed(partition, offset, data, aborted, keeps_records, any_headers=True)
