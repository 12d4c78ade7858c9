"""What is popular now: each item's watches, decayed in stream time.

An item's *heat* is log2 of the sum over its watches of 2 ** (time / half-life), each times its
weight up to 1. Time passing changes no heat and no order, and a logarithm cannot overflow.
"""

from typing import NamedTuple

import numpy as np

from ..store.graph import Changes, Graph
from ..store.graph.arrays import SCORED_CELL, Array, NodeSet, include
from ..store.graph.schema import USER, GraphArrays, edge_at
from ..store.jit import helper, kernel
from ..store.settings import Settings
from .adaptation.mix import Mix
from .adaptation.tempo import Tempo

__all__: list[str] = []

MIN_TOP = 200
GRAPH_HALF_LIVES = 5
"""The graph's half-life, in those of the trend. A row of it sees fewer events."""
FORGOTTEN = 30
"""A recount skips watches this many half-lives below the item's heat."""
LEAST_SHARE = 1e-9


class Heats(NamedTuple):
    heat: Array
    ahead: NodeSet
    """Items with a watch past the horizon. It counts as at the horizon until the clock is there."""
    half_life: float
    horizon: float


class Trend:
    """The hottest present items, and their shares of the heat among them."""

    SAVED = ("tempo", "mix", "_heats", "_recounted_at", "top")

    def __init__(self, graph: Graph, settings: Settings) -> None:
        self._graph = graph
        self._size = max(MIN_TOP, 4 * settings.list_size)
        self._settings = settings
        self.tempo, self.mix = Tempo(), Mix(settings.trend_share)
        self._heats = Heats(np.zeros(0), NodeSet.empty(), self.half_life, 0.0)
        self._set_graph_half_life()
        self._recounted_at = 0.0
        self.top = np.zeros(0, SCORED_CELL)
        """Hottest first."""

    @property
    def half_life(self) -> float:
        return self._settings.trend_half_life or self.tempo.half_life

    def update(self, changes: Changes) -> None:
        graph, old = self._graph.arrays, self._heats
        if not self._settings.trend_half_life and self.tempo.observe(
            changes.views, len(graph.nodes), self._graph.clock.now
        ):
            self._set_graph_half_life()
        heat = old.heat
        if len(heat) < len(graph.nodes):
            heat = np.pad(heat, (0, len(graph.nodes) - len(heat)), constant_values=-np.inf)
        horizon = self._graph.clock.now + self.half_life
        self._heats = Heats(heat, old.ahead.with_room(len(heat)), self.half_life, horizon)
        top = self.top["id"].astype(np.int32)
        bar = heat[top].min() if len(top) >= self._size else -np.inf
        suspects = self._suspects(old)
        _count_views(graph, self._heats, changes.views, suspects)
        risen = np.concatenate([changes.views["item"], changes.appeared, suspects])
        best = self._hottest(np.unique(np.concatenate([top, risen[heat[risen] >= bar]])))
        if bar > -np.inf and (len(best) < self._size or heat[best[-1]] < bar):
            best = self._hottest(np.flatnonzero(heat > -np.inf))
        self.top = np.zeros(len(best), SCORED_CELL)
        self.top["id"] = best
        if len(best):
            shares = np.exp2(heat[best] - heat[best[0]])
            # Items that have gone cold keep their order.
            least = np.linspace(2 * LEAST_SHARE, LEAST_SHARE, len(best))
            self.top["score"] = np.maximum(shares / shares.sum(), least)
            self.top = self.top[np.lexsort((best, -self.top["score"]))]  # ties fall as in lists

    def _set_graph_half_life(self) -> None:
        if self._settings.half_life is None:
            self._graph.adjacency.set_half_life(GRAPH_HALF_LIVES * self.half_life)

    def _suspects(self, old: Heats) -> Array:
        """The items whose heat a new half-life, or the clock's move, has made wrong."""
        heats = self._heats
        if heats.half_life != old.half_life or heats.horizon < old.horizon:
            return np.flatnonzero(heats.heat > -np.inf).astype(np.int32)
        if abs(heats.horizon - self._recounted_at) < heats.half_life / 8:
            return np.zeros(0, np.int32)
        self._recounted_at = heats.horizon
        return heats.ahead.take()

    def _hottest(self, nodes: Array) -> Array:
        heat = self._heats.heat
        items = nodes[self._graph.arrays.nodes["present"][nodes] & (heat[nodes] > -np.inf)]
        if len(items) > 4 * self._size:
            items = items[heat[items] >= np.partition(heat[items], -self._size)[-self._size]]
        return np.take(items, np.argsort(-heat[items], kind="stable")[: self._size])


@kernel
def _count_views(graph: GraphArrays, heats: Heats, views: Array, suspects: Array) -> None:
    """Add and subtract views. Where that cannot be exact, recount the item from its row."""
    heat = heats.heat
    for view in views:
        level = _level(heats, view.item, abs(view.weight), view.time)
        if view.weight > 0:
            heat[view.item] = np.logaddexp2(heat[view.item], level)
        elif level < heat[view.item] - 0.01 and not heats.ahead.contains[view.item]:
            heat[view.item] += np.log2(1 - np.exp2(level - heat[view.item]))
        else:
            heat[view.item] = np.nan
    for item in suspects:
        _recount(graph, heats, item)
    for view in views:
        if np.isnan(heat[view.item]) or not graph.rows[view.item, USER].size:
            _recount(graph, heats, view.item)


@helper
def _recount(graph: GraphArrays, heats: Heats, item: int) -> None:
    viewers, heat = graph.rows[item, USER], -np.inf
    for position in range(viewers.size - 1, -1, -1):
        watch = edge_at(graph, viewers, position)
        if watch.time / heats.half_life < heat - FORGOTTEN:
            break
        heat = np.logaddexp2(heat, _level(heats, item, watch.weight, watch.time))
    heats.heat[item] = heat


@helper
def _level(heats: Heats, item: int, weight: float, time: float) -> float:
    if time > heats.horizon:
        include(heats.ahead, item)
    return float(np.log2(min(weight, 1.0)) + min(time, heats.horizon) / heats.half_life)
