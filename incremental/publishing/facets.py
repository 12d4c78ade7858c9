"""Which tags and attributes each item has, and some of the items that have each."""

from collections.abc import Iterable

import numpy as np

from ...store.attributes import as_text, scalars_in
from ...store.fingerprints import attribute_fingerprint
from ...store.graph.adjacency import Changes
from ...store.graph.graph import Graph
from ...store.graph.schema import ITEM, TAG
from ...store.records.formats import CELL, KEY

MAX_POSTINGS = 512
"""A facet lists at most this many items. Only readers that do not use the index need those."""


class Facets:
    """What `with_tags`, `with_attributes` and `prefer` test, for the items of a graph.

    A *facet* is a tag or the value of an attribute, and is named by its fingerprint. Its *postings*
    are the items that have it.
    """

    SAVED = ("_of_item", "_postings")
    SAVED_AS = (("_postings", "_holders"),)

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._of_item: dict[int, bytes] = {}
        self._postings: dict[int, list[int]] = {}
        """For each facet, the number of items that have it, and then some of those."""

    def update(self, changes: Changes) -> tuple[set[int], set[int]]:
        """Follow a batch, and return the items and the facets whose records it has changed."""
        kinds = self._graph.kinds()
        retagged = changes.nodes[changes.churn[:, TAG] > 0]
        candidates = {
            item
            for nodes in (retagged, changes.described, changes.vanished)
            for item in nodes[kinds[nodes] == ITEM].tolist()
        }
        changed_items: set[int] = set()
        changed_facets: set[int] = set()
        for item in candidates:
            old = set(np.frombuffer(self.of_item(item), KEY).tolist())
            new = self._facets_in_graph(item)
            if old != new:
                self._update_postings(item, lost=old - new, gained=new - old)
                self._of_item[item] = np.array(sorted(new), KEY).tobytes()
                if not new:
                    del self._of_item[item]
                changed_items.add(item)
                changed_facets |= old ^ new
        return changed_items, changed_facets

    def all_items(self) -> set[int]:
        """Return a new set of the items that have any facet."""
        return set(self._of_item)

    def all_facets(self) -> set[int]:
        """Return a new set of the facets that any item has."""
        return set(self._postings)

    def has(self, facet: int) -> bool:
        """Return whether any item has a facet."""
        return facet in self._postings

    def of_item(self, item: int) -> bytes:
        """Return an item's `FACETS` record, which is empty if it has no facet."""
        return self._of_item.get(item, b"")

    def postings(self, facet: int) -> bytes:
        """Return a facet's `POSTINGS` record, which is empty if no item has the facet."""
        if not self.has(facet):
            return b""
        count, *listed = self._postings[facet]
        items = np.array(listed, np.int64)
        most_viewed_first = np.argsort(-self._graph.viewer_counts(items), kind="stable")
        cells = np.zeros(1 + len(items), CELL)
        cells["key"][0] = count
        cells["key"][1:] = self._graph.fingerprints(items[most_viewed_first])
        return cells.tobytes()

    def _facets_in_graph(self, item: int) -> set[int]:
        graph = self._graph
        if not graph.is_present(item):
            return set()
        tags = graph.fingerprints(graph.edges_of(item, TAG)["b"]).tolist()
        attributes = graph.catalogue[item].attributes if item in graph.catalogue else {}
        return set(tags).union(
            attribute_fingerprint(name, as_text(scalar))
            for name, value in attributes.items()
            for scalar in scalars_in(value)
        )

    def _update_postings(self, item: int, lost: Iterable[int], gained: Iterable[int]) -> None:
        for facet in lost:
            count, *listed = self._postings.pop(facet)
            if count > 1:
                self._postings[facet] = [count - 1, *(other for other in listed if other != item)]
        for facet in gained:
            entry = self._postings.setdefault(facet, [0])
            entry[0] += 1
            if len(entry) <= MAX_POSTINGS:
                entry.append(item)
