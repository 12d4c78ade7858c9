"""Reads the parts of one table as one, so that all of them are understood in the same way."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from ...store.errors import FileError
from .columns import find_roles, folded
from .delimited import Row, Table
from .formats import PartReader
from .options import BadRow, FileOptions, FileReport
from .parts import ExportPart, naming

__all__: list[str] = []

TIME_OF_DAY = re.compile(r"\s*\d{1,2}:\d\d")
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


def folder_cells(
    part: ExportPart, names: list[str], first_row: list[str], options: FileOptions
) -> dict[str, str]:
    """Return the columns that a part's folders add to it.

    A folder never takes a role from one of the part's own columns, as `date=` would from `time`.
    The exception is a `time` that holds only the time of day, and so needs the date.
    """
    asked_for = set(map(folded, options.columns.values()))
    own_names = set(map(folded, names))
    own_roles = _roles(names)

    def is_added(name: str) -> bool:
        if folded(name) in own_names or name == KAFKA_PARTITION:
            return False
        roles = _roles([*names, name])
        lost = [column for role, column in own_roles.items() if roles.get(role) != column]
        are_times = all(TIME_OF_DAY.match("".join(first_row[at : at + 1])) for at in lost)
        return folded(name) in asked_for or are_times

    return {name: cell for name, cell in part.partition.items() if is_added(name)}


def _roles(names: list[str]) -> dict[str, int]:
    try:
        return find_roles(names, FileOptions())
    except FileError:  # It is raised again when the table is read.
        return {}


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

    with naming(parts[0].part.name):
        first = PartReader(parts[0].part, parts[0].options, FileReport("")).table()
        if first is None:
            raise FileError("it changed while it was read")
    return first._replace(names=names, rows=rows())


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
