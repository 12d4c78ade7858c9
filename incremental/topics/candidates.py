"""The queue of the items that wait to be tried as seeds."""

from typing import NamedTuple, Self

import numpy as np

from ...store.graph.access import GraphArrays
from ...store.kernels.arrays import Array, grown
from ...store.kernels.jit import inlined, kernel
from ...store.kernels.memory import give_up
from .neighbours import Neighbours
from .ranks import RANK, remove_best, sift_down, sift_up, write_rank

WAITING = 1
"""The flag of an item that is in the queue."""
COVERED = 2
"""The flag of an item that is in a cluster."""
SEED = 4
"""The flag of an item under which a cluster is kept."""

_DEFERRAL = 2**31
"""This is taken from the views of a deferred item, which puts it behind all the others."""
_SIZE, _RANKED = range(2)


class SeedCandidates(NamedTuple):
    """A priority queue of items by their rank, which holds each item at most once.

    Most of a catalogue may wait here. A waiting item takes 20 bytes, and each node one more.
    An item is ranked once, at the first `next_seed` after it was added.
    """

    counts: Array
    """The number of waiting items, and how many of them have been ranked."""
    heap: Array
    """The `RANK` records of the ranked items as a binary heap, and after those the others."""
    flags: Array
    """Each node's `WAITING`, `COVERED` and `SEED`. The owner of the clusters sets the last two."""

    @classmethod
    def empty(cls) -> Self:
        """Return a queue that has no items, and no room for any."""
        return cls(np.zeros(2, np.int64), np.zeros(0, RANK), np.zeros(0, np.uint8))

    @property
    def size(self) -> int:
        """The number of waiting items."""
        size: int = self.counts.item(_SIZE)
        return size

    def items(self) -> Array:
        """Return the waiting items, in ascending order."""
        return np.flatnonzero(self.flags & WAITING)

    def with_room(self, nodes: int) -> Self:
        """Return this queue with room for any node below `nodes`. Use only the result from then."""
        if nodes <= len(self.flags):
            return self
        flags = grown(self.flags, nodes)
        return type(self)(self.counts, grown(self.heap, len(flags), self.size), flags)

    def shrink(self) -> None:
        """Return the heap's unused memory to the system."""
        give_up(self.heap[self.size :])


@kernel
def add_uncovered(candidates: SeedCandidates, items: Array) -> None:
    """Add those of some items that are neither covered nor waiting already."""
    for item in items:
        if not candidates.flags[item] & (WAITING | COVERED):
            candidates.flags[item] |= WAITING
            candidates.heap[candidates.counts[_SIZE]].item = item
            candidates.counts[_SIZE] += 1


@kernel
def next_seed(
    graph: GraphArrays, neighbours: Neighbours, candidates: SeedCandidates, limit: int, wanted: bool
) -> tuple[int, int]:
    """Take the best candidates until one is neither covered nor a seed.

    A candidate that is the neighbour of a seed is deferred once, behind all that have not been.

    Args:
        graph: The graph, which gives each item's views.
        neighbours: The graph that clusters grow on.
        candidates: The queue.
        limit: The most candidates to look at.
        wanted: Whether there is room for another seed. If not, the candidates are only dropped.

    Returns:
        That candidate, or 0 if there was none, and the number that were looked at.
    """
    heap = candidates.heap
    counts = candidates.counts
    for at in range(counts[_RANKED], counts[_SIZE]):
        write_rank(graph, neighbours, heap[at].item, heap[at])
        sift_up(heap, at)
    seed = tried = 0
    while counts[_SIZE] and tried < limit and not seed:
        tried += 1
        item = heap[0].item
        can_seed = wanted and not candidates.flags[item] & (COVERED | SEED)
        if can_seed and heap[0].views >= 0 and _is_beside_a_seed(neighbours, candidates, item):
            heap[0].views -= _DEFERRAL
            sift_down(heap, counts[_SIZE])
            continue
        remove_best(heap, counts[_SIZE])
        counts[_SIZE] -= 1
        candidates.flags[item] ^= WAITING
        seed = item if can_seed else 0
    counts[_RANKED] = counts[_SIZE]
    return seed, tried


@inlined
def _is_beside_a_seed(neighbours: Neighbours, candidates: SeedCandidates, item: int) -> bool:
    row = neighbours.rows[item]
    flags = 0
    for i in range(row.start, row.start + row.size):
        flags |= candidates.flags[neighbours.pool.cells[i].id]
    return bool(flags & SEED)
