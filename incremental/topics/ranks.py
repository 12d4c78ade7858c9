"""The order of seeds, and of a topic's members: by views, then by degree, then by fingerprint."""

from collections.abc import Sequence

import numpy as np

from ...store.graph.access import GraphArrays, fingerprint_of, viewers_of
from ...store.graph.graph import Graph
from ...store.kernels.arrays import Array, Record
from ...store.kernels.jit import inlined, kernel
from .neighbours import Neighbours

RANK = np.dtype([("views", "i4"), ("degree", "f4"), ("fingerprint", "u8"), ("item", "i4")])
"""An item, with what decides its place."""


def best_first(graph: Graph, neighbours: Neighbours, items: Sequence[int]) -> Array:
    """Return some items in their order: the most viewed first."""
    ranks = np.empty(len(items), RANK)
    ordered = np.array(items, np.int32)
    _sort(graph.for_kernels, neighbours, ordered, ranks)
    return ordered


@kernel
def _sort(graph: GraphArrays, neighbours: Neighbours, items: Array, heap: Array) -> None:
    """Sort `items` in place, by way of a `heap` of `RANK` records that has room for them."""
    for i in range(len(items)):
        write_rank(graph, neighbours, items[i], heap[i])
        sift_up(heap, i)
    for i in range(len(items)):
        items[i] = heap[0].item
        remove_best(heap, len(items) - i)


@inlined
def write_rank(graph: GraphArrays, neighbours: Neighbours, item: int, rank: Record) -> None:
    """Fill a `RANK` record for an item."""
    rank.views = viewers_of(graph, item)
    rank.degree = neighbours.rows[item].degree
    rank.fingerprint = fingerprint_of(graph, item)
    rank.item = item


@inlined
def sift_up(heap: Array, at: int) -> None:
    """Make the record at an index part of the heap that lies before it, whose best is first."""
    while at and _is_better(heap[at], heap[(at - 1) // 2]):
        _swap(heap[at], heap[(at - 1) // 2])
        at = (at - 1) // 2


@inlined
def sift_down(heap: Array, size: int) -> None:
    """Move the first record of a heap of some size down to its place."""
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and _is_better(heap[child + 1], heap[child]):
            child += 1
        if not _is_better(heap[child], heap[at]):
            break
        _swap(heap[at], heap[child])
        at = child


@inlined
def remove_best(heap: Array, size: int) -> None:
    """Take the first record out of a heap of some size, which is then one shorter."""
    _swap(heap[0], heap[size - 1])
    sift_down(heap, size - 1)


@inlined
def _is_better(one: Record, other: Record) -> bool:
    if one.views != other.views:
        return bool(one.views > other.views)
    if one.degree != other.degree:
        return bool(one.degree > other.degree)
    return bool(one.fingerprint < other.fingerprint)


@inlined
def _swap(one: Record, other: Record) -> None:
    one.views, other.views = other.views, one.views
    one.degree, other.degree = other.degree, one.degree
    one.fingerprint, other.fingerprint = other.fingerprint, one.fingerprint
    one.item, other.item = other.item, one.item
