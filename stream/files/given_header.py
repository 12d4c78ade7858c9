"""Fits the names that `--header` gives to the lines of a file, which may have more cells."""

from ...store.errors import FileError
from .columns import find_roles
from .dates import is_recent_time
from .options import FileOptions, FileReport
from .splitting import format_name, split

__all__: list[str] = []

SEQUENCES_ADVICE = "if each line is a user and then their items, give --contents sequences"
LEAST_LINES_OF_FREE_TEXT = 3
"""Fewer lines than this may all have a comma in their title by chance."""


def fit_header(
    lines: list[str], delimiters: list[str], options: FileOptions, report: FileReport
) -> tuple[str, list[str]]:
    """Return the delimiter of some first lines, and their columns' names, which may be empty.

    Raises:
        FileError: The lines are sequences, or the names are evidently those of other columns.
    """
    names = list(options.header)
    roles = find_roles(names, options)
    lines = [text for text in lines if text.strip() and not text.startswith("#")] or lines
    if not roles.keys() & {"title", "description", "tags"}:  # Free text has any number of cells.
        _refuse_sequences(lines, delimiters, len(names))
    delimiter = _best_delimiter(lines, delimiters, len(names))
    rows = [split(text, delimiter) for text in lines]
    width = min(map(len, rows))
    mismatch = f"the {format_name(delimiter)} has {width} columns, and --header has {len(names)}"
    mismatch += " name" if len(names) == 1 else " names"
    if all(len(row) == width < len(names) for row in rows):
        report.warn(mismatch)
    if width <= len(names) or not any(any(row[len(names) :]) for row in rows):
        return delimiter, names
    ends_in_text = len(names) - 1 in (roles.get("title"), roles.get("description"))
    is_punctuation = delimiter == " " or (delimiter == "," and len(rows) < LEAST_LINES_OF_FREE_TEXT)
    if ends_in_text and is_punctuation:
        return delimiter, names
    times = [place for place in range(width) if all(is_recent_time(row[place]) for row in rows)]
    if "ts" in roles and times and roles["ts"] not in times:
        raise FileError(f"{mismatch}: name them all, since the times are in column {times[0] + 1}")
    report.warn(f"{mismatch}: they are taken as the first, and the others are not read")
    return delimiter, names + [""] * (width - len(names))


def _refuse_sequences(lines: list[str], delimiters: list[str], width: int) -> None:
    """Raise `FileError` if the lines have many lengths, most of them over `width` cells."""
    delimiter = _first_delimiter(lines, delimiters)
    lengths = [len(split(text, delimiter)) for text in lines]
    too_long = [length for length in lengths if length > width]
    if 2 * len(too_long) > len(lengths) and len(set(too_long)) > 2:
        raise FileError(f"most lines have more cells than --header names: {SEQUENCES_ADVICE}")


def _first_delimiter(lines: list[str], delimiters: list[str]) -> str:
    """Return the first of some delimiters that most of the lines have, or else the last."""
    for delimiter in delimiters:
        if 2 * sum(delimiter in text for text in lines) > len(lines):
            return delimiter
    return delimiters[-1]


def _best_delimiter(lines: list[str], delimiters: list[str], width: int) -> str:
    """Return the delimiter that splits the most lines into `width` cells.

    One that splits all lines alike into more cells wins, if it comes earlier or the other fits few.
    """
    rows = {delimiter: [split(text, delimiter) for text in lines] for delimiter in delimiters}
    fitting = {mark: sum(len(row) == width for row in rows[mark]) for mark in delimiters}
    best = max(delimiters, key=fitting.__getitem__)
    fits_most = 2 * fitting[best] > len(lines)
    for delimiter in delimiters[: delimiters.index(best)] if fits_most else delimiters:
        lengths = set(map(len, rows[delimiter]))
        # In `v1 a|b|c`, the first cell shows that the bars are inside the second.
        splits_first = not fits_most or all(best not in row[0] for row in rows[delimiter])
        if len(lengths) == 1 and lengths.pop() > width and splits_first:
            return delimiter
    return best if fits_most else _first_delimiter(lines, delimiters)
