"""Scratch space in which kernels add up scores by node, and pick the best."""

from typing import NamedTuple, Self

import numpy as np

from .arrays import Array, grown
from .intrinsics import shift
from .jit import helper, inlined

EPSILON = 1e-300
"""This is added to every score, so that a sum of 0 means a node that has had no score."""
MAX_RANK_SORTED = 128
"""Up to this many values are sorted by counting the greater ones, which needs no branch."""
ID_BITS = 0xFFFF_FFFF
"""These bits of a packed score hold its node."""


class Accumulator(NamedTuple):
    """A sparse accumulator: a sum for every node, and a list of the nodes that have one.

    Kernels pass around `count`, the length of that list, and must leave `sums` all zero.
    """

    sums: Array
    """The sum of the scores so far, by node."""
    met: Array
    """The nodes that have a sum, in the order of their first scores."""
    best: Array
    """Space for scores with their nodes, as `pack` gives them, to select from and to sort."""

    @classmethod
    def empty(cls) -> Self:
        """Return an accumulator that has no room yet."""
        return cls(np.zeros(0), np.zeros(0, np.uint32), np.zeros(0, np.int64))

    def with_room(self, nodes: int) -> Self:
        """Return an accumulator for any node below `nodes`. Use only the result from then on."""
        return type(self)(*(grown(array, nodes + 1 + MAX_RANK_SORTED, 0) for array in self))


@inlined
def add(accumulator: Accumulator, count: int, node: int, score: float) -> int:
    """Add a score to a node's sum. Given the `count` of nodes with a sum, return the new one."""
    before = accumulator.sums[node]
    accumulator.sums[node] = before + (score + EPSILON)
    accumulator.met[np.uint32(count)] = node
    return count + int(before == 0)


@helper
def empty_into(accumulator: Accumulator, count: int, cells: Array) -> None:
    """Move the `count` nodes that have a sum into `cells`, as their `id` and `score`."""
    for i, node in enumerate(accumulator.met[:count]):
        cells[i].id = node
        cells[i].score = accumulator.sums[node]
        accumulator.sums[node] = 0


@helper
def merge(accumulator: Accumulator, cells: Array) -> int:
    """Add up, in place, the cells that name the same node, and return how many are left."""
    count = 0
    for cell in cells:
        count = add(accumulator, count, cell.id, cell.score)
    empty_into(accumulator, count, cells)
    return count


@helper
def pack(node: int, score: float) -> int:
    """Return a node and its score as one integer, which compares as (score, -node) does.

    The score is rounded to a float32. Negative scores come below all others, but in reverse order.
    """
    return int(np.float32(score).view(np.int32)) << 32 | (ID_BITS - node)


@helper
def node_of(packed: int) -> int:
    """Return the node in a result of `pack`."""
    return ID_BITS - (packed & ID_BITS)


@helper
def score_of(packed: int) -> float:
    """Return the score in a result of `pack`."""
    return float(np.int32(packed >> 32).view(np.float32))


@helper
def select(best: Array, count: int, k: int) -> int:
    """Move the `k` greatest of the distinct values in `best[:count]` to the front, in no order.

    Returns:
        How many those are, which is less than `k` if there are too few.
    """
    low = 0
    high = count
    while low < k < high:
        first = best[low]
        middle = best[(low + high) // 2]
        pivot = min(first, middle)
        if high - low > 2:  # the median of three
            pivot = max(pivot, min(max(first, middle), best[high - 1]))
        split = low
        for i in range(low, high):  # without a branch, which would be mispredicted half the time
            value = best[np.uint32(i)]
            best[np.uint32(i)] = best[np.uint32(split)]
            best[np.uint32(split)] = value
            split += value > pivot
        if split < k:
            low = split
        else:
            high = split
    return min(k, count)


@helper
def sort_descending(best: Array, count: int) -> None:
    """Sort the distinct values in `best[:count]`, the greatest first.

    `best` must have room for `MAX_RANK_SORTED` more, as that of an `Accumulator` has.
    """
    if count <= MAX_RANK_SORTED:
        # A value's place is the number of greater ones, which vector instructions count fast.
        values = best[:count]
        ordered = best[count : 2 * count]
        for value in values:
            place = 0
            for i in range(len(values)):
                place += values[i] > value
            ordered[place] = value
        shift(best, count, 2 * count, -count)
        return
    for gap in (301, 57, 10, 1):  # Shell sort
        for i in range(gap, count):
            value = best[i]
            j = i
            while j >= gap and best[np.uint32(j - gap)] < value:
                best[np.uint32(j)] = best[np.uint32(j - gap)]
                j -= gap
            best[j] = value
