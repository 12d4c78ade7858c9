"""Reads delimited text as rows. It finds the delimiter and the header, and allows stray quotes."""

import csv
import re
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain, dropwhile, islice
from typing import NamedTuple

from ...store.errors import FileError
from .columns import header_score
from .fences import FENCE, inside_fences, opening_fence
from .given_header import SEQUENCES_ADVICE, fit_header
from .options import FileOptions, FileReport
from .splitting import (
    DELIMITERS,
    format_name,
    given_delimiters,
    split,
    split_plain,
    split_quoted,
    split_written,
)
from .text import MAX_LINE, Line

__all__: list[str] = []

MAX_LINES_ABOVE_HEADER = 30
MAX_LINES_IN_CELL = 500
_RULE = re.compile(r"[-=+|:,;\s]*(--|==)[-=+|:,;\s]*")
"""Matches the line that Markdown and SQL clients draw under a header."""

Row = tuple[int, list[str]]
"""The number of a row's first line, and its cells.

In delimited text with more cells than columns, those from the last column on keep their spaces.
"""


class Table(NamedTuple):
    """A table in any format, with every cell as text.

    Attributes:
        names: The names of the columns.
        rows: The rows below the header, which can be iterated over once.
        delimiter: What stands between two cells, if the table is delimited text.
        late: The names of the columns that only rows far from the first have.
    """

    names: list[str]
    rows: Iterator[Row]
    delimiter: str | None = None
    late: Sequence[str] = ()


def read_table(lines: Iterator[Line], options: FileOptions, report: FileReport) -> Table | None:
    """Return the table in delimited text, or None if all its lines are blank.

    Args:
        lines: The numbered lines. Titles may stand above the header, and the header may repeat.
        options: The user's options, which may give the delimiter and the header.
        report: Where the format is noted.

    Raises:
        FileError: The lines are not text, or have no header.
    """
    csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_LINE))
    head = _head(lines)
    if opening_fence((text for _, text in head), options) is not None:
        lines = inside_fences(chain(head, lines), report)
        head = _head(lines)
    if not head:
        return None
    if "\0" in head[0][1]:
        raise FileError("it is not text")
    delimiters = given_delimiters(options) or list(DELIMITERS)
    if hint := re.fullmatch(r'"?sep=(.)"?\W*', head[0][1], re.IGNORECASE):
        head = head[1:]  # The first line only names the delimiter, as Excel allows.
        delimiters = delimiters if options.delimiter else [hint[1]]
    if options.header:
        start = 0
        delimiter, names = fit_header([text for _, text in head], delimiters, options, report)
    else:
        start, delimiter, names = _find_header(head, delimiters, options)
        if start < len(head) and _RULE.fullmatch(head[start][1]):
            start += 1
    report.format = format_name(delimiter)
    rows = _rows(chain(head[start:], lines), delimiter, len(names))
    return Table(names, (row for row in rows if row[1] != names), delimiter)


def _head(lines: Iterator[Line]) -> list[Line]:
    """Return the first lines, from the first that is not blank."""
    return list(islice(dropwhile(lambda line: not line[1].strip(), lines), MAX_LINES_ABOVE_HEADER))


def _find_header(
    head: list[Line], delimiters: list[str], options: FileOptions
) -> tuple[int, str, list[str]]:
    """Find the first line that names the most roles.

    Returns:
        The index in `head` at which the rows start, the delimiter, and the columns' names.
    """
    best_score = 0
    header = None
    for index, (_, text) in enumerate(head):
        for delimiter in delimiters:
            names = split(text, delimiter)
            score = header_score(names, options)
            is_guessed_space = delimiter == " " and len(delimiters) > 1
            if is_guessed_space and (best_score or 2 * score <= len(names)):
                continue  # a title, not a header
            if score > best_score:
                best_score = score
                header = (index + 1, delimiter, names)
        if best_score >= 2 and header and header[1] != " ":
            break
    if header is None:
        first = head[0][1] if head else ""
        raise FileError(
            f"no known column in {first!r:.80}: map them, as in --column user=NAME, or if the "
            f"file has no header name them, as in --header user,item,ts; {SEQUENCES_ADVICE}"
        )
    return header


def _rows(lines: Iterator[Line], delimiter: str, width: int) -> Iterator[Row]:
    """Split lines into rows, and skip empty rows and comments. The header has `width` cells."""
    ahead: deque[Line] = deque()
    while line := (ahead.popleft() if ahead else next(lines, None)):
        number, text = line
        if '"' in text and len(delimiter) == 1:
            cells = split_quoted(text, delimiter)
            if not cells:
                cells = _multiline_row(text, ahead, lines, delimiter, width)
        else:
            cells = split_plain(text, delimiter)
        if len(cells) != width:
            if text.startswith("#") or FENCE.fullmatch(text):
                continue
            if any(cells[width:]) and len(written := split_written(text, delimiter)) == len(cells):
                cells[width - 1 :] = written[width - 1 :]
        if any(cells):
            yield number, cells


def _multiline_row(
    text: str, ahead: deque[Line], lines: Iterator[Line], delimiter: str, width: int
) -> list[str]:
    """Return the cells of a row that starts with `text`, and has line ends in a quoted cell.

    If the next lines make no row of `width` cells with it, the quote is taken as plain text. Lines
    that were read from `lines` and not used are left in `ahead`.
    """
    joined = text
    for taken in range(MAX_LINES_IN_CELL):
        if taken == len(ahead):
            ahead.extend(islice(lines, 1))
        if taken == len(ahead) or len(joined) > MAX_LINE:
            break
        next_text = ahead[taken][1]
        joined += "\n" + next_text
        if '"' in next_text and (cells := split_quoted(joined, delimiter)):
            if len(cells) != width:
                break
            for _ in range(taken + 1):
                ahead.popleft()
            return cells
    return split_plain(text, delimiter)
