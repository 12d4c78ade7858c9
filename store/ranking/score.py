"""The third stage of a list: each item's score, from the learned ranker or the formula.

The *formula* is the graph's score, plus a weight times the item's share of the trend.

Items come in up to three tiers: the candidates, those of `deeper`, and the `tail`. A tier is read
only once the list has fallen to the best score that it can have. No score depends on the filters,
so a filtered list is the unfiltered one, of any length, without the items that do not pass.
"""

import heapq
import math
import operator
from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain, repeat

import msgspec
import numpy as np
from msgspec.structs import replace

from ..records.formats import KEY
from .candidates import PLAIN_TREND, Candidates, Origin, Proposal
from .context import Context, ScoredItems, Scores
from .deeper import deeper_scores, has_deeper_candidates
from .evidence import gather_evidence
from .learned.model import Prediction
from .passed_over import with_discounts
from .preference import with_preference
from .request import ListKind
from .reranking import by_odds_if_shown, rates_for_reranking
from .rules import Rules
from .score_arrays import for_look_ups
from .signals import with_signals
from .tail import Narrowing, tail_items
from .trend_mix import mixed_score
from .up_next import OTHERS_WEIGHT, followers_of, weights_of

__all__: list[str] = []

_score_of = operator.itemgetter(1)


class Scored(msgspec.Struct, frozen=True, gc=False):
    """The scores of one request."""

    origin: Origin
    best_first: Callable[[Narrowing], ScoredItems]
    """Each call yields the items that pass the rules, with boosted scores. They may repeat."""
    personal_scores: Scores = {}
    """The formula's scores of the candidates, before the trend was mixed in."""
    prediction: Prediction | None = None
    """What the learned ranker made of the request, if it gave the scores."""


def score_candidates(context: Context, candidates: Candidates, rules: Rules) -> Scored:
    """Score a request's items, and keep those that pass its rules."""
    scored = _before_discounts(context, candidates, rules)
    if rates := rates_for_reranking(context):
        by_score = scored.best_first
        scored = replace(
            scored, best_first=lambda caps: by_odds_if_shown(rates, rules, by_score(caps))
        )
    if not (counts := discounted_counts(context)):
        return scored
    best_first = scored.best_first
    return replace(scored, best_first=lambda caps: with_discounts(best_first(caps), counts))


def discounted_counts(context: Context) -> Scores:
    """Return the counts of the passed-over items, unless the list's order is the same for all."""
    is_shared = context.request.kind in (ListKind.TRENDING, ListKind.LATEST)
    return {} if is_shared else context.passed_over


def _before_discounts(context: Context, candidates: Candidates, rules: Rules) -> Scored:
    if context.request.kind is ListKind.LATEST:
        return Scored("trending", lambda caps: rules.applied_to(tail_items(context, rules, caps)))
    graph = candidates.graph
    if graph.yields_to_trend and graph.scores.keys() <= rules.excluded:
        return _by_formula(context, rules, PLAIN_TREND)
    if prediction := _predict(context, graph):
        return _by_model(context, rules, graph.origin, prediction)
    return _by_formula(context, rules, graph)


def uses_model(context: Context) -> bool:
    """Return whether the learned ranker scores a request, provided that it serves."""
    return context.request.kind.is_personal and context.has_views and not context.profile.is_lost


def _predict(context: Context, graph: Proposal) -> Prediction | None:
    model = context.snapshot.model() if uses_model(context) else None
    return context.routines.predict(model, gather_evidence(context, graph)) if model else None


def _by_model(context: Context, rules: Rules, origin: Origin, prediction: Prediction) -> Scored:
    if (followers := followers_of(context)) is not None:
        prediction = prediction.weighted(weights_of(prediction.fingerprints, followers))
    scores = with_signals(context, prediction)
    least = prediction.least_score
    if context.request.prefer:
        scores = with_preference(context, scores)
        least *= 1 - context.request.bias

    def best_first(narrowing: Narrowing) -> ScoredItems:
        if scores is prediction:
            items = prediction.best_first(rules.selection.has if rules.selection else None)
        else:
            items = iter(sorted(rules.passing(scores).items(), key=_score_of, reverse=True))
        return _with_tail(context, rules, _boosted(rules, items), least, least, narrowing)

    return Scored(origin, best_first, prediction=prediction)


