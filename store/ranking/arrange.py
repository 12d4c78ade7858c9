"""The last stage of a list: the order of its items, and the cut to `k` distinct ones."""

from collections import Counter
from collections.abc import Iterable
from itertools import chain

from ..records.table import Source
from . import topics
from .context import Context, ScoredItems
from .score import Scored
from .snapshot import Snapshot

__all__: list[str] = []

SPREAD_POOL = 200
"""This many of the best items are reordered for variety."""
SPREAD_DISCOUNT = 0.25
"""A score is multiplied by this for each earlier item of the same topic."""
NO_TOPIC = 0
"""The items that are in no topic count as one topic, with this id."""


def arrange(context: Context, scored: Scored) -> tuple[list[str], list[float]]:
    """Return the ids of a list's items in their final order, and their scores."""
    request = context.request
    if not request.spread:
        ordered: ScoredItems = chain(scored.items, scored.fillers)
    elif request.required_facets:
        # A filter may leave few scored items, so the fillers are varied with them.
        ordered = _spread_over_topics(context.source, chain(scored.items, scored.fillers))
    else:
        ordered = chain(_spread_over_topics(context.source, scored.items), scored.fillers)
    return _first_served(context.snapshot, ordered, request.k)


def served_names(snapshot: Snapshot, nodes: Iterable[int], k: int) -> list[str]:
    """Return the names of the first `k` distinct ones of some items or tags that are served."""
    names, _ = _first_served(snapshot, ((node, 0.0) for node in nodes), k)
    return names


def _first_served(snapshot: Snapshot, items: ScoredItems, k: int) -> tuple[list[str], list[float]]:
    """Return the ids and scores of the first `k` distinct items that have not been removed."""
    names: list[str] = []
    scores: list[float] = []
    taken: set[int] = set()
    while missing := k - len(names):
        chunk = _next_distinct(items, taken, missing)
        if not chunk:
            break
        for name, score in zip(snapshot.names(list(chunk)), chunk.values(), strict=True):
            if name is not None:
                names.append(name)
                scores.append(score)
    return names, scores


def _next_distinct(items: ScoredItems, taken: set[int], count: int) -> dict[int, float]:
    """Return up to `count` further items that are not in `taken`, and add them to it."""
    chunk: dict[int, float] = {}
    for item, score in items:
        if item not in taken:
            taken.add(item)
            chunk[item] = score
            if len(chunk) == count:
                break
    return chunk


def _spread_over_topics(source: Source, items: ScoredItems) -> ScoredItems:
    """Yield the best items with their topics varied, and then the others with the score 0."""
    yield from _by_discounted_score(source, _next_distinct(items, set(), SPREAD_POOL))
    yield from ((item, 0.0) for item, _ in items)


def _by_discounted_score(source: Source, pool: dict[int, float]) -> ScoredItems:
    """Empty a pool best first, discounting a score for each earlier item of the same topic."""
    memberships = topics.ids_of_items(source, list(pool))
    topics_of = {item: ids or [NO_TOPIC] for item, ids in zip(pool, memberships, strict=True)}
    served: Counter[int] = Counter()

    def priority(item: int) -> tuple[float, int]:
        repeats = max(served[topic] for topic in topics_of[item])
        return pool[item] * SPREAD_DISCOUNT**repeats, -repeats

    while pool:
        item = max(pool, key=priority)
        discounted_score, _ = priority(item)
        yield item, discounted_score
        del pool[item]
        served.update(topics_of[item])
