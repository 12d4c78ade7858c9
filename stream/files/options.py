"""The options with which a user describes a file, and the report on what was read from it."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import msgspec

from ...store.events import TYPES_BY_NAME, Event, Watch
from ...store.settings.inputs import Input

__all__ = ["BadRow", "FileOptions", "FileReport"]

Contents = Literal[
    "watches", "sequences", "tags", "catalogue", "user-links", "item-links", "tag-links"
]
DateOrder = Literal["dmy", "mdy"]
DecimalMark = Literal["point", "comma"]
MEANINGS = ("watch", "seen", "like", "dislike", "impression", "skip")
"""What a user can say that a type of row means. `seen` is a watch of none of the item."""
MAX_BAD_ROWS_KEPT = 20
_TYPE_NAMES = {kind: name for name, kind in TYPES_BY_NAME.items()}


class FileOptions(msgspec.Struct, frozen=True, kw_only=True):
    """How to read a file. Whatever is left out is detected from its contents."""

    columns: Mapping[str, str] = {}
    """The column of each role, such as `{"user": "Account"}`. An empty name ignores the role."""
    header: Sequence[str] = ()
    """The names of the columns, for a file that has none."""
    contents: Contents | None = None
    """What the rows of a table stand for."""
    delimiter: str | None = None
    """The text between two cells. A backslash and a `t` stand for a tab."""
    encoding: str | None = None
    """The name of the text's encoding, as Python knows it."""
    date_order: DateOrder | None = None
    """Whether the day or the month comes first in a date such as 03/04/2024."""
    decimal: DecimalMark | None = None
    """The decimal mark, which decides what a number such as 1,200 means."""
    sheet: str | None = None
    """The name of the sheet to read in a workbook."""
    input: Input | None = None
    """The `[[input]]` table whose rules turn the file's messages into events."""
    types: Mapping[str, str] = {}
    """Which of `MEANINGS` each value of the type column has, such as `{"cart": "like"}`."""
    min_rating: float | None = None
    """The lowest rating that counts as a watch. A row with a lower one marks its item as seen."""
    user: str | None = None
    """The user of every row, for a file that is one person's history."""


class BadRow(NamedTuple):
    """A row that was skipped: the number of its first line, counted from 1, and the reason."""

    line: int
    reason: str


class FileReport(msgspec.Struct):
    """What was detected in a file, and what has been read from it so far."""

    name: str
    """The path of the file, or "standard input"."""
    format: str = ""
    """The format in words, such as "JSON Lines" or "text with commas"."""
    encoding: str = ""
    contents: str = "events"
    """What the rows stand for: a value of `FileOptions.contents`, or "events" of any type."""
    columns: dict[str, str] = {}
    """The name of the column that was used for each role."""
    ignored: list[str] = []
    """The names of the columns that are not read."""
    events: int = 0
    """The number of events that have been read."""
    bad: int = 0
    """The number of rows that have been skipped."""
    bad_rows: list[BadRow] = []
    """The first few of the rows that have been skipped."""
    attributes: dict[str, str] = {}
    """The type of each column of a catalogue that has become an attribute."""
    parts: list[str] = []
    """The files that were read, if the path is a folder, a pattern or an archive."""
    skipped: int = 0
    """The number of valid rows that stand for no event, such as those of an unknown type."""
    mapped: int = 0
    """The number of messages from which an input's rules have made events."""
    warnings: list[str] = []
    """What may have been read otherwise than it was meant, each with the flag that decides it."""
    types: dict[str, int] = {}
    """The number of events of each type that have been read."""
    guesses: list[str] = []
    """What was taken for granted about roles, units and times, beyond the names in `columns`."""
    only_seen: int = 0
    """The number of watches of none of the item, which only mark it as seen."""

    def count(self, event: Event) -> None:
        """Count an event as read."""
        self.events += 1
        name = _TYPE_NAMES[type(event)]
        self.types[name] = self.types.get(name, 0) + 1
        if type(event) is Watch and event.fraction == 0:
            self.only_seen += 1

    def refuse(self, row: BadRow) -> None:
        """Count a row as skipped, and keep it if it is among the first few."""
        self.bad += 1
        if len(self.bad_rows) < MAX_BAD_ROWS_KEPT:
            self.bad_rows.append(row)

    def warn(self, text: str) -> None:
        """Add a warning, unless it has been given already."""
        text = encodable(text)
        if text not in self.warnings:
            self.warnings.append(text)

    def guess(self, text: str) -> None:
        """Add a guess, unless it has been named already."""
        text = encodable(text)
        if text not in self.guesses:
            self.guesses.append(text)


def encodable(text: str) -> str:
    """Return a file's text with any invalid character escaped, so that JSON can hold it."""
    return text.encode(errors="backslashreplace").decode()
