"""What a preset is, and what the presets for players agree on."""

from collections.abc import Callable
from typing import NamedTuple

__all__: list[str] = []

UNKNOWN_SHARE = 0.5
"""A play of a live stream, or of an item of unknown length, counts as this share of a view."""
LEAST_SECONDS_PLAYED = 30
"""Until so much of it is played, an item of unknown length is only seen."""


class Preset(NamedTuple):
    """The rules of one preset, and what it does to a message before them."""

    rules: list[dict[str, object]]
    """These have the form of `[[input.rule]]` tables."""
    reshape: Callable[[object, Callable[[], object]], object] | None = None
    """Given a message and a function for its Kafka key, this returns what `rules` see."""
    parse: Callable[[bytes], object | None] | None = None
    """This reads a message that is not JSON, or returns None to leave it to the decoder."""
