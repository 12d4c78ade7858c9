"""Predicts some of each batch's views before it is applied, and learns from the outcomes."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from ...store.checkpoint.objects import restored, values_of
from ...store.events import Event
from ...store.graph.adjacency import Changes
from ...store.graph.schema import ITEM, VIEW
from ...store.kernels.arrays import SCORED_CELL, Array, grown
from ...store.ranking.learned.model import PublishedModel
from ...store.records.learned import ITEM_CELL
from ...store.records.status import Status
from ...store.views import view_weight
from ..feedback import Feedback
from ..publishing.learned import ranker_record
from ..publishing.renderer import Renderer
from ..second_thread import SecondThread
from .prediction import Predictions, RateOffsets, rank_by_model
from .requests import SUMMED_HERE, Formula, Requests, rank_by_formula
from .sampling import YOUNG_EXAMPLES, ExampleSampler, Sample
from .scoreboard import HIT_RANKS, ListRanks
from .shown import ShownToUsers
from .signals import CandidateSignals, TrendingItems
from .state import RankerState

MAX_OWED_STEPS = 64
"""A learner that defers its training takes at once any steps beyond this many."""
BUSY_STEPS = 16
"""As the owed steps rise to this many, small batches cease to give more examples than full ones."""


class OnlineLearner:
    """Keeps an engine's scoreboard and lifetime current, and trains its ranker if it has one.

    Args:
        renderer: It renders the engine's records, and has its models.
    """

    SAVED = ("sampler", "scoreboard", "lifetime")

    def __init__(self, renderer: Renderer) -> None:
        self._renderer = renderer
        self.sampler = ExampleSampler(renderer)
        self.scoreboard = renderer.models.scoreboard
        self.lifetime = renderer.models.lifetime
        self.defers_training = False
        """While this is set, the steps of training are left to `train_owed`."""
        self._marks = np.zeros(0, np.int32)
        """Scratch space by node for the kernels."""

    @property
    def has_young_model(self) -> bool:
        """Whether there is a ranker, and it would gain from many more examples."""
        ranker = self._ranker
        return ranker is not None and ranker.trainer.examples < YOUNG_EXAMPLES

    def adopt(self, other: "OnlineLearner") -> None:
        """Take over another engine's model and its scores, if it has had more examples."""
        ours = self._ranker
        theirs = other._ranker
        if not (ours and theirs and theirs.trainer.examples > ours.trainer.examples):
            return
        ours.trainer = theirs.trainer
        ours.coverage.damping = theirs.coverage.damping
        ours.version += 1
        # The renderer holds these two as well, so they are changed in place.
        for own, learnt in ((self.scoreboard, other.scoreboard), (self.lifetime, other.lifetime)):
            restored("", own, dict(values_of("", learnt)))

    def observe(self, batch: Sequence[Event], second_thread: SecondThread | None = None) -> None:
        """Score a batch's examples, and only then train on them.

        Args:
            batch: The events, which must not be applied yet.
            second_thread: If given, it does all the training that is due. Nothing may use the
                model until it has ended.
        """
        sample = self.sampler.take(batch, max(0.0, 1 - self._owed_steps / BUSY_STEPS))
        if not sample.examples:
            return
        requests = self.requests_of(sample)
        ranker = self._ranker
        if ranker is None:
            requests.records["model_rank"] = requests.records["formula_rank"]
            self._score(sample, requests.records)
            return
        rng = np.random.default_rng(self.scoreboard.watches)
        log = self._renderer.graph.impression_log
        choice_model = ranker.watch_rates.model
        shown = ShownToUsers.of(log, sample, requests, choice_model.examples) if log else None
        _, predictions = self.predict(ranker, requests, rng, shown)
        self._score(sample, requests.records)
        self.scoreboard.choose()
        ranker.coverage.add(int(requests.records["is_scored"].sum()))
        if second_thread:
            second_thread.start(ranker.trainer.train, predictions.examples, rng)
        else:
            may_owe = MAX_OWED_STEPS if self.defers_training else 0
            ranker.trainer.train(predictions.examples, rng, may_owe)
        if shown and len(shown.keys):
            choice_model.train(shown.choices(sample, ranker.watch_rates))

    def train_owed(self) -> bool:
        """Take one step that `defers_training` has left, and return whether there was one.

        It changes no record. The model that serves follows when the next examples are stored.
        """
        ranker = self._renderer.models.ranker
        if not (ranker and self._owed_steps):
            return False
        ranker.trainer.take_steps(1, np.random.default_rng(ranker.trainer.steps))
        return True

    @property
    def _owed_steps(self) -> int:
        ranker = self._renderer.models.ranker
        return ranker.trainer.owed_steps if ranker else 0

    def requests_of(self, sample: Sample) -> Requests:
        """Return the requests before some examples, with the ranks that the formula gives them."""
        renderer = self._renderer
        graph = renderer.graph
        now = graph.clock.now
        min_fraction = renderer.settings.min_fraction
        watches = np.empty(len(sample.watches), VIEW)
        watches["item"] = graph.names.find_all(ITEM, [watch.item for watch in sample.watches])
        watches["weight"] = [view_weight(watch, min_fraction) for watch in sample.watches]
        watches["time"] = [now if watch.ts is None else watch.ts for watch in sample.watches]

        requests = Requests.of(len(sample.examples), watches)
        records = requests.records
        users, firsts, places, published, _ = zip(*sample.examples, strict=True)
        records["user"] = users
        records["earlier_start"] = firsts
        records["earlier_stop"] = places
        records["answer"] = watches["item"][records["earlier_stop"]]
        records["is_report"] = [sample.watches[place].keep_largest for place in places]
        records["now"] = watches["time"][records["earlier_stop"]]
        labels = [lists.labels if lists else b"" for lists in published]
        sizes = np.array(list(map(len, labels))) // SCORED_CELL.itemsize
        is_filled = np.arange(requests.labels.shape[1]) < sizes[:, None]
        requests.labels[is_filled] = np.frombuffer(b"".join(labels), SCORED_CELL)
        records["labels"] = np.where([bool(lists) for lists in published], sizes, SUMMED_HERE)
        records["mass"] = [lists.mass if lists else 0 for lists in published]

        trend = renderer.models.trend
        formula = Formula(trend.top, trend.trend_weights.weights, renderer.settings.min_views)
        self._marks = grown(self._marks, graph.capacity)
        space = renderer.models.adsorption.space
        rank_by_formula(graph.for_kernels, space, formula, requests, self._marks)
        return requests

    def predict(
        self,
        ranker: RankerState,
        requests: Requests,
        rng: np.random.Generator,
        shown: ShownToUsers | None = None,
    ) -> tuple[CandidateSignals, Predictions]:
        """Rank some requests with the model that readers have, and return the kernel's output.

        Args:
            ranker: It has the model.
            requests: The requests, whose `model_rank` is filled in.
            rng: It draws the candidates of the training examples.
            shown: What their users were shown, if anything. Those items' scores are filled in.
        """
        record, items = ranker_record(self._renderer, ranker)
        network, table, rates = PublishedModel.of(record)
        viewers = np.frombuffer(table.cells, ITEM_CELL)["viewers"].copy()
        tag_rates = np.zeros(0, np.float32) if table.tag_rates is None else table.tag_rates
        trending = TrendingItems(items, viewers, table.shares, tag_rates, table.half_life)
        candidates = CandidateSignals.of(len(items), self._marks)
        listings = ranker.coverage.listings
        shown = shown or ShownToUsers.none(len(requests.records))
        out = Predictions.of(shown, len(candidates.items), listings, rng)
        graph = self._renderer.graph.for_kernels
        coviews = ranker.wide_coviews.rows
        offsets = RateOffsets.of(rates)
        count = rank_by_model(graph, coviews, trending, network, offsets, requests, candidates, out)
        return candidates, out._replace(examples=out.examples[:count])

    def _score(self, sample: Sample, records: Array) -> None:
        """Give the ranks of some requests to the scoreboard, and to the lists' lifetime."""
        fields = ["is_scored", "now", "answer", "model_rank", "formula_rank", "trending_rank"]
        for example, values in zip(sample.examples, records[fields].tolist(), strict=True):
            is_scored, now, answer, *ranks = values
            if not is_scored:
                continue
            list_ranks = ListRanks(*ranks)
            self.scoreboard.add(list_ranks, example.weight)
            if published := example.published:
                is_own_hit = answer in memoryview(published.public_items).cast("I")
                is_trending_hit = list_ranks.trending <= HIT_RANKS
                self.lifetime.add(now - published.time, is_own_hit, is_trending_hit, example.weight)

    def note_feedback(self, feedback: Feedback) -> None:
        """Count the impressions of a batch that has been applied."""
        if ranker := self._ranker:
            ranker.version += ranker.watch_rates.note_feedback(feedback)

    def update(self, changes: Changes) -> None:
        """Follow a batch, once every model has."""
        self.sampler.update(changes)

    def with_scores(self, status: Status) -> Status:
        """Return a status with the hit rates filled in, and what serves."""
        renderer = self._renderer
        rates = self.scoreboard.hit_rates
        return replace(
            status,
            serving="learned" if renderer.is_model_serving else "formula",
            serving_reason=self._serving_reason(),
            scored_watches=self.scoreboard.watches,
            hit_rate=rates.served,
            learned_hit_rate=rates.model if self._ranker else None,
            formula_hit_rate=rates.formula,
            trending_hit_rate=rates.trending,
            list_lifetime=self.lifetime.seconds(renderer.models.trend.half_life),
        )

    @property
    def _ranker(self) -> RankerState | None:
        """The ranker, if there is one and it is trained here."""
        ranker = self._renderer.models.ranker
        return ranker if ranker and ranker.is_trained else None

    def _serving_reason(self) -> str:
        renderer = self._renderer
        if renderer.settings.ranker == "off":
            return "the setting `ranker` is off"
        if not self._ranker:
            return "the first shard trains the ranker, and decides what serves"
        if renderer.is_model_serving:
            return "the model beats the formula on watches that it has not trained on"
        return "the model has no clear lead over the formula"
