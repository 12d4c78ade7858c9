"""Weighs the activity in a request's `recent`, which the worker may not have consumed yet."""

from collections.abc import Container, Mapping, Sequence, Set
from typing import NamedTuple

from ..events import Dislike, Tag, Watch
from ..records.formats import Head, ReaderSettings
from ..views import view_weight
from .arguments import RecentActivity

__all__: list[str] = []

MAX_QUERY_ITEMS = 32
"""This many of the newest views steer a list. Older ones in `recent` are only left out of it."""
LEAST_WEIGHT = 1e-9
"""An item that steers a list weighs at least this much, however old it is."""


class RecentViews(NamedTuple):
    """What a request's `recent` adds to the user's stored profile."""

    weights: Mapping[int, float]
    """The weight of each item that steers the list, newest first."""
    views: int
    """The number of distinct items that were viewed, and are not in the profile."""
    seen: Set[int]
    """The items that were watched, however briefly, or disliked."""
    short_views: Sequence[int] = ()
    """The items that were only cut short, and are not in the profile, newest first."""
    disliked: Set[int] = frozenset()


NO_RECENT_VIEWS = RecentViews({}, 0, frozenset())


def weigh_recent(
    recent: Sequence[RecentActivity], stored: Container[int], head: Head
) -> RecentViews:
    """Weigh each item by its place, its age and the type of its event.

    Args:
        recent: The request's activities, newest first.
        stored: The items in the user's profile, which count already and so are skipped.
        head: The published head, which has the worker's settings and its half-life.
    """
    if not recent:
        return NO_RECENT_VIEWS
    times = [event.ts for _, event in recent if event and event.ts is not None]
    newest = max(times, default=0)
    disliked = {item for item, event in recent if isinstance(event, Dislike)}
    weights: dict[int, float] = {}
    viewed: set[int] = set()
    for item, event in recent:
        weight = _event_weight(event, head.settings)
        if not weight or item in stored or item in disliked:
            continue
        if not isinstance(event, Tag):
            viewed.add(item)
        if item not in weights and len(weights) < MAX_QUERY_ITEMS:
            if event and event.ts is not None:
                weight *= 2 ** ((event.ts - newest) / head.half_life)
            weights[item] = max(weight * head.settings.recency ** len(weights), LEAST_WEIGHT)
    seen = {item for item, event in recent if not isinstance(event, Tag)}
    watched = dict.fromkeys(item for item, event in recent if isinstance(event, Watch))
    short_views = [item for item in watched if item not in viewed and item not in stored]
    return RecentViews(weights, len(viewed), seen, short_views, disliked)


def _event_weight(event: Watch | Tag | Dislike | None, settings: ReaderSettings) -> float:
    if isinstance(event, Watch):
        return view_weight(event, settings.min_fraction)
    return settings.pixie_tag_weight if isinstance(event, Tag) else 1.0
