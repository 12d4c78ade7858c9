"""Weighs the activity in a request's `recent`, which the worker may not have consumed yet."""

from collections.abc import Mapping, Sequence, Set
from typing import NamedTuple

from ..events import Dislike, Like, Tag, Watch
from ..records.formats import Head, Profile, ReaderSettings
from ..views import LIKE_WEIGHT, view_weight
from .arguments import RecentActivity, RecentEvent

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
    """The number of distinct items that were viewed, and are no views in the profile."""
    seen: Set[int]
    """The items that were watched, however briefly, or disliked."""
    short_views: Sequence[int] = ()
    """The items that were only cut short, and are not in the profile, newest first."""
    disliked: Set[int] = frozenset()


NO_RECENT_VIEWS = RecentViews({}, 0, frozenset())


def weigh_recent(
    recent: Sequence[RecentActivity], anchor: int | None, profile: Profile, head: Head
) -> RecentViews:
    """Weigh each item by its place, its age and the type of its event.

    An item counts even if the user has seen it before, since it is then their newest view again.

    Args:
        recent: The request's activities, newest first.
        anchor: An item that the list is to follow, which comes before them all.
        profile: The user's stored profile.
        head: The published head, which has the worker's settings and its half-life.
    """
    if not recent and anchor is None:
        return NO_RECENT_VIEWS
    history = profile.history["key"].tolist()
    stored = set(history)
    stored_views = history[: profile.views]
    disliked = {item for item, event in recent if isinstance(event, Dislike)}
    skipped = disliked.union(profile.disliked())
    steering = [
        activity
        for activity in recent
        if _event_weight(activity.event, head.settings) and activity.item not in skipped
    ]
    consumed = _consumed(list(dict.fromkeys(item for item, _ in steering)), stored_views)
    steering = [activity for activity in steering if activity.item not in consumed]
    if anchor is not None:
        steering.insert(0, RecentActivity(anchor, None))
    viewed = {item for item, event in steering if not isinstance(event, Tag)}
    seen = {item for item, event in recent if not isinstance(event, Tag)} | viewed
    watched = dict.fromkeys(item for item, event in recent if isinstance(event, Watch))
    short_views = [item for item in watched if item not in viewed and item not in stored]
    new_views = len(viewed.difference(stored_views))
    return RecentViews(_weights(steering, head), new_views, seen, short_views, disliked)


def _consumed(items: list[int], stored_views: list[int]) -> set[int]:
    """Return the oldest of some items, as far as they are the profile's newest views in order."""
    if not stored_views or stored_views[0] not in items:
        return set()
    oldest = items[items.index(stored_views[0]) :]
    return set(oldest) if oldest == stored_views[: len(oldest)] else set()


def _weights(activities: list[RecentActivity], head: Head) -> dict[int, float]:
    times = [event.ts for _, event in activities if event and event.ts is not None]
    newest = max(times, default=0)
    weights: dict[int, float] = {}
    for item, event in activities:
        if item not in weights and len(weights) < MAX_QUERY_ITEMS:
            weight = _event_weight(event, head.settings)
            if event and event.ts is not None:
                weight *= 2 ** ((event.ts - newest) / head.half_life)
            weights[item] = max(weight * head.settings.recency ** len(weights), LEAST_WEIGHT)
    return weights


def _event_weight(event: RecentEvent | None, settings: ReaderSettings) -> float:
    if isinstance(event, Watch):
        return view_weight(event, settings.min_fraction)
    if isinstance(event, Like):
        return LIKE_WEIGHT
    return settings.pixie_tag_weight if isinstance(event, Tag) else 1.0
