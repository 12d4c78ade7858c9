"""Reads JSON Lines, JSON arrays, Parquet and Avro, as the texts of values or as tables.

Arrays are streamed by the standard library's decoder, a value at a time, because that gives each
value's own text and line. A streaming parser such as ijson gives neither. It also rewrites numbers
that may be ids (1e3 becomes 1E+3), stops for good at a NaN or a stray byte, has no limit on a
value's size or depth, and takes about three times as long to give events.
"""

import io
import json
import re
from collections.abc import Iterator, Mapping
from datetime import date
from decimal import Decimal
from itertools import chain, islice
from typing import Any, BinaryIO

from ...store.errors import FileError
from .delimited import Row, Table
from .options import BadRow, FileReport
from .text import MAX_LINE, Line, repaired

__all__: list[str] = []

SAMPLED_OBJECTS = 1000
"""How many objects are read to find the names of a table's columns."""
BETWEEN_VALUES = re.compile(r"[\s,\[\]]*")
"""Matches what may stand between two values: white space, commas and the brackets of arrays."""

# Numbers stay as they were written, since they may be ids.
_decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


def json_values(text: io.TextIOWrapper, report: FileReport) -> Iterator[Line]:
    """Yield the first line's number and the text of each JSON value, in bounded memory.

    Args:
        text: Arrays of values, or values one after another. A value may span lines.
        report: The file's report, where a repaired encoding is noted.

    Raises:
        FileError: A value is broken, too long or nested too deeply, or an array is not closed.
    """
    buffer = ""
    start = 0
    line = 1
    open_arrays = 0
    has_ended = False
    while True:
        if not has_ended and len(buffer) - start <= MAX_LINE:
            # With this much ahead, any value that is not too long is whole in the buffer.
            chunk = text.read(2 * MAX_LINE)
            buffer = buffer[start:] + chunk
            start = 0
            has_ended = not chunk
            continue
        gap = BETWEEN_VALUES.match(buffer, start, start + 4096)
        if gap and gap[0]:
            line += gap[0].count("\n")
            open_arrays += gap[0].count("[") - gap[0].count("]")
            start = gap.end()
            continue
        if start == len(buffer):
            if open_arrays:
                raise FileError(f"the JSON array is not closed at line {line}: is it cut short?")
            return
        try:
            _, end = _decoder.raw_decode(buffer, start)
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", "it is nested too deeply")
            raise FileError(
                f"the JSON value at line {line} is broken, or over {MAX_LINE} characters: {cause}"
            ) from None
        yield line, repaired(buffer[start:end], report)
        line += buffer.count("\n", start, end)
        start = end


def parse_object(text: str) -> dict[str, Any] | None:
    """Return the JSON object in `text`, with its numbers as strings, or None if it is none."""
    try:
        value = _decoder.decode(text)
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) else None


def json_table(values: Iterator[Line], report: FileReport) -> Table | None:
    """Return a table whose columns are the keys of the first objects, or None if there are none.

    Args:
        values: The text of each JSON value, with the number of its line.
        report: Where the values that are no objects are counted as bad rows.
    """

    def objects() -> Iterator[tuple[int, dict[str, Any]]]:
        for line, text in values:
            fields = parse_object(text)
            if fields is None:
                report.refuse(BadRow(line, "it is no JSON object"))
            else:
                yield line, fields

    return _object_table(objects())


def parquet_table(stream: BinaryIO) -> Table:
    """Return the table in a Parquet file, whose `stream` must be seekable.

    Raises:
        FileError: The file is damaged, or pyarrow is not installed.
    """
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise FileError("it is Parquet: pip install 'ripplerec[parquet]'") from None

    def objects(file: Any) -> Iterator[Mapping[str, Any]]:
        try:
            for batch in file.iter_batches(10_000):
                columns = [
                    column.cast(pyarrow.timestamp("us", column.type.tz), safe=False)
                    if pyarrow.types.is_timestamp(column.type)
                    else column
                    for column in batch.columns
                ]
                yield from pyarrow.record_batch(columns, batch.schema.names).to_pylist()
        except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
            raise FileError(f"its Parquet data is damaged: {error!s:.200}") from None

    try:
        file = pyarrow.parquet.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False)
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise FileError(f"it is no whole Parquet file: {error!s:.200}") from None
    names = list(file.schema_arrow.names)
    return Table(names, _rows(enumerate(objects(file), 1), names))


def avro_table(data: io.BufferedReader, report: FileReport) -> Table | None:
    """Return the records in an Avro container file as a table, or None if there are none.

    Args:
        data: The file, from its start.
        report: Where the values that cannot be read, or are no records, are counted as bad rows.

    Raises:
        FileError: The file is damaged, or expands past a limit.
    """
    from ..inputs.formats.avro.container import ContainerReader  # slow to load, and seldom needed

    def objects() -> Iterator[tuple[int, dict[str, Any]]]:
        for number, value in enumerate(ContainerReader().read_file(data), 1):
            if isinstance(value, dict):
                yield number, value
            else:
                reason = str(value) if isinstance(value, Exception) else "it is no Avro record"
                report.refuse(BadRow(number, reason))

    return _object_table(objects())


def _object_table(objects: Iterator[tuple[int, dict[str, Any]]]) -> Table | None:
    head = list(islice(objects, SAMPLED_OBJECTS))
    names = list(dict.fromkeys(name for _, fields in head for name in fields))
    return Table(names, _rows(chain(head, objects), names)) if head else None


def _rows(objects: Iterator[tuple[int, Mapping[str, Any]]], names: list[str]) -> Iterator[Row]:
    for line, fields in objects:
        yield line, [_cell(fields.get(name)) for name in names]


def _cell(value: object) -> str:
    """Return a value as the text that delimited text would have for it."""
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, float):  # a column of integers with gaps is often stored as floats
        return "" if value != value else str(int(value) if value.is_integer() else value)
    if isinstance(value, Decimal):  # A warehouse's NUMERIC holds the id 7 as 7.000000000.
        text = f"{value:f}"
        return text.rstrip("0").rstrip(".") if "." in text else text
    if isinstance(value, bytes):
        return value.decode(errors="surrogateescape")
    if isinstance(value, list | dict):
        return json.dumps(value, default=str)
    return value.isoformat() if isinstance(value, date) else str(value)
