"""The settings of the graph: which events become edges, what they weigh and how long they last."""

from typing import Annotated

from msgspec import Meta

from ..settings.group import Amount, SettingsGroup, Share

__all__: list[str] = []


class GraphSettings(SettingsGroup):
    """What counts as a view, how co-views are made, and how both age."""

    __slots__ = ()
    _changeable = frozenset({"retention", "impression_memory"})

    min_fraction: Share = 0.33
    """A watch of a smaller share of the item only marks it as seen."""
    half_life: Amount | None = None
    """The seconds in which a watch or a co-view loses half its weight. With 0 nothing decays.
    Unset: it is 5 times the trend's half-life."""
    retention: Amount = 0.0
    """The seconds of the stream's time after which views and taggings expire. With 0 none does."""
    coview_window: Annotated[int, Meta(ge=0, le=20)] = 5
    """How many of the user's previous items a watch is a co-view of."""
    coview_falloff: Share = 0.65
    """A co-view's weight is multiplied by this for each watch between its two."""
    coview_backward: Share = 0.4
    """The weight of a co-view from the later item to the earlier one."""
    coview_apart: Share = 0.25
    """The weight of a co-view whose watches are more than half an hour apart."""
    coview_width: Annotated[int, Meta(ge=2, le=4096)] = 128
    """The most co-views kept per item. An item with few viewers keeps fewer."""
    impression_memory: Amount = 0.0
    """The most MiB that users' latest impressions take. With 0, that grows with the watches."""
