"""The settings of the walks that a reader makes at the time of a request.

They are given to the worker, which publishes them. Readers take them from Redis.
"""

from ..settings.group import ALL, Amount, Count, CountOrZero, Restart, SettingsGroup, Share

__all__: list[str] = []


class PixieSettings(SettingsGroup):
    """Who is served by a Pixie walk, and how far that walk goes."""

    __slots__ = ()
    _changeable = ALL

    min_views: CountOrZero = 2
    """A user with fewer views is served by a Pixie walk."""
    pixie_steps: Count = 2000
    """The most steps of a Pixie walk, over all its query items."""
    pixie_restart: Restart = 0.6
    """The probability that a Pixie walk restarts after a step."""
    pixie_stop_items: Count = 20
    """A query item's walk stops early once this many items have `pixie_stop_visits` visits."""
    pixie_stop_visits: Count = 4
    """The visits that an item needs to count towards `pixie_stop_items`."""
    pixie_tag_weight: Amount = 0.5
    """What a tagging weighs among the query items of a Pixie walk, where a full view weighs 1."""


class HeterRankSettings(SettingsGroup):
    """The parameters of tag suggestions: HeterRank's walk, and the user's own past tags."""

    __slots__ = ()
    _changeable = ALL

    heterrank_restart: Restart = 0.6
    """The probability that the walk for tag suggestions restarts."""
    heterrank_user_links: Share = 0.3
    """The share of friends in the walk from a user."""
    heterrank_item_links: Share = 0.1
    """The share of linked items in the walk from an item."""
    heterrank_tag_links: Share = 0.1
    """The share of linked tags in the walk from a tag."""
    heterrank_user_tags: Share = 0.7
    """Of the rest of the walk from a user, the share of tags. Items have the remainder."""
    heterrank_item_tags: Share = 0.7
    """Of the rest of the walk from an item, the share of tags. Users have the remainder."""
    heterrank_tag_items: Share = 0.5
    """Of the rest of the walk from a tag, the share of items. Users have the remainder."""
    heterrank_tag_restarts: Share = 0.05
    """The share of restarts that go to tags."""
    heterrank_user_restarts: Share = 0.5
    """Of the other restarts, the share that go to users. Items have the remainder."""
    tag_habits: Share = 0.8
    """The weight of how a user has tagged similar items. With 0, HeterRank alone suggests."""
