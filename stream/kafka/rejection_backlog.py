"""Holds what is still to be set aside or erased, in bounded memory."""

import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from .messages import Erasure, Partition, Record, Rejection

__all__: list[str] = []

MAX_BYTES = 16 * 2**20
"""Records are kept in memory up to about this size in all."""
RECORD_BYTES = 1000
"""This is roughly what a record costs in memory beside its key and value."""

Ranges = dict[Partition, tuple[int, int]]
"""This has, for each partition, a first offset and the one after the last."""


@dataclass
class BacklogBatch:
    """The rejections and erasures that are written together."""

    rejections: list[Rejection] = field(default_factory=list)
    erasures: list[Erasure] = field(default_factory=list)
    firsts: dict[Partition, int] = field(default_factory=dict)
    """This has the lowest offset of each partition."""
    size: int = 0
    """This is roughly how many bytes the records take in memory."""


class RejectionBacklog:
    """Keeps records up to `MAX_BYTES`, and beyond that only the ranges of the log that hold them.

    Any thread may add to it. One thread takes work, which counts in `owed` until that thread says
    that it is done.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._filling = BacklogBatch()
        self._taken = BacklogBatch()
        self._overflow: Ranges = {}
        self._unread: list[Ranges] = []

    def add(self, rejections: Sequence[Rejection], erasures: Sequence[Erasure]) -> None:
        """Add bad messages and erasures, or only their offsets if there is no room for them."""
        with self._lock:
            self._filling.rejections += [
                rejection for rejection in rejections if self._admit(rejection.record)
            ]
            self._filling.erasures += [
                erasure for erasure in erasures if self._admit(erasure.record)
            ]

    def add_ranges(self, ranges: Mapping[Partition, tuple[int, int]]) -> None:
        """Add ranges of the log that must be read again for their bad messages and erasures."""
        if unread := _not_empty(ranges.items()):
            with self._lock:
                self._unread.append(unread)

    def owed(self) -> dict[Partition, int]:
        """Return the first offset of each partition that has unfinished work."""
        with self._lock:
            firsts = [*self._filling.firsts.items(), *self._taken.firsts.items()]
            for ranges in (self._overflow, *self._unread):
                firsts += [(partition, first) for partition, (first, _) in ranges.items()]
        return lowest_offsets(firsts)

    def take(self) -> BacklogBatch:
        """Return the records in memory. Call `finish` before taking more."""
        with self._lock:
            self._taken = self._filling
            self._filling = BacklogBatch()
            return self._taken

    def finish(self) -> None:
        """Note that the records from `take` have been written."""
        with self._lock:
            self._taken = BacklogBatch()

    def next_ranges(self) -> Ranges:
        """Return the ranges to read from the log next, if there are any."""
        with self._lock:
            if self._overflow and not self._unread:
                self._unread.append(self._overflow)
                self._overflow = {}
            return dict(self._unread[0]) if self._unread else {}

    def advance(self, offsets: Mapping[Partition, int]) -> None:
        """Note that the work in `next_ranges` is done up to these offsets."""
        with self._lock:
            ranges = self._unread[0]
            for partition, offset in offsets.items():
                ranges[partition] = (offset, ranges[partition][1])

    def finish_ranges(self) -> None:
        """Note that all the work in `next_ranges` is done."""
        with self._lock:
            del self._unread[0]

    def _admit(self, record: Record) -> bool:
        """Count the record as unfinished work, and return whether there is room to keep it."""
        partition = record.topic, record.partition
        batch = self._filling
        if partition in self._overflow or batch.size + self._taken.size >= MAX_BYTES:
            first, stop = self._overflow.get(partition, (record.offset, 0))
            self._overflow[partition] = min(first, record.offset), max(stop, record.offset + 1)
            return False
        batch.firsts[partition] = min(record.offset, batch.firsts.get(partition, record.offset))
        batch.size += RECORD_BYTES + len(record.key or b"") + len(record.value or b"")
        return True


def lowest_offsets(offsets: Iterable[tuple[Partition, int]]) -> dict[Partition, int]:
    """Return the lowest of the offsets that are given for each partition."""
    return dict(sorted(offsets, reverse=True))  # The last of a partition stays.


def _not_empty(ranges: Iterable[tuple[Partition, tuple[int, int]]]) -> Ranges:
    return {partition: (first, stop) for partition, (first, stop) in ranges if first < stop}
