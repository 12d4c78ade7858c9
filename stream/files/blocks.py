"""Reads long runs of simple rows a column at a time, which is several times as fast.

A *block* is a run of lines that have no quotes and exactly one cell for each column. A block with
anything unusual in it is read row by row, so the result is always that of the general reader.
"""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ...store.events import Watch
from .cells import CellFormat

__all__: list[str] = []

_UNIX_TIMES = re.compile(r"(?:[0-9]{9,13}+(?:\.[0-9]++)?+\n)*+")
"""Matches lines of numbers that `CellFormat.timestamp` takes just as they are."""


class Block(NamedTuple):
    """Consecutive lines of a table, each with its line end.

    Attributes:
        text: The lines.
        delimiter: What stands between two cells.
        names: The names of the columns.
        rows: Returns the lines as the general reader splits them.
    """

    text: str
    delimiter: str
    names: list[str]
    rows: Callable[[], Iterator[tuple[int, list[str]]]]

    def columns(self, places: list[int]) -> list[list[str]]:
        """Return the cells of some columns, without the spaces around them."""
        cells = self.text[:-1].replace("\n", self.delimiter).split(self.delimiter)
        return [list(map(str.strip, cells[place :: len(self.names)])) for place in places]


def block_pattern(delimiter: str, width: int) -> re.Pattern[str] | None:
    """Return what matches a block, or None if the delimiter allows none.

    A line with a byte order mark or with undecoded bytes needs repair, and so is left out.
    """
    if delimiter == " " or '"' in delimiter or "\n" in delimiter or not delimiter.isascii():
        return None
    cell = rf'[^"\n\ufeff\udc80-\udcff{re.escape(delimiter)}]*+'
    return re.compile(rf"(?:(?:{cell}{re.escape(delimiter)}){{{width - 1}}}+{cell}\n)*+")


def column_of_times(texts: list[str], cell_format: CellFormat) -> list[float]:
    """Return the time in each cell, or raise what `CellFormat.timestamp` does."""
    if _UNIX_TIMES.fullmatch("\n".join(texts) + "\n"):
        return list(map(float, texts))
    return list(map(cell_format.timestamp, texts))


def watches_of(users: list[str], items: list[str], times: list[float] | None) -> list[Watch]:
    """Return the watches in some columns, or raise `InvalidEventError`."""
    if times is None:
        return [Watch(user=user, item=item) for user, item in zip(users, items, strict=True)]
    columns = zip(users, items, times, strict=True)
    return [Watch(user=user, item=item, ts=ts) for user, item, ts in columns]
