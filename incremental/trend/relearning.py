"""Learns the half-life and the trend's weight again, when much of the history has come late.

Both are scored on predicting what comes next, which a late event cannot show as it arrives. So late
views are counted, and once they are a fair share of all, the stored facts are replayed in order.

- The half-life is cheap to learn, and the graph decays by it while a backfill goes on. It is thus
  also learnt under load, each time that late views have come to outnumber those it has scored.
- The weight costs as much as applying the events did. It waits until the worker has time to spare.
  A young ranker, which cannot train on late views either, is trained in the same pass.
"""

import gc
from collections.abc import Callable

import numpy as np

from ...store.graph.clock import LATE_SECONDS
from ...store.graph.graph import Graph
from ...store.kernels.arrays import Array
from ...store.kernels.memory import trim_heap
from ...store.settings import Settings
from . import Trend
from .half_life import MIN_EVIDENCE
from .replays import HalfLifeReplay, NewLearner, WeightReplay

LATE_SHARE = 0.1
"""A replay is due once this share of the stored watches has come late."""
MIN_LATE = 500
"""No replay is due before this many views have come late."""
MIN_BATCH = 100
"""A replay's batches hold at least this many events."""
VIEWS_PER_EVENT = 32
"""Under load, the replay for the half-life scores this many views for each event that comes."""
IDLE_VIEWS = 8000
"""It scores this many views in one slice of idle time."""
CALM_BATCHES = 3
"""This many batches in a row that are timely and under half of `batch_size` show time to spare."""


