"""Reads the sheets of an Excel workbook as lines of CSV, so that the rules for text apply to them.

openpyxl's read-only mode streams the rows. python-calamine is four times as fast, but holds a sheet
as one dense array. So its memory grows with the sheet, and one far cell makes it fail.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from itertools import chain, islice
from typing import Any

from ...store.errors import FileError
from .archives import ArchiveMember
from .options import FileReport
from .spans import Span
from .text import Line
from .unpacking import MAX_RATIO, Chunks, ExpansionLimit, expands_too_far

__all__: list[str] = []

MAX_ROWS = 1 << 20
"""The most rows that a sheet can have."""
ALWAYS_UNPACKED_XML_BYTES = 32_000_000
"""How much is unpacked whatever the ratio is. It is less than for text, as XML is slow to read."""
MAX_SHARED_TEXT_BYTES = 256_000_000
"""The largest table of a workbook's distinct texts, all of which are held in memory."""
MAX_HELD_XML_BYTES = 16_000_000
"""The most XML that is parsed in one piece, such as a row or the styles."""
PARSED_MEMBER = re.compile(r"xl/(worksheets/[^/]+|sharedStrings|styles|workbook)\.xml", re.I)
UNCALCULATED = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(<v ?/>|<v></v>)?</c>')
"""Matches a cell that has a formula and no stored result."""
LITERAL = re.compile(r'"[^"]*"|\\.')
"""Matches the text in a number format that is shown as it stands."""
ADVICE = "save it as CSV"


def is_workbook(members: Sequence[ArchiveMember]) -> bool:
    """Return whether the members of a zip archive are those of an Excel workbook.

    Raises:
        FileError: They are those of a spreadsheet in another format.
    """
    names = {member.name for member in members}
    if "xl/workbook.bin" in names:
        raise FileError("it is a binary Excel workbook: save it as .xlsx or CSV")
    if names >= {"mimetype", "content.xml"}:
        raise FileError("it is an OpenDocument file: save it as .xlsx or CSV")
    if "Index/Document.iwa" in names:
        raise FileError("it is a Numbers document: export it as .xlsx or CSV")
    return "xl/workbook.xml" in names


def check_workbook(
    members: Sequence[ArchiveMember], export_limit: ExpansionLimit, report: FileReport
) -> None:
    """Unpack a workbook's XML without parsing it, to see that it is whole and within the limits.

    Args:
        members: The members of its zip archive.
        export_limit: The limit of the export that it is a part of.
        report: Where formulas without results are warned of.

    Raises:
        FileError: The workbook is damaged, or would take too much memory or time.
    """
    members = [member for member in members if member.name.endswith((".xml", ".rels"))]
    allowed = max(ALWAYS_UNPACKED_XML_BYTES, MAX_RATIO * sum(each.span.size for each in members))
    if sum(member.size for member in members) > allowed:
        raise expands_too_far(MAX_RATIO, ALWAYS_UNPACKED_XML_BYTES, ADVICE)
    for member in members:
        stored = member.span.chunks()
        chunks = member.unpacked(stored if member.span.is_copy else export_limit.packed(stored))
        _check_xml(member.name, export_limit.unpacked(chunks), report)


def _check_xml(name: str, chunks: Chunks, report: FileReport) -> None:
    most = MAX_SHARED_TEXT_BYTES if "sharedstrings" in name.lower() else MAX_HELD_XML_BYTES
    held = 0
    for chunk in chunks:
        held = 0 if b"row>" in chunk and "worksheets/" in name else held + len(chunk)
        if held > most and PARSED_MEMBER.fullmatch(name):
            raise FileError(f"{name} has over {most / 1e6:g} MB to hold in memory: {ADVICE}")
        if b"</f>" in chunk and UNCALCULATED.search(chunk):
            report.warn(
                "some formulas have no stored result, and are read as empty cells: "
                "open the workbook in a spreadsheet and save it"
            )


class WorkbookReader:
    """Reads sheets. It keeps the last workbook open, since opening one loads all of its texts."""

    def __init__(self) -> None:
        self._span: Span | None = None
        self._workbook: Any = None

    def sheets(self, span: Span) -> dict[str, bool]:
        """Return the name of each sheet in a workbook, with whether it is visible.

        Raises:
            FileError: The workbook is damaged.
        """
        sheets = self._open(span).worksheets
        if not sheets:
            raise FileError(f"the workbook has no sheet that can be read: {ADVICE}")
        return {sheet.title: sheet.sheet_state == "visible" for sheet in sheets}

    def rows(self, span: Span, title: str) -> Iterator[tuple[int, list[str]]]:
        """Yield the number and the cells of each row that is not empty, up to its last value.

        Raises:
            FileError: The sheet is damaged.
        """
        sheet = self._open(span)[title]
        sheet.reset_dimensions()  # Programs write too small a range there, or the largest one.
        rows = enumerate(sheet.iter_rows(), 1)
        while True:
            with _reading():
                batch = [(number, row and _texts(row)) for number, row in islice(rows, 200)]
            if not batch:
                return
            if batch[-1][0] > MAX_ROWS:
                raise FileError(f"the sheet has a row past the last, which is {MAX_ROWS:,}")
            yield from (row for row in batch if row[1])

    def _open(self, span: Span) -> Any:
        if span != self._span:
            import openpyxl  # slow to load, and seldom needed

            self._workbook = None
            with _reading():
                self._workbook = openpyxl.load_workbook(
                    span.open(), read_only=True, data_only=True, keep_links=False
                )
            self._span = span
        return self._workbook


def csv_lines(rows: Iterator[tuple[int, list[str]]]) -> tuple[Iterator[Line], str | None]:
    """Return a sheet's rows as lines of delimited text, and the delimiter if it is known.

    A sheet of one column holds text that was never split, as when Excel opens CSV of another
    region. Its cells are the lines.
    """
    head = list(islice(rows, 100))
    is_unsplit = all(len(cells) == 1 for _, cells in head)
    rows = chain(head, rows)
    if is_unsplit:
        return ((number, ",".join(cells)) for number, cells in rows), None
    return ((number, ",".join(map(_quoted, cells))) for number, cells in rows), ","


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if text else ""


@contextmanager
def _reading() -> Iterator[None]:
    """Silence openpyxl's warnings about styles, and turn its errors of any type into ours."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        cause = str(error.__cause__ or error).partition("\n")[0]
        raise FileError(f"the Excel workbook is damaged: {cause:.200}") from None


def _texts(row: Sequence[Any]) -> list[str]:
    texts = ["" if cell.value is None else _text(cell) for cell in row]
    while texts and not texts[-1]:
        texts.pop()
    return texts


def _text(cell: Any) -> str:
    """Return a cell's value in full precision, in the notation that its format stands for."""
    value = cell.value
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, datetime) and value.time() == time.min:
        return value.date().isoformat()  # Another column may hold the time of day.
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        sign = "-" if value < timedelta(0) else ""
        return f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{round(seconds, 3):02g}"
    number_format = cell.number_format
    if "%" in number_format and "%" in LITERAL.sub("", number_format):
        return f"{value * 100:.15g}%"
    if isinstance(value, float) and not value.is_integer():
        return repr(value)
    digits = f"{Decimal(repr(value)):.0f}"  # `int` would give 1e23 the digits of its binary form.
    return digits if number_format.strip("0") else digits.zfill(len(number_format))
