"""Which items each stored public list holds, so that a removed item can be swept from them.

It keeps 16 bits of each item's id, so a sweep rewrites a few lists that hold no removed item.
"""

import numpy as np

from ...store.kernels.arrays import Array, NodeSet, grown, include
from ...store.kernels.jit import kernel
from .buffer import Buffer

MODULUS = 2**16 - 1
NODES_PER_SLICE = 20_000


class ListContents:
    def __init__(self, list_size: int) -> None:
        self._lists = np.zeros((0, list_size), np.uint16)
        self._removed, self._sought = np.zeros((2, MODULUS + 1), np.bool_)
        self._has_removals = False
        self._unswept = 0

    @property
    def pending(self) -> bool:
        return self._has_removals or self._unswept > 0

    def record(self, nodes: Array, lists: Buffer) -> None:
        self._lists = grown(self._lists, int(nodes.max(initial=0)) + 1)
        _record(self._lists, nodes, lists)

    def note_removed(self, items: Array) -> None:
        self._removed[items % MODULUS + 1] = True
        self._has_removals |= len(items) > 0

    def sweep(self, outdated: NodeSet) -> None:
        """Look at some lists, and add to `outdated` the nodes of those that hold a removed item."""
        if not self._unswept:
            self._sought[:], self._removed[:] = self._removed, False
            self._has_removals, self._unswept = False, len(self._lists)
        stop, self._unswept = self._unswept, max(0, self._unswept - NODES_PER_SLICE)
        _sweep(self._lists, self._sought, self._unswept, stop, outdated)


@kernel
def _record(recorded: Array, nodes: Array, lists: Buffer) -> None:
    for i, node in enumerate(nodes):
        cells = lists.cells[lists.ends[i] : lists.ends[i + 1]]
        for j in range(recorded.shape[1]):
            recorded[node, j] = cells[j].id % np.uint32(MODULUS) + 1 if j < len(cells) else 0


@kernel
def _sweep(recorded: Array, sought: Array, start: int, stop: int, outdated: NodeSet) -> None:
    for node in range(start, stop):
        for item in recorded[node]:
            if sought[item]:
                include(outdated, node)
                break
