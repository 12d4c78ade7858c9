"""What has changed of the records behind tag suggestions, link analysis and filters."""

from collections.abc import Mapping

import numpy as np

from ...store.graph.adjacency import Changes
from ...store.graph.graph import Graph
from ...store.graph.schema import COVIEWS, TAG
from ...store.kernels.arrays import Array, NodeSet, grown
from ...store.records.table import Records, RecordType
from ..centrality import Centrality
from .inventory import Group, Inventory
from .renderer import Outdated, Renderer

DRIFT = 0.05
"""A neighbourhood is written again after this many changes for each of its edges."""


class WalkOutbox:
    """New tags and links are written with their batch. Watches wait until there is time."""

    def __init__(
        self, graph: Graph, centrality: Centrality, renderer: Renderer, inventory: Inventory
    ) -> None:
        self._inventory = inventory
        self._graph, self._centrality, self._renderer = graph, centrality, renderer
        nodes = graph.adjacency.capacity
        self._due, self._stale = (NodeSet.empty().with_room(nodes) for _ in range(2))
        self._stale.update(np.flatnonzero(graph.arrays.nodes["present"]))
        self._changes = np.zeros(0, np.int32)
        self._items: set[int] = set()
        self._facets: set[int] = set()
        self._unwritten_items, self._unwritten_facets = renderer.facets.everything()
        self._version = -1

    @property
    def is_republishing(self) -> bool:
        return bool(self._unwritten_items or self._unwritten_facets)

    @property
    def pending(self) -> int:
        waiting = self._items, self._facets, self._unwritten_items, self._unwritten_facets
        is_outdated = self._version != self._centrality.version
        return self._due.size + self._stale.size + sum(map(len, waiting)) + is_outdated

    def note_batch(self, changes: Changes, outdated: Outdated) -> None:
        graph, nodes = self._graph.arrays, changes.nodes
        self._due, self._stale = (s.with_room(len(graph.nodes)) for s in (self._due, self._stale))
        self._changes = grown(self._changes, len(graph.nodes))
        kinds, churned = changes.kinds, changes.churn[:, :COVIEWS] > 0
        self._due.update(nodes[churned[:, TAG] | churned[np.arange(len(nodes)), kinds]])
        self._changes[nodes] += churned.any(axis=1)
        edges = graph.rows["size"][nodes, :COVIEWS].sum(axis=1)
        self._stale.update(nodes[self._changes[nodes] > DRIFT * edges])
        for others in (changes.lost_edge, changes.appeared):
            self._stale.update(others)
        self._items |= outdated.faceted_items
        self._facets |= outdated.facets

    def rewrite(self, nodes: Array) -> None:
        """Make all that is kept here of some nodes due, though it has not changed."""
        self._due = self._due.with_room(self._graph.adjacency.capacity)
        self._due.update(nodes)
        if items := list(filter(self._renderer.facets.of_item, nodes.tolist())):
            self._items.update(items)
            self._renderer.note_descriptions()

    def note_lost(self, names: Mapping[RecordType, list[int]]) -> None:
        self._facets.update(names.get(RecordType.POSTINGS, ()))
        if names.get(RecordType.RANKS) or names.get(RecordType.BACKGROUND):
            self._version = -1

    def drain(self, limit: int) -> list[Records]:
        """All that is due, and up to `limit` of each kind of record that can wait."""
        records, renderer, graph = [], self._renderer, self._graph.arrays
        self._due.update(self._stale.take(limit))
        if len(nodes := renderer.ours(self._due.take())):
            self._changes = grown(self._changes, len(graph.nodes))
            self._changes[nodes] = 0
            self._inventory.add(Group.NEIGHBOURS, nodes)
            keys = graph.nodes["fingerprint"][nodes].tolist()
            records.append(Records(RecordType.NEIGHBOURS, keys, renderer.neighbourhoods(nodes)))
        if self._unwritten_items:  # A reader may have cached an earlier writer's, or none.
            renderer.note_descriptions()
        if items := _take(self._items, self._unwritten_items, limit):
            keys = graph.nodes["fingerprint"][items].tolist()
            values = list(map(renderer.facets.of_item, items))
            records += _split(RecordType.FACETS, keys, values)
            self._inventory.discard(Group.FACETS, np.array(items))
            self._inventory.add(Group.FACETS, np.compress(list(map(bool, values)), items))
        if facets := _take(self._facets, self._unwritten_facets, limit):
            records += _split(
                RecordType.POSTINGS, facets, list(map(renderer.facets.holders, facets))
            )
        if self._version != self._centrality.version:
            self._version = self._centrality.version
            records.append(Records(RecordType.RANKS, [0], [renderer.ranks()]))
            records.append(Records(RecordType.BACKGROUND, [0], [renderer.background()]))
        return records


def _take(due: set[int], waiting: set[int], limit: int) -> list[int]:
    taken = list(due.union(waiting.pop() for _ in range(min(limit, len(waiting)))))
    due.clear()
    return taken


def _split(part: RecordType, keys: list[int], values: list[bytes]) -> list[Records]:
    """An empty value deletes its key."""
    stored = {key: value for key, value in zip(keys, values, strict=True) if value}
    return [
        Records(part, [key for key in keys if key not in stored], None),
        Records(part, list(stored), list(stored.values())),
    ]
