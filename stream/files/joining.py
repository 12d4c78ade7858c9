"""Reads the parts of one table as one, so that all of them are understood in the same way."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from ...store.errors import FileError
from .blocks import Block
from .columns import ROLE_OF_NAME, find_roles, folded
from .dates import CLOCK
from .delimited import Row, Table
from .formats import PartReader
from .layout import Layout, most_fit
from .options import BadRow, FileOptions, FileReport
from .parts import ExportPart, naming
from .time_columns import likeliest_time

__all__: list[str] = []

KAFKA_PARTITION = "partition"
"""Kafka Connect names its folders after this, which says nothing about the rows."""


class TablePart(NamedTuple):
    """A part of a table.

    Attributes:
        part: The file or the sheet.
        options: How to read it, which gives the header if only an earlier part has one.
        folder_cells: The columns that its folders give, each with the cell of all its rows.
        names: The names of those columns, and then of its own.
    """

    part: ExportPart
    options: FileOptions
    folder_cells: Mapping[str, str]
    names: list[str]


@contextmanager
def reading(part: ExportPart, report: FileReport) -> Iterator[None]:
    """Name a part in any error, and in the bad rows that are reported, while it is read."""
    earlier = len(report.bad_rows)
    with naming(part.name):
        yield
    if part.name:
        report.bad_rows[earlier:] = [
            row._replace(reason=f"in {part.name}: {row.reason}")
            for row in report.bad_rows[earlier:]
        ]


def folder_columns(
    given: Iterable[str], names: list[str], rows: list[list[str]], options: FileOptions
) -> list[str]:
    """Return those of the columns `given` by a part's folders that are added to it.

    A folder never takes a role from one of the part's own columns, as `date=` would from `time`.
    The exception is a `time` that holds only the time of day, and so needs the date.

    Args:
        given: The names of the columns that the folders give.
        names: The names of the part's own columns.
        rows: Its first rows.
        options: The user's options. A column that they name is added in any case.
    """
    asked_for = set(map(folded, options.columns.values()))
    own_names = set(map(folded, names))
    try:
        own = Layout(names, rows, FileOptions(), FileReport(""))
    except FileError:  # It is raised again when the table is read.
        return []
    times = own.values(likeliest_time(own))
    has_own_date = bool(times) and not most_fit(CLOCK.fullmatch, times)

    def is_added(name: str) -> bool:
        key = folded(name)
        if key in own_names or key == KAFKA_PARTITION:
            return False
        if key in asked_for:
            return True
        if ROLE_OF_NAME.get(key) in ("ts", "day"):
            return not has_own_date
        return own.roles.items() <= find_roles([*names, name], FileOptions()).items()

    return list(filter(is_added, given))


def joined_table(parts: Sequence[TablePart], report: FileReport) -> Table:
    """Return the rows of some parts as one table, which has the columns of all of them."""
    names = list(parts[0].names)
    for each in parts:
        names += [name for name in each.names if name not in names]

    def rows() -> Iterator[Row]:
        for each in parts:
            with reading(each.part, report):
                if table := PartReader(each.part, each.options, report).table():
                    yield from _arranged(table.rows, each, names, report)

    def blocks() -> Iterator[Row | Block]:
        for each in parts:
            with reading(each.part, report):
                table = PartReader(each.part, each.options, report).table()
                if (
                    table
                    and table.blocks
                    and table.names == each.names == names
                    and not each.folder_cells
                ):
                    yield from table.blocks
                elif table:
                    yield from _arranged(table.rows, each, names, report)

    with naming(parts[0].part.name):
        first = PartReader(parts[0].part, parts[0].options, FileReport("")).table()
        if first is None:
            raise FileError("it changed while it was read")
    return first._replace(names=names, rows=rows(), blocks=blocks())


def _arranged(
    rows: Iterator[Row], part: TablePart, names: list[str], report: FileReport
) -> Iterator[Row]:
    """Yield a part's rows with the cells of its folders, in the order of the columns `names`."""
    if added := list(part.folder_cells.values()):
        rows = ((line, added + cells) for line, cells in rows)
    if part.names == names:
        yield from rows
        return
    width = len(part.names)
    places = [part.names.index(name) if name in part.names else None for name in names]
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            report.refuse(BadRow(line, f"it has {len(cells)} cells, and the header has {width}"))
        else:
            yield line, ["" if place is None else cells[place] for place in places]
