"""Reads one file, or standard input, as events."""

import io
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, nullcontext
from itertools import chain, islice
from pathlib import Path
from typing import BinaryIO

from ...store.errors import FileError, InvalidEventError
from ...store.events import ITEM_TIMES, Event, decode_event
from . import cells
from .attribute_columns import attribute_columns
from .columns import FRACTION_ROLES, find_contents, find_roles, folded
from .delimited import Table, read_table
from .objects import json_table, json_values, parquet_table, parse_object
from .options import BadRow, FileOptions, FileReport
from .rows import RowReader, are_event_types
from .sequences import sequence_table
from .text import Line, encoding_of, numbered_lines, open_text, unpacked

__all__ = ["EventFile"]

SAMPLED_ROWS = 1000
"""How many rows are read to detect what a table holds, and how it writes numbers and times."""
STANDARD_INPUT = "-"


class EventFile:
    """The events in a file of delimited text, JSON or Parquet. Iterate over it once.

    A bad row is counted and skipped. A file that cannot be read or understood raises `FileError`.
    JSON Lines of events are read from a pipe as they come. Anything else is read to its end first.

    Args:
        path: The file, which may be compressed with gzip, or "-" for standard input.
        options: How to read it. Whatever is left out is detected.

    Attributes:
        report: What was detected in the file, and which rows were refused so far.
    """

    def __init__(self, path: str | Path, options: FileOptions | None = None) -> None:
        self._path = None if path == STANDARD_INPUT else Path(path)
        self._options = options or FileOptions()
        self.report = FileReport(str(self._path or "standard input"))

    def __iter__(self) -> Iterator[Event]:
        try:
            with ExitStack() as stack:
                stream = stack.enter_context(self._open())
                for event in self._events(stream, stack):
                    self.report.events += 1
                    yield event
        except (FileError, UnicodeError, EOFError, zlib.error, OSError) as error:
            cause = getattr(error, "strerror", None) or error
            raise FileError(f"cannot read {self.report.name}: {cause}") from None

    def _open(self) -> AbstractContextManager[BinaryIO]:
        return self._path.open("rb") if self._path else nullcontext(sys.stdin.buffer)

    def _events(self, stream: BinaryIO, stack: ExitStack) -> Iterator[Event]:
        """Yield a stream's events. A table is read twice, so a pipe is first copied to a file."""
        data = unpacked(stream)
        head, self.report.encoding = self._sniff(data)
        if self._holds_events(head):
            yield from self._decoded(self._json_values(data, head, self.report))
            return
        if not stream.seekable() or stream is sys.stdin.buffer:
            stream = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            shutil.copyfileobj(data, stream)
            stream.seek(0)
            yield from self._events(stream, stack)
            return
        if reader := self._row_reader(stream):
            table = self._table(stream, self.report)
            for line, row in table.rows if table else ():
                try:
                    yield reader.event(row)
                except (ValueError, OverflowError, RecursionError) as error:
                    self.report.refuse(BadRow(line, str(error)))
        else:
            self._table(stream, self.report)  # for its bad lines

    def _sniff(self, data: io.BufferedReader) -> tuple[str, str]:
        """Return the start of the text, and its encoding, without consuming any of it."""
        head = data.peek(1)
        encoding = encoding_of(head, self._options.encoding)
        return head.decode(encoding, "ignore").lstrip("\ufeff \t\r\n"), encoding

    def _holds_events(self, head: str) -> bool:
        """Return whether a file that starts so is JSON in the events' own form, and no table."""
        if self._options.columns or self._options.contents or not self._is_json(head):
            return False
        types = re.findall(r'"type"\s*:\s*"(\w+)"', head)
        return bool(are_event_types(types) and re.search(r'"(user|item|source)"\s*:', head))

    def _is_json(self, head: str) -> bool:
        if self._options.header or self._options.delimiter:
            return False
        starts = re.match(r'\{\s*["}]|\[\s*[{\]]', head)
        first_lines = re.split("[\r\n]", head, maxsplit=20)[:20]
        return bool(starts) or any(map(parse_object, first_lines))

    def _json_values(
        self, data: io.BufferedReader, head: str, report: FileReport
    ) -> Iterator[Line]:
        """Return the numbered values of a JSON file, whether they are one to a line or not."""
        text = open_text(data, self._sniff(data)[1])
        if re.match(r"\[\s*[{\]]|\{[ \t]*[\r\n]", head):
            report.format = "JSON"
            return json_values(text, report)
        report.format = "JSON Lines"
        return (line for line in numbered_lines(text, report) if line[1].strip())

    def _decoded(self, values: Iterator[Line]) -> Iterator[Event]:
        for line, text in values:
            try:
                yield decode_event(text.encode(errors="surrogateescape"))
            except InvalidEventError as error:
                self.report.refuse(BadRow(line, str(error)))

    def _table(self, stream: BinaryIO, report: FileReport) -> Table | None:
        """Return the file as a table, from its start, or None if it has no rows."""
        stream.seek(0)
        data = unpacked(stream)
        is_parquet = data.peek(4).startswith(b"PAR1")
        if self._options.contents == "sequences":
            head, encoding = self._sniff(data)
            if is_parquet or self._is_json(head):
                raise FileError("--contents sequences is for plain text, not JSON or Parquet")
            lines = numbered_lines(open_text(data, encoding), report)
            return sequence_table(lines, self._options, report)
        if is_parquet:
            report.format = "Parquet"
            report.encoding = ""
            return parquet_table(stream)
        head, encoding = self._sniff(data)
        if self._is_json(head):
            return json_table(self._json_values(data, head, report), report)
        return read_table(numbered_lines(open_text(data, encoding), report), self._options, report)

    def _row_reader(self, stream: BinaryIO) -> RowReader | None:
        """Decide how to read the table from its first rows, or from more if its dates need it."""
        table = self._table(stream, FileReport("", encoding=self.report.encoding))
        if table is None:
            return None
        names = table.names
        sample = [row for _, row in islice(table.rows, SAMPLED_ROWS)]
        roles = find_roles(names, self._options)

        def column(role: str, rows: Iterator[list[str]]) -> Iterator[str]:
            return (row[roles[role]] for row in rows if len(row) > roles.get(role, len(row)))

        has_types = are_event_types(set(map(str.lower, column("type", iter(sample)))))
        contents, roles = find_contents(roles, names, self._options, has_types)
        if not any(map(cells.HAS_DIGIT.search, column("published", iter(sample)))):
            roles.pop("published", None)  # It says whether an item is published, and not when.
        time_roles = [role for role in ("ts", *ITEM_TIMES) if role in roles]

        def times_in(rows: Iterable[list[str]]) -> Iterator[str]:
            places = [roles[role] for role in time_roles]
            return (row[place] for row in rows for place in places if place < len(row))

        order = self._options.date_order
        times = list(times_in(sample))
        if not order and any(map(cells.DAY_AND_MONTH.match, times)):
            order = cells.date_order(chain(times, times_in(row for _, row in table.rows)))
        numbers = (
            text for role in ("weight", *FRACTION_ROLES) for text in column(role, iter(sample))
        )
        cell_format = cells.CellFormat(
            date_order=order,
            decimal=self._options.decimal or cells.decimal_mark(numbers),
            serial_dates="ts" in roles
            and cells.are_serial_dates(
                list(column("ts", iter(sample))), folded(names[roles["ts"]])
            ),
        )
        self.report.contents = contents
        self.report.columns = {role: names[index] for role, index in roles.items()}
        others = [index for index, name in enumerate(names) if name and index not in roles.values()]
        attributes = []
        if contents == "catalogue":
            attributes = attribute_columns(names, others, sample, self._options.decimal)
            self.report.attributes = {each.name: each.type_name for each in attributes}
        else:
            self.report.ignored = [names[index] for index in others]
        return RowReader(names, roles, contents, table.delimiter, cell_format, attributes)
