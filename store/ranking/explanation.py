"""Divides an item's score in a user's list among the reasons for it."""

from typing import Literal

import msgspec

from ..fingerprints import ITEM, KIND_BITS
from ..records.formats import Related, scores_in
from ..records.table import RecordType
from .context import Context
from .lists import ListOutcome

__all__ = ["Reason"]

MAX_STEPS = 200
"""Only this many of the user's items and tags, the likeliest steps of their walk, are named."""
LEAST_SHARE = 1e-4
"""A part under this share of the score is taken for rounding, and is left out."""


class Reason(msgspec.Struct, frozen=True):
    """A part of a score. `other` is what came through friends, or through labels not published."""

    kind: Literal["item", "tag", "trend", "other"]
    name: str
    """The id of a watched item, or a tag."""
    score: float


def explain_item(context: Context, outcome: ListOutcome, name: str, item: int) -> list[Reason]:
    """Return the parts of an item's score, largest first, or none if the item has no score.

    Args:
        context: The request that the list was made for.
        outcome: The list, which must be long enough to hold the item.
        name: The item's id.
        item: Its fingerprint.
    """
    result = outcome.result
    score = dict(zip(result.items, result.scores, strict=True)).get(name)
    if not score:
        return []
    if result.source == "trending":
        return [Reason("trend", "", score)]
    graph = outcome.candidates.graph
    parts = graph.visits.parts(item) if graph.visits else _parts_from_labels(context, item)
    # Labels may have moved since the list was written, so the parts are held to the list's score.
    scale = min(1.0, graph.scores.get(item, 0) / (sum(parts.values()) or 1))
    names = context.snapshot.names(list(parts))
    reasons = [
        Reason("item" if node & KIND_BITS == ITEM else "tag", node_name, scale * part)
        for (node, part), node_name in zip(parts.items(), names, strict=True)
        if node_name is not None
    ]
    personal_score = outcome.scored.personal_scores.get(item, 0)
    reasons.append(Reason("other", "", personal_score - sum(reason.score for reason in reasons)))
    reasons.append(Reason("trend", "", score - personal_score))
    notable = [reason for reason in reasons if reason.score > LEAST_SHARE * score]
    return sorted(notable, key=lambda reason: -reason.score)


def _parts_from_labels(context: Context, item: int) -> dict[int, float]:
    """Return each step's probability from the user, times the item's label where it leads."""
    history = context.profile.history.tolist()
    steps = [(probability, node) for node, probability in history if probability]
    steps = sorted(steps, reverse=True)[:MAX_STEPS]
    values = context.source.fetch([(RecordType.RELATED, node) for _, node in steps])
    return {
        node: probability * scores_in(Related.decode(value).ranked).get(item, 0)
        for (probability, node), value in zip(steps, values, strict=True)
    }
