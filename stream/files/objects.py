"""Reads JSON objects, Parquet and Avro as tables."""

import io
import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from datetime import date
from decimal import Decimal
from itertools import chain, islice
from typing import Any, BinaryIO

import msgspec

from ...store.errors import FileError
from .columns import ROLE_OF_NAME, SESSION_NAMES, folded
from .delimited import Row, Table
from .nested_values import TEXT_DECODER
from .options import BadRow, FileOptions, FileReport
from .text import Line

__all__: list[str] = []

SAMPLED_OBJECTS = 1000
"""How many objects are read to find the names of a table's columns."""
MAX_LATE_KEYS = 200
"""How many more columns the objects after those may add."""

_KEYS_DECODER = msgspec.json.Decoder(dict[str, msgspec.Raw])


def parse_object(text: str) -> dict[str, Any] | None:
    """Return the JSON object in `text`, with its numbers as strings, or None if it is none."""
    try:
        value = TEXT_DECODER.decode(text)
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) else None


def json_keys(values: Iterator[Line]) -> list[str]:
    """Return the keys of all objects in their order, up to one over the limit on late ones."""
    keys: dict[str, None] = {}
    most = None
    with suppress(FileError):  # It is raised again when the rows are read.
        for count, (_, text) in enumerate(values):
            try:
                fields: Mapping[str, object] = _KEYS_DECODER.decode(text)
            except (ValueError, RecursionError):
                fields = parse_object(text) or {}
            if count == SAMPLED_OBJECTS:
                most = len(keys) + MAX_LATE_KEYS
            if not fields.keys() <= keys.keys():
                keys |= dict.fromkeys(fields)
                if most is not None and len(keys) > most:
                    break
    return list(keys)


def json_table(
    values: Iterator[Line],
    all_keys: Callable[[], list[str]],
    options: FileOptions,
    report: FileReport,
) -> Table | None:
    """Return a table whose columns are the keys of some objects, or None if there are none.

    Args:
        values: The text of each JSON value, with the number of its line.
        all_keys: Returns the `json_keys` of the values, which takes a pass of its own.
        options: The user's options.
        report: Where the values that are no objects are counted as bad rows.
    """

    def objects() -> Iterator[tuple[int, dict[str, Any]]]:
        for line, text in values:
            fields = parse_object(text)
            if fields is None:
                report.refuse(BadRow(line, "it is no JSON object"))
            else:
                yield line, fields

    rest = objects()
    head = list(islice(rest, SAMPLED_OBJECTS))
    is_long = len(head) == SAMPLED_OBJECTS
    if len(head) == 1 and (key := _wrapping_key(head[0][1], options)):
        report.guess(f"each element of `{key:.60}` is a row")
        head = [(head[0][0], element) for element in head[0][1][key]]
    names = _keys_of(head)
    keys = all_keys() if is_long else []
    early = set(names)
    late = [key for key in keys if key not in early]
    if len(late) > MAX_LATE_KEYS:
        report.warn(f"it has too many keys: from `{late[MAX_LATE_KEYS]:.60}` on, none is read")
    names += late[:MAX_LATE_KEYS]
    return Table(names, _rows(chain(head, rest), names), late=late) if head else None


def _wrapping_key(fields: dict[str, Any], options: FileOptions) -> str | None:
    """Return the key of a document's one list of objects, if the rest is only an API's envelope."""
    keys = [
        key
        for key, value in fields.items()
        if value and isinstance(value, list) and all(isinstance(each, dict) for each in value)
    ]
    if len(keys) != 1:
        return None
    outer = set(map(folded, fields.keys() - keys))
    has_ids = any(ROLE_OF_NAME.get(key) in ("user", "item", "title", "ts") for key in outer)
    given = {folded(name.partition(".")[0]) for name in options.columns.values()}
    is_named = not given.isdisjoint(map(folded, fields))
    return None if has_ids or is_named or outer & {"id", *SESSION_NAMES} else keys[0]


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
    names = _keys_of(head)
    return Table(names, _rows(chain(head, objects), names)) if head else None


def _keys_of(objects: list[tuple[int, dict[str, Any]]]) -> list[str]:
    return list(dict.fromkeys(name for _, fields in objects for name in fields))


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
        return json.dumps(value, default=str, ensure_ascii=False)
    return value.isoformat() if isinstance(value, date) else str(value)
