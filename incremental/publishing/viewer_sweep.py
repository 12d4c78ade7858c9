"""Finds the users who have any edge to some items. An item's rows list only its viewers."""

import numpy as np

from ...store.graph.edge_kinds import LINK, PAIR, SIMILAR
from ...store.graph.graph import Graph
from ...store.graph.schema import NOBODY
from ...store.kernels.arrays import Array

EDGES_PER_SLICE = 200_000
"""One call of `take` looks at this many edges."""


class ViewerSweep:
    """Goes through a graph's table of edges in slices, for all the items noted before a pass."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._waiting: set[int] = set()
        """The next pass looks for these items."""
        self._is_sought = np.zeros(0, np.bool_)
        """By node, whether the current pass looks for it."""
        self._unswept = 0
        """The current pass has yet to look at the edges below this id."""

    @property
    def pending(self) -> bool:
        """Whether some edges have yet to be searched."""
        return bool(self._waiting or self._unswept)

    def unfinished(self) -> Array:
        """Return the items whose users have not all been found."""
        sought = np.flatnonzero(self._is_sought).tolist() if self._unswept else []
        return np.array([*self._waiting, *sought], np.int32)

    def note(self, items: Array) -> None:
        """Have the next pass look for some items."""
        self._waiting.update(items.tolist())

    def take(self) -> Array:
        """Look at some edges, and return the users of those that lead to a noted item."""
        table = self._graph.edge_table()
        if not self._unswept:
            # The last place stands for every node that is added during the pass.
            self._is_sought = np.zeros(self._graph.capacity + 1, np.bool_)
            self._is_sought[list(self._waiting)] = True
            self._waiting.clear()
            self._unswept = len(table)
        stop = self._unswept
        self._unswept = max(0, stop - EDGES_PER_SLICE)
        edges = table[self._unswept : stop]
        edges = edges[self._is_sought.take(edges["b"], mode="clip")]
        is_of_user = (edges["a"] != NOBODY) & ~np.isin(edges["kind"], (LINK, PAIR, SIMILAR))
        users: Array = edges["a"][is_of_user]
        return users
