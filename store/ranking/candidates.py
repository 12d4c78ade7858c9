"""The first stage of a list: which items the graph proposes."""

import heapq
import operator
from functools import partial
from typing import Literal

import msgspec
import numpy as np

from ..fingerprints import KIND_BITS, TAG
from ..records.formats import Related, scores_in
from ..records.learned import ITEM_CELL, SHARES
from . import pixie, topics
from .context import Context, Scores
from .preference import preference_weights
from .recent import LEAST_WEIGHT, MAX_QUERY_ITEMS
from .score_arrays import ScoreArrays, for_look_ups
from .similarity import similar_score
from .snapshot import Snapshot
from .trend_mix import absence_range, trend_weight

__all__: list[str] = []

MAX_QUERY_TAGS = 4
"""A Pixie walk starts from this many of the user's tags, beside their items."""
MAX_HISTORY_WEIGHT = 1.0
"""In "up next", a user's whole history weighs at most this much, where the item weighs 1."""
STEPS_FOR_REPEATS = 6
"""With `repeats`, the labels of this many of the user's latest views give seen items a score."""

Origin = Literal["adsorption", "pixie", "trending"]


class Proposal(msgspec.Struct, frozen=True, gc=False):
    """The items that the graph proposes. The trending items are candidates of every list too."""

    origin: Origin
    scores: Scores
    trend_weight: float
    """What an item's share of the trend weighs beside these scores."""
    mass: float = 0.0
    """The probability that a walk from the user is not abandoned."""
    yields_to_trend: bool = False
    """Whether the list is the plain trend if the rules exclude all of these items."""
    visits: pixie.Visits | None = None
    """The walk that gave the scores, if one did."""


PLAIN_TREND = Proposal("trending", {}, trend_weight=1.0)


class Candidates(msgspec.Struct, frozen=True, gc=False):
    """The items that a list is made of first. `score` goes on from them to all the others."""

    graph: Proposal
    topic_members: list[int] | None = None
    """The members of the request's topic, best first, if it names one."""


def gather_candidates(context: Context) -> Candidates:
    """Return the candidates for a request."""
    request = context.request
    if request.kind.is_personal:
        graph = _from_user(context)
    elif context.related is not None:
        graph = _from_item(context, context.related)
    else:
        graph = PLAIN_TREND
    if request.topic is None:
        return Candidates(graph)
    return Candidates(graph, topics.member_keys(context.snapshot, request.topic))


def label_sources(context: Context) -> list[int]:
    """Return the items and tags whose labels a request may add to the user's own."""
    if not context.request.kind.is_personal:
        return []
    stored = _latest_steps(context) if context.rules.repeats else ()
    return [*context.recent.weights, *stored, *context.request.tags[:MAX_QUERY_ITEMS]]


def add_labels(snapshot: Snapshot, scores: dict[int, float], shares: Scores, mass: float) -> float:
    """Add a share of each of some nodes' labels to `scores`, and return the mass with theirs added.

    Args:
        snapshot: It has the labels.
        scores: The scores to add to, which are changed.
        shares: The weight of each item or tag whose labels are added.
        mass: The probability that a walk is not abandoned, before these nodes are added.
    """
    for share, value in zip(shares.values(), snapshot.related.get(list(shares)), strict=True):
        related = Related.decode(value)
        mass += share * related.mass
        for item, score in scores_in(related.ranked).items():
            scores[item] = scores.get(item, 0) + share * score
    return mass


def _from_labels(context: Context) -> Proposal:
    """Propose a user's Adsorption labels, with those of the items in `recent`."""
    ranked = context.profile.ranked
    scores: Scores = ScoreArrays(ranked["key"], ranked["score"])
    mass = context.profile.mass
    if context.recent.weights:
        scores, mass = _with_recent_views(context, scores)
    if context.rules.repeats:
        scores = _with_seen_items(context, scores)
    has_no_views = not context.profile.views + context.recent.views
    return Proposal("adsorption", scores, _trend_weight(context, mass), mass, has_no_views)


def _from_item(context: Context, related: Related) -> Proposal:
    """Propose the items that are like one. The trend only fills such a list up."""
    scores: Scores = scores_in(related.ranked)
    if context.snapshot.head.has_wide_coviews:
        scores = _with_wide_coviews(scores, context.wide_coviews)
    return Proposal("adsorption" if scores else "trending", scores, trend_weight=0.0)


