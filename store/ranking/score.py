"""The third stage of a list: each candidate's score, from the learned ranker or the formula.

The *formula* is the graph's score, plus a weight times the item's share of the trend.
"""

import heapq
import operator
from itertools import chain, repeat

import msgspec

from .candidates import Candidates, Origin, Proposal
from .context import Context, ScoredItems, Scores
from .evidence import gather_evidence
from .learned.model import Prediction
from .preference import with_preference
from .rules import Rules
from .signals import with_signals
from .trend_mix import mixed_score

__all__: list[str] = []

_PLAIN_TREND = Proposal("trending", {}, trend_weight=1.0)
_score_of = operator.itemgetter(1)


class Scored(msgspec.Struct, frozen=True, gc=False):
    """The candidates that pass the rules, in the order of their scores."""

    origin: Origin
    items: ScoredItems
    """The items that the graph, a signal or the trend gives a score."""
    fillers: ScoredItems
    """The fillers, each with the score 0. They may repeat any of `items`."""
    personal_scores: Scores
    """The scores before the trend was mixed in."""
    prediction: Prediction | None = None
    """What the learned ranker made of the request, if it gave the scores."""


def score_candidates(context: Context, candidates: Candidates, rules: Rules) -> Scored:
    """Score a request's candidates, and keep those that pass its rules."""
    graph = candidates.graph
    fillers = rules.applied_to(zip(candidates.fillers, repeat(0.0)))
    if graph.yields_to_trend and graph.scores.keys() <= rules.excluded:
        graph = _PLAIN_TREND
    elif prediction := _predict(context, graph):
        items = rules.applied_to(_by_model(context, prediction))
        return Scored(graph.origin, items, fillers, {}, prediction)
    origin, scores, items = _by_formula(context, graph)
    return Scored(origin, rules.applied_to(items), fillers, scores)


def _predict(context: Context, graph: Proposal) -> Prediction | None:
    """Return the learned ranker's scores, if it serves and the request has a user with a view."""
    if context.related is not None or not context.has_views or context.profile.is_lost:
        return None
    model = context.snapshot.model()
    return model.predict(gather_evidence(context, graph)) if model else None


def _by_model(context: Context, prediction: Prediction) -> ScoredItems:
    """Yield the model's candidates best first, and then any that have begun to trend since."""
    scores = with_signals(context, prediction)
    if context.request.prefer:
        scores = with_preference(context, scores)
    if scores is prediction:
        items = prediction.best_first()
    else:
        items = iter(sorted(scores.items(), key=_score_of, reverse=True))
    return chain(items, zip(context.snapshot.trend, repeat(0.0)))


def _by_formula(context: Context, graph: Proposal) -> tuple[Origin, Scores, ScoredItems]:
    """Return the list's origin, the scores without the trend, and the items with it mixed in."""
    request = context.request
    origin = graph.origin
    weight = graph.trend_weight

    scores = with_signals(context, graph.scores)
    if scores and origin == "trending":
        # Only signals know anything of this user, so the trend just fills their list up.
        origin = "adsorption"
        weight = 0.0

    trend: Scores = context.snapshot.trend
    if request.prefer:
        trend = with_preference(context, trend)
        has_only_biased_visits = origin == "pixie" and not request.tags
        if not has_only_biased_visits:
            scores = with_preference(context, scores)
    return origin, scores, _with_trend(scores, trend, weight)


def _with_trend(scores: Scores, trend: Scores, weight: float) -> ScoredItems:
    """Yield the scored items and the trending ones, best first. `trend` must be best first."""
    shares = map(trend.get, scores, repeat(0.0))
    mixed_scores = map(mixed_score, scores.values(), repeat(weight), shares)
    mixed = sorted(zip(scores, mixed_scores, strict=True), key=_score_of, reverse=True)
    only_trending = (
        (item, mixed_score(0.0, weight, share))
        for item, share in trend.items()
        if item not in scores
    )
    if not weight:  # The trend only fills the list up, and merging would cost more.
        return chain(mixed, only_trending)
    return iter(heapq.merge(mixed, only_trending, key=_score_of, reverse=True))
