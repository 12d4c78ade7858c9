"""Scratch space in which kernels add up scores by node, and pick the best."""

from typing import NamedTuple, Self

import numpy as np

from .arrays import Array, grown
from .intrinsics import shift
from .jit import helper, inlined

TRACE = 1e-300
"""Added to every score, so that a sum of 0 means a node that has not been met."""
FEW = 128
"""So many values are sorted without a branch."""
ID_BITS = 0xFFFF_FFFF


class Accumulator(NamedTuple):
    """Kernels pass around `count`, the number of nodes met, and leave `sums` all zero."""

    sums: Array
    met: Array
    best: Array
    """Scores with their nodes, packed so that integers compare as (score, -node) does."""

    @classmethod
    def empty(cls) -> Self:
        return cls(np.zeros(0), np.zeros(0, np.uint32), np.zeros(0, np.int64))

    def with_room(self, nodes: int) -> Self:
        return type(self)(*(grown(array, nodes + 1 + FEW, 0) for array in self))


@inlined
def add(accumulator: Accumulator, count: int, node: int, score: float) -> int:
    """Add to a node's sum, and return the new count."""
    before = accumulator.sums[node]
    accumulator.sums[node] = before + (score + TRACE)
    accumulator.met[np.uint32(count)] = node
    return count + int(before == 0)


@helper
def empty_into(accumulator: Accumulator, count: int, cells: Array) -> None:
    for i, node in enumerate(accumulator.met[:count]):
        cells[i].id, cells[i].score, accumulator.sums[node] = node, accumulator.sums[node], 0


@helper
def merge(accumulator: Accumulator, cells: Array) -> int:
    """Add up the cells that name the same node, and say how many are left."""
    count = 0
    for cell in cells:
        count = add(accumulator, count, cell.id, cell.score)
    empty_into(accumulator, count, cells)
    return count


@helper
def pack(node: int, score: float) -> int:
    return int(np.float32(score).view(np.int32)) << 32 | (ID_BITS - node)


@helper
def node_of(packed: int) -> int:
    return ID_BITS - (packed & ID_BITS)


@helper
def score_of(packed: int) -> float:
    return float(np.int32(packed >> 32).view(np.float32))


@helper
def select(best: Array, count: int, k: int) -> int:
    """Move the k greatest of `count` distinct values to the front, and say how many they are."""
    low, high = 0, count
    while low < k < high:
        a, b, c = best[low], best[(low + high) // 2], best[high - 1]
        pivot = max(min(a, b), min(max(a, b), c)) if high - low > 2 else min(a, b)
        split = low
        for i in range(low, high):  # without a branch, which would be mispredicted half the time
            value = best[np.uint32(i)]
            best[np.uint32(i)] = best[np.uint32(split)]
            best[np.uint32(split)] = value
            split += value > pivot
        low, high = (split, high) if split < k else (low, split)
    return min(k, count)


@helper
def sort_descending(best: Array, count: int) -> None:
    """Sort distinct values. `best` must have room for `FEW` more."""
    if count <= FEW:  # each value's place is the number of greater ones, which vectors count fast
        values, ordered = best[:count], best[count : 2 * count]
        for value in values:
            place = 0
            for i in range(len(values)):
                place += values[i] > value
            ordered[place] = value
        shift(best, count, 2 * count, -count)
        return
    for gap in (301, 57, 10, 1):  # Shell sort
        for i in range(gap, count):
            value, j = best[i], i
            while j >= gap and best[np.uint32(j - gap)] < value:
                best[np.uint32(j)] = best[np.uint32(j - gap)]
                j -= gap
            best[j] = value
