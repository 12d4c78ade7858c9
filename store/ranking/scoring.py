"""The graph's scores for one request: from the stored list, from a walk, or from tags."""

import heapq
import operator
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from ..fingerprints import KIND_BITS, TAG_KIND
from ..records.formats import Profile, Related, scores_in
from ..records.table import RecordType, Source
from . import pixie
from .arguments import LEAST_WEIGHT, MAX_QUERY_ITEMS
from .snapshot import Snapshot

__all__: list[str] = []

MAX_QUERY_TAGS = 4

Scores = dict[int, float]
_by_score = operator.itemgetter(1)


class Bias(NamedTuple):
    """An item that lacks any of the facets weighs 1 - `strength`."""

    facets: Sequence[int]
    strength: float

    def weights(self, view: Snapshot, items: list[int]) -> list[float]:
        return [1 if match else 1 - self.strength for match in view.matches(items, self.facets)]

    def applied(self, view: Snapshot, scores: Scores) -> Scores:
        weighed = map(operator.mul, scores.values(), self.weights(view, list(scores)))
        return dict(sorted(zip(scores, weighed, strict=True), key=_by_score, reverse=True))


def walk(
    view: Snapshot, profile: Profile, fresh: Scores, seed: int, bias: Bias | None = None
) -> pixie.Visits:
    """From the newest views, weighted as a user's own walk would step to them, and their tags."""
    rules, query = view.head.rules, dict(fresh)
    stored = profile.history[: min(profile.views, MAX_QUERY_ITEMS - len(query))].tolist()
    scale = rules.recency ** len(query) / (max((p for _, p in stored), default=0) or 1)
    query |= {item: max(probability * scale, LEAST_WEIGHT) for item, probability in stored}
    tags = profile.history[profile.history["key"] & KIND_BITS == TAG_KIND].tolist()
    if rules.pixie_tag_weight and (tags := heapq.nlargest(MAX_QUERY_TAGS, tags, _by_score)):
        scale = rules.pixie_tag_weight / (sum(p for _, p in tags) or 1)
        query |= {tag: max(probability * scale, LEAST_WEIGHT) for tag, probability in tags}
    if bias:
        samples = pixie.biased(view.samples, partial(bias.weights, view))
        return pixie.walk(samples, query, rules, view.head.max_degree, seed)
    with view.subgraph() as subgraph:
        return pixie.walk(view.samples, query, rules, view.head.max_degree, seed, subgraph)


def reach(view: Snapshot, profile: Profile, fresh: Scores, seed: int) -> Iterator[int]:
    """More items than a list has, the nearest first. It walks when the first is needed."""
    if fresh or profile.views:
        scores = walk(view, profile, fresh, seed).scores()
        yield from sorted(scores, key=scores.__getitem__, reverse=True)


def with_views(
    source: Source, view: Snapshot, profile: Profile, fresh: Scores
) -> tuple[Scores, float]:
    """A user's scores and mass, as they will be once the worker has consumed new views."""
    rules = view.head.rules
    kept = rules.recency ** len(fresh) * profile.weight
    total = kept + sum(fresh.values())
    shares = {item: rules.user_continuation * weight / total for item, weight in fresh.items()}
    return _blended(source, scores_in(profile.ranked), profile.mass, kept / total, shares)


def with_tags(source: Source, scores: Scores, tags: Sequence[int]) -> Scores:
    """The labels of some tags, which weigh as much in all as any `scores` do."""
    shares = dict.fromkeys(tags[:MAX_QUERY_ITEMS], 1.0)
    labels, _ = _blended(source, {}, 0, 0, shares)
    scale = (sum(scores.values()) or 1) / (sum(labels.values()) or 1)
    return scores | {item: scores.get(item, 0) + scale * score for item, score in labels.items()}


def with_trend(scores: Scores, trend: Scores, weight: float) -> Iterator[tuple[int, float]]:
    """The scored items and the trending ones, best first."""
    mixed = [(item, score + weight * trend.get(item, 0)) for item, score in scores.items()]
    mixed.sort(key=_by_score, reverse=True)
    rest = ((item, weight * share) for item, share in trend.items() if item not in scores)
    return iter(heapq.merge(mixed, rest, key=_by_score, reverse=True))


def _blended(
    source: Source, scores: Scores, mass: float, kept: float, shares: Scores
) -> tuple[Scores, float]:
    """A part of some scores and of their mass, plus a share of each of some nodes' labels."""
    scores, mass = {item: score * kept for item, score in scores.items()}, mass * kept
    values = source.fetch([(RecordType.RELATED, node) for node in shares])
    for share, related in zip(shares.values(), map(Related.decode, values), strict=True):
        mass += share * related.mass
        for item, score in scores_in(related.ranked).items():
            scores[item] = scores.get(item, 0) + share * score
    return scores, mass
