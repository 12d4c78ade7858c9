"""Predicts some of each batch's views before it is applied, and learns from the outcomes."""

from collections.abc import Container, Iterable, Sequence
from itertools import islice

import numpy as np
from msgspec.structs import replace

from ...store.events import Event
from ...store.graph.adjacency import Changes
from ...store.ranking.candidates import Proposal, from_labels
from ...store.ranking.context import Context
from ...store.ranking.evidence import gather_evidence
from ...store.ranking.learned.features import compute_features
from ...store.ranking.learned.inputs import row_of_signal
from ...store.ranking.learned.model import PublishedModel
from ...store.ranking.score import with_trend
from ...store.records.status import Status
from ..publishing.learned import ranker_record
from ..publishing.renderer import Renderer
from .contexts import ExampleContexts
from .sampling import ExampleSampler
from .scoreboard import HIT_RANKS, MISS, SCORED_RANKS, ListRanks
from .state import RankerState

_FORMULA = row_of_signal("formula's score")


class Learner:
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

    def observe(self, batch: Sequence[Event]) -> None:
        """Score a batch's examples, and only then train on them. It must not be applied yet."""
        examples = self.sampler.take(batch)
        if not examples:
            return
        contexts = ExampleContexts(self._renderer, examples)
        ranker = self._renderer.models.ranker
        lesson = _Lesson(self._renderer, ranker, self.scoreboard.watches) if ranker else None
        for example in examples:
            context = contexts.of(example)
            item = contexts.item_key(example.watch.item)
            seen = (
                context.history.union(context.recent.seen) if example.earlier else context.history
            )
            if item in seen or not context.has_views:
                continue
            graph = from_labels(context)
            trending_rank = _rank_in(context.snapshot.trend, item, seen)
            formula_rank = _formula_rank(context, graph, item, seen)
            model_rank = lesson.rank_and_store(context, graph, item) if lesson else formula_rank
            self.scoreboard.add(ListRanks(model_rank, formula_rank, trending_rank), example.weight)
            if published := example.published:
                is_own_hit = item in published.public_items
                age = context.now - published.time
                self.lifetime.add(age, is_own_hit, trending_rank <= HIT_RANKS, example.weight)
        if lesson:
            self.scoreboard.choose()
            lesson.train()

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
            learned_hit_rate=rates.model if renderer.models.ranker else None,
            formula_hit_rate=rates.formula,
            trending_hit_rate=rates.trending,
            list_lifetime=self.lifetime.seconds(renderer.models.trend.half_life),
        )

    def _serving_reason(self) -> str:
        renderer = self._renderer
        if renderer.settings.ranker == "off":
            return "the setting `ranker` is off"
        if not renderer.models.ranker:
            return "shards do not train the ranker"
        if renderer.is_model_serving:
            return "the model beats the formula on watches that it has not trained on"
        return "the model has no clear lead over the formula"


class _Lesson:
    """One batch's use of the ranker. The model stays as it is until `train`."""

    def __init__(self, renderer: Renderer, ranker: RankerState, seed: int) -> None:
        self._ranker = ranker
        self._model = PublishedModel.of(ranker_record(renderer, ranker))
        self._rng = np.random.default_rng(seed)

    def rank_and_store(self, context: Context, graph: Proposal, item: int) -> int:
        """Return the rank that the model gives an item, and store the request if it has one."""
        features = compute_features(gather_evidence(context, graph), self._model.table)
        items, signals, user_signals = features
        logits = self._model.network.logits(signals, user_signals)
        if len(items) > HIT_RANKS:
            by_model = items.take(logits.argpartition(-HIT_RANKS)[-HIT_RANKS:])
            by_formula = items.take(signals[_FORMULA].argpartition(-HIT_RANKS)[-HIT_RANKS:])
            self._ranker.coverage.add(by_model, by_formula)
        answer = int(items.searchsorted(np.uint64(item)))
        if answer == len(items) or items.item(answer) != item:
            return MISS
        self._ranker.trainer.store(features, logits, answer, self._rng)
        # Ties count against the model, and so does a logit that is no number.
        return min(MISS, len(logits) - int(np.count_nonzero(logits < logits[answer])))

    def train(self) -> None:
        self._ranker.trainer.train(self._rng)


def _formula_rank(context: Context, graph: Proposal, item: int, seen: Container[int]) -> int:
    trend = context.snapshot.trend
    if item not in graph.scores and item not in trend:
        return MISS
    ranked = with_trend(graph.scores, trend, graph.trend_weight)
    return _rank_in((other for other, _ in ranked), item, seen)


def _rank_in(ranked: Iterable[int], item: int, seen: Container[int]) -> int:
    """Return an item's rank among the unseen ones of some items."""
    unseen = islice((other for other in ranked if other not in seen), SCORED_RANKS)
    return next((rank for rank, other in enumerate(unseen, 1) if other == item), MISS)
