"""Reads files of sequences, where a line is a user and then their items, oldest first."""

from collections.abc import Iterator

from ...store.errors import FileError
from .columns import header_score
from .delimited import Row, Table
from .options import BadRow, FileOptions, FileReport
from .splitting import format_name, given_delimiters, split_plain
from .text import Line

__all__: list[str] = []


def sequence_table(lines: Iterator[Line], options: FileOptions, report: FileReport) -> Table:
    """Return a table that has a row of a user and an item for each item in some sequences.

    Args:
        lines: The numbered lines. Blank ones, and comments that start with `#`, are skipped.
        options: The user's options, which may give another delimiter than white space.
        report: Where the format is noted, and any line that has no item.

    Raises:
        FileError: The options name columns, or the lines are not text or start with a header.
    """
    if options.header or options.columns:
        raise FileError("--contents sequences takes neither --header nor --column")
    delimiter = next(iter(given_delimiters(options)), " ")
    report.format = format_name(delimiter)
    return Table(["user", "item"], _rows(lines, delimiter, options, report))


def _rows(
    lines: Iterator[Line], delimiter: str, options: FileOptions, report: FileReport
) -> Iterator[Row]:
    is_first = True
    for number, text in lines:
        cells = split_plain(text, delimiter)
        if not any(cells) or text.startswith("#"):
            continue
        if is_first:
            _check_first_line(text, cells, options)
            is_first = False
        user = cells[0]
        items = list(filter(None, cells[1:]))
        if not items:
            report.refuse(BadRow(number, f"no item follows the user {user!r:.80}"))
        for item in items:
            yield number, [user, item]


def _check_first_line(text: str, cells: list[str], options: FileOptions) -> None:
    """Raise `FileError` if a line shows that its file would be misread as sequences."""
    if "\0" in text:
        raise FileError("it is not text")
    if 2 * header_score(cells, options) > len(cells):
        raise FileError(f"it starts with the header {text!r:.80}, and sequences have none")
    if not options.delimiter and any("," in cell or ";" in cell for cell in cells):
        raise FileError(f"say what separates the ids in {text!r:.80}, as in --delimiter ,")
