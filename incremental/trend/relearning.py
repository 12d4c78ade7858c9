"""Learns the half-life and the trend's weight again, when much of the history has come late.

Both are scored on predicting what comes next, which a late event cannot show as it arrives. So late
views are counted, and once they are a fair share of all, the stored facts are replayed in order.

- The half-life is cheap to learn, and the graph decays by it while a backfill goes on. It is thus
  also learnt under load, each time that late views have come to outnumber those it has scored.
- The weight costs as much as applying the events did. It waits until the worker has time to spare.
"""

import numpy as np

from ...store.graph.clock import LATE_SECONDS
from ...store.graph.graph import Graph
from ...store.kernels.arrays import Array
from ...store.settings import Settings
from . import Trend
from .half_life import MIN_EVIDENCE
from .replays import HalfLifeReplay, NewLearner, WeightReplay

LATE_SHARE = 0.1
MIN_LATE = 500
"""A replay is due once this share of the stored watches has come late, and at least so many."""
MIN_BATCH = 100
VIEWS_PER_EVENT = 32
"""How fast the replay for the half-life goes under load..."""
IDLE_VIEWS = 8000
"""...and in one slice of idle time."""
CALM_BATCHES = 3
"""So many in a row that are timely, and under half of `batch_size`, show time to spare."""


class Relearning:
    SAVED = ("late_views", "_batch_size")

    def __init__(
        self, graph: Graph, trend: Trend, settings: Settings, new_learner: NewLearner
    ) -> None:
        self._graph = graph
        self._trend = trend
        self._settings = settings
        self._new_learner = new_learner
        self.late_views = 0
        """Those that no finished replay has learnt the weight from."""
        self._batch_size = 0
        """Of the largest batch that came late. What is learnt depends on it, so replays keep it."""
        self._unscored_views = 0
        """The late views that no replay for the half-life has taken in."""
        self._replayed_views = 0
        """As many of `late_views` as the running replays will account for."""
        self._events = 0
        """In the latest batch."""
        self._calm_batches = 0
        self._now = -np.inf
        """The clock, as of the last batch."""
        self._half_lives: HalfLifeReplay | None = None
        self._weights: WeightReplay | None = None

    @property
    def pending(self) -> int:
        if self._half_lives or self._weights:
            return 1
        if self.late_views < MIN_LATE:
            return 0
        adapts = self._trend.chooses_half_life or self._settings.trend_share is None
        return int(adapts and self.late_views >= LATE_SHARE * self._graph.adjacency.watches)

    def resume(self) -> None:
        """Call it when the graph has been restored."""
        clock = self._graph.clock
        self._now = clock.now if clock.is_set else -np.inf

    def distrust(self) -> None:
        """Have everything learnt again, because the clock has been wrong."""
        watches = self._graph.adjacency.watches
        self.late_views += watches
        self._unscored_views += max(watches, 2 * self._trend.half_life_search.evidence)
        self.resume()

    def update(self, views: Array) -> None:
        """Take note of the views of a batch that has been applied."""
        clock = self._graph.clock
        if clock.now < self._now:
            self.distrust()
        times = views["time"]
        late = 0
        if len(views) and times.min() < self._now - LATE_SECONDS:
            is_late = (times < self._now - LATE_SECONDS) & (views["weight"] > 0)
            late = int(np.count_nonzero(is_late))
            self.late_views += late
            self._unscored_views += late
            self._batch_size = max(self._batch_size, self._events if late else 0)
        if len(views):
            is_calm = 2 * late < len(views) and self._events < self._settings.batch_size / 2
            self._calm_batches = self._calm_batches + 1 if is_calm else 0
            if self._half_lives:
                self._half_lives.append(views, clock.now)
        if clock.is_set:
            self._now = clock.now

    def keep_up(self, events: int) -> None:
        """Do a batch's share of the work. Call it before the batch is applied."""
        self._events = events
        is_outnumbered = self._unscored_views >= max(
            MIN_EVIDENCE, self._trend.half_life_search.evidence
        )
        if is_outnumbered and self._trend.chooses_half_life and not self._half_lives:
            self._weights = None
            self._replayed_views = 0
            self._start_half_lives()
        if self._half_lives:
            self._advance_half_lives(VIEWS_PER_EVENT * events)
        if self._calm_batches >= CALM_BATCHES and self.pending:
            self.work()

    def work(self) -> None:
        """Do one slice of what is pending. Update the trend afterwards."""
        if self._half_lives:
            self._advance_half_lives(IDLE_VIEWS)
        elif self._weights:
            self._advance_weights(self._weights)
        else:
            self._replayed_views = self.late_views
            if self._trend.chooses_half_life:
                self._start_half_lives()
            else:
                self._start_weights(None)

    @property
    def _replayed_batch_size(self) -> int:
        largest = self._settings.batch_size
        return max(MIN_BATCH, min(self._batch_size or largest, largest))

    def _start_half_lives(self) -> None:
        self._unscored_views = 0
        half_life_search = self._trend.half_life_search.blank()
        self._half_lives = HalfLifeReplay(self._graph, half_life_search, self._replayed_batch_size)

    def _advance_half_lives(self, views: int) -> None:
        replay = self._half_lives
        assert replay
        replay.advance(views)
        if replay.is_done:
            self._half_lives = None
            if replay.half_life_search.evidence >= min(
                MIN_EVIDENCE, self._trend.half_life_search.evidence
            ):
                self._trend.adopt(replay.half_life_search)
            if self._replayed_views:
                self._start_weights(replay)

    def _start_weights(self, half_lives: HalfLifeReplay | None) -> None:
        if self._settings.trend_share is not None:
            self._finish()
            return
        half_life_at = half_lives.half_life_at if half_lives else lambda _: self._trend.half_life
        self._weights = WeightReplay(
            self._graph, self._new_learner(), half_life_at, self._replayed_batch_size
        )

    def _advance_weights(self, replay: WeightReplay) -> None:
        replay.advance()
        if replay.is_done:
            if replay.trend_weights:
                self._trend.trend_weights.adopt(replay.trend_weights, replay.is_partial)
            self._finish()

    def _finish(self) -> None:
        self.late_views -= self._replayed_views
        self._replayed_views = 0
        self._weights = None
