"""Expiry: old views and taggings go, and then the items and tags of which nothing is left.

A *cycle* visits every node, in slices. It deletes a user's expired edges, marks what their other
edges name, and scrubs absent items from labels and co-views. An item or a tag that was absent and
unmarked for a whole cycle is thus named nowhere, and its node can be given to another.
"""

import math

import numpy as np

from ..store.graph.adjacency import Changes
from ..store.graph.edits import EDIT, FORGET, has_expired
from ..store.graph.graph import Graph
from ..store.graph.schema import COVIEWS, ITEM, UNWALKED, USER, GraphArrays, edge_at
from ..store.kernels.arrays import Array, Pool, Record, grown, resize
from ..store.kernels.jit import helper, kernel
from ..store.settings import Settings
from .adsorption import Adsorption
from .adsorption.labels import Labels

CYCLES_PER_WINDOW = 16
NODES_PER_EDIT = 16
"""A slice visits this many nodes, for each edge that it may delete."""


class Retention:
    SAVED = ("_started_at", "_cursor", "_marks")

    def __init__(self, graph: Graph, adsorption: Adsorption, settings: Settings) -> None:
        self._graph, self._adsorption, self._settings = graph, adsorption, settings
        self._started_at = -math.inf
        """The horizon when the last cycle started."""
        self._cursor: int | None = None
        self._marks = np.zeros(0, np.bool_)

    @property
    def pending(self) -> int:
        if not (window := self._settings.retention):
            return 0
        is_due = self._graph.horizon > self._started_at + window / CYCLES_PER_WINDOW
        return int(is_due or self._cursor is not None)

    def update(self, changes: Changes) -> None:
        self._started_at = min(self._started_at, self._graph.horizon)  # the clock may go back
        if self._cursor is not None:
            self._marks = grown(self._marks, len(self._graph.names))
            self._marks[changes.nodes] = True

    def work(self, edits: int) -> Array:
        """Do a slice, between two batches, and return the items and tags that it has released.

        Take the graph's changes afterwards.
        """
        graph, count = self._graph, len(self._graph.names)
        if self._cursor is None:
            self._started_at, self._cursor, self._marks = graph.horizon, 0, self._marks[:0].copy()
        self._marks = grown(self._marks, count)
        if self._cursor == count:
            self._cursor = None
            return graph.release_shared(np.flatnonzero(~self._marks[:count]))
        start, expired = self._cursor, np.zeros(edits, EDIT)
        stop = min(count, start + NODES_PER_EDIT * edits)
        self._cursor, found = _find_expired(graph.arrays, start, stop, expired, self._marks)
        graph.adjacency.reserve(stop - start)
        _scrub(graph.arrays, self._adsorption.labels_with_room(stop - start), start, self._cursor)
        graph.adjacency.edit(expired[:found])
        return np.zeros(0, np.int32)


@kernel
def _find_expired(
    graph: GraphArrays, start: int, stop: int, edits: Array, marks: Array
) -> tuple[int, int]:
    """Fill `edits`. Return the first node that is not finished, and the number of edits."""
    count = 0
    for node in range(start, stop):
        for which in (ITEM, UNWALKED):
            row = graph.rows[node, which]
            for position in range(row.size if graph.nodes[node].kind == USER else 0):
                edge = edge_at(graph, row, position)
                if has_expired(graph, edge):
                    if count == len(edits):
                        return node, count
                    edit, count = edits[count], count + 1
                    edit.action, edit.a, edit.b, edit.kind = FORGET, edge.a, edge.b, edge.kind
                elif which == ITEM:
                    break
                else:
                    marks[edge.b] = marks[max(0, edge.kind)] = True
    return stop, count


@kernel
def _scrub(graph: GraphArrays, labels: Labels, start: int, stop: int) -> None:
    for node in range(start, stop):
        _drop_absent(graph, labels.pool, labels.states[node], graph.nodes[node].present)
        _drop_absent(graph, graph.coviews, graph.rows[node, COVIEWS], graph.nodes[node].present)


@helper
def _drop_absent(graph: GraphArrays, pool: Pool, span: Record, keep_any: bool) -> None:
    cells, kept = pool.cells[span.start : span.start + span.size], 0
    for i in range(len(cells) if keep_any else 0):
        cells[kept] = cells[i]
        kept += graph.nodes[cells[kept].id].present
    resize(pool, span, kept)
