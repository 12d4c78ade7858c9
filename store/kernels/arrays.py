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
from .memory import give_up
from .memory import grown as grown

Record = Any
"""One element of a structured array. In a kernel it is a reference, with fields as attributes."""

SPAN = np.dtype([("start", "u4"), ("size", "i4")])
"""A span says where a slice of a pool lies. Any record with these two fields serves as one."""
ID_CELL = np.dtype([("id", "u4")])
SCORED_CELL = np.dtype([("id", "u4"), ("score", "f4")])
MAX_CELLS = 2**32
"""A span's `start` cannot reach more cells than this."""
MAX_FREE = 0.05
"""A pool is compacted only if more than this share of its used cells is free."""
GROWTH_COST = 6
"""A slice that grows to n cells has taken fewer than this many times n on its way."""

LONG_QUEUE = 1 << 16
"""Taking the last member of a set frees its ring, if it has come this far along that."""
_OWNER_BITS = 31
"""The index of a span, which is a node, fits in this many bits."""
_COUNT, _OLDEST, _RING = range(3)
"""These are the places in `NodeSet.members` of its two numbers, and of the start of its ring."""


class Pool(NamedTuple):
    """Slices of one array. A slice's capacity is the next of 1, 2, 3, 4, 6, 8, 12 and so on.

    A freed slice joins the free list of its capacity, linked through its first cell's `id`.
    Appending is amortised O(1). Cell 0 is never given out.
    """

    cells: Array
    """The cells of all slices."""
    free: Array
    """The start of the first free slice of each capacity. The last element is `used`."""

    @classmethod
    def of(cls, cell: np.dtype[Any]) -> Self:
        """Return an empty pool. `cell` is the type of its cells, which must have an `id`."""
        return cls(np.zeros(1, cell), np.array([0] * 64 + [1], np.int64))

    @property
    def used(self) -> int:
        """The number of cells that have been given out, with those that are free again."""
        return int(self.free[-1])

    def with_room(self, cells: int) -> Self:
        """Return a pool that can give out `cells` more cells. Use only the result from then on.

        Raises:
            RipplerecError: The pool would have more than `MAX_CELLS`.
        """
        if self.used + cells <= len(self.cells):
            return self
        if self.used + cells > MAX_CELLS:
            raise RipplerecError("the graph has outgrown one process")
        return self._replace(cells=grown(self.cells, self.used + cells, self.used))

    def compact(self, spans: Array, max_free: float = MAX_FREE) -> None:
        """Move the slices together, if more than the share `max_free` is free between them.

        `spans` must be all of them.
        """
        if _capacities(spans) < (1 - max_free) * self.used:
            owners = np.flatnonzero(spans["size"])
            owners |= spans["start"][owners].astype(np.int64) << _OWNER_BITS
            owners.sort()  # by start, which is many times as fast as `argsort`
            owners &= (1 << _OWNER_BITS) - 1
            used = self.used
            _compact(self, spans, owners)
            give_up(self.cells[self.used : used])

    def slice(self, span: Record) -> Array:
        """Return the cells of a span, as a view that holds until the pool next changes."""
        start = int(span["start"])
        return self.cells[start : start + int(span["size"])]


@helper
def room(pool: Pool) -> int:
    """Return how many more cells the pool can give out, not counting its free lists."""
    return len(pool.cells) - int(pool.free[-1])


@helper
def resize(pool: Pool, span: Record, size: int) -> None:
    """Give a slice a new size. It keeps its leading cells, and may move.

    The pool must have room for the slice's new capacity, even if the slice shrinks.
    """
    old_class = _size_class(span.size)
    new_class = _size_class(size)
    if new_class != old_class:
        start = _allocate(pool, new_class) if size else 0
        shift(pool.cells, span.start, span.start + min(size, span.size), start - span.start)
        if span.size:
            pool.cells[span.start].id = pool.free[old_class]
            pool.free[old_class] = span.start
        span.start = start
    span.size = size


@inlined
def append(pool: Pool, span: Record, cell_id: int) -> None:
    """Add a cell with an `id` to the end of a slice, which may move."""
    if _size_class(span.size) == _size_class(span.size + 1):
        span.size += 1
    else:
        resize(pool, span, span.size + 1)
    pool.cells[span.start + span.size - 1].id = cell_id


@inlined
def scaled_width(share: float, least: int, most: int) -> int:
    """Return a width that lies a share of the way from `least` to `most`, and never past `most`.

    Between those it is rounded down to a capacity, so that a full slice has no unused cell.
    """
    if share >= 1 or least >= most:
        return most
    width = least + int((most - least) * share)
    return max(least, _capacity(_size_class(width + 1) - 1))


