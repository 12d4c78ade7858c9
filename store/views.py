"""The rule for which watches count as views, and what a view weighs."""

from .events import MIN_WEIGHT, Watch

__all__: list[str] = []

LIKE_WEIGHT = 3.0
"""In a walk from a user, the view of an item that they like weighs as this many full views."""


def view_weight(watch: Watch, min_fraction: float) -> float:
    """Return the weight of a watch as a view, or 0 if too little of the item was played.

    A watch that is no view only marks its item as seen. A watch of none of the item is never a
    view, whatever the setting.

    Args:
        watch: The event. Its `fraction` and `weight` each count as 1 when they are left out.
        min_fraction: The least share of the item that a view must have played.
    """
    fraction = watch.fraction
    if fraction is None:
        return watch.weight or 1.0
    if fraction < min_fraction or fraction < MIN_WEIGHT:
        return 0.0
    return fraction * (watch.weight or 1.0)
