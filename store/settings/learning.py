"""The settings of `incremental/learning`, which trains the ranker on the stream."""

from typing import Literal

from .group import ALL, SettingsGroup

__all__: list[str] = []


class LearningSettings(SettingsGroup):
    """Whether lists are ranked by a learned model."""

    __slots__ = ()
    _changeable = ALL

    ranker: Literal["learned", "off"] = "learned"
    """With `off`, the formula ranks every list, and `similar` gives an item's labels."""