def _with_wide_coviews(labels: Scores, record: bytes | None) -> Scores:
    cells = np.frombuffer(record or b"", ITEM_CELL)[1:]
    coviews = zip(cells["key"].tolist(), SHARES[cells["similarity"]].tolist(), strict=True)
    scores = {
        item: similar_score(similarity, place, labels.get(item, 0))
        for place, (item, similarity) in enumerate(coviews)
    }
    return {item: similar_score(0, 0, label) for item, label in labels.items()} | scores


def _from_user(context: Context) -> Proposal:
    """Propose a user's Adsorption labels, or a Pixie walk's visits while they have few views."""
    views = context.profile.views + context.recent.views
    has_only_recent = bool(context.recent.weights) and not context.profile.views
    if not (has_only_recent or 0 < views < context.snapshot.head.settings.min_views):
        return _from_labels(context)
    visits = _walk(context)
    weight = _trend_weight(context, visits.mass)
    return Proposal(
        "pixie", visits.scores(), weight, visits.mass, yields_to_trend=True, visits=visits
    )


def _trend_weight(context: Context, mass: float) -> float:
    """Return the trend's weight for the user."""
    has_views = context.has_views
    absence = absence_range(context.seconds_away, has_views)
    return trend_weight(context.snapshot.head.trend_weights[absence], 1 - mass, has_views)


def _with_recent_views(context: Context, stored: Scores) -> tuple[Scores, float]:
    """Return a user's scores and mass as they will be once the worker has consumed `recent`."""
    settings = context.snapshot.head.settings
    weights = context.recent.weights
    stored_weight = settings.recency ** len(weights) * context.profile.weight
    if context.request.item is not None:
        stored_weight = min(stored_weight, MAX_HISTORY_WEIGHT)
    total = stored_weight + sum(weights.values())
    stored_share = stored_weight / total
    scores = {item: score * stored_share for item, score in stored.items()}
    shares = {item: settings.user_continuation * weight / total for item, weight in weights.items()}
    mass = add_labels(context.snapshot, scores, shares, context.profile.mass * stored_share)
    return scores, mass


def _with_seen_items(context: Context, unseen: Scores) -> Scores:
    """Return a user's scores with those of the seen items, which their stored list leaves out."""
    profile = context.profile
    labels: dict[int, float] = {}
    add_labels(context.snapshot, labels, _latest_steps(context), mass=0)
    seen = labels.keys() & profile.history["key"].tolist()
    scale = context.snapshot.head.settings.recency ** len(context.recent.weights)
    unseen = for_look_ups(unseen)
    return {**unseen, **{item: unseen.get(item, 0) + scale * labels[item] for item in sorted(seen)}}


def _latest_steps(context: Context) -> Scores:
    """Return the probability that a walk from the user steps to each of their latest views."""
    profile = context.profile
    return scores_in(profile.history[: min(profile.views, STEPS_FOR_REPEATS)])


def _walk(context: Context) -> pixie.Visits:
    """Run Pixie from the user's query items. With `prefer`, the walk leans towards those items."""
    snapshot = context.snapshot
    head = snapshot.head
    walk = partial(
        pixie.walk,
        query=_query_items(context),
        settings=head.settings,
        max_degree=head.max_degree,
        seed=context.request.seed,
        take_step=context.routines.take_step,
    )
    if context.request.prefer:
        return walk(pixie.biased(snapshot.samples, partial(preference_weights, context)))
    with snapshot.subgraph() as subgraph:
        return walk(snapshot.samples, subgraph=subgraph)


def _query_items(context: Context) -> Scores:
    """Return the user's newest views and their tags, weighted as their own walk steps to them."""
    settings = context.snapshot.head.settings
    history = context.profile.history
    query = dict(context.recent.weights)

    views = history[: min(context.profile.views, MAX_QUERY_ITEMS - len(query))].tolist()
    highest = max((probability for _, probability in views), default=0)
    scale = settings.recency ** len(query) / (highest or 1)
    for item, probability in views:
        query.setdefault(item, max(probability * scale, LEAST_WEIGHT))

    tags = history[history["key"] & KIND_BITS == TAG].tolist() if len(history) else []
    if tags and settings.pixie_tag_weight:
        tags = heapq.nlargest(MAX_QUERY_TAGS, tags, key=operator.itemgetter(1))
        scale = settings.pixie_tag_weight / (sum(probability for _, probability in tags) or 1)
        query |= {tag: max(probability * scale, LEAST_WEIGHT) for tag, probability in tags}
    return query
