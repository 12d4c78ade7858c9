"""The third stage of a list: each candidate's score, from the graph, signals and the trend."""

import heapq
import operator
from itertools import chain, repeat

import msgspec

from .candidates import Candidates, Origin, Proposal
from .context import Context, ScoredItems, Scores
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


def score_candidates(context: Context, candidates: Candidates, rules: Rules) -> Scored:
    """Score a request's candidates, and keep those that pass its rules."""
    request = context.request
    graph = candidates.graph
    if graph.yields_to_trend and graph.scores.keys() <= rules.excluded:
        graph = _PLAIN_TREND
    origin = graph.origin
    weight = graph.trend_weight

    scores = with_signals(context, graph.scores)
    if scores and origin == "trending":
        # Only signals know anything of this user, so the trend just fills their list up.
        origin = "adsorption"
        weight = 0.0

    trend = context.snapshot.trend
    if request.prefer:
        trend = with_preference(context, trend)
        has_only_biased_visits = origin == "pixie" and not request.tags
        if not has_only_biased_visits:
            scores = with_preference(context, scores)

    items = rules.applied_to(_with_trend(scores, trend, weight))
    fillers = rules.applied_to(zip(candidates.fillers, repeat(0.0)))
    return Scored(origin, items, fillers, scores)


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
