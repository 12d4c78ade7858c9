"""Reads delimited text as rows. It finds the delimiter and the header, and allows stray quotes."""

import csv
import re
from collections import deque
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, dropwhile, islice
from typing import NamedTuple

from ...store.errors import FileError
from .blocks import Block, block_pattern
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
from .text import MAX_LINE, Line, LineReader

__all__: list[str] = []

MAX_LINES_ABOVE_HEADER = 30
MAX_LINES_IN_CELL = 500
MIN_BLOCK_CHARACTERS = 300
ROWS_BETWEEN_TRIES = 30
"""After a block of fewer than `MIN_BLOCK_CHARACTERS`, this many rows are read one by one."""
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
        blocks: The same as `rows`, with runs of simple rows as blocks. Use only one of the two.
    """

    names: list[str]
    rows: Iterator[Row]
    delimiter: str | None = None
    late: Sequence[str] = ()
    blocks: Iterator[Row | Block] | None = None


def read_table(
    lines: Iterator[Line],
    options: FileOptions,
    report: FileReport,
    reader: LineReader | None = None,
) -> Table | None:
    """Return the table in delimited text, or None if all its lines are blank.

    Args:
        lines: The numbered lines. Titles may stand above the header, and the header may repeat.
        options: The user's options, which may give the delimiter and the header.
        report: Where the format is noted.
        reader: What gives the lines, if they can also be taken in blocks.

    Raises:
        FileError: The lines are not text, or have no header.
    """
    csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_LINE))
    head = _head(lines)
    if opening_fence((text for _, text in head), options) is not None:
        lines = inside_fences(chain(head, lines), report)
        head = _head(lines)
        reader = None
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
    ahead = deque(head[start:])
    rows = _rows(ahead, lines, delimiter, names)
    blocks = _with_blocks(rows, ahead, reader, delimiter, names) if reader else None
    return Table(names, rows, delimiter, blocks=blocks)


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


def _with_blocks(
    rows: Iterator[Row], ahead: deque[Line], reader: LineReader, delimiter: str, names: list[str]
) -> Iterator[Row | Block]:
    """Yield some rows, and whenever none of their lines is read `ahead`, the blocks that follow."""
    pattern = block_pattern(delimiter, len(names))
    next_try = 0
    for count, row in enumerate(rows):
        yield row
        while pattern and count >= next_try and not ahead:
            first, text = reader.take(pattern)
            if len(text) < MIN_BLOCK_CHARACTERS:
                next_try = count + ROWS_BETWEEN_TRIES
            if text:
                as_rows = partial(_rows_of_block, first, text, delimiter, names)
                yield Block(text, delimiter, names, as_rows)


def _rows_of_block(first: int, text: str, delimiter: str, names: list[str]) -> Iterator[Row]:
    return _rows(deque(), enumerate(text[:-1].split("\n"), first), delimiter, names)


def _rows(
    ahead: deque[Line], lines: Iterator[Line], delimiter: str, names: list[str]
) -> Iterator[Row]:
    """Split the lines `ahead` and then the others into rows.

    Empty rows, comments and repeats of the header, which has `names`, are skipped.
    """
    width = len(names)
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
        if any(cells) and cells != names:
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
