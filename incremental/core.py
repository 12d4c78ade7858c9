"""The graph, the models that are computed from it, and the order in which they are updated.

`Engine` holds a core to rank in one process. `DurableEngine` holds one to save and publish it.
"""

import time
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple, Protocol

from ..store.events import Event, Impression, parse_events
from ..store.graph.adjacency import Changes
from ..store.graph.graph import Graph
from ..store.graph.impression_columns import NO_IMPRESSIONS, ImpressionColumns
from ..store.graph.schema import ITEM, USER
from ..store.kernels.arrays import MAX_FREE, Array
from ..store.kernels.memory import trim_heap
from ..store.records.shards import Shard
from ..store.records.status import Status
from ..store.settings import Settings
from .adsorption import Adsorption
from .centrality import Centrality
from .effort import (
    ANALYSIS_SHARE,
    REFRESH_EVENTS_PER_SLICE,
    TRAINED_EXAMPLES,
    BatchEffort,
    SkippedSignals,
)
from .experiments import ExperimentTotals
from .feedback import Feedback
from .learning.learner import OnlineLearner
from .learning.lifetime import ListLifetime
from .learning.scoreboard import Scoreboard
from .learning.state import RankerState
from .progress import one_watch_per_playback
from .publishing.renderer import Models, Outdated, Renderer
from .replay_learner import ReplayLearner
from .retention import Retention
from .second_thread import SecondThread
from .sharding.ownership import Ownership
from .text.similarity import TextSimilarity
from .topics import Topics
from .trend import Trend
from .trend.relearning import Relearning

__all__: list[str] = []

# These bound one slice of idle work, which a new event may have to wait for.
IDLE_BUDGET = 8000
"""Adsorption may read this many edges."""
IDLE_EDITS = 64
"""As many deferred edits are made as a batch of this many events would make."""
IDLE_REBUILDS = 8
"""This many stale rows of co-views are rebuilt."""

EXPIRIES_PER_EVENT = 2
"""Each event of a batch pays for deleting this many expired edges."""
EVENTS_PER_SIMILARITY = 20
"""This many events pay for linking one item to those with similar text."""
EVENTS_PER_REVIEW = 2
"""This many events pay for reviewing one watch of an item that was removed or has come back."""

MAX_UNDIVIDED_BATCHES = 10
"""More events than this many times `batch_size` are applied in parts of that size. The ranker
learns by predicting a batch from what came before, and a huge batch would leave it little."""


class Role(NamedTuple):
    """How a core differs from that of a single worker, whose role is the default."""

    ownership: Ownership | None = None
    """A shard's users and records. Without it, the core has them all."""
    follows_half_life: bool = False
    """Whether the trend's half-life is chosen elsewhere, and given to `Trend.follow`."""
    computes_centrality: bool = True
    """Whether PageRank and HITS are kept current."""
    scores_lists: bool = True
    """Whether the lists are scored on the watches that come next."""


class ChangeListener(Protocol):
    """Is told what changes in a core, at the moment that it changes."""

    def note_batch(self, changes: Changes, recomputed: Array, outdated: Outdated) -> None:
        """Take note of an update of the models. The nodes that it removed still have their names.

        Args:
            changes: What has changed in the graph since the last update.
            recomputed: The nodes whose labels the update computed again.
            outdated: The records that changed, apart from those of the nodes' edges.
        """

    def note_recomputed(self, nodes: Array) -> None:
        """Take note that idle work has computed the labels of some nodes again."""

    def note_release(self) -> None:
        """Take note that the nodes of some expired items or tags may now be given to others."""


