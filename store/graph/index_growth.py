"""Builds a larger index of the edges in slices, beside the one that is in use.

The table is read in the order of its ids, and the edges that are added behind that place are
entered too. The entry of one that is deleted meanwhile stays. It matches nothing, since a search
compares an entry's edge with what it seeks, and it goes when the index next grows.
"""

import math

import numpy as np

from ..kernels.arrays import Array
from ..kernels.intrinsics import prefetch
from ..kernels.jit import helper, kernel
from ..kernels.memory import zeros
from .edge_kinds import PAIR
from .edits import EDIT
from .lookup import LOOKAHEAD, find_edge, home_of, index_edge
from .schema import GraphArrays

MAX_LOAD = 0.85
"""A larger index is begun once this share of the slots may be filled."""
FULL_LOAD = 0.9
"""It is finished at once if this share may be, which only a small index comes to."""
GROWTH = 1.35
"""A new index has room for this many times the edges that it must hold."""
EDGES_PER_EDIT = 64
"""Each edit pays for entering this many edges, so the larger index is ready before `FULL_LOAD`."""
SLOTS_PER_EDGE = 16
"""Having the system commit the memory of this many slots costs about as much as one edge."""


class LargerIndex:
    """An index of a graph's edges that is being filled.

    Args:
        edges: The number of edges that it must hold.
    """

    def __init__(self, edges: int) -> None:
        self.lookup = zeros((math.ceil(GROWTH * edges / MAX_LOAD),), np.dtype(np.uint32))
        self._committed = 0
        """The slots below this have been written. Else the first edges would touch every page."""
        self._next_edge = 1
        """The edges below this id have been entered."""

    def follow(self, graph: GraphArrays, edits: Array) -> bool:
        """Take in edits that have been applied, and do the work that they pay for.

        Returns:
            Whether the index now holds every edge.
        """
        work = EDGES_PER_EDIT * len(edits)
        if self._committed < len(self.lookup):
            start = self._committed
            self._committed += SLOTS_PER_EDGE * work
            self.lookup[start : self._committed] = 0
            return False
        return self._enter(graph, edits, work)

    def finish(self, graph: GraphArrays) -> GraphArrays:
        """Enter the edges that are left, and return the graph with this index for its own."""
        self._enter(graph, np.zeros(0, EDIT), len(graph.edges))
        return self._in(graph)

    def _enter(self, graph: GraphArrays, edits: Array, count: int) -> bool:
        """Enter what some edits have added and `count` more edges, and return if none is left."""
        end = int(graph.header["edge_slots"][0]) + 1
        stop = min(self._next_edge + count, end)
        _index_edges(graph, self._in(graph), edits, self._next_edge, stop)
        self._next_edge = stop
        return stop == end

    def _in(self, graph: GraphArrays) -> GraphArrays:
        """Return a graph's arrays with this index, and with a copy of the header that suits it."""
        header = graph.header.copy()
        header["id_mask"] = (1 << len(self.lookup).bit_length()) - 1
        return graph._replace(header=header, lookup=self.lookup)


@kernel
def _index_edges(
    graph: GraphArrays, larger: GraphArrays, edits: Array, start: int, stop: int
) -> None:
    """Enter in the index of `larger` what edits have added below `start`, and go on to `stop`."""
    for edit in edits:
        _copy_entry(graph, larger, edit.a, edit.b, edit.kind, start)
        if edit.kind >= 0:  # a tagging, which makes two pairs
            _copy_entry(graph, larger, edit.a, edit.kind, PAIR, start)
            _copy_entry(graph, larger, edit.b, edit.kind, PAIR, start)
    for edge_id in range(start, stop):
        later = graph.edges[min(edge_id + LOOKAHEAD, stop - 1)]
        prefetch(larger.lookup, home_of(larger, later.a, later.b, later.kind))
        if graph.edges[edge_id].b:
            index_edge(larger, edge_id)


@helper
def _copy_entry(
    graph: GraphArrays, larger: GraphArrays, a: int, b: int, kind: int, stop: int
) -> None:
    edge_id = find_edge(graph, a, b, kind)
    if 0 < edge_id < stop:
        index_edge(larger, edge_id)
