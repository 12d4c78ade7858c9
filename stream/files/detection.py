"""Decides what the rows of a file mean, and reads them as events."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby, islice
from operator import attrgetter
from typing import cast

from ...store.events import ITEM_TIMES, Event
from . import cells
from .attribute_columns import attribute_columns
from .blocks import Block
from .columns import HIDING_TIMES, ROLE_OF_NAME, folded
from .contents import FRACTION_ROLES, SERVING_ROLES, find_contents, needed_roles
from .dates import DAY_AND_MONTH
from .delimited import Row, Table
from .hiding import STATUS_NAMES, WITHDRAWN
from .id_columns import find_list_id, find_user_and_item
from .json_events import decoded_events, holds_events
from .layout import Layout, most_fit
from .nesting import Nesting, find_nesting
from .opinions import find_opinions
from .options import BadRow, FileOptions, FileReport
from .rows import RowReader
from .share_columns import find_share, find_units, has_loops, note_lone_duration
from .stray_rows import PLACEHOLDERS, TOTAL_WORDS, Totals, warn_of_odd_ids, warn_of_placeholders
from .time_columns import describe_times, find_time
from .type_column import LOG_MEANINGS, TypeWords, are_event_types, find_type, has_known_word

__all__ = ["decoded_events", "holds_events", "table_events"]

SAMPLED_ROWS = 1000
"""How many rows are read to detect what a table holds, and how it writes numbers and times."""
SAMPLED_LATER_ROWS = 100
"""How many more are read for a column that is empty in those."""

TableOpener = Callable[[FileReport], Table | None]
"""Returns a table from its start, or None if it has no rows. Bad lines go to the given report."""
ColumnReader = Callable[[Sequence[int]], Iterator[str]]
"""Yields the cells of some columns in all of a table's rows, for what a sample cannot settle."""
_user_of = attrgetter("user")


def table_events(
    open_table: TableOpener, options: FileOptions, report: FileReport
) -> Iterator[Event]:
    """Yield the events in a table, which is opened to detect its roles and again to read it."""

    def scratch() -> FileReport:
        return FileReport("", encoding=report.encoding)

    table = open_table(scratch())
    if table is None:
        open_table(report)  # for its bad lines
        return
    head = list(islice(table.rows, SAMPLED_ROWS))
    head += _later_rows(table, head) if len(head) == SAMPLED_ROWS else []
    sample = [row for _, row in head]
    nesting = find_nesting(table.names, sample, options)
    if nesting is None:
        layout = Layout(table.names, sample, options, report)
    else:
        flat = islice(nesting.flattened(iter(head), scratch()), max(len(head), SAMPLED_ROWS))
        layout = Layout(nesting.names, [row for _, row in flat], options, report, nesting.aliases)
        if nesting.exploded is not None:
            report.guess(f"each element of `{table.names[nesting.exploded]:.60}` is a row")

    def whole_columns(places: Sequence[int]) -> Iterator[str]:
        is_whole = len(layout.sample) < SAMPLED_ROWS and len(head) < SAMPLED_ROWS
        yield from (row[at] for row in layout.sample for at in places if at < len(row))
        for _, row in () if is_whole else _rows(open_table, nesting, scratch()):
            yield from (row[at] for at in places if at < len(row))

    reader = _row_reader(layout, table.delimiter, whole_columns)
    if reader.reads_blocks and not nesting and (table := open_table(report)):
        yield from _events(table.blocks or table.rows, reader, layout)
    else:
        yield from _events(_rows(open_table, nesting, report), reader, layout)


