"""Growable flat containers that kernels share: a pool of slices, and a set of nodes.

Zero is the empty value of every field, so a new array needs no filling and the system commits its
pages only when they are first written. Room that is reserved and unused thus costs no memory.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..errors import RipplerecError
from ..jit import helper

Array = NDArray[Any]
Record = Any
"""One element of a structured array. In a kernel it is a reference, with fields as attributes."""

SPAN = np.dtype([("start", "u4"), ("size", "i4")])
ID_CELL = np.dtype([("id", "u4")])
SCORED_CELL = np.dtype([("id", "u4"), ("score", "f4")])
MAX_CELLS = 2**32


def grown(array: Array, size: int, used: int | None = None) -> Array:
    """`array` if it has `size` rows, else a larger one that starts with its first `used` rows."""
    if len(array) >= size:
        return array
    larger = np.zeros((2 * size, *array.shape[1:]), array.dtype)
    kept = array[:used]
    larger[: len(kept)] = kept
    return larger


class Pool(NamedTuple):
    """Slices of one array. A slice's capacity is its size rounded up to a power of two.

    A freed slice joins the free list of its capacity, linked through its first cell's `id`.
    Appending is amortised O(1). Cell 0 is never given out.
    """

    cells: Array
    free: Array
    """The first free slice of each capacity, by its logarithm; last, the number of cells in use."""

    @classmethod
    def of(cls, cell: np.dtype[Any]) -> Self:
        return cls(np.zeros(1, cell), np.array([0] * 33 + [1], np.int64))

    @property
    def used(self) -> int:
        return int(self.free[-1])

    def with_room(self, cells: int) -> Self:
        """This pool, able to give out `cells` more cells."""
        if self.used + cells <= len(self.cells):
            return self
        if self.used + cells > MAX_CELLS:
            raise RipplerecError("the graph has outgrown one process")
        return self._replace(cells=grown(self.cells, self.used + cells, self.used))

    def slice(self, span: Record) -> Array:
        start = int(span["start"])
        return self.cells[start : start + int(span["size"])]


@helper
def room(pool: Pool) -> int:
    """How many cells the pool can give out at least."""
    return len(pool.cells) - int(pool.free[-1])


@helper
def resize(pool: Pool, span: Record, size: int) -> None:
    """Give a slice a new size. It keeps its leading cells, and may move."""
    old_order, order = _order(span.size), _order(size)
    if order != old_order:
        start = _allocate(pool, order) if size else 0
        for i in range(min(size, span.size)):
            pool.cells[start + i] = pool.cells[span.start + i]
        if span.size:
            pool.cells[span.start].id = pool.free[old_order]
            pool.free[old_order] = span.start
        span.start = start
    span.size = size


@helper
def _order(size: int) -> int:
    order = -1
    while size > (1 << (order + 1)) >> 1:
        order += 1
    return order


@helper
def _allocate(pool: Pool, order: int) -> int:
    start: int = pool.free[order]
    if start:
        pool.free[order] = pool.cells[start].id
    else:
        start = pool.free[-1]
        pool.free[-1] += 1 << order
    return start


class NodeSet(NamedTuple):
    """Distinct nodes in order of arrival. Adding one is O(1)."""

    members: Array
    """The number of members, then the members."""
    contains: Array

    @classmethod
    def empty(cls) -> Self:
        return cls(np.zeros(2, np.int32), np.zeros(1, np.bool_))

    @property
    def size(self) -> int:
        return int(self.members[0])

    def with_room(self, nodes: int) -> Self:
        """This set, able to hold any node below `nodes`."""
        return type(self)(grown(self.members, nodes + 1), grown(self.contains, nodes))

    def update(self, nodes: Array) -> None:
        """Add distinct nodes."""
        new = nodes[~self.contains[nodes]]
        self.contains[new] = True
        self.members[1 + self.size : 1 + self.size + len(new)] = new
        self.members[0] += len(new)

    def take(self, limit: int | None = None) -> Array:
        """Remove and return the oldest members."""
        members = self.members[1 : 1 + self.size]
        taken = members[:limit].copy()
        members[: len(members) - len(taken)] = members[len(taken) :]
        self.members[0] -= len(taken)
        self.contains[taken] = False
        return taken


@helper
def include(nodes: NodeSet, node: int) -> None:
    if not nodes.contains[node]:
        nodes.contains[node] = True
        nodes.members[0] += 1
        nodes.members[nodes.members[0]] = node
