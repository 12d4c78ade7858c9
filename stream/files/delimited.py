"""Reads delimited text as rows. It finds the delimiter and the header, and allows stray quotes."""

import csv
import re
from collections import deque
from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

from ...store.errors import FileError
from .columns import find_roles, header_score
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
"""The delimiters that are tried, in order, each with its name in a report."""
MAX_LINES_ABOVE_HEADER = 30
MAX_LINES_IN_CELL = 500
SEQUENCES_ADVICE = "if each line is a user and then their items, give --contents sequences"

Row = tuple[int, list[str]]
"""The number of a row's first line, and its cells."""


class Table(NamedTuple):
    """A table in any format, with every cell as text.

    Attributes:
        names: The names of the columns.
        rows: The rows below the header, which can be iterated over once.
        delimiter: What stands between two cells, if the table is delimited text.
    """

    names: list[str]
    rows: Iterator[Row]
    delimiter: str | None = None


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
        head = head[1:]  # The first line only names the delimiter, as Excel allows.
        delimiters = delimiters if options.delimiter else [hint[1]]
    if options.header:
        names = list(options.header)
        start = 0
        delimiter = _best_delimiter(head, delimiters, len(names))
        _refuse_sequences(head, delimiters, names, options)
    else:
        start, delimiter, names = _find_header(head, delimiters, options)
    report.format = format_name(delimiter)
    rows = _rows(chain(head[start:], lines), delimiter, len(names))
    return Table(names, (row for row in rows if row[1] != names), delimiter)


def format_name(delimiter: str) -> str:
    """Return what a report calls text with some delimiter."""
    return f"text with {DELIMITERS.get(delimiter, repr(delimiter))}"


def _refuse_sequences(
    head: list[Line], delimiters: list[str], names: list[str], options: FileOptions
) -> None:
    """Raise `FileError` if the lines that the user has named columns for are sequences instead.

    Such lines have many lengths, and most have more cells than there are names.
    A title or a description can make a table look like that too, so one that has either passes.
    """
    delimiter = _first_delimiter(head, delimiters)
    lengths = [len(_split(text, delimiter)) for _, text in head]
    too_long = [length for length in lengths if length > len(names)]
    has_free_text = find_roles(names, options).keys() & {"title", "description", "tags"}
    if 2 * len(too_long) > len(lengths) and len(set(too_long)) > 2 and not has_free_text:
        raise FileError(f"most lines have more cells than --header names: {SEQUENCES_ADVICE}")


def _first_delimiter(head: list[Line], delimiters: list[str]) -> str:
    """Return the first of some delimiters that most of the lines have, or else the last."""
    for delimiter in delimiters:
        if 2 * sum(delimiter in text for _, text in head) > len(head):
            return delimiter
    return delimiters[-1]


def _best_delimiter(head: list[Line], delimiters: list[str], width: int) -> str:
    """Return the delimiter that splits the most lines into `width` cells."""

    def fitting_lines(delimiter: str) -> int:
        return sum(len(_split(text, delimiter)) == width for _, text in head)

    return max(delimiters, key=fitting_lines)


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
            names = _split(text, delimiter)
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
            cells = _split_quoted(text, delimiter)
            if not cells:
                cells = _multiline_row(text, ahead, lines, delimiter, width)
        else:
            cells = split_plain(text, delimiter)
        if any(cells) and not (text.startswith("#") and len(cells) != width):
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
        if '"' in next_text and (cells := _split_quoted(joined, delimiter)):
            if len(cells) != width:
                break
            for _ in range(taken + 1):
                ahead.popleft()
            return cells
    return split_plain(text, delimiter)


def _split(text: str, delimiter: str) -> list[str]:
    """Return the cells of one line, with its quotes taken as plain text if they are not valid."""
    quoted = '"' in text and len(delimiter) == 1 and _split_quoted(text, delimiter)
    return quoted or split_plain(text, delimiter)


def split_plain(text: str, delimiter: str) -> list[str]:
    """Return the cells of one line, where a quote is plain text and a space is any white space."""
    return text.split() if delimiter == " " else [cell.strip() for cell in text.split(delimiter)]


def _split_quoted(text: str, delimiter: str) -> list[str] | None:
    """Return the cells of a row by the rules of CSV, or None if its quotes break them."""
    try:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True, strict=True))
    except (csv.Error, ValueError):
        return None
