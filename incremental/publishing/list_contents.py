"""Which items each stored public list holds, so that a removed item can be swept from them."""

import numpy as np

from ...store.checkpoint.format import Values
from ...store.kernels.arrays import Array, NodeSet, grown, include
from ...store.kernels.jit import kernel
from .buffer import Buffer

MODULUS = 2**16 - 1
"""An item's *hash* is 1 more than its node's remainder by this. A hash of 0 is an empty place."""
NODES_PER_SLICE = 20_000
"""One call of `sweep` looks at the lists of this many nodes."""


class ListContents:
    """The hashes of the items in each node's public list, which has up to `list_size` items.

    A hash has 16 bits, so a sweep also finds a few lists that hold no removed item.
    """

    def __init__(self, list_size: int) -> None:
        self._hashes = np.zeros((0, list_size), np.uint16)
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
        return {"hashes": self._hashes, "is_removed": is_removed}

    def restore(self, values: Values) -> None:
        """Give new contents what `save` returned."""
        self._hashes = values["hashes"]
        self._is_removed = values["is_removed"]
        self._has_removals = bool(self._is_removed.any())

    def record(self, nodes: Array, lists: Buffer) -> None:
        """Note that each of some nodes now has the list at its position in `lists`."""
        self._hashes = grown(self._hashes, int(nodes.max(initial=0)) + 1)
        _record(self._hashes, nodes, lists)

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
            self._unswept = len(self._hashes)
        stop = self._unswept
        self._unswept = max(0, stop - NODES_PER_SLICE)
        _sweep(self._hashes, self._is_sought, self._unswept, stop, outdated)


@kernel
def _record(hashes: Array, nodes: Array, lists: Buffer) -> None:
    for i, node in enumerate(nodes):
        cells = lists.cells[lists.ends[i] : lists.ends[i + 1]]
        for j in range(hashes.shape[1]):
            hashes[node, j] = cells[j].id % np.uint32(MODULUS) + 1 if j < len(cells) else 0


@kernel
def _sweep(hashes: Array, is_sought: Array, start: int, stop: int, outdated: NodeSet) -> None:
    for node in range(start, stop):
        for item_hash in hashes[node]:
            if is_sought[item_hash]:
                include(outdated, node)
                break
