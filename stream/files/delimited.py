"""Delimited text as rows of cells: finds the delimiter and the header, and bears stray quotes."""

import csv
import re
from collections import deque
from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

from ...store.errors import FileError
from .columns import header_score
from .options import FileOptions, FileReport
from .text import MAX_LINE, Line

__all__: list[str] = []

DELIMITERS = {
    "::": "`::`",
    "\t": "tabs",
    ";": "semicolons",
    ",": "commas",
    "|": "`|`",
    " ": "spaces",
}
MAX_LINES_ABOVE_HEADER = 30
MAX_LINES_IN_CELL = 500

Row = tuple[int, list[str]]


class Table(NamedTuple):
    names: list[str]
    rows: Iterator[Row]
    delimiter: str | None = None


def read_table(lines: Iterator[Line], options: FileOptions, report: FileReport) -> Table | None:
    """The table in some lines, or None if they are all blank."""
    csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_LINE))
    head: list[Line] = []
    for line in lines:
        if head or line[1].strip():
            head.append(line)
        if len(head) == MAX_LINES_ABOVE_HEADER:
            break
    if not head:
        return None
    if "\0" in head[0][1]:
        raise FileError("it is not text")
    delimiters = [options.delimiter.replace("\\t", "\t")] if options.delimiter else list(DELIMITERS)
    if hint := re.fullmatch(r'"?sep=(.)"?\W*', head[0][1], re.IGNORECASE):
        head, delimiters = head[1:], delimiters if options.delimiter else [hint[1]]
    if options.header:
        names, start = list(options.header), 0
        delimiter = max(
            delimiters, key=lambda d: sum(len(_split(text, d)) == len(names) for _, text in head)
        )
    else:
        start, delimiter, names = _find_header(head, delimiters, options)
    report.format = f"text with {DELIMITERS.get(delimiter, repr(delimiter))}"
    rows = _rows(chain(head[start:], lines), delimiter, len(names))
    return Table(names, (row for row in rows if row[1] != names), delimiter)


def _find_header(
    head: list[Line], delimiters: list[str], options: FileOptions
) -> tuple[int, str, list[str]]:
    """The first line that names the most roles: where the rows start, the delimiter, the names."""
    best, found = 0, None
    for index, (_, text) in enumerate(head):
        for delimiter in delimiters:
            names = _split(text, delimiter)
            score = header_score(names, options)
            if delimiter == " " and len(delimiters) > 1 and (best or 2 * score <= len(names)):
                continue  # a title, not a header
            if score > best:
                best, found = score, (index + 1, delimiter, names)
        if best >= 2 and found and found[1] != " ":
            break
    if found is None:
        first = head[0][1] if head else ""
        raise FileError(
            f"no known column in {first!r:.80}: map them, as in --column user=NAME, or if the "
            "file has no header name them, as in --header user,item,ts"
        )
    return found


def _rows(lines: Iterator[Line], delimiter: str, width: int) -> Iterator[Row]:
    ahead: deque[Line] = deque()
    while line := (ahead.popleft() if ahead else next(lines, None)):
        number, text = line
        if '"' in text and len(delimiter) == 1:
            cells = _quoted(text, delimiter) or _spanning(text, ahead, lines, delimiter, width)
        else:
            cells = _plain(text, delimiter)
        if any(cells) and not (text.startswith("#") and len(cells) != width):
            yield number, cells


def _spanning(
    text: str, ahead: deque[Line], lines: Iterator[Line], delimiter: str, width: int
) -> list[str]:
    """A row whose quoted cell holds line ends. If it makes no such row, its quote is a stray."""
    joined = text
    for taken in range(MAX_LINES_IN_CELL):
        if taken == len(ahead):
            ahead.extend(islice(lines, 1))
        if taken == len(ahead) or len(joined) > MAX_LINE:
            break
        more = ahead[taken][1]
        joined += "\n" + more
        if '"' in more and (cells := _quoted(joined, delimiter)):
            if len(cells) != width:
                break
            for _ in range(taken + 1):
                ahead.popleft()
            return cells
    return _plain(text, delimiter)


def _split(text: str, delimiter: str) -> list[str]:
    quoted = '"' in text and len(delimiter) == 1 and _quoted(text, delimiter)
    return quoted or _plain(text, delimiter)


def _plain(text: str, delimiter: str) -> list[str]:
    return text.split() if delimiter == " " else [cell.strip() for cell in text.split(delimiter)]


def _quoted(text: str, delimiter: str) -> list[str] | None:
    try:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True, strict=True))
    except (csv.Error, ValueError):
        return None
