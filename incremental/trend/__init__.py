"""What is popular now: each item's watches, decayed in stream time.

An item's *heat* is log2 of the sum over its watches of 2 ** (time / half-life), each times its
weight up to 1. Time passing changes no heat and no order, and a logarithm cannot overflow.
"""

from typing import NamedTuple

import numpy as np

from ...store.graph.adjacency import Changes
from ...store.graph.graph import Graph
from ...store.graph.schema import ITEM, USER, GraphArrays, edge_at
from ...store.kernels.arrays import SCORED_CELL, Array, NodeSet, grown, include
from ...store.kernels.jit import helper, kernel
from ...store.settings import Settings
from .half_life import HalfLifeSearch
from .weights import TrendWeights

__all__: list[str] = []

MIN_TOP = 200
GRAPH_HALF_LIVES = 5
"""The graph's half-life, in those of the trend. A row of it sees fewer events."""
FORGOTTEN = 30
"""A recount skips watches this many half-lives below the item's heat."""
LEAST_SHARE = 1e-9
VIEWS = np.dtype([("views", "f8"), ("time", "f8")])
"""Watches decayed to a time. Unlike a heat, that keeps its meaning under another half-life."""


class Heats(NamedTuple):
    heat: Array
    ahead: NodeSet
    """Items with a watch past the horizon. Until the clock is there, n such watches of an item
    count as 2 - 1/n at the horizon: they keep their order, and wrong clocks lift no item far."""
    half_life: float
    horizon: float


