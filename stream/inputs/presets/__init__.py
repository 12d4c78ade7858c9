"""Ready rules for messages that follow a published specification."""

from collections.abc import Callable
from typing import NamedTuple

__all__: list[str] = []


class Preset(NamedTuple):
    """The rules of one preset, and what it does to a message before them."""

    rules: list[dict[str, object]]
    """These have the form of `[[input.rule]]` tables."""
    reshape: Callable[[object, Callable[[], object]], object] | None = None
    """Given a message and a function for its Kafka key, this returns what `rules` see."""
    parse: Callable[[bytes], object | None] | None = None
    """This reads a message that is not JSON, or returns None to leave it to the decoder."""


PRESETS: dict[str, Preset] = {}
