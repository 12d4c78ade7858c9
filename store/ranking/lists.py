"""One list for one request: scored, mixed with the trend, filtered and filled up."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Literal, NamedTuple

import msgspec

from ..records.formats import Profile, scores_in
from ..records.table import Source
from . import arguments, facets, scoring, topics
from .scoring import Bias, Scores
from .snapshot import Snapshot

__all__ = ["Recommendations"]

Origin = Literal["adsorption", "pixie", "trending"]


class Recommendations(msgspec.Struct, frozen=True):
    """Distinct items, best first. Those that only fill the list up have score 0."""

    items: list[str]
    scores: list[float]
    source: Origin


class Request(NamedTuple):
    """The arguments of `recommend`, checked, and with fingerprints for names."""

    k: int
    excluded: Sequence[int]
    required: Sequence[int]
    recent: arguments.Activities = ()
    seed: int = 0
    topic: str | None = None
    spread: bool = False
    interests: Sequence[int] = ()
    bias: Bias | None = None


def list_for(
    records: Source, view: Snapshot | None, profile: Profile, request: Request
) -> Recommendations:
    if view is None:
        return Recommendations([], [], "trending")
    seen = set(profile.history["key"].tolist())
    fresh = arguments.weigh(request.recent, seen, view.head)
    blocked = seen.union(request.excluded, fresh.seen)
    source, scores, weight = _score(records, view, profile, fresh, blocked, request)
    if request.interests:
        scores = scoring.with_tags(records, scores, request.interests)
        if scores and source == "trending":
            source, weight = "adsorption", 0
    trend = view.trend
    if request.bias:
        trend = request.bias.applied(view, trend)
        if source != "pixie" or request.interests:
            scores = request.bias.applied(view, scores)
    ranked, rest = scoring.with_trend(scores, trend, weight), view.all_items()
    if request.topic is not None:
        found = topics.members_of(records, [topics.id_number(request.topic)])
        members = dict.fromkeys(item for _, items in found.values() for item in items)
        ranked, rest = (pair for pair in ranked if pair[0] in members), iter(members)
    elif request.required:
        reached = scoring.reach(view, profile, fresh.weights, request.seed)
        rest = chain(reached, facets.candidates(records, view, request.required))
    if profile.is_lost:
        unseen = scores_in(profile.ranked)
        ranked = (pair for pair in ranked if pair[0] in unseen)
        rest = iter(unseen) if request.topic is None else filter(unseen.__contains__, rest)
    if request.required:
        fillers = ((item, 0.0) for item in rest)
        ranked, rest = facets.having(view, request.required, chain(ranked, fillers)), iter(())
    if request.spread:
        eligible = (pair for pair in ranked if pair[0] not in blocked)
        varied = topics.spread(records, islice(eligible, topics.SPREAD_POOL))
        ranked = chain(varied, ((item, 0.0) for item, _ in eligible))
    return serve(view, ranked, rest, blocked, request.k, source)


def _score(
    records: Source,
    view: Snapshot,
    profile: Profile,
    fresh: arguments.Recent,
    blocked: set[int],
    request: Request,
) -> tuple[Origin, Scores, float]:
    """The graph's scores and the trend's weight. Duplicates of seen items join `blocked`."""
    views = profile.views + fresh.views
    source: Origin = "adsorption"
    if (fresh.weights and not profile.views) or 0 < views < view.head.rules.min_views:
        visits = scoring.walk(view, profile, fresh.weights, request.seed, request.bias)
        source, scores, mass = "pixie", visits.scores(), visits.mass
        blocked.update(visits.stand_ins(blocked))
    elif fresh.weights:
        scores, mass = scoring.with_views(records, view, profile, fresh.weights)
    else:
        scores, mass = scores_in(profile.ranked), profile.mass
    if scores.keys() <= blocked and not (source == "adsorption" and views):
        return "trending", {}, 1
    return source, scores, view.trend_weight(profile, mass, is_back=bool(fresh.weights))


def serve(
    view: Snapshot,
    ranked: Iterator[tuple[int, float]],
    rest: Iterator[int],
    blocked: set[int],
    k: int,
    source: Origin,
) -> Recommendations:
    """The one filter for every source: the first k eligible items, topped up from `rest`."""

    def eligible() -> Iterator[tuple[int, float]]:
        for item, score in chain(ranked, ((item, 0.0) for item in rest)):
            if item not in blocked:
                blocked.add(item)
                yield item, score

    result, candidates = Recommendations([], [], source), eligible()
    while some := dict(islice(candidates, k - len(result.items))):
        for name, score in zip(view.names(list(some)), some.values(), strict=True):
            if name is not None:
                result.items.append(name)
                result.scores.append(score)
    return result
