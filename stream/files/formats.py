"""Detects the format of one part of an export, and reads it as lines, JSON values or a table."""

import io
import re
from collections.abc import Callable, Iterator
from typing import Literal
from weakref import WeakKeyDictionary

from msgspec.structs import replace

from ...store.errors import FileError
from .delimited import Row, Table, read_table
from .fences import FENCE, inside_fences, opening_fence
from .json_lines import PYTHON_OBJECT, as_json, chunks_in, chunks_of_lines, json_values
from .objects import avro_table, json_keys, json_table, parquet_table, parse_object
from .options import FileOptions, FileReport
from .parts import PARQUET_MAGIC, ExportPart
from .sequences import sequence_table
from .text import Line, LineReader, encoding_of, open_text
from .unpacking import Chunks, buffered
from .workbooks import csv_lines

__all__: list[str] = []

PartFormat = Literal["text", "JSON", "Parquet", "Avro", "Excel"]
AVRO_MAGIC = b"Obj\x01"
CONTROL_CHARACTER = re.compile("[\x00-\x08\x0e-\x1f]")
HEAD_LINES = 20
"""How many lines are looked at to tell JSON from other text."""

_json_keys: WeakKeyDictionary[Callable[[], Chunks], list[str]] = WeakKeyDictionary()
"""The keys in each long part of JSON, by its `chunks`, since a part is opened several times."""


class PartReader:
    """One pass over a part. Call at most one of its methods.

    Args:
        part: The part.
        options: The user's options.
        report: Where the format, the encoding and the bad lines are noted.
        data: The part's bytes, if they come from a pipe and cannot be opened again.

    Attributes:
        data: The unpacked bytes, from their start.
        format: The format that the start of the bytes shows.
        head: The start of the text inside any fences, or nothing if the format is not text.

    Raises:
        FileError: The part has a format that cannot be read.
    """

    def __init__(
        self,
        part: ExportPart,
        options: FileOptions,
        report: FileReport,
        data: io.BufferedReader | None = None,
    ) -> None:
        self._part = part
        self._options = options
        self._report = report
        self.data = data or buffered(part.chunks())
        self.format: PartFormat
        self.head = ""
        self._encoding = ""
        self._is_fenced = False
        start = self.data.peek(1)
        if part.sheet_rows:
            self.format = "Excel"
        elif start.startswith(PARQUET_MAGIC):
            self.format = "Parquet"
        elif start.startswith(AVRO_MAGIC):
            self.format = "Avro"
        else:
            self._encoding = encoding_of(start, options.encoding)
            self.head = start.decode(self._encoding, "ignore").lstrip("\ufeff \t\r\n")
            lines = re.split("\r\n?|\n", self.head, maxsplit=HEAD_LINES)
            fence = opening_fence(lines[:HEAD_LINES], options)
            if fence is not None:
                self._is_fenced = True
                self.head = "\n".join(lines[fence + 1 :]).lstrip()
            self.format = "JSON" if self._is_json() else "text"

    def lines(self) -> Iterator[Line]:
        """Return the numbered lines of text."""
        return LineReader(self._text(), self._report).lines()

    def values(self) -> Iterator[Line]:
        """Return the numbered values of JSON, whether they are one to a line or not."""
        if re.match(r"\[\s*[{\]]|\{[ \t]*[\r\n]", self.head):
            self._report.format = "JSON"
            chunks = chunks_of_lines(self._json_lines()) if self._is_fenced else None
            return json_values(chunks or chunks_in(self._text()), self._report)
        lines = (line for line in self._json_lines() if line[1].strip())
        if PYTHON_OBJECT.match(self.head):
            self._report.format = "Python literals"
            return ((number, as_json(text)) for number, text in lines)
        self._report.format = "JSON Lines"
        return (line for line in lines if line[1][0] == "{" or not FENCE.fullmatch(line[1]))

    def table(self) -> Table | None:
        """Return the part as a table, or None if it has no rows."""
        if self._options.contents == "sequences":
            if self.format != "text":
                raise FileError(f"--contents sequences is for plain text, not {self.format}")
            return sequence_table(self.lines(), self._options, self._report)
        if self.format == "text":
            reader = LineReader(self._text(), self._report)
            return read_table(reader.lines(), self._options, self._report, reader)
        if self.format == "JSON":
            return json_table(self.values(), self._all_keys, self._options, self._report)
        if self.format == "Excel":
            table = self._sheet_table()
        elif self.format == "Avro":
            table = avro_table(self.data, self._report)
        else:
            assert self._part.span
            table = parquet_table(self._part.span.open())
        self._report.format = self.format
        self._report.encoding = ""
        return table

    def _is_json(self) -> bool:
        options = self._options
        if options.header or options.delimiter:
            return False
        may_be_binary = options.input and options.input.format != "json"
        if may_be_binary and CONTROL_CHARACTER.search(self.head):
            return False
        starts = re.match(r'\{\s*["}]|\[\s*[{\]]', self.head)
        first_lines = re.split("[\r\n]", self.head, maxsplit=HEAD_LINES)[:HEAD_LINES]
        return bool(starts or PYTHON_OBJECT.match(self.head)) or any(map(parse_object, first_lines))

    def _json_lines(self) -> Iterator[Line]:
        return inside_fences(self.lines(), self._report) if self._is_fenced else self.lines()

    def _all_keys(self) -> list[str]:
        if self._part.chunks not in _json_keys:
            again = PartReader(self._part, self._options, FileReport(""))
            _json_keys[self._part.chunks] = json_keys(again.values())
        return _json_keys[self._part.chunks]

    def _text(self) -> io.TextIOWrapper:
        # The note that an earlier part was repaired stays.
        if not self._report.encoding.startswith(f"{self._encoding},"):
            self._report.encoding = self._encoding
        return open_text(self.data, self._encoding or "utf-8")

    def _sheet_table(self) -> Table | None:
        assert self._part.sheet_rows
        lines, delimiter = csv_lines(self._part.sheet_rows())
        if delimiter is None:
            return read_table(lines, self._options, self._report)
        table = read_table(lines, replace(self._options, delimiter=delimiter), self._report)
        if table is None:
            return None
        return table._replace(rows=_fitted(table.rows, len(table.names)), delimiter=None)


def _fitted(rows: Iterator[Row], width: int) -> Iterator[Row]:
    """Give each row of a sheet a cell for each column. What stands beside the table is no data."""
    for number, cells in rows:
        cells = cells[:width] + [""] * (width - len(cells))
        if any(cells):
            yield number, cells