class EngineCore:
    """Owns the graph and the models, applies batches to them, and does their deferred work.

    Use it from one thread at a time. Whoever changes the graph or a model directly must call
    `update_models` afterwards.

    Args:
        settings: The settings of the graph and of every model.
        role: What makes it the core of a shard, or one that only learns from a replay.
    """

    def __init__(self, settings: Settings, role: Role = Role()) -> None:  # noqa: B008
        ownership = role.ownership
        shard = ownership.shard if ownership else Shard()
        shards = shard.count
        self.settings = settings
        self.graph = Graph(settings, ownership.has_user if ownership else None)
        self.adsorption = Adsorption(self.graph, settings, shards)
        self.trend = Trend(self.graph, settings, shards, follows_half_life=role.follows_half_life)
        self.centrality = Centrality(self.graph, settings, enabled=role.computes_centrality)
        self.similarity = TextSimilarity(self.graph, settings.text_links)
        self.ranker: RankerState | None = None
        if settings.ranker == "learned":
            is_trained = not ownership or ownership.trains_ranker
            self.ranker = RankerState(self.graph, self.adsorption, self.trend, is_trained)
        wide_coviews = self.ranker.wide_coviews if self.ranker else None
        topic_coviews = wide_coviews if settings.coview_window else None
        self.topics = Topics(self.graph, self.adsorption, settings, topic_coviews)
        self.retention = Retention(self.graph, self.adsorption, wide_coviews, settings)
        self.models = Models(
            self.adsorption,
            self.trend,
            self.topics,
            self.centrality,
            self.ranker,
            Scoreboard(),
            ListLifetime(),
            ExperimentTotals(self.graph, settings, shards),
        )
        has_nodes = ownership.has_nodes if ownership else None
        self.renderer = Renderer(self.graph, self.models, settings, has_nodes, shard)
        self.learner = OnlineLearner(self.renderer)
        new_learner = partial(ReplayLearner, settings, self.learner, _new_replay_core)
        self.relearning = Relearning(self.graph, self.trend, settings, new_learner)
        self._scores_lists = role.scores_lists
        self.effort = BatchEffort.FULL
        """What the next batches keep current. Whoever works off a backlog may lower it."""
        self._skipped = SkippedSignals(self.adsorption, wide_coviews, self.learner.sampler)
        self.events_applied = 0
        """This counts the valid events that have been applied, repeats included."""
        self._listeners: list[ChangeListener] = []
        self._authority_version = -1

    @property
    def pending(self) -> int:
        """Return how much deferred work `settle` would start with."""
        edits = self.graph.stale_coview_count + self._deferred_edits
        models = (self.relearning, self.adsorption, self.topics, self.centrality)
        return edits + self.uncounted_rows + sum(model.pending for model in models)

    @property
    def has_stale_signals(self) -> bool:
        """Return whether some of the deferred work can change labels or wide co-views."""
        return self.pending > self.topics.pending + self.centrality.pending

    @property
    def is_graph_at_rest(self) -> bool:
        """Return whether none of the deferred work can change the graph or its half-life."""
        return not (
            self._deferred_edits or self.graph.stale_coview_count or self.relearning.pending
        )

    @property
    def learner_shortfall(self) -> int:
        """Return how many more examples the ranker needs, if it is trained here."""
        if not (self.ranker and self.ranker.is_trained):
            return 0
        return max(0, TRAINED_EXAMPLES - self.ranker.trainer.examples)

    def add_listener(self, listener: ChangeListener) -> None:
        """Tell a listener of every later change, after the listeners that were added before it."""
        self._listeners.append(listener)

    def apply(
        self,
        events: Iterable[Mapping[str, object] | Event],
        impressions: ImpressionColumns = NO_IMPRESSIONS,
    ) -> None:
        """Apply one batch, refresh its users, and update its neighbourhood within the budget.

        Args:
            events: The batch, as events or as the fields of their JSON.
            impressions: More impressions of the batch, which are columns already.

        Raises:
            InvalidEventError: An event is invalid. None of the batch has been applied.
        """
        if isinstance(events, Mapping):
            raise TypeError("`apply` takes a list of events, not one event")
        batch = parse_events(events)
        for part in self._parts_of(batch) if batch or impressions else ():
            with SecondThread() as second_thread:
                # Relearning may replace the model while a batch is applied.
                trains_beside = self.effort is BatchEffort.LEARNING and not self.relearning.pending
                self._apply(part, impressions, second_thread if trains_beside else None)
            impressions = NO_IMPRESSIONS

    def _parts_of(self, batch: list[Event]) -> list[list[Event]]:
        """Divide a batch that is too large for the ranker. Impressions do not add to its size."""
        part_size = self.settings.batch_size
        if not self.ranker or len(batch) <= MAX_UNDIVIDED_BATCHES * part_size:
            return [batch]
        places = [place for place, event in enumerate(batch) if type(event) is not Impression]
        if len(places) <= MAX_UNDIVIDED_BATCHES * part_size:
            return [batch]
        bounds = [0, *places[part_size::part_size], len(batch)]
        return [batch[start:stop] for start, stop in pairwise(bounds)]

    def _apply(
        self,
        events: Sequence[Event],
        columns: ImpressionColumns,
        second_thread: SecondThread | None,
    ) -> None:
        impressions, batch = self.graph.apply_impressions(events, columns)
        if self.effort is BatchEffort.FACTS:
            self._skipped.skip()
        elif self.refresh_signals(len(batch)) and batch:
            self._predict(batch, second_thread)
        self._make_deferred_edits(len(batch))
        self.relearning.keep_up(len(batch))
        times = self.graph.apply(batch)
        self.events_applied += len(events) + len(columns)
        self.update_models(len(batch))
        feedback = Feedback(self.graph, impressions, batch, times)
        self.renderer.exploration.observe(feedback)
        self.models.experiments.observe(feedback)
        self.learner.note_feedback(feedback)

    def refresh_signals(self, events: int) -> bool:
        """Make up for skipped signals as far as some events pay, and return whether it is done."""
        if not self._skipped.are_stale:
            return True
        for _ in range(1 + events // REFRESH_EVENTS_PER_SLICE):
            recomputed = self._skipped.refresh()
            if recomputed is None:
                return True
            self._note_recomputed(recomputed)
        return False

    def _note_recomputed(self, nodes: Array) -> None:
        for listener in self._listeners:
            listener.note_recomputed(nodes)

    def _predict(self, batch: Sequence[Event], second_thread: SecondThread | None) -> None:
        """Score and train the lists on a batch's watches, which the graph must not have yet."""
        min_fraction = self.settings.min_fraction
        predicted = one_watch_per_playback(batch, self.graph, min_fraction)
        if self._scores_lists:
            self.learner.observe(predicted, second_thread)
        self.trend.trend_weights.observe(
            predicted, self.graph, self.adsorption.space, self.trend.top, min_fraction
        )

    def work(self) -> None:
        """Do a millisecond or two of deferred work, the most urgent kind first."""
        if self._deferred_edits:
            self._make_deferred_edits(IDLE_EDITS)
            self.update_models()
        elif self.graph.stale_coview_count:
            self.graph.rebuild_coviews(IDLE_REBUILDS)
            self.update_models()
        elif self.relearning.pending:
            self.relearning.work()
            self.update_models()
        elif self.uncounted_rows and not self.adsorption.pending:
            self.work_on_models()
            self.update_models()
        elif not self.work_on_models():
            self.centrality.work()
            self.refresh_authority()

    def work_on_models(self) -> bool:
        """Do a slice of work on labels, wide co-views or topics, or return that none is left."""
        if self.adsorption.pending:
            self._note_recomputed(self.adsorption.work(IDLE_BUDGET))
        elif self.ranker and self.uncounted_rows:
            self.ranker.wide_coviews.work()
        elif self.topics.pending:
            self.topics.work()
        else:
            return False
        return True

    def settle(self) -> None:
        """Finish all deferred work."""
        while self.pending:
            self.work()

    def compact(self, max_free: float = MAX_FREE) -> None:
        """Free the space between the rows of each model in which it is over the share `max_free`.

        While a graph grows, all rows do, so few of them reuse what the others leave.
        It also frees what long queues and `malloc` have kept.
        """
        self.graph.compact_coviews(max_free)
        self.adsorption.compact(max_free)
        if self.ranker:
            self.ranker.wide_coviews.compact(max_free)
        self.topics.clusters.candidates.shrink()
        trim_heap()

    def status(self) -> Status:
        """Return the counts of the graph, and what has been learnt from the stream."""
        present = self.graph.present_counts
        counts = Status(
            users=int(present[USER]),
            items=int(present[ITEM]),
            watches=self.graph.watch_count,
            pending=self.pending,
            events=self.events_applied,
            half_life=0 if self.settings.half_life == 0 else self.graph.half_life,
            trend_half_life=self.trend.half_life,
            trend_weights=tuple(self.trend.trend_weights.weights.tolist()),
            ts=time.time(),
            ignored_fields=dict(self.graph.ignored_fields),
            impressions=self.graph.impressions,
            impression_seconds=self.graph.impression_log.seconds_kept(self.graph.clock.now),
        )
        return self.learner.with_scores(counts)

    def import_erasures(self, key: bytes, times: Mapping[bytes, float]) -> None:
        """Take in another state's erasures, as `erasures_in` gives them.

        Each acts as an `erase_user` at its time. Every shard must be given all of them.

        Args:
            key: The secret with which the other state hashed its erased users.
            times: The time of each erasure, by the hash of the user.
        """
        now = time.time()
        self.graph.import_erasures(key, {user: min(at, now) for user, at in times.items()})
        self.models.experiments.note_imported_erasures()
        self.update_models()

    def update_models(self, events: int = 0) -> None:
        """Bring every model up to date with what has changed in the graph, and tell the listeners.

        Args:
            events: The number of events that have brought the changes. Each pays for some work
                beyond what cannot wait, and the models defer the rest.
        """
        budget = self.settings.budget * events
        changes = self.graph.take_changes()
        self.trend.update(changes)
        self.relearning.update(changes.views)
        if self._skipped.are_stale:
            self.adsorption.queue(changes)
            recomputed = changes.nodes[:0]
            events = min(events, 1)
        else:
            recomputed = self.adsorption.update(changes, budget)
        analysis_budget = (
            budget if self.effort is BatchEffort.FULL else int(ANALYSIS_SHARE * budget)
        )
        self.topics.update(changes, analysis_budget)
        self.similarity.update(changes)
        self.centrality.update(
            changes, budget if self.settings.authority_boost else analysis_budget
        )
        self.refresh_authority()
        recounted = self.ranker.update(changes, events) if self.ranker else recomputed[:0]
        if self.topics.is_wide:
            self.topics.note_changed_coviews(recounted)
        outdated = self.renderer.update(changes, recounted)
        self.learner.update(changes)
        for listener in self._listeners:
            listener.note_batch(changes, recomputed, outdated)
        if not self._listeners:
            self.discard_topic_changes()
        self.retention.update(changes)
        self.graph.release_users(changes.nodes)

    def refresh_authority(self) -> None:
        """Give Adsorption the items' HITS authority, if it uses that and the scores have moved."""
        if self.settings.authority_boost and self._authority_version != self.centrality.version:
            self._authority_version = self.centrality.version
            self.adsorption.set_authority(self.centrality.authority())

    def discard_topic_changes(self) -> None:
        """Forget which topics have changed. That would pile up while nothing publishes them."""
        self.topics.take_changes()

    @property
    def _deferred_edits(self) -> int:
        return self.graph.unreviewed_count + self.similarity.waiting.size + self.retention.pending

    @property
    def uncounted_rows(self) -> int:
        """Return how many items wait for their wide co-views to be counted."""
        return self.ranker.wide_coviews.pending if self.ranker else 0

    def _make_deferred_edits(self, event_count: int) -> None:
        """Make some of the edits of the graph that wait, in proportion to a number of events."""
        if self.retention.pending:
            released = self.retention.work(EXPIRIES_PER_EVENT * event_count)
            if len(released):
                for listener in self._listeners:
                    listener.note_release()
        if self.similarity.waiting.size:
            self.similarity.work(event_count // EVENTS_PER_SIMILARITY)
        if self.graph.unreviewed_count:
            self.graph.review_waiting(event_count // EVENTS_PER_REVIEW)


def _new_replay_core(settings: Settings) -> EngineCore:
    trains = settings.ranker == "learned"
    role = Role(follows_half_life=True, computes_centrality=False, scores_lists=trains)
    return EngineCore(settings, role)