class Relearning:
    """Counts late views, runs the replays when they are due, and gives the trend their results.

    Args:
        graph: The graph whose facts are replayed.
        trend: The trend whose half-life and weights are learnt again.
        settings: They give `batch_size`.
        new_learner: A function that returns an empty engine to learn the weight in.
    """

    SAVED = ("late_views", "_batch_size")

    def __init__(
        self, graph: Graph, trend: Trend, settings: Settings, new_learner: NewLearner
    ) -> None:
        self._graph = graph
        self._trend = trend
        self._settings = settings
        self._new_learner = new_learner
        self.late_views = 0
        """The number of late views that no finished replay has learnt the weight from."""
        self._batch_size = 0
        """The size of the largest late batch. What is learnt depends on it, so replays keep it."""
        self._unscored_views = 0
        """The number of late views that no replay for the half-life has taken in."""
        self._replayed_views = 0
        """How many of `late_views` the running replays will account for."""
        self._latest_batch_size = 0
        """The number of events in the latest batch."""
        self._calm_batches = 0
        """How many batches in a row have been small and mostly timely."""
        self._now = -np.inf
        """The stream's clock as of the last batch, or -inf until it is set."""
        self._half_life_replay: HalfLifeReplay | None = None
        self._weight_replay: WeightReplay | None = None

    @property
    def pending(self) -> int:
        """1 if a replay is due or under way, and otherwise 0."""
        if self._half_life_replay or self._weight_replay:
            return 1
        if self.late_views < MIN_LATE:
            return 0
        learns_anything = self._trend.chooses_half_life or self._trend.trend_weights.is_learnt
        return int(learns_anything and self.late_views >= LATE_SHARE * self._graph.watch_count)

    def resume(self) -> None:
        """Judge lateness by the graph's clock as it is now. Call it after restoring the graph."""
        clock = self._graph.clock
        self._now = clock.now if clock.is_set else -np.inf

    def relearn_all(self) -> None:
        """Count every stored watch as late, because the clock has been wrong."""
        watches = self._graph.watch_count
        self.late_views += watches
        self._unscored_views += max(watches, 2 * self._trend.half_life_search.evidence)
        self.resume()

    def update(self, views: Array) -> None:
        """Count the late ones among the `VIEW` records of a batch that has been applied."""
        clock = self._graph.clock
        if clock.now < self._now:
            self.relearn_all()
        times = views["time"]
        late_before = self._now - LATE_SECONDS
        late = 0
        if len(views) and times.min() < late_before:
            late = int(np.count_nonzero((times < late_before) & (views["weight"] > 0)))
            self.late_views += late
            self._unscored_views += late
            if late:
                self._batch_size = max(self._batch_size, self._latest_batch_size)
        if len(views):
            is_timely = 2 * late < len(views)
            is_small = self._latest_batch_size < self._settings.batch_size / 2
            self._calm_batches = self._calm_batches + 1 if is_timely and is_small else 0
            if self._half_life_replay:
                self._half_life_replay.append(views, clock.now)
        if clock.is_set:
            self._now = clock.now

    def keep_up(self, events: int) -> None:
        """Do the share of the work that falls to a batch of `events` events, before applying it."""
        self._latest_batch_size = events
        scored_views = self._trend.half_life_search.evidence
        is_outnumbered = self._unscored_views >= max(MIN_EVIDENCE, scored_views)
        if is_outnumbered and self._trend.chooses_half_life and not self._half_life_replay:
            self._drop_weight_replay()
            self._replayed_views = 0
            self._start_half_life_replay()
        if self._half_life_replay:
            self._advance_half_life_replay(self._half_life_replay, VIEWS_PER_EVENT * events)
        if self._calm_batches >= CALM_BATCHES and self.pending:
            self.work()

    def work(self) -> None:
        """Do one slice of the work that is pending. Update the trend afterwards."""
        if self._half_life_replay:
            self._advance_half_life_replay(self._half_life_replay, IDLE_VIEWS)
        elif self._weight_replay:
            # It is finished from here, where no argument keeps its engine from being freed.
            if self._advance_weight_replay(self._weight_replay):
                self._finish()
        else:
            self._replayed_views = self.late_views
            if self._trend.chooses_half_life:
                self._start_half_life_replay()
            else:
                self._start_weight_replay(lambda _: self._trend.half_life)

    @property
    def _replayed_batch_size(self) -> int:
        largest = self._settings.batch_size
        return max(MIN_BATCH, min(self._batch_size or largest, largest))

    def _start_half_life_replay(self) -> None:
        self._unscored_views = 0
        search = self._trend.half_life_search.blank()
        self._half_life_replay = HalfLifeReplay(self._graph, search, self._replayed_batch_size)

    def _advance_half_life_replay(self, replay: HalfLifeReplay, views: int) -> None:
        """Score some views. At the end, adopt the result and go on to the weight if that is due."""
        replay.advance(views)
        if not replay.is_done:
            return
        self._half_life_replay = None
        needed_evidence = min(MIN_EVIDENCE, self._trend.half_life_search.evidence)
        if replay.half_life_search.evidence >= needed_evidence:
            self._trend.adopt(replay.half_life_search)
        if self._replayed_views:
            self._start_weight_replay(replay.half_life_at)

    def _start_weight_replay(self, half_life_at: Callable[[float], float]) -> None:
        """Start to learn the weight under the half-life at each time, unless it is fixed."""
        if not self._trend.trend_weights.is_learnt:
            self._finish()
            return
        self._weight_replay = WeightReplay(
            self._graph, self._new_learner(), half_life_at, self._replayed_batch_size
        )

    def _advance_weight_replay(self, replay: WeightReplay) -> bool:
        """Replay one batch, and return whether that was the end. If so, adopt the result."""
        replay.advance()
        if replay.is_done and replay.trend_weights:
            self._trend.trend_weights.adopt(replay.trend_weights, replay.is_partial)
        return replay.is_done

    def _finish(self) -> None:
        self.late_views -= self._replayed_views
        self._replayed_views = 0
        self._drop_weight_replay()

    def _drop_weight_replay(self) -> None:
        """Free the replay's engine. Its graph is in a cycle, and full collections are rare."""
        if self._weight_replay:
            self._weight_replay = None
            gc.collect()
            trim_heap()
