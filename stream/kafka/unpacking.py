"""Takes the committed records out of aiokafka's fetches, with little work for each.

aiokafka's own consumer spends more on a record than decoding the event in it takes. This module
uses its internals, and so depends on the pinned version.
"""

from bisect import bisect_left
from collections.abc import Iterator
from operator import attrgetter
from typing import Any

import msgspec
from aiokafka.consumer.fetcher import FetchResult, PartitionRecords
from aiokafka.errors import CorruptRecordException

__all__: list[str] = []


class PlainRecord(msgspec.Struct, gc=False):
    """A `Record` with no other field."""

    topic: str
    partition: int
    offset: int
    timestamp: int | None
    key: bytes | None
    value: bytes | None


def committed_records(unread: Any, keeps_records: bool = True) -> list[Any]:
    """Check all the batches of one partition's fetch, and return their committed records.

    Where no transaction was aborted, no record is looked at singly. Each is then the parser's own,
    which is a `Record` that lacks `topic` and `partition`.

    Args:
        unread: aiokafka's `PartitionRecords`. Its `next_fetch_offset` moves past the batches.
        keeps_records: If this is false, the result may be empty.
    """
    if unread._aborted_transactions:
        return list(unread)
    unread._records_iterator = None  # It refers to its owner, and would keep the bytes alive.
    first = unread.next_fetch_offset
    records: list[Any] = []
    for batch in iter(unread._records.next_batch, None):
        if not batch.validate_crc():
            raise CorruptRecordException(f"a batch of {unread._tp.topic} is damaged")
        if keeps_records and not batch.is_control_batch:
            records.extend(batch)
        unread.next_fetch_offset = batch.next_offset
    return records[bisect_left(records, first, key=attrgetter("offset")) :]


def give_plain_records(fetcher: Any) -> None:
    """Make one aiokafka fetcher give each record as a `PlainRecord`."""
    process_response = fetcher._proc_fetch_request

    async def with_plain_records(*arguments: object) -> object:
        has_records = await process_response(*arguments)
        for result in fetcher._records.values():
            if type(result) is FetchResult and type(result._partition_records) is PartitionRecords:
                result._partition_records = _PlainRecords(result._partition_records)
        return has_records

    fetcher._proc_fetch_request = with_plain_records


class _PlainRecords:
    """Stands in for a `PartitionRecords` that is read once, and to its end."""

    def __init__(self, unread: Any) -> None:
        self._unread = unread

    @property
    def next_fetch_offset(self) -> int:
        return int(self._unread.next_fetch_offset)

    def __iter__(self) -> Iterator[PlainRecord]:
        topic, number = self._unread._tp
        records = [
            PlainRecord(topic, number, each.offset, each.timestamp, each.key, each.value)
            for each in committed_records(self._unread)
        ]
        return iter(records)
