"""Reads the columns of a catalogue that say whether each item may be served."""

import re

from . import cells
from .columns import HIDING_TIMES, column_flag
from .dates import is_recent_time
from .layout import Layout, most_fit

__all__: list[str] = []

STATUS_NAMES = ("status", "state", "visibility")
_UNSURE_OF_SERVING = ("available", "isavailable", "instock", "published", "ispublished")
WITHDRAWN = re.compile(
    r"((content|item|video)\W?_?)?(removed|deleted|hidden|archived|unpublished|inactive|disabled)",
    re.IGNORECASE,
)
"""Matches a status that takes an item out of a catalogue."""


def find_hidden(layout: Layout) -> None:
    """Find the columns whose flags, times of deletion or statuses hide an item."""
    for role, value in (("hidden", "true"), ("visible", "false")):
        if (place := layout.fitting(role, cells.is_flag)) is not None:
            layout.guess(role, place, f"removes an item where it is {value}")
    if not layout.lacks("hidden") or layout.is_given("visible"):
        return
    for place in layout.named(HIDING_TIMES):
        if any(map(_is_deletion_time, layout.values(place))):
            layout.guess("hidden", place, "removes an item where it has a time")
            return
    types = [layout.roles["type"]] if "type" in layout.roles else []
    for place in layout.named(STATUS_NAMES) + types:
        if word := next(filter(WITHDRAWN.fullmatch, layout.values(place)), None):
            layout.guess("hidden", place, f"removes an item where it is {word!r} or the like")
            return


def warn_of_unread_flags(layout: Layout) -> None:
    """Warn of a false cell in a column that may, or may not, say whether an item is served."""
    for place in layout.named(_UNSURE_OF_SERVING) if layout.lacks("visible") else ():
        if any(cells.FLAGS.get(text.lower()) is False for text in layout.values(place)):
            name = layout.names[place]
            layout.report.warn(
                f"an item is served though its `{name}` is false: to remove it, give "
                f"{column_flag('visible', name)}"
            )


class Hiding:
    """Tells the rows of a catalogue whose items are not to be served."""

    def __init__(self, layout: Layout) -> None:
        self._roles = layout.roles
        texts = layout.values_of("hidden")
        self._has_statuses = not most_fit(cells.is_flag, texts) and any(map(_withdraws, texts))

    def hides(self, row: list[str]) -> bool:
        """Return whether a row hides its item, or raise `ValueError` if a flag is unreadable."""
        if self._has_statuses:
            is_hidden = _withdraws(row[self._roles["hidden"]].strip())
        else:
            is_hidden = bool(self._flag(row, "hidden"))
        return is_hidden or self._flag(row, "visible") is False

    def _flag(self, row: list[str], role: str) -> bool | None:
        """Return the yes or no in a role's cell, or None if it has neither."""
        text = row[self._roles[role]].strip().lower() if role in self._roles else ""
        if text not in cells.FLAGS and text not in cells.MISSING:
            raise ValueError(f"`{role}` is neither true nor false: {text!r:.60}")
        return cells.FLAGS.get(text)


def _withdraws(text: str) -> bool:
    return bool(WITHDRAWN.fullmatch(text)) or _is_deletion_time(text)


def _is_deletion_time(text: str) -> bool:
    """Return whether a cell is a time, other than the start of 1970, which stands for none."""
    return is_recent_time(text) and not text.startswith("1970-")
