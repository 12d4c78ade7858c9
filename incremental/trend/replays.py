"""Passes over the stored facts in time order, which learn what the stream would have taught.

Each goes a batch at a time through a copy of its facts, so the graph may change meanwhile.
"""

from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Protocol

import numpy as np

from ...store.checkpoint.facts import edge_events
from ...store.events import Event, Item
from ...store.graph.graph import Graph
from ...store.graph.schema import PAIR, SIMILAR, VIEW, WATCH
from ...store.kernels.arrays import Array
from .half_life import HalfLifeSearch
from .weights import TrendWeights

MAX_REPLAYED = 500_000
"""The trend's weight is learnt from so many of the newest facts, which bounds time and memory."""


class Learner(Protocol):
    """A new engine, which is only there to learn the trend's weight."""

    def learn(self, events: Iterable[Event], half_life: float) -> TrendWeights:
        """Apply a batch under a half-life of the trend, and return what has been learnt so far."""


NewLearner = Callable[[], Learner]


class HalfLifeReplay:
    """Shows a new `HalfLifeSearch` every stored watch, and then the views that have come since."""

    def __init__(self, graph: Graph, half_life_search: HalfLifeSearch, batch_size: int) -> None:
        self.half_life_search = half_life_search
        self._graph = graph
        edges = graph.arrays.edges
        order = _in_time_order(graph, (edges["kind"] == WATCH) & (edges["weight"] > 0))
        views = np.empty(len(order), VIEW)
        views["item"] = edges["b"][order]
        views["weight"] = 1
        views["time"] = edges["time"][order]
        batches = (views[start : start + batch_size] for start in range(0, len(views), batch_size))
        self._batches = deque((batch, float(batch["time"][-1])) for batch in batches)
        self._changed_at: list[float] = []
        self._half_lives = [half_life_search.half_life]

    @property
    def is_done(self) -> bool:
        return not self._batches

    def append(self, views: Array, now: float) -> None:
        self._batches.append((views, now))

    def advance(self, views: int) -> None:
        """Score at least so many views, or all that are left."""
        while views > 0 and self._batches:
            batch, now = self._batches.popleft()
            if self.half_life_search.observe(batch, self._graph.adjacency.capacity, now):
                self._changed_at.append(now)
                self._half_lives.append(self.half_life_search.half_life)
            views -= len(batch)

    def half_life_at(self, time: float) -> float:
        """The one that had been chosen by then."""
        return self._half_lives[bisect_right(self._changed_at, time)]


class WeightReplay:
    """Gives the newest facts to a new engine, whose graph thus knows nothing of what came next.

    That engine knows nodes by their numbers, so it holds no name that an erasure would miss.
    """

    def __init__(
        self,
        graph: Graph,
        learner: Learner,
        half_life_at: Callable[[float], float],
        batch_size: int,
    ) -> None:
        self._learner = learner
        self._half_life_at = half_life_at
        self._batch_size = batch_size
        table = graph.arrays.edges
        order = _in_time_order(graph, (table["b"] != 0) & ~np.isin(table["kind"], (PAIR, SIMILAR)))
        self.is_partial = len(order) > MAX_REPLAYED or graph.horizon > -np.inf
        """Whether the stream has had earlier facts than those replayed."""
        edges = table[order[-MAX_REPLAYED:]]
        self._events = edge_events(edges, _numbered, graph.arrays.nodes["kind"].copy())
        items = np.unique(edges["b"]).tolist() if graph.catalogue else []
        entries = [(item, graph.catalogue.get(item)) for item in items]
        self._tags = [(item, entry.tags) for item, entry in entries if entry and entry.tags]
        self.trend_weights: TrendWeights | None = None
        self.is_done = False

    def advance(self) -> None:
        """Apply one batch. The catalogue's tags come first."""
        batch: list[Event]
        if self._tags:
            batch = [Item(item=str(n), tags=tags) for n, tags in self._tags[-self._batch_size :]]
            del self._tags[-self._batch_size :]
        else:
            batch = list(islice(self._events, self._batch_size))
        if batch:
            self.trend_weights = self._learner.learn(batch, self._half_life_at(batch[-1].ts or 0))
        else:
            self.is_done = True


def _in_time_order(graph: Graph, is_wanted: Array) -> Array:
    """The ids of those of the wanted edges that the clock has reached."""
    times = graph.arrays.edges["time"]
    ids = np.flatnonzero(is_wanted & (times <= graph.clock.now))
    return ids[np.argsort(times[ids], kind="stable")]


def _numbered(node: int) -> str:
    return str(node) if node else ""
