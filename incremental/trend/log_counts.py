"""Each item's decayed count of watches, kept as a logarithm under forward decay.

An item's *log count* is log2 of the sum over its watches of 2 ** (time / half-life), each times its
weight up to 1. Time passing changes no log count and no order, and a logarithm cannot overflow.
"""

from typing import NamedTuple, Self

import numpy as np

from ...store.graph.access import GraphArrays, degree_of, edge_at, row_of
from ...store.graph.schema import USER
from ...store.kernels.arrays import Array, NodeSet, include
from ...store.kernels.jit import helper, kernel

NEGLIGIBLE_HALF_LIVES = 30
"""A recount skips the watches that lie this many half-lives below the item's log count."""
RECOUNTS_PER_HALF_LIFE = 8
"""Items with watches past the horizon are recounted this often while the clock moves on."""
MIN_DIFFERENCE = 0.01
"""A removed watch is subtracted only if its term is this far below the item's log count.

Otherwise too little would be left to be precise, and the item is recounted.
"""


class LogCounts(NamedTuple):
    """The log counts of this shard's watches, and what they were counted under."""

    by_node: Array
    """Each node's log count, which is -inf if it has no watch."""
    ahead: NodeSet
    """The items with a watch past the horizon.

    Until the clock is there, n such watches of an item count as 2 - 1/n watches at the horizon.
    Items thus keep their order, and wrong clocks lift none of them far.
    """
    half_life: float
    """The half-life of a watch, in seconds."""
    horizon: float
    """The latest time that a watch can count at, at most a half-life past the stream's clock."""

    @property
    def SAVED_AS(self) -> tuple[tuple[str, str], ...]:
        """The fields that a checkpoint stores under other names."""
        return (("by_node", "heat"),)

    @classmethod
    def empty(cls, half_life: float) -> Self:
        """Return the counts of a graph with no nodes."""
        return cls(np.zeros(0), NodeSet.empty(), half_life, 0.0)

    def advanced(self, nodes: int, half_life: float, horizon: float) -> Self:
        """Return these counts with room for `nodes` nodes, under a new half-life and horizon."""
        by_node = self.by_node
        if len(by_node) < nodes:
            by_node = np.pad(by_node, (0, nodes - len(by_node)), constant_values=-np.inf)
        return type(self)(by_node, self.ahead.with_room(len(by_node)), half_life, horizon)

    def views_at(self, items: Array, times: Array) -> Array:
        """Return the watches of each item, decayed to the time beside it."""
        views: Array = np.exp2(np.minimum(self.by_node[items] - times / self.half_life, 64))
        return views

    def take_stale_items(self, old: Self, recounted_at: float) -> tuple[Array, float]:
        """Find the items whose counts a new half-life, or the clock's move, has made wrong.

        Args:
            old: The counts from which these were advanced.
            recounted_at: The horizon when the items with watches past it were last recounted.

        Returns:
            The items, and the new value of `recounted_at`.
        """
        if self.half_life != old.half_life or self.horizon < old.horizon:
            return np.flatnonzero(self.by_node > -np.inf).astype(np.int32), recounted_at
        if abs(self.horizon - recounted_at) < self.half_life / RECOUNTS_PER_HALF_LIFE:
            return np.zeros(0, np.int32), recounted_at
        return self.ahead.take(), self.horizon


def log_counts_of(views: Array, times: Array, half_life: float) -> Array:
    """Return the log counts of some watches that are decayed to some times."""
    with np.errstate(divide="ignore"):
        log_counts: Array = np.log2(views, dtype=np.float64) + times / half_life
    return log_counts


@kernel
def count_views(graph: GraphArrays, counts: LogCounts, views: Array, stale_items: Array) -> None:
    """Add and subtract a batch's views. Where that cannot be exact, recount the item from its row.

    Args:
        graph: The graph, with the batch applied.
        counts: The log counts to update, with room for every node.
        views: A `VIEW` record for each watch that was gained, or with a negative weight lost.
        stale_items: Further items that must be recounted.
    """
    log_counts = counts.by_node
    for view in views:
        item = view.item
        joins_others_ahead = view.time > counts.horizon and counts.ahead.contains[item]
        term = _log_term(counts, item, abs(view.weight), view.time)
        if view.weight > 0 and not joins_others_ahead:
            log_counts[item] = np.logaddexp2(log_counts[item], term)
        elif term < log_counts[item] - MIN_DIFFERENCE and not counts.ahead.contains[item]:
            log_counts[item] += np.log2(1 - np.exp2(term - log_counts[item]))
        else:
            log_counts[item] = np.nan  # it is recounted below
    for item in stale_items:
        _recount(graph, counts, item)
    for view in views:
        if np.isnan(log_counts[view.item]) or not degree_of(graph, view.item, USER):
            _recount(graph, counts, view.item)


@helper
def _recount(graph: GraphArrays, counts: LogCounts, item: int) -> None:
    """Compute an item's log count from its stored watches, newest first."""
    viewers = row_of(graph, item, USER)
    within_horizon = viewers.size
    weight_ahead = 0.0
    while within_horizon and edge_at(graph, viewers, within_horizon - 1).time > counts.horizon:
        within_horizon -= 1
        weight_ahead += min(edge_at(graph, viewers, within_horizon).weight, 1.0)
    log_count = -np.inf
    if weight_ahead:
        capped_watches = 2 - 1 / max(weight_ahead, 1.0)
        log_count = _log_term(counts, item, weight_ahead, np.inf) + np.log2(capped_watches)
    for position in range(within_horizon - 1, -1, -1):
        watch = edge_at(graph, viewers, position)
        if watch.time / counts.half_life < log_count - NEGLIGIBLE_HALF_LIVES:
            break
        log_count = np.logaddexp2(log_count, _log_term(counts, item, watch.weight, watch.time))
    counts.by_node[item] = log_count


@helper
def _log_term(counts: LogCounts, item: int, weight: float, time: float) -> float:
    """Return the log count of one watch alone, and note its item if it lies past the horizon."""
    if time > counts.horizon:
        include(counts.ahead, item)
    return float(np.log2(min(weight, 1.0)) + min(time, counts.horizon) / counts.half_life)