class Trend:
    """The hottest present items, and their shares of the heat among them."""

    SAVED = ("half_life_search", "trend_weights", "_heats", "_recounted_at", "top", "_others")
    SAVED_AS = (("half_life_search", "tempo"), ("trend_weights", "mix"))

    def __init__(
        self, graph: Graph, settings: Settings, shards: int = 1, *, follows_half_life: bool = False
    ) -> None:
        self._graph = graph
        self._size = max(MIN_TOP, 4 * settings.list_size)
        self._settings = settings
        self.half_life_search, self.trend_weights = (
            HalfLifeSearch(shards),
            TrendWeights(settings.trend_share),
        )
        self._heats = Heats(np.zeros(0), NodeSet.empty(), self.half_life, 0.0)
        self._set_graph_half_life()
        self._recounted_at = 0.0
        self.top = np.zeros(0, SCORED_CELL)
        """Hottest first."""
        self.follows_half_life = follows_half_life
        """Whether the half-life is chosen elsewhere, as by another shard, and given to `follow`."""
        self._others = np.zeros(0, VIEWS)
        """By node, what the other shards' users have watched."""
        self._news: list[Array] = []
        self._has_cooled = False

    @property
    def half_life(self) -> float:
        return self._settings.trend_half_life or self.half_life_search.half_life

    @property
    def chooses_half_life(self) -> bool:
        return not (self._settings.trend_half_life or self.follows_half_life)

    @property
    def is_led(self) -> bool:  # TEMPORARY
        return self.follows_half_life

    @is_led.setter
    def is_led(self, is_led: bool) -> None:  # TEMPORARY
        self.follows_half_life = is_led

    def update(self, changes: Changes) -> None:
        graph, old = self._graph.arrays, self._heats
        now = self._graph.clock.now
        if self.chooses_half_life and self.half_life_search.observe(
            changes.views, len(graph.nodes), now
        ):
            self._set_graph_half_life()
        heat = old.heat
        if len(heat) < len(graph.nodes):
            heat = np.pad(heat, (0, len(graph.nodes) - len(heat)), constant_values=-np.inf)
        horizon = now + self.half_life
        self._heats = Heats(heat, old.ahead.with_room(len(heat)), self.half_life, horizon)
        if len(self._others):
            self._others = grown(self._others, len(heat))
        top = self.top["id"].astype(np.int32)
        bar = self._heat(top).min() if len(top) >= self._size else -np.inf
        suspects = self._suspects(old)
        self._has_cooled |= old.half_life != self.half_life
        _count_views(graph, self._heats, changes.views, suspects)
        risen = np.concatenate([changes.views["item"], changes.appeared, suspects, *self._news])
        best = self._hottest(np.unique(np.concatenate([top, risen[self._heat(risen) >= bar]])))
        has_fallen = len(best) < self._size or self._heat(best[-1:])[0] < bar
        if len(top) >= self._size and (has_fallen or self._has_cooled):
            best = self._hottest(np.flatnonzero(graph.nodes["kind"] == ITEM))
        self._news, self._has_cooled = [], False
        self.top = np.zeros(len(best), SCORED_CELL)
        self.top["id"] = best
        if len(best):
            shares = np.exp2(self._heat(best) - self._heat(best[:1]))
            # Items that have gone cold keep their order.
            least = np.linspace(2 * LEAST_SHARE, LEAST_SHARE, len(best))
            self.top["score"] = np.maximum(shares / shares.sum(), least)
            self.top = self.top[np.lexsort((best, -self.top["score"]))]  # ties fall as in lists

    def follow(self, half_life: float) -> bool:
        """Take the half-life that another shard has chosen, and say whether it is new."""
        if is_new := half_life != self.half_life:
            self.half_life_search.half_life = half_life
            self._set_graph_half_life()
        return is_new

    def adopt(self, half_life_search: HalfLifeSearch) -> None:
        """Go on from what another has learnt. Its half-life counts from the next update."""
        self.follow(half_life_search.half_life)
        self.half_life_search = half_life_search

    def recount(self) -> None:
        """Have the next update count every item afresh, because the times of watches have moved."""
        self._heats = self._heats._replace(horizon=np.inf)
        self._has_cooled = True

    def own_views(self, items: Array) -> tuple[Array, Array]:
        """This shard's watches of each item, and the time to which they are decayed."""
        heats = self._heats
        times = np.minimum(self._graph.adjacency.last_watched(items, USER), heats.horizon)
        times[times == -np.inf] = 0
        return np.exp2(np.minimum(heats.heat[items] - times / heats.half_life, 64)), times

    def set_other_views(self, items: Array, views: Array, times: Array) -> None:
        """By item and shard. They count from the next update."""
        others = self._others = grown(self._others, self._graph.adjacency.capacity)
        before = self._other_heat(items)
        newest = np.where(views > 0, times, times.min(initial=0)).max(axis=1, keepdims=True)
        faded = views * np.exp2(np.minimum(times - newest, 0) / self.half_life)
        others["views"][items], others["time"][items] = faded.sum(axis=1), newest[:, 0]
        cooled = items[self._other_heat(items) < before - 0.01]
        self._has_cooled |= bool(len(cooled) and np.isin(cooled, self.top["id"]).any())
        self._news.append(items)

    def _other_heat(self, nodes: Array) -> Array:
        others = self._others[nodes]
        with np.errstate(divide="ignore"):
            heat: Array = np.log2(others["views"]) + others["time"] / self.half_life
        return heat

    def _heat(self, nodes: Array) -> Array:
        own: Array = self._heats.heat[nodes]
        return np.logaddexp2(own, self._other_heat(nodes)) if len(self._others) else own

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
        heat = np.where(self._graph.arrays.nodes["present"][nodes], self._heat(nodes), -np.inf)
        places = np.flatnonzero(heat > -np.inf)
        if len(places) > 4 * self._size:
            places = np.flatnonzero(heat >= np.partition(heat, -self._size)[-self._size])
        return np.take(nodes, places[np.argsort(-heat[places], kind="stable")[: self._size]])


@kernel
def _count_views(graph: GraphArrays, heats: Heats, views: Array, suspects: Array) -> None:
    """Add and subtract views. Where that cannot be exact, recount the item from its row."""
    heat = heats.heat
    for view in views:
        joins_others_ahead = view.time > heats.horizon and heats.ahead.contains[view.item]
        level = _level(heats, view.item, abs(view.weight), view.time)
        if view.weight > 0 and not joins_others_ahead:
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
    viewers = graph.rows[item, USER]
    reached, ahead = viewers.size, 0.0
    while reached and edge_at(graph, viewers, reached - 1).time > heats.horizon:
        reached -= 1
        ahead += min(edge_at(graph, viewers, reached).weight, 1.0)
    heat = -np.inf
    if ahead:
        heat = _level(heats, item, ahead, np.inf) + np.log2(2 - 1 / max(ahead, 1.0))
    for position in range(reached - 1, -1, -1):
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
