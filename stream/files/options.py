"""What a user can tell us about a file, and what we tell them."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import msgspec

__all__ = ["BadRow", "FileOptions", "FileReport"]

Contents = Literal["watches", "tags", "catalogue", "user-links", "item-links", "tag-links"]
DateOrder = Literal["dmy", "mdy"]
DecimalMark = Literal["point", "comma"]
MAX_BAD_ROWS_KEPT = 20


class FileOptions(msgspec.Struct, frozen=True, kw_only=True):
    """Whatever is left out is detected."""

    columns: Mapping[str, str] = {}
    """The column of each role, such as `{"user": "Account"}`. An empty name ignores the role."""
    header: Sequence[str] = ()
    """The names of the columns, for a file that has none."""
    contents: Contents | None = None
    delimiter: str | None = None
    encoding: str | None = None
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None


class BadRow(NamedTuple):
    line: int
    reason: str


class FileReport(msgspec.Struct):
    """What was detected in a file, and what has been read from it so far."""

    name: str
    format: str = ""
    encoding: str = ""
    contents: str = "events"
    columns: dict[str, str] = {}
    ignored: list[str] = []
    events: int = 0
    bad: int = 0
    bad_rows: list[BadRow] = []
    """The first few."""

    def refuse(self, row: BadRow) -> None:
        self.bad += 1
        if len(self.bad_rows) < MAX_BAD_ROWS_KEPT:
            self.bad_rows.append(row)
