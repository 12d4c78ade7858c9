"""How the trend is mixed into a list. Readers call these functions, and the worker compiles them.

An item's score is its personal score plus a weight times its share of the trend. The functions
take and return plain numbers and call nothing but built-ins, so that numba can compile them.
"""

__all__: list[str] = []

ABSENCES = (60.0, 600.0, 3600.0, 6 * 3600.0, 2 * 86_400.0, 14 * 86_400.0)
"""These bounds divide the seconds since a user's last watch into ranges, each with its weight."""
TREND_WITHOUT_VIEWS = 0.1
"""A user who has no views gives the trend this share of its usual weight.

Their labels come from friends and tags, and are spread far more thinly than those from co-views.
"""


def absence_range(seconds_away: float, has_views: bool) -> int:
    """Return the number of the range in `ABSENCES` that a user's absence falls into.

    Args:
        seconds_away: The stream's time since the user's last view.
        has_views: Whether the user has any view. One who has none is in the first range.
    """
    passed = 0
    for bound in ABSENCES:
        passed += seconds_away >= bound
    return passed if has_views else 0


def trend_weight(learned_weight: float, abandonment: float, has_views: bool) -> float:
    """Return the weight of the trend in one user's list. It takes the walks that are abandoned.

    Args:
        learned_weight: The weight that the worker has chosen for the user's range of absence.
        abandonment: The probability that a walk from the user is abandoned.
        has_views: Whether the user has any view.
    """
    weight = learned_weight * max(0.0, abandonment)
    return weight if has_views else weight * TREND_WITHOUT_VIEWS


def mixed_score(personal_score: float, weight: float, trend_share: float) -> float:
    """Return an item's score with the trend mixed in.

    Args:
        personal_score: The item's score without the trend, or 0 if it has none.
        weight: What `trend_weight` has returned for the user.
        trend_share: The item's share of the trend, or 0 if it is not trending.
    """
    return personal_score + weight * trend_share
