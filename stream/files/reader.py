"""Reads one export as events: a file, a folder, a pattern, an archive or standard input."""

import io
import sys
from collections import defaultdict
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

from ...store.errors import FileError
from ...store.events import Event
from .archives import is_tar, is_zip
from .delimited import Table
from .detection import decoded_events, holds_events, table_events
from .formats import PartReader
from .grouping import PartGroups
from .joining import TablePart, joined_table, reading
from .options import FileOptions, FileReport
from .parts import ExportPart, PartFinder, naming
from .pipes import open_pipe
from .unpacking import chunks_of

__all__ = ["EventFile"]

STANDARD_INPUT = "-"
MAX_LISTED = 10
"""The most names in one warning, and the most warnings of one kind."""


class EventFile:
    """The events in delimited text, JSON, Parquet, Avro or a workbook. Iterate over it once.

    A bad row is counted and skipped. A file that cannot be read or understood raises `FileError`.
    JSON Lines of events are read from a pipe as they come. Anything else is read to its end first.

    Args:
        path: A file, which may be compressed or an archive, or a folder of them, or a glob pattern.
            `ARCHIVE/NAME` is a member of an archive, and "-" is standard input.
        options: How to read it. Whatever is left out is detected.

    Attributes:
        report: What was detected in the file, and which rows were refused so far.
    """

    def __init__(self, path: str | Path, options: FileOptions | None = None) -> None:
        self._path = None if path == STANDARD_INPUT else Path(path)
        self._is_nameless = path == ""  # `Path` takes it for the current folder.
        self._options = options or FileOptions()
        self.report = FileReport(str(self._path or "standard input"))
        self._finder: PartFinder | None = None

    def __iter__(self) -> Iterator[Event]:
        if self._is_nameless:
            raise FileError("cannot read a file whose name is empty")
        finder = self._finder = PartFinder(self._options, self.report)
        with naming(f"cannot read {self.report.name}"), closing(finder):
            for event in self._events(finder):
                self.report.count(event)
                yield event

    def _events(self, finder: PartFinder) -> Iterator[Event]:
        path = self._path
        if path is None:
            yield from self._pipe_events(sys.stdin.buffer, finder)
        elif path.exists() and not (path.is_file() or path.is_dir()):
            with path.open("rb") as pipe:
                yield from self._pipe_events(pipe, finder)
        else:
            yield from self._export_events(finder.in_path(path), finder.left_out)

    def _pipe_events(self, pipe: BinaryIO, finder: PartFinder) -> Iterator[Event]:
        """Yield a pipe's events. A table is read twice, so it is first copied to a file."""
        data = open_pipe(pipe, finder.limit)
        if reader := self._streaming_reader(data):
            yield from self._message_events(reader)
        else:
            yield from self._export_events(finder.in_pipe(chunks_of(data)), finder.left_out)

    def _streaming_reader(self, data: io.BufferedReader) -> PartReader | None:
        """Return a reader of a pipe if each of its JSON values can be understood on its own."""
        head = data.peek(1)
        if is_zip(head) or is_tar(head):
            return None
        part = ExportPart("", partial(chunks_of, data))
        reader = PartReader(part, self._options, self.report, data)
        return reader if reader.format == "JSON" and self._holds_messages(reader) else None

    def _holds_messages(self, reader: PartReader) -> bool:
        """Return whether a part is mapped by rules or holds events, and so needs no detection."""
        is_json = reader.format == "JSON"
        return bool(self._options.input) or (is_json and holds_events(reader.head, self._options))

    def _message_events(self, reader: PartReader) -> Iterator[Event]:
        if not self._options.input:
            return decoded_events(reader.values(), self.report, self._options)
        from .mapped import PartContents, mapped_events  # It loads the libraries of the rules.

        values = reader.values if reader.format == "JSON" else None
        contents = PartContents(reader.data, reader.head, reader.lines, values, reader.table)
        return mapped_events(contents, self._options, self.report)

    def _export_events(self, parts: list[ExportPart], left_out: dict[str, str]) -> Iterator[Event]:
        """Yield the events of an export's parts, and warn of what is `left_out` and why."""
        report = self.report
        if self._options.sheet is not None and not any(part.sheet_rows for part in parts):
            report.warn("--sheet is not used, since this is no workbook")
        faults: dict[str, str] = {}
        if self._options.input or (len(parts) == 1 and not parts[0].partition):
            for part in parts:
                yield from self._part_events(part)
        else:
            sorted_parts = PartGroups(parts, self._options, report)
            faults = sorted_parts.faults
            yield from self._group_events(sorted_parts.groups, faults)
        if not (report.events or report.bad or report.skipped):
            for name, fault in faults.items():
                raise FileError(f"{name}: {fault}" if name else fault)
        self._warn_left_out(left_out | faults)

    def _part_events(self, part: ExportPart) -> Iterator[Event]:
        """Yield the events of a part that is read on its own."""

        def table(report: FileReport) -> Table | None:
            return PartReader(part, self._options, report).table()

        if part.name:
            self.report.parts.append(part.name)
        with reading(part, self.report):
            reader = PartReader(part, self._options, self.report)
            if self._holds_messages(reader):
                yield from self._message_events(reader)
            else:
                del reader  # Its decompressor may hold a large window.
                yield from table_events(table, self._options, self.report)

    def _group_events(
        self, groups: list[ExportPart | list[TablePart]], faults: dict[str, str]
    ) -> Iterator[Event]:
        """Yield the events of each group, and add to `faults` the tables that have none."""
        report = self.report
        tables = []
        for group in groups:
            if isinstance(group, ExportPart):
                yield from self._part_events(group)
                continue
            earlier_notes = [(notes, len(notes)) for notes in (report.warnings, report.guesses)]
            names = yield from self._table_events(group, faults)
            label = _listed(names, 1)
            if names:
                roles = ", ".join(f"{role}={name}" for role, name in report.columns.items())
                tables.append(f"{label} as {report.contents}: {roles}")
            for notes, count in earlier_notes if len(groups) > 1 else ():
                notes[count:] = [f"in {label}: {note}" for note in notes[count:] if names]
        if len(tables) + any(isinstance(group, ExportPart) for group in groups) > 1:
            report.warn("it holds different tables, and each is read: name one to read only that")
            report.guesses[:0] = [f"read {table}" for table in tables[:MAX_LISTED]]
            report.contents = "events"
            report.columns = {}
            report.ignored = []

    def _table_events(
        self, parts: list[TablePart], faults: dict[str, str]
    ) -> Generator[Event, None, list[str]]:
        """Yield a table's events, and return the names of its parts unless it is left out."""
        names = [each.part.name for each in parts]
        open_table = partial(joined_table, parts)
        rows_before = self.report.events + self.report.bad + self.report.skipped
        try:
            yield from table_events(open_table, self._options, self.report)
        except FileError as error:
            is_started = self.report.events + self.report.bad + self.report.skipped > rows_before
            if str(error).startswith(tuple(f"{name}: " for name in names)) or not names[0]:
                raise  # It is about one part, and not about what the table means.
            if is_started or self._has_known_columns(open_table(FileReport(""))):
                raise FileError(f"{_listed(names, 1)}: {error}") from None
            faults |= dict.fromkeys(names, str(error))
            return []
        self.report.parts += filter(None, names)
        return names

    def _has_known_columns(self, table: Table) -> bool:
        """Return whether a table would be understood if it had no rows."""
        with suppress(FileError):
            empty = table._replace(rows=iter(()), blocks=None)
            list(table_events(lambda _: empty, self._options, FileReport("")))
            return True
        return False

    def _warn_left_out(self, reasons: dict[str, str]) -> None:
        names_by_reason = defaultdict(list)
        for name, reason in reasons.items():
            names_by_reason[reason].append(name)
        groups = list(names_by_reason.items())
        for reason, names in groups[:MAX_LISTED]:
            self.report.warn(f"left out {_listed(names)}: {reason}")
        if rest := [name for _, names in groups[MAX_LISTED:] for name in names]:
            self.report.warn(f"left out {_listed(rest)}: name one on its own to see why")


def share_read(file: EventFile) -> float | None:
    """Return about what share of a file has been read, or None if that is not known."""
    return file._finder.share_read if file._finder else None


def _listed(names: list[str], most: int = MAX_LISTED) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