@helper
def _size_class(size: int) -> int:
    """Return the place, among 0, 1, 2, 3, 4, 6, 8 and so on, of the capacity for a size."""
    if size < 3:
        return size
    bits = bit_length(size - 1)
    three_quarters = 3 << (bits - 2)  # of the next power of two
    return 2 * bits - (size <= three_quarters)


@helper
def _allocate(pool: Pool, size_class: int) -> int:
    """Return the start of a slice of a size class: a freed one if there is any, else a new one."""
    start: int = pool.free[size_class]
    if start:
        pool.free[size_class] = pool.cells[start].id
    else:
        start = pool.free[-1]
        pool.free[-1] += _capacity(size_class)
    return start


@helper
def _capacity(size_class: int) -> int:
    if size_class < 2:
        return size_class
    return ((2 + size_class % 2) << (size_class // 2)) >> 1


@kernel
def _capacities(spans: Array) -> int:
    """Return the number of cells that some slices take up together."""
    total = 0
    for span in spans:
        total += _capacity(_size_class(span.size))
    return total


@kernel
def _compact(pool: Pool, spans: Array, owners: Array) -> None:
    """Move the slices to the front. `owners` indexes `spans`, in the order of their starts."""
    used = 1
    for owner in owners:
        span = spans[owner]
        shift(pool.cells, span.start, span.start + span.size, used - span.start)
        span.start = used
        used = used + _capacity(_size_class(span.size))
    for size_class in range(len(pool.free) - 1):
        pool.free[size_class] = 0
    pool.free[-1] = used


class NodeSet(NamedTuple):
    """A queue of distinct nodes, in order of arrival. Adding or taking one is O(1)."""

    members: Array
    """A ring buffer of the nodes, after two elements: their number, and the place of the oldest."""
    contains: Array
    """Whether each node is a member."""

    @classmethod
    def empty(cls) -> Self:
        """Return a set that has no members, and room only for node 0."""
        return cls(np.zeros(_RING + 1, np.int32), np.zeros(1, np.bool_))

    @property
    def size(self) -> int:
        """The number of members."""
        size: int = self.members.item(_COUNT)
        return size

    def with_room(self, nodes: int) -> Self:
        """Return this set with room for any node below `nodes`. Use only the result afterwards."""
        if nodes + _RING <= len(self.members):
            return self
        end = len(self.members)
        count, oldest = self.members[:_RING].tolist()
        used = _RING + oldest + count
        members = grown(self.members, nodes + _RING, used)
        if used > end:  # the ring wraps around, so its older part moves to the new end
            gained = len(members) - end
            members[_RING + oldest + gained :] = members[_RING + oldest : end]
            members[_OLDEST] += gained
        return type(self)(members, grown(self.contains, len(members) - _RING))

    def update(self, nodes: Array) -> None:
        """Add those of some nodes that are not members. The set must have room for them."""
        if len(nodes):
            _include_all(self.members, self.contains, nodes.astype(np.int32, copy=False).ravel())

    def take(self, limit: int | None = None) -> Array:
        """Remove and return the `limit` oldest members, or all of them."""
        taken = np.empty(self.size if limit is None else min(limit, self.size), np.int32)
        if len(taken):
            end = self.members.item(_OLDEST) + len(taken)
            _take_all(self.members, self.contains, taken)
            if end > LONG_QUEUE:
                self.shrink()
        return taken

    def shrink(self) -> None:
        """Return the memory of the ring to the system, if the set is empty."""
        if not self.size:
            give_up(self.members[_RING:])


@inlined
def include(nodes: NodeSet, node: int) -> None:
    """Add a node to a set, unless it is a member. The set must have room for it."""
    if not nodes.contains[node]:
        members = nodes.members
        ring_size = len(members) - _RING
        place = members[_COUNT] + members[_OLDEST]
        members[_RING + (place if place < ring_size else place - ring_size)] = node
        members[_COUNT] += 1
        nodes.contains[node] = True


@inlined
def size_of(nodes: NodeSet) -> int:
    """Return the number of members of a set."""
    size: int = nodes.members[_COUNT]
    return size


@helper
def pop(nodes: NodeSet) -> int:
    """Remove and return the oldest member of a set, which must not be empty."""
    members = nodes.members
    node = members[_RING + members[_OLDEST]]
    members[_COUNT] -= 1
    following = members[_OLDEST] + 1
    members[_OLDEST] = following if members[_COUNT] and _RING + following < len(members) else 0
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
