"""The settings of `incremental/trend`, which counts what is being watched now."""

from typing import Annotated

from msgspec import Meta

from .group import NONE, SettingsGroup

__all__: list[str] = []


class TrendSettings(SettingsGroup):
    """Fixed values for what the trend otherwise learns from the stream."""

    __slots__ = ()
    _changeable = NONE

    trend_half_life: Annotated[float, Meta(ge=1e-3, le=1e12)] | None = None
    """The seconds in which a watch loses half its weight in the trend. Unset: it is learned."""
    trend_share: Annotated[float, Meta(ge=0, le=1000)] | None = None
    """The trend's weight, per unit of a user's abandoned walks. Unset: it is learned."""
