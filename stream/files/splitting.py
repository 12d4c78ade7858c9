"""Splits a line of delimited text into cells. Spaces around a cell are dropped, unless quoted."""

import csv
import re
from functools import cache
from typing import Any

from .options import FileOptions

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
_ESCAPED = re.compile(r'\\(["\\])')


def given_delimiters(options: FileOptions) -> list[str]:
    """Return the delimiter that the user has given, in a list that is empty if there is none."""
    return [options.delimiter.replace("\\t", "\t")] if options.delimiter else []


def format_name(delimiter: str) -> str:
    """Return what a report calls text with some delimiter."""
    return f"text with {DELIMITERS.get(delimiter, repr(delimiter))}"


def split(text: str, delimiter: str) -> list[str]:
    """Return the cells of one line, with its quotes taken as plain text if they are not valid."""
    quoted = '"' in text and len(delimiter) == 1 and split_quoted(text, delimiter)
    return quoted or split_plain(text, delimiter)


def split_plain(text: str, delimiter: str) -> list[str]:
    """Return the cells of one line, where a quote is plain text and a space is any white space."""
    return text.split() if delimiter == " " else list(map(str.strip, text.split(delimiter)))


def split_quoted(text: str, delimiter: str) -> list[str] | None:
    """Return the cells of a row by the rules of CSV, or None if its quotes break them."""
    try:
        cells = next(csv.reader([text], _dialect(delimiter)))
    except (csv.Error, ValueError):
        cells = None
    if delimiter == " " or (cells and cells == list(map(str.strip, cells))):
        return cells
    # The csv module cannot tell the spaces inside quotes from those outside.
    cells = _scanned(text, delimiter, keeps_spaces=False)
    if cells is None and '\\"' in text and not _scanned(text + '"', delimiter, keeps_spaces=False):
        # No cell goes on in the next line. MySQL and PHP escape a quote with a backslash.
        return _scanned(_ESCAPED.sub(_doubled, text), delimiter, keeps_spaces=False)
    return cells


def _doubled(escaped: re.Match[str]) -> str:
    return '""' if escaped[1] == '"' else escaped[1]


def split_written(text: str, delimiter: str) -> list[str]:
    """Return the cells of one line with the spaces around them, to be joined again."""
    if delimiter == " ":
        return split(text, delimiter)
    quoted = '"' in text and len(delimiter) == 1 and _scanned(text, delimiter, keeps_spaces=True)
    return quoted or text.split(delimiter)


def _scanned(text: str, delimiter: str, keeps_spaces: bool) -> list[str] | None:
    """Return the cells of a row with any spaces beside its quotes, or None if it is broken."""
    pattern = _cell_pattern(delimiter)
    cells = []
    start = 0
    while cell := pattern.match(text, start):
        if cell["quoted"] is not None:
            cells.append(cell["quoted"].replace('""', '"'))
        else:
            cells.append(cell["bare"] if keeps_spaces else cell["bare"].strip())
        if not cell["end"]:
            return cells
        start = cell.end()
    return None


@cache
def _dialect(delimiter: str) -> Any:
    """Return the rules of CSV as a reader keeps them, so that no line needs them checked."""
    return csv.reader([], delimiter=delimiter, skipinitialspace=True, strict=True).dialect


@cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    mark = re.escape(delimiter)
    spaces = rf"[^\S\n{mark}]*+"
    quoted = rf'{spaces}"(?P<quoted>(?>(?:[^"]++|"")*))"{spaces}'
    bare = rf'(?!{spaces}")(?P<bare>[^\n{mark}]*+)'
    return re.compile(rf"(?:{quoted}|{bare})(?P<end>{mark}|\Z)")
