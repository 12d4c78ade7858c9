"""The settings of `incremental/text`, which compares items by their text."""

from typing import Annotated

from msgspec import Meta

from .group import NONE, SettingsGroup

__all__: list[str] = []


class TextSettings(SettingsGroup):
    """How text similarity adds to the graph."""

    __slots__ = ()
    _changeable = NONE

    text_links: Annotated[int, Meta(ge=0, le=100)] = 0
    """How many of the items with the most similar text, by TF-IDF, an item is linked to."""
