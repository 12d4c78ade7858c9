"""The settings of `incremental/topics`, which clusters items into topics."""

from typing import Annotated, Literal

from msgspec import Meta

from .group import NONE, Count, SettingsGroup, Threshold

__all__: list[str] = []


class TopicSettings(SettingsGroup):
    """How clusters of items are grown, and when they are grown again."""

    __slots__ = ()
    _changeable = NONE

    clustering: Literal["evolving-set", "dense", "off"] = "evolving-set"
    """The local algorithm that grows topics."""
    cluster_neighbours: Annotated[int, Meta(ge=1, le=256)] = 16
    """The most co-viewed neighbours of an item in the graph of topics. Links have 8 times that."""
    cluster_size: Annotated[int, Meta(ge=3, le=100_000)] = 300
    """The most items in a topic."""
    cluster_seeds: Count = 50_000
    """The most seeds that topics are grown from."""
    cluster_drift: Threshold = 0.1
    """A cluster is grown again when this share of its members' edges or text has changed."""
