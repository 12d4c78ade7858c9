"""Decides what the rows of a file mean, and reads them as events."""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice

from ...store.errors import InvalidEventError
from ...store.events import ITEM_TIMES, Event, decode_event
from . import cells
from .attribute_columns import attribute_columns
from .columns import FRACTION_ROLES, find_contents, find_roles, folded
from .delimited import Table
from .options import BadRow, FileOptions, FileReport
from .rows import RowReader, are_event_types
from .text import Line

__all__: list[str] = []

SAMPLED_ROWS = 1000
"""How many rows are read to detect what a table holds, and how it writes numbers and times."""

TableOpener = Callable[[FileReport], Table | None]
"""Returns a table from its start, or None if it has no rows. Bad lines go to the given report."""


def holds_events(head: str, options: FileOptions) -> bool:
    """Return whether JSON that starts with `head` is in the events' own form, and is no table."""
    if options.columns or options.contents:
        return False
    types = re.findall(r'"type"\s*:\s*"(\w+)"', head)
    return bool(are_event_types(types) and re.search(r'"(user|item|source)"\s*:', head))


def decoded_events(values: Iterator[Line], report: FileReport) -> Iterator[Event]:
    """Yield the events in JSON `values` of their own form, and count the others in `report`."""
    for line, text in values:
        try:
            yield decode_event(text.encode(errors="surrogateescape"))
        except InvalidEventError as error:
            report.refuse(BadRow(line, str(error)))


def table_events(
    open_table: TableOpener, options: FileOptions, report: FileReport
) -> Iterator[Event]:
    """Yield the events in a table, which is opened once to detect its roles and once to read it."""
    reader = _row_reader(open_table, options, report)
    table = open_table(report)  # Without a reader too, for its bad lines.
    if reader is None or table is None:
        return
    for line, row in table.rows:
        try:
            yield reader.event(row)
        except (ValueError, OverflowError, RecursionError) as error:
            report.refuse(BadRow(line, str(error)))


def _row_reader(
    open_table: TableOpener, options: FileOptions, report: FileReport
) -> RowReader | None:
    """Decide how to read the table from its first rows, or from more if its dates need it."""
    table = open_table(FileReport("", encoding=report.encoding))
    if table is None:
        return None
    names = table.names
    sample = [row for _, row in islice(table.rows, SAMPLED_ROWS)]
    roles = find_roles(names, options)

    def column(role: str, rows: Iterator[list[str]]) -> Iterator[str]:
        return (row[roles[role]] for row in rows if len(row) > roles.get(role, len(row)))

    has_types = are_event_types(set(map(str.lower, column("type", iter(sample)))))
    contents, roles = find_contents(roles, names, options, has_types)
    if not any(map(cells.HAS_DIGIT.search, column("published", iter(sample)))):
        roles.pop("published", None)  # It says whether an item is published, and not when.
    time_roles = [role for role in ("ts", *ITEM_TIMES) if role in roles]

    def times_in(rows: Iterable[list[str]]) -> Iterator[str]:
        places = [roles[role] for role in time_roles]
        return (row[place] for row in rows for place in places if place < len(row))

    order = options.date_order
    times = list(times_in(sample))
    if not order and any(map(cells.DAY_AND_MONTH.match, times)):
        order = cells.date_order(chain(times, times_in(row for _, row in table.rows)))
    numbers = (text for role in ("weight", *FRACTION_ROLES) for text in column(role, iter(sample)))
    cell_format = cells.CellFormat(
        date_order=order,
        decimal=options.decimal or cells.decimal_mark(numbers),
        serial_dates="ts" in roles
        and cells.are_serial_dates(list(column("ts", iter(sample))), folded(names[roles["ts"]])),
    )
    report.contents = contents
    report.columns = {role: names[index] for role, index in roles.items()}
    others = [index for index, name in enumerate(names) if name and index not in roles.values()]
    attributes = []
    if contents == "catalogue":
        attributes = attribute_columns(names, others, sample, options.decimal)
        report.attributes = {each.name: each.type_name for each in attributes}
    else:
        report.ignored = [names[index] for index in others]
    return RowReader(names, roles, contents, table.delimiter, cell_format, attributes)
