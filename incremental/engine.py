"""The recommender in one process: events in, lists out."""

import time
from collections.abc import Iterable, Mapping
from functools import partial

from msgspec.structs import replace

from ..store.errors import SettingsError
from ..store.events import Event, parse_events
from ..store.graph.adjacency import Changes
from ..store.graph.graph import Graph
from ..store.graph.schema import ITEM, USER
from ..store.kernels.arrays import Array
from ..store.ranking import arguments
from ..store.ranking.arguments import Id
from ..store.ranking.ranker import Ranker
from ..store.records.formats import Ranks
from ..store.records.status import Status
from ..store.settings import Settings
from .adsorption import Adsorption
from .centrality import Centrality
from .publishing.renderer import Models, Outdated, Renderer
from .retention import Retention
from .text.similarity import TextSimilarity
from .topics import Topics
from .topics.metrics import Quality
from .trend import Trend
from .trend.relearning import Relearning
from .trend.weights import TrendWeights

__all__ = ["Engine"]

# One slice of idle work, which a new event may have to wait for.
IDLE_BUDGET = 8000
IDLE_EDITS = 64
IDLE_REBUILDS = 8

EXPIRIES_PER_EVENT = 2
EVENTS_PER_SIMILARITY = 20


class Engine(Ranker):
    """Applies events to the graph and ranks as a `Reader` would, with no servers.

    Give it a preset and any settings to change, as in `Engine("adsorption-d", labels=100)`, or
    ready `settings`. Use it from one thread at a time.
    """

    _shards = 1

    def __init__(
        self, preset: str | None = None, *, settings: Settings | None = None, **overrides: object
    ) -> None:
        if settings and (preset or overrides):
            raise SettingsError("give either `settings`, or a preset and single settings")
        self.settings = settings or Settings.of(preset or "default", **overrides)
        self._graph = Graph(self.settings)
        self._adsorption = Adsorption(self._graph, self.settings, self._shards)
        self._trend = Trend(self._graph, self.settings, self._shards)
        self._topics = Topics(self._graph, self._adsorption, self.settings)
        self._centrality = Centrality(self._graph, self.settings)
        self._similarity = TextSimilarity(self._graph, self.settings.text_links)
        self._retention = Retention(self._graph, self._adsorption, self.settings)
        self._relearning = Relearning(
            self._graph, self._trend, self.settings, partial(_Learner, self.settings)
        )
        self._models = Models(self._adsorption, self._trend, self._topics, self._centrality)
        self._renderer = Renderer(self._graph, self._models, self.settings)
        self._authority_version = -1
        self._events = 0
        super().__init__(self._renderer)

    @property
    def pending(self) -> int:
        """How much deferred work `settle` would start with."""
        edits = self._graph.arrays.stale_coviews.size + self._deferred_edits
        models = self._relearning, self._adsorption, self._topics, self._centrality
        return edits + sum(model.pending for model in models)

    @property
    def recomputations(self) -> int:
        """How many times a node's labels have been computed."""
        return self._adsorption.recomputations

    def apply(self, events: Iterable[Mapping[str, object] | Event]) -> None:
        """Apply one batch, refresh its users, and update its neighbourhood within the budget.

        If an event is invalid, `InvalidEventError` names it and none of the batch is applied.
        """
        if isinstance(events, Mapping):
            raise TypeError("`apply` takes a list of events, not one event")
        batch = parse_events(events)
        if batch:
            space, least = self._adsorption.space, self.settings.min_fraction
            self._trend.trend_weights.observe(batch, self._graph, space, self._trend.top, least)
            self._edit_deferred(len(batch))
            self._relearning.keep_up(len(batch))
            self._graph.apply(batch)
            self._events += len(batch)
            self._update(self.settings.budget * len(batch))

    def work(self) -> None:
        """Do a millisecond or two of deferred work."""
        if self._deferred_edits:
            self._edit_deferred(IDLE_EDITS)
            self._update(0)
        elif self._graph.arrays.stale_coviews.size:
            self._graph.adjacency.rebuild_coviews(IDLE_REBUILDS)
            self._update(0)
        elif self._relearning.pending:
            self._relearning.work()
            self._update(0)
        elif self._adsorption.pending:
            self._after_work(self._adsorption.work(IDLE_BUDGET))
        elif self._topics.pending:
            self._topics.work()
        else:
            self._centrality.work()
            self._feed_authority()

    def settle(self) -> None:
        """Finish all deferred work."""
        while self.pending:
            self.work()

    def status(self) -> Status:
        present = self._graph.adjacency.present
        return Status(
            users=int(present[USER]),
            items=int(present[ITEM]),
            watches=self._graph.adjacency.watches,
            pending=self.pending,
            events=self._events,
            half_life=0 if self.settings.half_life == 0 else self._graph.adjacency.half_life,
            trend_half_life=self._trend.half_life,
            trend_weights=tuple(self._trend.trend_weights.weights.tolist()),
            ts=time.time(),
        )

    def exact_pagerank(
        self, *, users: Iterable[Id] = (), items: Iterable[Id] = (), tags: Iterable[Id] = ()
    ) -> Ranks:
        """As `pagerank`, for every node, to convergence on the whole graph as it is now."""
        from .centrality.matrix import Matrix  # SciPy is slow to load

        start = arguments.nodes(users, items, tags) or None
        return Matrix.of(self._graph).pagerank(self.settings.pagerank_restart, start)

    def exact_hits(self) -> Ranks:
        """As `hits`, for every user and item, to convergence on the whole graph as it is now."""
        from .centrality.matrix import Matrix

        return Matrix.of(self._graph).hits()

    def topic_quality(self, t: int = 3, *, refined: bool = True) -> Quality:
        """The topics' density, conductance, coherence(t) and coverage.

        With `refined` false, those of the local clusters before they are split and merged.
        """
        return self._topics.quality(refined, t)

    @property
    def _deferred_edits(self) -> int:
        unreviewed = len(self._graph.adjacency.unreviewed)
        return unreviewed + self._similarity.waiting.size + self._retention.pending

    def _edit_deferred(self, events: int) -> None:
        """Make those edits that wait, in proportion to a number of events."""
        if self._retention.pending and len(self._retention.work(EXPIRIES_PER_EVENT * events)):
            self._after_release()
        if self._similarity.waiting.size:
            self._similarity.work(events // EVENTS_PER_SIMILARITY)
        if len(self._graph.adjacency.unreviewed):
            self._graph.adjacency.review_waiting(events // 2)

    def _update(self, budget: int) -> None:
        changes = self._graph.take_changes()
        self._trend.update(changes)
        self._relearning.update(changes.views)
        recomputed = self._adsorption.update(changes, budget)
        self._topics.update(changes, budget)
        self._similarity.update(changes)
        self._centrality.update(changes, budget)
        self._feed_authority()
        self._after_batch(changes, recomputed, self._renderer.update(changes))
        self._retention.update(changes)
        self._graph.release_users(changes.nodes)

    def _feed_authority(self) -> None:
        if self.settings.authority_boost and self._authority_version != self._centrality.version:
            self._authority_version = self._centrality.version
            self._adsorption.set_authority(self._centrality.authority())

    def _after_batch(self, changes: Changes, recomputed: Array, outdated: Outdated) -> None:
        """Nothing is published, so nothing need remember the changes."""
        self._topics.merger.take_changes()

    def _after_release(self) -> None:
        """The nodes of some items or tags may now be given to others."""

    def _after_work(self, recomputed: Array) -> None:
        """For a subclass that publishes."""


class _Learner(Engine):
    """Keeps only what the trend's weight is learnt from, under half-lives that it is given."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings=replace(settings, clustering="off", retention=0, text_links=0))
        self._trend.is_led = True
        self._centrality.is_wanted = False

    def learn(self, events: Iterable[Event], half_life: float) -> TrendWeights:
        self._trend.follow(half_life)
        self.apply(events)
        return self._trend.trend_weights