def _by_formula(context: Context, rules: Rules, graph: Proposal) -> Scored:
    request = context.request
    origin = graph.origin
    weight = graph.trend_weight

    scores = with_signals(context, for_look_ups(graph.scores))
    if scores and origin == "trending":
        # Only signals know anything of this user, so the trend just fills their list up.
        origin = "adsorption"
        weight = 0.0
    if (followers := followers_of(context)) is not None:
        weights = weights_of(np.fromiter(scores, KEY, len(scores)), followers).tolist()
        scores = dict(zip(scores, map(operator.mul, scores.values(), weights), strict=True))
        weight *= OTHERS_WEIGHT

    whole_trend = context.snapshot.trend
    trend = _passing_trend(context, rules)
    tail_weight = weight
    if request.prefer:
        trend = with_preference(context, trend)
        tail_weight *= 1 - request.bias
        has_only_biased_visits = origin == "pixie" and not request.tags
        if not has_only_biased_visits:
            scores = with_preference(context, scores)

    def deeper(ceiling: float) -> ScoredItems:
        further = deeper_scores(context, graph, rules.selection)
        items = _mixed(further, trend, weight)
        return _boosted(rules, ((item, min(score, ceiling)) for item, score in items))

    def best_first(narrowing: Narrowing) -> ScoredItems:
        items = _boosted(rules, _with_trend(rules.passing(scores), trend, weight))
        if has_deeper_candidates(context, graph):
            least = min(scores.values())
            items = _merged(items, least * _greatest_boost(context), partial(deeper, least))
        scale = tail_weight * next(iter(whole_trend.values()), 0.0)
        ceiling = tail_weight * next(reversed(whole_trend.values()), 0.0)
        return _with_tail(context, rules, items, scale, ceiling, narrowing)

    return Scored(origin, best_first, scores)


def _passing_trend(context: Context, rules: Rules) -> Scores:
    """Return the share of each trending item that is in the selection, best first."""
    trend = context.snapshot.trend
    if (selection := rules.selection) is None:
        return trend
    return selection.derived("trend", context.snapshot.head.trend, lambda: selection.among(trend))


def _mixed(scores: Scores, trend: Scores, weight: float) -> list[tuple[int, float]]:
    """Return some items with the trend mixed into their scores, best first."""
    shares = map(trend.get, scores, repeat(0.0))
    mixed_scores = map(mixed_score, scores.values(), repeat(weight), shares)
    return sorted(zip(scores, mixed_scores, strict=True), key=_score_of, reverse=True)


def _with_trend(scores: Scores, trend: Scores, weight: float) -> ScoredItems:
    """Yield the scored items and the trending ones, best first. `trend` must be best first."""
    mixed = _mixed(scores, trend, weight)
    only_trending = (
        (item, mixed_score(0.0, weight, share))
        for item, share in trend.items()
        if item not in scores
    )
    if not (weight and mixed):  # One follows the other, and merging would cost more.
        return chain(mixed, only_trending)
    return iter(heapq.merge(mixed, only_trending, key=_score_of, reverse=True))


def _with_tail(
    context: Context,
    rules: Rules,
    items: ScoredItems,
    scale: float,
    ceiling: float,
    narrowing: Narrowing,
) -> ScoredItems:
    """Yield those of some items and of the tail that pass the rules, best first.

    Args:
        context: The request.
        rules: Its rules.
        items: The items of the earlier tiers, best first.
        scale: The score that the most viewed item would have in the tail.
        ceiling: The best score of an item that is in the tail alone, before its boosts.
        narrowing: It tells the tail what caps have ruled out.
    """
    ceiling *= _greatest_boost(context)
    # The tail's counts can be older than the trend's, and must not outrank them.
    known = context.snapshot.trend if scale > ceiling else ()

    def tail() -> ScoredItems:
        for item, score in tail_items(context, rules, narrowing):
            if item not in known:
                yield item, min(scale * score, ceiling)

    return rules.applied_to(_merged(items, ceiling, tail))


def _merged(first: ScoredItems, ceiling: float, later: Callable[[], ScoredItems]) -> ScoredItems:
    """Merge two tiers by score, and start the later one only below the best that it can have."""
    for pair in first:
        if pair[1] < ceiling:
            yield from heapq.merge(chain([pair], first), later(), key=_score_of, reverse=True)
            return
        yield pair
    yield from later()


def _boosted(rules: Rules, items: Iterable[tuple[int, float]]) -> ScoredItems:
    """Yield some items, which are best first, with their scores multiplied by their boosts."""
    if not rules.boosts:
        return iter(items)
    scores = dict(items)
    factors = rules.boost_factors(rules.positions(scores)).tolist()
    boosted = zip(scores, map(operator.mul, scores.values(), factors), factors, strict=True)
    # Where scores are 0, the factors still give the order.
    return (each[:2] for each in sorted(boosted, key=operator.itemgetter(1, 2), reverse=True))


def _greatest_boost(context: Context) -> float:
    boosts = context.rules.boosts
    return math.prod(max(1.0, factor) for _, factor in boosts) if boosts else 1.0
