"""The score of an item in `similar`. Readers call this function, and the worker compiles it."""

__all__: list[str] = []

LABEL_WEIGHT = 0.05
"""Adsorption's labels weigh this much beside wide co-views, so they decide where those are few."""
FALL_PER_PLACE = 1e-4
"""A score falls by this share with each place, which keeps the order that rounding would lose."""


def similar_score(similarity: float, place: int, label: float) -> float:
    """Return how alike an item is to the one that a list is for.

    Args:
        similarity: The item's similarity by wide co-views, as it was stored, or 0 if it has none.
        place: Its place among those co-views.
        label: The probability that a walk ends at the item, or 0 if it is not among the labels.
    """
    return similarity * (1 - FALL_PER_PLACE * place) + LABEL_WEIGHT * label
