"""The items that wait to be tried as seeds."""

import heapq
import struct
from collections.abc import Callable, Iterable, Iterator

Rank = tuple[int, float, int]
"""Minus the views, minus the degree, and the fingerprint."""

_ENTRY = struct.Struct(">?IIQI")
"""Whether it is deferred, its rank, and the item: big-endian, so that bytes compare as those do."""
_GREATEST = 2**32 - 1


class Candidates:
    """A heap by rank. Most of a catalogue may wait here, so each item is one short `bytes`."""

    def __init__(self) -> None:
        self._is_waiting = bytearray()
        self._unranked: list[int] = []
        self._heap: list[bytes] = []

    def __len__(self) -> int:
        return len(self._unranked) + len(self._heap)

    def __iter__(self) -> Iterator[int]:
        return (item for item, is_waiting in enumerate(self._is_waiting) if is_waiting)

    def update(self, items: Iterable[int]) -> None:
        for item in items:
            if item >= len(self._is_waiting):
                self._is_waiting += bytes(item + 1)
            if not self._is_waiting[item]:
                self._is_waiting[item] = True
                self._unranked.append(item)

    def pop(self, rank: Callable[[int], Rank], must_yield: Callable[[int], bool]) -> int | None:
        """The best. Or None, if that must yield to the others: it then goes last, once."""
        while self._unranked:
            views, degree, fingerprint = rank(item := self._unranked.pop())
            bits = int.from_bytes(struct.pack(">f", -degree))  # positive floats sort as their bits
            entry = _ENTRY.pack(False, _GREATEST + views, _GREATEST - bits, fingerprint, item)
            heapq.heappush(self._heap, entry)
        is_deferred, *place, item = _ENTRY.unpack(heapq.heappop(self._heap))
        if not is_deferred and must_yield(item):
            heapq.heappush(self._heap, _ENTRY.pack(True, *place, item))
            return None
        self._is_waiting[item] = False
        return int(item)
