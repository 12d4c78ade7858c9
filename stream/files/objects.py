"""JSON Lines, JSON arrays and Parquet: as events where they are such, and else as tables."""

import io
import json
import re
from collections.abc import Iterator, Mapping
from datetime import date
from itertools import chain, islice
from typing import Any, BinaryIO

from ...store.errors import FileError
from .delimited import Row, Table
from .options import BadRow, FileReport
from .text import MAX_LINE, Line, repaired

__all__: list[str] = []

SAMPLED_OBJECTS = 1000
BETWEEN_VALUES = re.compile(r"[\s,\[\]]*")

# Numbers stay as they were written, since they may be ids.
_decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


def json_values(text: io.TextIOWrapper, report: FileReport) -> Iterator[Line]:
    """The text of each value in an array, or of objects that span lines, with its first line."""
    buffer, at, line, ended, depth = "", 0, 1, False, 0
    while True:
        if not ended and len(buffer) - at <= MAX_LINE:
            more = text.read(2 * MAX_LINE)
            buffer, at, ended = buffer[at:] + more, 0, not more
            continue
        gap = BETWEEN_VALUES.match(buffer, at, at + 4096)
        if gap and gap[0]:
            line, at = line + gap[0].count("\n"), gap.end()
            depth += gap[0].count("[") - gap[0].count("]")
            continue
        if at == len(buffer):
            if depth:
                raise FileError(f"the JSON array is not closed at line {line}: is it cut short?")
            return
        try:
            _, end = _decoder.raw_decode(buffer, at)
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", "it is nested too deeply")
            raise FileError(
                f"the JSON value at line {line} is broken, or over {MAX_LINE} characters: {cause}"
            ) from None
        yield line, repaired(buffer[at:end], report)
        line, at = line + buffer.count("\n", at, end), end


def parse_object(text: str) -> dict[str, Any] | None:
    try:
        value = _decoder.decode(text)
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) else None


def json_table(values: Iterator[Line], report: FileReport) -> Table | None:
    """A table of the keys that the first objects have."""

    def objects() -> Iterator[tuple[int, dict[str, Any]]]:
        for line, text in values:
            if (fields := parse_object(text)) is None:
                report.refuse(BadRow(line, "it is no JSON object"))
            else:
                yield line, fields

    rest = objects()
    head = list(islice(rest, SAMPLED_OBJECTS))
    names = list(dict.fromkeys(name for _, fields in head for name in fields))
    return Table(names, _rows(chain(head, rest), names)) if head else None


def parquet_table(stream: BinaryIO) -> Table:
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
        except pyarrow.ArrowException as error:
            raise FileError(f"its Parquet data is damaged: {error!s:.200}") from None

    try:
        file = pyarrow.parquet.ParquetFile(stream)
    except pyarrow.ArrowException as error:
        raise FileError(f"it is no whole Parquet file: {error!s:.200}") from None
    names = list(file.schema_arrow.names)
    return Table(names, _rows(enumerate(objects(file), 1), names))


def _rows(objects: Iterator[tuple[int, Mapping[str, Any]]], names: list[str]) -> Iterator[Row]:
    for line, fields in objects:
        yield line, [_cell(fields.get(name)) for name in names]


def _cell(value: object) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, float):  # a column of integers with gaps is often stored as floats
        return "" if value != value else str(int(value) if value.is_integer() else value)
    if isinstance(value, bytes):
        return value.decode(errors="surrogateescape")
    if isinstance(value, list | dict):
        return json.dumps(value, default=str)
    return value.isoformat() if isinstance(value, date) else str(value)
