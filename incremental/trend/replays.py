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
from ...store.graph.edge_kinds import PAIR, SIMILAR, WATCH
from ...store.graph.graph import Graph
from ...store.graph.schema import VIEW
from ...store.kernels.arrays import Array
from .half_life import HalfLifeSearch
from .weights import TrendWeights

MAX_REPLAYED = 500_000
"""The trend's weight is learnt from so many of the newest facts, which bounds time and memory."""


class Learner(Protocol):
    """A new engine, which is only there to learn the trend's weight, and perhaps a ranker."""

    def learn(self, events: Iterable[Event], half_life: float) -> TrendWeights:
        """Apply a batch, and return the weights that have been learnt so far.

        Args:
            events: The batch.
            half_life: The trend's half-life for this batch, in seconds.
        """

    def finish(self) -> None:
        """Hand over whatever else has been learnt. The last batch has been applied."""


NewLearner = Callable[[], Learner]
"""Such a function returns a learner whose graph is empty."""


class HalfLifeReplay:
    """Shows a new `HalfLifeSearch` every stored watch, and then the views that have come since.

    Args:
        graph: The graph whose watches are replayed.
        half_life_search: A search that has seen nothing yet.
        batch_size: The number of stored watches that it is shown at a time.
    """

    def __init__(self, graph: Graph, half_life_search: HalfLifeSearch, batch_size: int) -> None:
        self.half_life_search = half_life_search
        self._graph = graph
        edges = graph.edge_table()
        edge_ids = _in_time_order(graph, (edges["kind"] == WATCH) & (edges["weight"] > 0))
        views = np.empty(len(edge_ids), VIEW)
        views["item"] = edges["b"][edge_ids]
        views["weight"] = 1
        views["time"] = edges["time"][edge_ids]
        batches = (views[start : start + batch_size] for start in range(0, len(views), batch_size))
        self._batches = deque((batch, float(batch["time"][-1])) for batch in batches)
        """The batches that are left, each with the stream's clock after it."""
        self._changed_at: list[float] = []
        """The times at which the search has chosen a new half-life."""
        self._half_lives = [half_life_search.half_life]
        """The half-life that it started with, and then each of those choices."""

    @property
    def is_done(self) -> bool:
        """Whether the search has been shown every batch."""
        return not self._batches

    def append(self, views: Array, now: float) -> None:
        """Queue a batch that has come since the replay began.

        Args:
            views: The batch's `VIEW` records.
            now: The stream's clock after the batch.
        """
        self._batches.append((views, now))

    def advance(self, views: int) -> None:
        """Score whole batches until they have held `views` views, or none is left."""
        while views > 0 and self._batches:
            batch, now = self._batches.popleft()
            if self.half_life_search.observe(batch, self._graph.capacity, now):
                self._changed_at.append(now)
                self._half_lives.append(self.half_life_search.half_life)
            views -= len(batch)

    def half_life_at(self, time: float) -> float:
        """Return the half-life that the search had chosen when the replay reached `time`."""
        return self._half_lives[bisect_right(self._changed_at, time)]


class WeightReplay:
    """Gives the newest facts to a new engine, whose graph thus knows nothing of what came next.

    That engine knows nodes by their numbers, so it holds no name that an erasure would miss.

    Args:
        graph: The graph whose facts are replayed.
        learner: The new engine.
        half_life_at: A function that returns the trend's half-life at a time of the stream.
        batch_size: The number of events that the engine is given at a time.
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
        table = graph.edge_table()
        is_fact = (table["b"] != 0) & ~np.isin(table["kind"], (PAIR, SIMILAR))
        edge_ids = _in_time_order(graph, is_fact)
        self.is_partial = len(edge_ids) > MAX_REPLAYED or graph.horizon > -np.inf
        """Whether the stream has had earlier facts than those replayed."""
        edges = table[edge_ids[-MAX_REPLAYED:]]
        self._events = edge_events(edges, _number_as_name, graph.kinds().copy())
        items = np.unique(edges["b"]).tolist() if graph.catalogue else []
        entries = [(item, graph.catalogue.get(item)) for item in items]
        self._tags = [(item, entry.tags) for item, entry in entries if entry and entry.tags]
        """The items whose tags in the catalogue have not been replayed yet, with those tags."""
        self.trend_weights: TrendWeights | None = None
        """What the engine has learnt so far, or None before its first batch."""
        self.is_done = False

    def advance(self) -> None:
        """Apply one batch, or set `is_done` if none is left. The catalogue's tags come first."""
        batch: list[Event]
        if self._tags:
            tagged = self._tags[-self._batch_size :]
            del self._tags[-self._batch_size :]
            batch = [Item(item=str(item), tags=tags) for item, tags in tagged]
        else:
            batch = list(islice(self._events, self._batch_size))
        if batch:
            half_life = self._half_life_at(batch[-1].ts or 0)
            self.trend_weights = self._learner.learn(batch, half_life)
        else:
            self._learner.finish()
            self.is_done = True


def _in_time_order(graph: Graph, is_selected: Array) -> Array:
    """Return the ids of the selected edges that the clock has reached, oldest first."""
    times = graph.edge_table()["time"]
    edge_ids = np.flatnonzero(is_selected & (times <= graph.clock.now))
    return edge_ids[np.argsort(times[edge_ids], kind="stable")]


def _number_as_name(node: int) -> str:
    return str(node) if node else ""
