"""What makes a user's list follow one item: `recommend(user, item=...)`.

The item counts as the user's newest view, and the candidates that it does not lead to weigh less.
"""

from collections.abc import Container

import numpy as np

from ..records.learned import ITEM_CELL
from .context import Context, Scores
from .request import ListKind

__all__: list[str] = []

OTHERS_WEIGHT = 0.25
"""The score of an item that the request's item does not lead to is multiplied by this."""


def followers_of(context: Context) -> set[int]:
    """Return the items that the request's item leads to, if the list is to follow one."""
    if context.related is None or context.request.kind is not ListKind.RECOMMEND:
        return set()
    coviews = context.wide_coviews if context.snapshot.head.has_wide_coviews else None
    coviewed = np.frombuffer(coviews or b"", ITEM_CELL)["key"][1:]
    return {*context.related.ranked["key"].tolist(), *coviewed.tolist()}


def with_followers_first(scores: Scores, followers: Container[int]) -> Scores:
    """Return the scores, with those of all but some followers lowered."""
    return {
        item: score if item in followers else score * OTHERS_WEIGHT
        for item, score in scores.items()
    }
