"""The list of takedowns, from which an editor can lift one."""

import heapq

import msgspec

from ...store.graph.graph import Graph
from ...store.kernels.arrays import Array
from ...store.records.entries import MAX_BLOCKED, BlockedItem


class BlockedItems:
    """Follows which items are blocked, and renders the `BLOCKED` record. Nothing is saved.

    Args:
        graph: The graph whose catalogue has the takedowns.
    """

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._items: set[int] = set()
        self.version = 0
        """It changes whenever `record` may have."""

    def update(self, described: Array) -> None:
        """Follow the entries that have changed."""
        catalogue = self._graph.catalogue
        for item in described.tolist():
            if catalogue[item].is_blocked:
                self._items.add(item)
                self.version += 1
            elif item in self._items:
                self._items.remove(item)
                self.version += 1

    def record(self) -> bytes:
        """Return the latest takedowns, newest first, or an empty value if there are none."""
        catalogue = self._graph.catalogue
        latest = heapq.nlargest(MAX_BLOCKED, self._items, lambda item: catalogue[item].blocked_at)
        blocked = [
            BlockedItem(self._graph.names[item], catalogue[item].title, catalogue[item].blocked_at)
            for item in latest
        ]
        return msgspec.msgpack.encode(blocked) if blocked else b""
