"""Whose lists to write again while there is no idle time, as the trend in them goes stale."""

import numpy as np

from ...store.graph.schema import WATCH, GraphArrays
from ...store.kernels.arrays import Array

STEP = (5**0.5 - 1) / 2
"""Multiples of the golden ratio fall evenly, however many are taken."""


class RefreshSampler:
    """A user's turn comes in proportion to their watches, and so does their next visit."""

    def __init__(self) -> None:
        self._place = 0.0

    def take(self, graph: GraphArrays, count: int) -> Array:
        """Up to `count` users, perhaps with repeats."""
        places = (self._place + STEP * np.arange(count + 1)) % 1
        self._place = places[-1]
        edges = graph.edges[(places[1:] * graph.header["edge_slots"]).astype(np.int64) + 1]
        users: Array = edges["a"][edges["kind"] == WATCH]
        return users
