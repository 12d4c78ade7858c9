"""The queue of the items that wait to be tried as seeds."""

import heapq
import struct
from collections.abc import Callable, Iterable, Iterator

SeedRank = tuple[int, float, int]
"""Orders seeds, lowest first: minus an item's views, minus its degree, and its fingerprint."""

_ENTRY = struct.Struct(">?IIQI")
"""An entry of the heap: whether the item is deferred, its rank, and the item. It is big-endian, so
that its bytes compare as those numbers do."""
_GREATEST = 2**32 - 1


class SeedCandidates:
    """A priority queue of items by `SeedRank`, which holds each item at most once.

    Most of a catalogue may wait here, so each entry is one short `bytes`. An item is ranked once,
    at the first `pop` after it was added.
    """

    def __init__(self) -> None:
        self._is_waiting = bytearray()
        self._unranked: list[int] = []
        self._heap: list[bytes] = []

    def __len__(self) -> int:
        return len(self._unranked) + len(self._heap)

    def __iter__(self) -> Iterator[int]:
        return (item for item, is_waiting in enumerate(self._is_waiting) if is_waiting)

    def update(self, items: Iterable[int]) -> None:
        """Add those of the `items` that are not waiting already."""
        for item in items:
            if item >= len(self._is_waiting):
                self._is_waiting += bytes(item + 1)
            if not self._is_waiting[item]:
                self._is_waiting[item] = True
                self._unranked.append(item)

    def pop(self, rank: Callable[[int], SeedRank], must_wait: Callable[[int], bool]) -> int | None:
        """Remove and return the best item, or defer it and return None. One must be waiting.

        Args:
            rank: Gives the rank of an item.
            must_wait: Tells whether an item must go behind all that have not been deferred. An item
                is deferred only once.
        """
        while self._unranked:
            item = self._unranked.pop()
            minus_views, minus_degree, fingerprint = rank(item)
            # Positive floats sort as their bits do.
            degree_bits = int.from_bytes(struct.pack(">f", -minus_degree))
            entry = _ENTRY.pack(
                False, _GREATEST + minus_views, _GREATEST - degree_bits, fingerprint, item
            )
            heapq.heappush(self._heap, entry)
        is_deferred, *packed_rank, item = _ENTRY.unpack(heapq.heappop(self._heap))
        if not is_deferred and must_wait(item):
            heapq.heappush(self._heap, _ENTRY.pack(True, *packed_rank, item))
            return None
        self._is_waiting[item] = False
        return int(item)
