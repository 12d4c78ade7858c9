"""Reads long runs of simple rows a column at a time, which is several times as fast.

A *block* is a run of lines that have no quotes and exactly one cell for each column. A block with
anything unusual in it is read row by row, so the result is always that of the general reader.
"""

import re
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

from ...store.events import Watch
from .cells import CellFormat

__all__: list[str] = []

_UNIX_TIMES = re.compile(r"(?:[0-9]{9,13}+(?:\.[0-9]++)?\n)*")
"""Matches lines of numbers that `CellFormat.timestamp` takes just as they are."""
_ASCII_SPACES = frozenset(filter(str.isspace, map(chr, range(128))))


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
        text = self.text
        cells = text[:-1].replace("\n", self.delimiter).split(self.delimiter)
        columns = [cells[place :: len(self.names)] for place in places]
        spaces = _ASCII_SPACES - {"\n", self.delimiter}
        if text.isascii() and not any(space in text for space in spaces):
            return columns
        return [list(map(str.strip, column)) for column in columns]


def block_pattern(delimiter: str, width: int) -> re.Pattern[str] | None:
    """Return what matches a block, or None if the delimiter allows none.

    A line with a byte order mark or with undecoded bytes needs repair, and so is left out.
    """
    if delimiter == " " or '"' in delimiter or "\n" in delimiter or not delimiter.isascii():
        return None
    cell = rf'[^"\n\ufeff\udc80-\udcff{re.escape(delimiter)}]*+'
    # No group is possessive: before Python 3.11.5, one kept what its last, failed turn had read.
    return re.compile(rf"(?:(?:{cell}{re.escape(delimiter)}){{{width - 1}}}{cell}\n)*")


def column_of_times(
    texts: list[str], cell_format: CellFormat, no_times: Collection[str]
) -> list[float]:
    """Return the time in each cell.

    Raises:
        ValueError: A cell cannot be read, or in lower case is one of `no_times`.
    """
    if _UNIX_TIMES.fullmatch("\n".join(texts) + "\n"):
        return list(map(float, texts))
    if any(map(no_times.__contains__, map(str.lower, texts))):
        raise ValueError("a time is left out")
    return list(map(cell_format.timestamp, texts))


def watches_of(users: list[str], items: list[str], times: list[float] | None) -> list[Watch]:
    """Return the watches in some columns, or raise `InvalidEventError`."""
    if times is None:
        return [Watch(user=user, item=item) for user, item in zip(users, items, strict=True)]
    columns = zip(users, items, times, strict=True)
    return [Watch(user=user, item=item, ts=ts) for user, item, ts in columns]
