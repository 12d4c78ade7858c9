"""Whose lists to write again while there is no idle time, as the trend in them goes stale."""

import numpy as np

from ...store.graph.edge_kinds import WATCH
from ...store.graph.graph import Graph
from ...store.kernels.arrays import Array

STEP = (5**0.5 - 1) / 2
"""The fractional parts of the golden ratio's multiples fall evenly, however many are taken."""


class RefreshSampler:
    """Picks users in proportion to their watches, which is how likely each is to visit next."""

    def __init__(self) -> None:
        self._position = 0.0
        """Where the last pick was in the table of edges, from 0 to 1."""

    def take(self, graph: Graph, count: int) -> Array:
        """Pick `count` of a graph's edges, and return the users of those that are watches.

        A user may come more than once.
        """
        positions = (self._position + STEP * np.arange(count + 1)) % 1
        self._position = positions[-1]
        edge_ids = (positions[1:] * graph.highest_edge_id).astype(np.int64) + 1
        edges = graph.edges_by_id(edge_ids)
        users: Array = edges["a"][edges["kind"] == WATCH]
        return users
