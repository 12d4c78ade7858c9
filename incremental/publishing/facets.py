"""Which tags and attributes each item has, and some of the items that have each."""

from collections.abc import Iterable

import numpy as np

from ...store.fingerprints import attribute_fingerprint
from ...store.graph.adjacency import Changes
from ...store.graph.graph import Graph
from ...store.graph.schema import ITEM, TAG, USER
from ...store.records.formats import CELL, KEY

MAX_HOLDERS = 512
"""Readers find the other items of a commoner facet on the shelf."""


class Facets:
    SAVED = ("_of_item", "_holders")

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._of_item: dict[int, bytes] = {}
        self._holders: dict[int, list[int]] = {}
        """For each facet, the number of items that have it, and then some of those."""

    def update(self, changes: Changes) -> tuple[set[int], set[int]]:
        """Return the items and the facets whose records have changed."""
        kinds = self._graph.arrays.nodes["kind"]
        suspects = [changes.nodes[changes.churn[:, TAG] > 0], changes.described, changes.vanished]
        items, facets = set[int](), set[int]()
        for item in {n for nodes in suspects for n in nodes[kinds[nodes] == ITEM].tolist()}:
            old, new = set(np.frombuffer(self.of_item(item), KEY).tolist()), self._read(item)
            if old != new:
                self._move(item, old - new, new - old)
                self._of_item[item] = np.array(sorted(new), KEY).tobytes()
                if not new:
                    del self._of_item[item]
                items.add(item)
                facets |= old ^ new
        return items, facets

    def everything(self) -> tuple[set[int], set[int]]:
        return set(self._of_item), set(self._holders)

    def has(self, facet: int) -> bool:
        return facet in self._holders

    def of_item(self, item: int) -> bytes:
        return self._of_item.get(item, b"")

    def holders(self, facet: int) -> bytes:
        if not self.has(facet):
            return b""
        graph, (count, *listed) = self._graph.arrays, self._holders[facet]
        items = np.array(listed, np.int64)
        cells = np.zeros(1 + len(items), CELL)
        order = np.argsort(-graph.rows["size"][items, USER], kind="stable")
        cells["key"][0], cells["key"][1:] = count, graph.nodes["fingerprint"][items[order]]
        return cells.tobytes()

    def _read(self, item: int) -> set[int]:
        graph = self._graph
        if not graph.arrays.nodes["present"][item]:
            return set()
        tags = graph.arrays.nodes["fingerprint"][graph.adjacency.edges(item, TAG)["b"]].tolist()
        attributes = graph.catalogue[item].attributes if item in graph.catalogue else {}
        return {*tags, *(attribute_fingerprint(*pair) for pair in attributes.items())}

    def _move(self, item: int, lost: Iterable[int], gained: Iterable[int]) -> None:
        for facet in lost:
            count, *listed = self._holders.pop(facet)
            if count > 1:
                self._holders[facet] = [count - 1, *(other for other in listed if other != item)]
        for facet in gained:
            entry = self._holders.setdefault(facet, [0])
            entry[0] += 1
            if len(entry) <= MAX_HOLDERS:
                entry.append(item)
