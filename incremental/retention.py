"""Expiry: old views and taggings go, and then the items and tags of which nothing is left.

A *cycle* is a mark-and-sweep collection that visits every node, in slices. It deletes a user's
expired edges, marks the nodes that their other edges name, and removes absent items from labels and
co-views. An item or a tag that was absent and unmarked for a whole cycle is thus named nowhere, and
its node can be given to another.
"""

import math

import numpy as np

from ..store.graph.access import (
    GraphArrays,
    drop_absent,
    drop_absent_coviews,
    edge_at,
    is_present,
    kind_of,
    row_of,
)
from ..store.graph.adjacency import Changes
from ..store.graph.edits import EDIT, FORGET, has_expired
from ..store.graph.graph import Graph
from ..store.graph.schema import ITEM, UNWALKED, USER
from ..store.graph.settings import GraphSettings
from ..store.kernels.arrays import Array, grown
from ..store.kernels.jit import kernel
from .adsorption import Adsorption
from .adsorption.labels import Labels
from .wide_coviews import WideCoviews

CYCLES_PER_WINDOW = 16
"""This many cycles start while the stream's clock moves on by `retention`."""
NODES_PER_EDIT = 16
"""A slice visits this many nodes, for each edge that it may delete."""


class Retention:
    """Deletes the activity that is older than the graph's horizon, a slice at a time.

    Args:
        graph: The graph to delete from. Pass each batch's changes to `update`.
        adsorption: The labels, from which absent items are removed.
        wide_coviews: The wide co-views, from which they are removed too, if there are any.
        settings: They give `retention`. If that is 0, no work is ever pending.
    """

    SAVED = ("_started_at", "_cursor", "_marks")

    def __init__(
        self,
        graph: Graph,
        adsorption: Adsorption,
        wide_coviews: WideCoviews | None,
        settings: GraphSettings,
    ) -> None:
        self._graph = graph
        self._adsorption = adsorption
        self._wide_coviews = wide_coviews
        self._settings = settings
        self._started_at = -math.inf
        """The graph's horizon when the last cycle started."""
        self._cursor: int | None = None
        """The next node that the cycle visits, or None between cycles."""
        self._marks = np.zeros(0, np.bool_)
        """By node, whether this cycle has found it named by an edge, or changed by a batch."""

    @property
    def pending(self) -> int:
        """1 if a cycle is due or under way, and otherwise 0."""
        window = self._settings.retention
        if not window:
            return 0
        is_due = self._graph.horizon > self._started_at + window / CYCLES_PER_WINDOW
        return int(is_due or self._cursor is not None)

    def update(self, changes: Changes) -> None:
        """Mark the nodes that a batch has changed, so that the current cycle keeps them."""
        self._started_at = min(self._started_at, self._graph.horizon)  # the clock may go back
        if self._cursor is not None:
            self._marks = grown(self._marks, len(self._graph.names))
            self._marks[changes.nodes] = True

    def work(self, edits: int) -> Array:
        """Do one slice of a cycle. Call it between two batches, and then take the graph's changes.

        Args:
            edits: The most edges that the slice may delete.

        Returns:
            The nodes of the items and tags that have been released. Only a cycle's last slice
            releases any.
        """
        graph = self._graph
        node_count = len(graph.names)
        if self._cursor is None:
            self._started_at = graph.horizon
            self._cursor = 0
            self._marks = np.zeros(0, np.bool_)
        self._marks = grown(self._marks, node_count)
        if self._cursor == node_count:
            self._cursor = None
            return graph.release_shared(np.flatnonzero(~self._marks[:node_count]))
        start = self._cursor
        stop = min(node_count, start + NODES_PER_EDIT * edits)
        deletions = np.zeros(edits, EDIT)
        self._cursor, count = _find_expired(graph.for_kernels, start, stop, deletions, self._marks)
        graph.reserve_edits(stop - start)
        labels = self._adsorption.labels_with_room(stop - start)
        _drop_absent_items(graph.for_kernels, labels, start, self._cursor)
        if self._wide_coviews:
            self._wide_coviews.drop_absent(start, self._cursor)
        graph.apply_edits(deletions[:count])
        return np.zeros(0, np.int32)


@kernel
def _find_expired(
    graph: GraphArrays, start: int, stop: int, deletions: Array, marks: Array
) -> tuple[int, int]:
    """List the expired edges of the users in a range of nodes, and mark what the others name.

    Args:
        graph: The graph, which is only read.
        start: The first node to visit.
        stop: The node after the last one to visit.
        deletions: It receives an `EDIT` record for each expired edge. The visit stops if it fills.
        marks: By node, it is set for the items and tags of the `UNWALKED` edges that stay.

    Returns:
        The first node that is not finished, and the number of deletions.
    """
    count = 0
    for node in range(start, stop):
        if kind_of(graph, node) != USER:
            continue
        for which in (ITEM, UNWALKED):
            row = row_of(graph, node, which)
            for position in range(row.size):
                edge = edge_at(graph, row, position)
                if has_expired(graph, edge):
                    if count == len(deletions):
                        return node, count
                    deletion = deletions[count]
                    deletion.action = FORGET
                    deletion.a = edge.a
                    deletion.b = edge.b
                    deletion.kind = edge.kind
                    count += 1
                elif which == ITEM:
                    break  # the rest of the row is newer
                else:
                    marks[edge.b] = True
                    marks[max(0, edge.kind)] = True  # a tagging's kind is its tag
    return stop, count


@kernel
def _drop_absent_items(graph: GraphArrays, labels: Labels, start: int, stop: int) -> None:
    """Remove absent items from the labels and co-views of the nodes from `start` up to `stop`.

    A node that is itself absent loses all of both.
    """
    for node in range(start, stop):
        drop_absent(graph, labels.pool, labels.states[node], is_present(graph, node))
        drop_absent_coviews(graph, node)
