"""Which items each stored public list holds, so that a removed item can be swept from them."""

import numpy as np

from ...store.checkpoint.format import Values
from ...store.kernels.arrays import SPAN, Array, NodeSet, Pool, Record, grown, include, resize
from ...store.kernels.jit import inlined, kernel
from .buffer import Buffer

MODULUS = 2**16 - 1
"""An item's *hash* is 1 more than its node's remainder by this. A hash of 0 is an empty place."""
HASHES_PER_CELL = 10
CELL = np.dtype([("id", "u4"), ("rest", "u2", HASHES_PER_CELL - 2)])
"""A cell holds only hashes. The pool uses its first two as an `id` while it is free."""
NODES_PER_SLICE = 20_000
"""One call of `sweep` looks at the lists of this many nodes."""


class ListContents:
    """The hashes of the items in each node's public list.

    A hash has 16 bits, so a sweep also finds a few lists that hold no removed item.
    A node takes 8 bytes, and about 2 more for each item that its list has.
    """

    def __init__(self) -> None:
        self._spans = np.zeros(0, SPAN)
        self._pool = Pool.of(CELL)
        self._is_sought = np.zeros(MODULUS + 1, np.bool_)
        """By hash, whether the current pass looks for it."""
        self._is_removed = np.zeros(MODULUS + 1, np.bool_)
        """By hash, whether the next pass will."""
        self._has_removals = False
        self._unswept = 0
        """The current pass has yet to look at the nodes below this one."""

    @property
    def pending(self) -> bool:
        """Whether some lists have yet to be searched for a removed item."""
        return self._has_removals or self._unswept > 0

    def save(self) -> Values:
        """Return the contents for a checkpoint, with the removed items that are still sought."""
        is_removed = self._is_removed | (self._is_sought & (self._unswept > 0))
        return {
            "spans": self._spans,
            "cells": self._pool.cells[: self._pool.used],
            "free_cells": self._pool.free,
            "is_removed": is_removed,
        }

    def restore(self, values: Values) -> None:
        """Give new contents what `save` returned."""
        self._spans = values["spans"]
        self._pool = Pool(values["cells"], values["free_cells"])
        self._is_removed = values["is_removed"]
        self._has_removals = bool(self._is_removed.any())

    def record(self, nodes: Array, lists: Buffer) -> None:
        """Note that each of some nodes now has the list at its position in `lists`."""
        self._spans = grown(self._spans, int(nodes.max(initial=0)) + 1)
        self._pool = self._pool.with_room(2 * (len(lists.written) // HASHES_PER_CELL + len(nodes)))
        _record(self._pool, self._spans, self._hashes, nodes, lists)

    def note_removed(self, items: Array) -> None:
        """Have the next pass look for some items."""
        self._is_removed[items % MODULUS + 1] = True
        self._has_removals |= len(items) > 0

    def sweep(self, outdated: NodeSet) -> None:
        """Look at some lists, and add to `outdated` the nodes of those that hold a removed item."""
        if not self._unswept:
            self._is_sought[:] = self._is_removed
            self._is_removed[:] = False
            self._has_removals = False
            self._unswept = len(self._spans)
        stop = self._unswept
        self._unswept = max(0, stop - NODES_PER_SLICE)
        spans = self._spans[:stop]
        _sweep(spans, self._hashes, self._is_sought, self._unswept, outdated)

    @property
    def _hashes(self) -> Array:
        """The pool's cells, as one flat array of hashes."""
        return self._pool.cells.view(np.uint16)


@kernel
def _record(pool: Pool, spans: Array, hashes: Array, nodes: Array, lists: Buffer) -> None:
    for i, node in enumerate(nodes):
        cells = lists.cells[lists.ends[i] : lists.ends[i + 1]]
        resize(pool, spans[node], -(-len(cells) // HASHES_PER_CELL))
        start, stop = _bounds_of(spans[node])
        row = hashes[start:stop]
        for j in range(len(row)):
            row[j] = cells[j].id % np.uint32(MODULUS) + 1 if j < len(cells) else 0


@kernel
def _sweep(spans: Array, hashes: Array, is_sought: Array, start: int, outdated: NodeSet) -> None:
    for node in range(start, len(spans)):
        first, stop = _bounds_of(spans[node])
        for item_hash in hashes[first:stop]:
            if is_sought[item_hash]:
                include(outdated, node)
                break


@inlined
def _bounds_of(span: Record) -> tuple[int, int]:
    """Return where a span's hashes start and stop in the flat array."""
    start = HASHES_PER_CELL * int(np.int64(span.start))
    return start, start + HASHES_PER_CELL * span.size