def _later_rows(table: Table, head: list[Row]) -> list[Row]:
    """Return the first rows that fill the columns which matter and are empty in all of `head`.

    A dump may start with its catalogue, or with the rows of one type. A catalogue's status counts
    as filled only where it hides an item.
    """
    keys = list(map(folded, table.names))
    is_log = "user" in map(ROLE_OF_NAME.get, keys)
    statuses = {place for place, key in enumerate(keys) if key in STATUS_NAMES and not is_log}

    def fills(row: list[str], place: int) -> bool:
        cell = row[place] if place < len(row) else ""
        return bool(WITHDRAWN.fullmatch(cell.strip()) if place in statuses else cell)

    wanted = {
        place: SAMPLED_LATER_ROWS
        for place, name in enumerate(table.names)
        if name in table.late or place in statuses or _decides_meaning(keys[place])
        if not any(fills(row, place) for _, row in head)
    }
    rows: list[Row] = []
    while wanted and len(rows) < SAMPLED_ROWS and (later := next(table.rows, None)):
        filled = [place for place in wanted if fills(later[1], place)]
        if filled:
            rows.append(later)
        for place in filled:
            wanted[place] -= 1
            if not wanted[place]:
                del wanted[place]
    return rows


def _decides_meaning(key: str) -> bool:
    return ROLE_OF_NAME.get(key) in ("user", "item", "items", "type") or key in HIDING_TIMES


def _rows(open_table: TableOpener, nesting: Nesting | None, report: FileReport) -> Iterator[Row]:
    table = open_table(report)
    rows = table.rows if table else iter(())
    return nesting.flattened(rows, report) if nesting else rows


def _events(rows: Iterator[Row | Block], reader: RowReader, layout: Layout) -> Iterator[Event]:
    """Yield the events in all rows, and then report what only all of them show."""
    totals = Totals(layout)
    placeholders: Counter[str] = Counter()
    for kind, run in groupby(rows, type):
        if kind is not Block:
            yield from _row_events(cast(Iterator[Row], run), reader, layout, totals, placeholders)
            continue
        for block in cast(Iterator[Block], run):
            if watches := reader.watches(block):
                placeholders.update(filter(PLACEHOLDERS.__contains__, map(_user_of, watches)))
                yield from watches
            else:
                yield from _row_events(block.rows(), reader, layout, totals, placeholders)
    reader.describe(layout.report)
    warn_of_placeholders(layout, placeholders)


def _row_events(
    rows: Iterator[Row],
    reader: RowReader,
    layout: Layout,
    totals: Totals,
    placeholders: Counter[str],
) -> Iterator[Event]:
    """Yield the events in some rows, and count the `placeholders` that stand for their users."""
    report = layout.report
    width = len(layout.names)
    user = layout.roles.get("user", 0)
    for line, row in rows:
        if (len(row) != width or row[0] in TOTAL_WORDS) and totals.include(row):
            report.skipped += 1
            report.guess(f"a row that starts with {row[0]!r:.60} is a total, and is skipped")
            continue
        try:
            events = reader.events(row)
        except (ValueError, OverflowError, RecursionError) as error:
            report.refuse(BadRow(line, str(error)))
            if user < len(row) and not row[user]:
                placeholders[""] += 1
            continue
        if not events:
            report.skipped += 1
        elif user < len(row) and row[user] and row[user] in PLACEHOLDERS:
            placeholders[row[user]] += 1
        yield from events


