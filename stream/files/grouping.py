"""Sorts the parts of an export into tables, by their columns.

Parts are of one *series* if their names differ only in numbers, ids and dates, as a job names them.
"""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from msgspec.structs import replace

from ...store.errors import FileError
from .columns import header_score
from .delimited import Table
from .detection import holds_events
from .folders import series_of
from .formats import PartReader
from .joining import TablePart, folder_columns
from .options import FileOptions, FileReport
from .parts import ExportPart, naming
from .unpacking import CHUNK_BYTES

__all__: list[str] = []

SAMPLED_ROWS = 20
"""How many of a part's rows are read to see how many cells they have."""


class _Sample(NamedTuple):
    """The start of a part that is a table."""

    names: list[str]
    delimiter: str | None
    rows: list[list[str]]

    @property
    def width(self) -> int:
        """The number of cells that most rows have."""
        widths = Counter(map(len, self.rows)).most_common(1)
        return widths[0][0] if widths else len(self.names)


class PartGroups:
    """The parts of an export, sorted by how they are read.

    Args:
        parts: The parts, in order.
        options: The user's options.
        report: Where it is noted that some parts take the header of another.

    Attributes:
        groups: In order, each part that holds events in their own form, and each table's parts.
        faults: Why each of the other parts is not understood, by its name. Empty parts are nowhere.

    Raises:
        FileError: A part is damaged, or is not understood though others of its series are.
    """

    def __init__(
        self, parts: Sequence[ExportPart], options: FileOptions, report: FileReport
    ) -> None:
        self.groups: list[ExportPart | list[TablePart]] = []
        self.faults: dict[str, str] = {}
        self._options = options
        self._report = report
        self._tables: dict[tuple[str, ...], list[TablePart]] = {}
        self._json_tables: dict[str, list[TablePart]] = {}
        self._headers: dict[str, _Sample] = {}
        """The last header in each series. Under no name is that of a part with no rows."""
        self._widths: dict[str, int] = {}
        """The cells in a row of each series, where the user has given the header."""
        self._folder_columns: dict[tuple[str, ...], list[str]] = {}
        """The columns that folders add, by the names of theirs and of the part's own."""
        self._event_series = _event_series(parts, options)
        series = {}
        for part in parts:
            with naming(part.name):
                if self._add(part):
                    series[part.name] = _series(part)
        self._check_series(series)

    def _add(self, part: ExportPart) -> bool:
        """Put a part where it belongs, and return whether it has any content."""
        options = self._options
        scratch = FileReport("")
        reader = None
        sample = None
        fault = ""
        try:
            reader = PartReader(part, options, scratch)
            if _has_types(reader) and _series(part) in self._event_series:
                self.groups.append(part)
                return True
            sample = _sample(reader.table())
        except (FileError, UnicodeError) as error:
            if reader and reader.format in ("Parquet", "Avro"):
                raise
            fault = str(error)
        is_text = reader is not None and reader.format == "text"
        if is_text and (sample or fault) and (continued := self._continued(part, sample)):
            sample = continued
            options = replace(options, header=sample.names, delimiter=sample.delimiter)
        if sample is None:
            if fault or scratch.bad:
                self.faults[part.name] = fault or scratch.bad_rows[0].reason
            return part.name in self.faults
        if is_text and sample.delimiter:
            self._headers[_series(part) if sample.rows else ""] = sample
        if not (sample.rows or scratch.bad):
            return True
        if self._options.header:
            self._widths.setdefault(_series(part), sample.width)
        cells = self._folder_cells(part, sample)
        is_json = reader is not None and reader.format == "JSON"
        self._join(TablePart(part, options, cells, [*cells, *sample.names]), is_json)
        return True

    def _folder_cells(self, part: ExportPart, sample: _Sample) -> dict[str, str]:
        """Return the cells that a part's folders add. The first part of its kind decides which."""
        key = (*part.partition, "", *sample.names)
        if part.partition and key not in self._folder_columns:
            columns = folder_columns(part.partition, sample.names, sample.rows, self._options)
            self._folder_columns[key] = columns
        return {name: part.partition[name] for name in self._folder_columns.get(key, ())}

    def _continued(self, part: ExportPart, own: _Sample | None) -> _Sample | None:
        """Return a part of text as read with an earlier part's header, if it has none itself."""
        earlier = self._headers.get(_series(part)) or self._headers.get("")
        if earlier is None or self._options.header or (own and self._is_header(own.names, earlier)):
            return None
        options = replace(self._options, header=earlier.names, delimiter=earlier.delimiter)
        try:
            sample = _sample(PartReader(part, options, FileReport("")).table())
        except (FileError, UnicodeError):
            return None
        if sample is None or sample.width != len(earlier.names):
            return None
        self._report.guess("parts with no header have the columns of the part before them")
        return sample

    def _is_header(self, names: list[str], earlier: _Sample) -> bool:
        """Return whether some cells are a header, and not a row with a cell such as `video`."""
        has_number = any(name[:1].isdigit() for name in names)
        is_known = header_score(names, self._options) >= 2 and not has_number
        return is_known or set(names) == set(earlier.names)

    def _join(self, part: TablePart, is_json: bool) -> None:
        """Add a part to the table that has its columns, or else start a table with it."""
        is_unique = len(set(part.names)) == len(part.names)
        key = tuple(sorted(part.names) if is_unique else part.names)
        table = self._tables.get(key)
        if table is None and is_json and (earlier := self._json_tables.get(_series(part.part))):
            # Writers of JSON leave out null fields, so the keys of one table's parts may differ.
            keys = set(earlier[0].names)
            if 2 * len(keys.intersection(key)) > len(keys.union(key)):
                table = earlier
        if table is None:
            table = []
            self.groups.append(table)
        table.append(part)
        self._tables[key] = table
        if is_json:
            self._json_tables[_series(part.part)] = table

    def _check_series(self, series: dict[str, str]) -> None:
        """Raise `FileError` if the parts, given with the series of each, cannot all be meant."""
        understood = {each for name, each in series.items() if name not in self.faults}
        for name, fault in self.faults.items():
            if series[name] in understood:
                raise FileError(f"{name}: {fault}")
        if len(set(self._widths.values())) > 1:
            widths = ", ".join(f"{width} in {name}" for name, width in self._widths.items())
            raise FileError(
                f"--header cannot name the columns of all its files, which are {widths:.200}: "
                "name one of them, as in FOLDER/FILE or ARCHIVE/FILE, or a sheet with --sheet"
            )


def _event_series(parts: Sequence[ExportPart], options: FileOptions) -> set[str]:
    """Return the series that hold events in their own form, judged as if each were one file."""
    heads: dict[str, str] = {}
    for part in parts:
        series = _series(part)
        head = heads.get(series, "")
        with suppress(FileError, OSError):  # It is raised again when the part is sorted.
            reader = PartReader(part, options, FileReport("")) if len(head) < CHUNK_BYTES else None
            if reader and _has_types(reader):
                heads[series] = head + reader.head
    return {series for series, head in heads.items() if holds_events(head, options)}


def _has_types(reader: PartReader) -> bool:
    return reader.format == "JSON" and '"type"' in reader.head


def _series(part: ExportPart) -> str:
    """Return the series of a part. People name sheets, so each sheet is a series of its own."""
    return part.name if part.sheet_rows else series_of(part.name) or "#"


def _sample(table: Table | None) -> _Sample | None:
    if table is None:
        return None
    rows = [cells for _, cells in islice(table.rows, SAMPLED_ROWS)]
    return _Sample(table.names, table.delimiter, rows)
