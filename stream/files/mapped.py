"""Reads a file as the messages of an `[[input]]`, whose rules say what they mean."""

import io
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import msgspec

from ...store.errors import InvalidEventError
from ...store.events import Event
from ...store.settings import Settings
from ..inputs.mapper import Mapper
from .delimited import Table
from .options import BadRow, FileOptions, FileReport
from .text import Line

__all__: list[str] = []

MIN_ENRICHED_TABS = 100
"""A line with this many tabs is one of Snowplow's enriched events, which have no header."""

Messages = Iterator[tuple[int, object]]
"""These are decoded messages, or the errors of those that cannot be, each with its number."""


class PartContents(NamedTuple):
    """The ways to read one file from its start, of which only one may be used."""

    data: io.BufferedReader
    """The unpacked bytes."""
    head: str
    """The start of the text."""
    lines: Callable[[], Iterator[Line]]
    values: Callable[[], Iterator[Line]] | None
    """This gives the text of each JSON value. It is None if the file is not JSON."""
    table: Callable[[], Table | None]


def mapped_events(
    contents: PartContents, options: FileOptions, report: FileReport
) -> Iterator[Event]:
    """Yield the events of a file's messages, and count in `report` those that give none.

    Raises:
        SettingsError: The input of `options` is bad.
    """
    assert options.input
    mapper = Mapper(options.input, Settings())
    report.contents = f"the input {options.input.name}"
    for number, message in _messages(contents, mapper, report):
        try:
            if isinstance(message, InvalidEventError):
                raise message
            events = mapper.events(message)
        except InvalidEventError as error:
            report.refuse(BadRow(number, str(error)))
        else:
            report.mapped += bool(events)
            report.skipped += not events
            yield from events


def _messages(contents: PartContents, mapper: Mapper, report: FileReport) -> Messages:
    """Return a file's messages. JSON is read whatever the format of the input's topic is."""
    if contents.values:
        return _decoded(contents.values(), mapper.decode_json)
    is_enriched = contents.head.partition("\n")[0].count("\t") >= MIN_ENRICHED_TABS
    if mapper.table.preset == "snowplow" and is_enriched:
        report.format = "Snowplow's enriched events"
        return _decoded((line for line in contents.lines() if line[1].strip()), mapper.decode_json)
    if mapper.table.format != "json":
        report.format = mapper.table.format.capitalize()
        report.encoding = ""
        return enumerate(mapper.decoder.read_file(contents.data), 1)
    return _rows(contents.table())


def _decoded(texts: Iterator[Line], decode: Callable[[bytes], object]) -> Messages:
    for number, text in texts:
        try:
            yield number, decode(text.encode(errors="surrogateescape"))
        except InvalidEventError as error:
            yield number, error


def _rows(table: Table | None) -> Messages:
    """Yield each row of a table as an object. A cell that holds JSON is decoded."""
    if table is None:
        return
    for number, row in table.rows:
        if any(row[len(table.names) :]):
            fault = f"it has {len(row)} cells, and the header has {len(table.names)}"
            yield number, InvalidEventError(fault)
        else:
            yield number, dict(zip(table.names, map(_cell_value, row), strict=False))


def _cell_value(cell: str) -> object:
    if cell.startswith(("{", "[")):
        with suppress(msgspec.DecodeError, UnicodeError, RecursionError):
            return msgspec.json.decode(cell)
    return cell or None
