"""Reads one file, or standard input, as events."""

import io
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial
from pathlib import Path
from typing import BinaryIO

from ...store.errors import FileError
from ...store.events import Event
from .delimited import Table, read_table
from .detection import decoded_events, holds_events, table_events
from .objects import json_table, json_values, parquet_table, parse_object
from .options import FileOptions, FileReport
from .sequences import sequence_table
from .text import Line, encoding_of, numbered_lines, open_text, unpacked

__all__ = ["EventFile"]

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
        if self._is_json(head) and holds_events(head, self._options):
            yield from decoded_events(self._json_values(data, head, self.report), self.report)
            return
        if not stream.seekable() or stream is sys.stdin.buffer:
            stream = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            shutil.copyfileobj(data, stream)
            stream.seek(0)
            yield from self._events(stream, stack)
            return
        yield from table_events(partial(self._table, stream), self._options, self.report)

    def _sniff(self, data: io.BufferedReader) -> tuple[str, str]:
        """Return the start of the text, and its encoding, without consuming any of it."""
        head = data.peek(1)
        encoding = encoding_of(head, self._options.encoding)
        return head.decode(encoding, "ignore").lstrip("\ufeff \t\r\n"), encoding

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
