"""The trend under shorter and longer half-lives than its own, which the learned ranker compares."""

from collections.abc import Callable

import numpy as np

from ...store.graph.graph import Graph
from ...store.graph.schema import VIEW
from ...store.kernels.arrays import Array
from ...store.records.learned import TREND_SCALES
from . import Trend
from .log_counts import LogCounts, count_views, log_counts_of

SLOW_TOP = 120
"""This many of the items that are watched most under the longest half-life are candidates too."""


class _Scale:
    """The log counts under one multiple of the trend's half-life."""

    SAVED = ("counts", "_recounted_at")

    def __init__(self, multiple: float) -> None:
        self._multiple = multiple
        self.counts = LogCounts.empty(half_life=np.inf)
        self._recounted_at = 0.0

    def update(self, graph: Graph, trend_half_life: float, views: Array, recounted: Array) -> bool:
        """Count some views, count some items afresh, and return whether the half-life is new."""
        old = self.counts
        half_life = self._multiple * trend_half_life
        horizon = graph.clock.now + min(half_life, trend_half_life)
        self.counts = old.advanced(graph.capacity, half_life, horizon)
        stale, self._recounted_at = self.counts.take_stale_items(old, self._recounted_at)
        if len(recounted):
            stale = np.union1d(stale, recounted)
        count_views(graph.for_kernels, self.counts, views, stale)
        return half_life != old.half_life


class TrendScales:
    """Each item's decayed views under each of `TREND_SCALES`.

    Args:
        graph: The graph whose views are counted.
        trend: It has the counts under the first scale. Update it before this.
    """

    SAVED = ("_fastest", "_fast", "_slow", "_slowest", "_slow_top")

    def __init__(self, graph: Graph, trend: Trend) -> None:
        self._graph = graph
        self._trend = trend
        self._scales = [_Scale(multiple) for multiple in TREND_SCALES[1:]]
        self._fastest, self._fast, self._slow, self._slowest = self._scales
        self._slow_top: Array = np.zeros(0, np.int32)
        self.remote_views: Callable[[Array], tuple[Array, Array]] | None = None
        """In a shard, it gives the other shards' watches of some items by scale, and their time."""
        self._remotely_changed: list[Array] = []

    def update(self, views: Array, recounted: Array | None = None) -> None:
        """Count a batch's `VIEW` records, and follow the trend's half-life.

        Args:
            views: The views that items have gained and lost.
            recounted: Items to count afresh.
        """
        graph = self._graph
        recounted = self._slow_top[:0] if recounted is None else recounted
        half_life = self._trend.half_life
        are_new = [scale.update(graph, half_life, views, recounted) for scale in self._scales]
        changed = np.concatenate([views["item"], *self._remotely_changed])
        self._remotely_changed = []
        items = graph.item_nodes() if any(are_new) else np.union1d(self._slow_top, changed)
        log_counts = self._log_counts(items)[-1]
        is_counted = graph.are_present(items) & (log_counts > -np.inf)
        best = np.argsort(-log_counts[is_counted], kind="stable")[:SLOW_TOP]
        self._slow_top = items[is_counted][best].astype(np.int32)

    def note_remote_views(self, items: Array) -> None:
        """Have the next update look at some items whose watches in other shards have changed."""
        self._remotely_changed.append(items)

    def own_views(self, items: Array, times: Array) -> Array:
        """Return this shard's watches by item and by each scale but the first, at some times."""
        return np.transpose([scale.counts.views_at(items, times) for scale in self._scales])

    def start_afresh(self) -> None:
        """Count every item, for a graph that was restored without these counts."""
        self.update(np.zeros(0, VIEW), self._graph.item_nodes().astype(np.int32))

    def table(self) -> tuple[Array, Array]:
        """Return the items that are trending under any scale, and by scale their shares."""
        top = self._trend.top
        items = np.union1d(top["id"].astype(np.int32), self._slow_top)
        shares = np.zeros((len(TREND_SCALES), len(items)), np.float32)
        if len(items):
            log_counts = self._log_counts(items)
            counts = np.exp2(np.maximum(log_counts - log_counts.max(axis=1, keepdims=True), -60))
            shares[1:] = counts / counts.sum(axis=1, keepdims=True)
            shares[0, items.searchsorted(top["id"])] = top["score"]
        return items, shares

    def _log_counts(self, items: Array) -> Array:
        """Return the log counts over all shards, by each scale but the first and by item."""
        log_counts = np.array([scale.counts.by_node[items] for scale in self._scales])
        if self.remote_views:
            views, times = self.remote_views(items)
            for own, scale, remote in zip(log_counts, self._scales, views.T[1:], strict=True):
                np.logaddexp2(own, log_counts_of(remote, times, scale.counts.half_life), out=own)
        return log_counts