def _row_reader(layout: Layout, delimiter: str | None, whole_columns: ColumnReader) -> RowReader:
    """Decide how to read a table, and put the decisions in its report."""
    report = layout.report
    find_user_and_item(layout)
    words = find_type(layout)
    contents = _contents(layout, words)
    is_log = contents in ("watches", "events")
    if is_log or (contents == "tags" and "user" in layout.roles):
        find_time(layout)
    if is_log:
        find_list_id(layout)
        find_share(layout, cells.CellFormat(decimal=layout.options.decimal or "point"))
        find_opinions(layout, is_whole=len(layout.sample) < SAMPLED_ROWS)
        note_lone_duration(layout)
    layout.roles = needed_roles(layout, contents)
    if "type" in layout.roles and not has_known_word(words, whole_columns([layout.roles["type"]])):
        words.otherwise = "watch"
    cell_format = _cell_format(layout, whole_columns)
    describe_times(layout, cell_format)
    units = find_units(layout, cell_format)
    warn_of_odd_ids(layout, contents)
    if contents == "tags" and (places := layout.named(["relevance", "confidence"])):
        report.warn(f"each row is a tag however low its `{layout.names[places[0]]}` is")
    if contents == "watches" or (is_log and "user" in layout.roles):
        _warn_of_gaps(layout)

    names = layout.names
    report.contents = contents
    report.columns = {role: names[place] for role, place in layout.roles.items()}
    # Filters may name the column that hides an item, so it is an attribute too.
    used = {at for role, at in layout.roles.items() if role not in SERVING_ROLES}
    others = [place for place, name in enumerate(names) if name and place not in used]
    attributes = []
    if contents == "catalogue":
        attributes = attribute_columns(names, others, layout.sample, layout.options.decimal)
        report.attributes = {each.name: each.type_name for each in attributes}
    else:
        report.ignored = [names[place] for place in others]
    return RowReader(layout, contents, delimiter, cell_format, words, units, attributes)


def _contents(layout: Layout, words: TypeWords) -> str:
    """Return what a table holds, by its roles and by the words in its column of types."""
    types = [text.lower() for text in layout.values_of("type")]
    types += [text for text in layout.values(words.second_column) if words.known(text) == "item"]
    known = {text for text in set(types) if words.known(text)}
    has_known_types = any(words.known(text) in LOG_MEANINGS for text in known)
    has_own_types = are_event_types(known) and are_event_types(set(types))
    if "user" not in layout.roles and not most_fit(known.__contains__, types):
        has_own_types = has_known_types = False  # A shop's catalogue may have the type `watch`.
    has_ids = layout.roles.keys() >= {"user", "item"}
    if not has_ids and all(words.known(text) in LOG_MEANINGS for text in known):
        has_own_types = False  # As a log of watches, it is asked for the role that it lacks.
    return find_contents(layout, has_own_types, has_known_types)


def _cell_format(layout: Layout, whole_columns: ColumnReader) -> cells.CellFormat:
    """Return how a table writes numbers and dates. Its dates may take all rows to tell."""
    options = layout.options
    roles = layout.roles
    time_columns = [roles[role] for role in ("ts", *ITEM_TIMES) if role in roles]
    order = options.date_order
    times = (text for place in time_columns for text in layout.values(place))
    if not order and any(map(DAY_AND_MONTH.match, times)):
        order = cells.date_order(whole_columns(time_columns))
    number_roles = ["weight", "rating", *FRACTION_ROLES]
    if "duration" not in roles:
        number_roles.remove("played")  # It only matters whether that is 0.
    numbers = (text for role in number_roles for text in layout.values_of(role))
    decimal = options.decimal or cells.decimal_mark(numbers)
    if decimal == "comma" and not options.decimal:
        layout.report.guess("a comma in a number marks its decimals (--decimal decides)")
    is_serial = "ts" in roles and cells.are_serial_dates(
        layout.values_of("ts"), layout.keys[roles["ts"]]
    )
    return cells.CellFormat(order, decimal, serial_dates=is_serial, loops=has_loops(layout))


def _warn_of_gaps(layout: Layout) -> None:
    """Warn of a log that has no times, and of the flags that find nothing in it to act on."""
    roles = layout.roles
    options = layout.options
    if not roles.keys() & {"ts", "day"} and not layout.is_given("ts"):
        layout.report.warn(
            "no column is the time, so the rows count as oldest first: name it with "
            "--column ts=NAME"
        )
    if options.types and not roles.keys() & {"type", "label", "rating"}:
        layout.report.warn("--type has no column of types: name it with --column type=NAME")
    if options.user is not None and "user" in roles:
        layout.report.warn(
            f"--user is not used, since `{layout.name_of('user')}` has the users: to use it, "
            "give --column user= too"
        )
