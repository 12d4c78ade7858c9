"""Growable flat containers that kernels share: a pool of slices, and a set of nodes.

Zero is the empty value of every field, so a new array needs no filling and the system commits its
pages only when they are first written. Room that is reserved and unused thus costs no memory.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from ..errors import RipplerecError
from .intrinsics import bit_length, shift
from .jit import helper, inlined, kernel
from .memory import Array as Array
from .memory import grown as grown
from .memory import zeros

Record = Any
"""One element of a structured array. In a kernel it is a reference, with fields as attributes."""

SPAN = np.dtype([("start", "u4"), ("size", "i4")])
ID_CELL = np.dtype([("id", "u4")])
SCORED_CELL = np.dtype([("id", "u4"), ("score", "f4")])
MAX_CELLS = 2**32
MAX_FREE = 0.05
GROWTH_COST = 6
"""A slice that grows to n cells has taken fewer than this many times n on its way."""


class Pool(NamedTuple):
    """Slices of one array. A slice's capacity is the next of 1, 2, 3, 4, 6, 8, 12 and so on.

    A freed slice joins the free list of its capacity, linked through its first cell's `id`.
    Appending is amortised O(1). Cell 0 is never given out.
    """

    cells: Array
    free: Array
    """The first free slice of each capacity, in order; last, the number of cells in use."""

    @classmethod
    def of(cls, cell: np.dtype[Any]) -> Self:
        return cls(np.zeros(1, cell), np.array([0] * 64 + [1], np.int64))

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

    def compact(self, spans: Array) -> None:
        """Move the slices together, if much is free between them. `spans` must be all of them."""
        if _capacities(spans) < (1 - MAX_FREE) * self.used:
            owners = np.flatnonzero(spans["size"])
            _compact(self, spans, owners[np.argsort(spans["start"][owners])])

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
        shift(pool.cells, span.start, span.start + min(size, span.size), start - span.start)
        if span.size:
            pool.cells[span.start].id = pool.free[old_order]
            pool.free[old_order] = span.start
        span.start = start
    span.size = size


@inlined
def append(pool: Pool, span: Record, cell_id: int) -> None:
    if _order(span.size) == _order(span.size + 1):
        span.size += 1
    else:
        resize(pool, span, span.size + 1)
    pool.cells[span.start + span.size - 1].id = cell_id


@helper
def _order(size: int) -> int:
    if size < 3:
        return size
    bits = bit_length(size - 1)
    return 2 * bits - (size <= 3 << (bits - 2))


@helper
def _allocate(pool: Pool, order: int) -> int:
    start: int = pool.free[order]
    if start:
        pool.free[order] = pool.cells[start].id
    else:
        start = pool.free[-1]
        pool.free[-1] += _capacity(order)
    return start


@helper
def _capacity(order: int) -> int:
    return (2 + order % 2) << order // 2 >> 1 if order > 1 else order


@kernel
def _capacities(spans: Array) -> int:
    total = 0
    for span in spans:
        total += _capacity(_order(span.size))
    return total


@kernel
def _compact(pool: Pool, spans: Array, owners: Array) -> None:
    used = 1
    for owner in owners:
        span = spans[owner]
        shift(pool.cells, span.start, span.start + span.size, used - span.start)
        span.start, used = used, used + _capacity(_order(span.size))
    for order in range(len(pool.free) - 1):
        pool.free[order] = 0
    pool.free[-1] = used


class NodeSet(NamedTuple):
    """Distinct nodes in order of arrival. Adding or taking one is O(1)."""

    members: Array
    """The number of members, where the oldest stands in the ring, and then the ring."""
    contains: Array

    @classmethod
    def empty(cls) -> Self:
        return cls(np.zeros(3, np.int32), np.zeros(1, np.bool_))

    @property
    def size(self) -> int:
        size: int = self.members.item(0)
        return size

    def with_room(self, nodes: int) -> Self:
        """This set, able to hold any node below `nodes`. Use only the result from then on."""
        if nodes + 2 <= len(self.members):
            return self
        held, contains = self.take(), grown(self.contains, nodes)
        larger = type(self)(zeros((nodes + 2,), self.members.dtype), contains)
        larger.update(held)
        return larger

    def update(self, nodes: Array) -> None:
        if len(nodes):
            _include_all(self.members, self.contains, nodes.astype(np.int32, copy=False).ravel())

    def take(self, limit: int | None = None) -> Array:
        """Remove and return the oldest members."""
        taken = np.empty(self.size if limit is None else min(limit, self.size), np.int32)
        if len(taken):
            _take_all(self.members, self.contains, taken)
        return taken


@inlined
def include(nodes: NodeSet, node: int) -> None:
    if not nodes.contains[node]:
        members, ring = nodes.members, len(nodes.members) - 2
        at = members[0] + members[1]
        members[2 + (at if at < ring else at - ring)] = node
        members[0] += 1
        nodes.contains[node] = True


@helper
def pop(nodes: NodeSet) -> int:
    """The oldest member, of a set that has one."""
    members = nodes.members
    node = members[2 + members[1]]
    members[0] -= 1
    members[1] = members[1] + 1 if members[0] and members[1] + 3 < len(members) else 0
    nodes.contains[node] = False
    return int(np.int64(node))


@kernel
def _include_all(members: Array, contains: Array, nodes: Array) -> None:
    for node in nodes:
        include(NodeSet(members, contains), node)


@kernel
def _take_all(members: Array, contains: Array, taken: Array) -> None:
    for i in range(len(taken)):
        taken[i] = pop(NodeSet(members, contains))
