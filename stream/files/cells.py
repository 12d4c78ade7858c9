"""Parses the numbers, times and lists in a table's cells, as people write them.

A cell that cannot be parsed raises `ValueError` with the cause. A file whose notation is ambiguous
raises `FileError`.
"""

import ast
import json
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

from ...store.errors import FileError
from ...store.normalisation import MAX_UNIX_SECONDS
from .dates import DAY_AND_MONTH, written_date
from .options import DateOrder, DecimalMark

__all__: list[str] = []

COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d[0-5]\d[0-5]\d)?")
"""Matches YYYYMMDD and YYYYMMDDhhmmss."""
HAS_DIGIT = re.compile(r"\d")
NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
THREE_PLACES = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
"""Matches a number such as 1,200, whose mark may stand for decimals or for thousands."""
DECIMAL_MARKS = {"point": ".", "comma": ","}
SERIAL_DATE = re.compile(r"[345]\d{4}([.,]\d+)?")
"""Matches a spreadsheet's date, in days since 1900, from 1982 to 2064."""
ANY_SERIAL_DATE = re.compile(r"[1-9]\d{4}([.,]\d+)?")
"""Matches such a date from 1927 to 2173."""
SERIAL_OF_1970 = 25_569
GROUPED = re.compile(r"[1-9]\d{0,2}(([,. \xa0'])\d{3})(\2\d{3})*([.,]\d+)?")
"""Matches a number with its thousands set apart. The second group is the separator."""
MISSING = {"", "na", "n/a", "nan", "null", "none", "\\n", "-", "<na>", "#n/a"}
"""The ways to leave out a number or a time. An id is never missing, unless it is empty."""
BOOLEANS = {"true": True, "false": False, "yes": True, "no": False}
FLAGS = BOOLEANS | {"1": True, "0": False, "1.0": True, "0.0": False}
FLAGS |= {"t": True, "f": False, "y": True, "n": False}
"""The ways to write yes and no in a column that is known to hold one of them."""
NO_TAGS = {"(no genres listed)", "\\N"}
"""The placeholders that stand for an empty list of tags."""


class CellFormat(NamedTuple):
    """How one file writes the values that could be read in two ways.

    The methods take a cell's text. Their `role` is that of its column, which errors name.
    """

    date_order: DateOrder | None = None
    decimal: DecimalMark = "point"
    serial_dates: bool = False
    """Whether times are days since 1900, as a spreadsheet keeps them."""
    loops: bool = False
    """Whether a fraction far over 1 is an item that has played in a loop, and no percentage."""

    def number(self, text: str, role: str) -> float:
        """Return the number in a cell, which may have a decimal comma or grouped thousands."""
        if text.isdecimal():
            return float(text)
        text = in_ascii(text)
        grouped = GROUPED.fullmatch(text)
        if grouped and not (
            THREE_PLACES.fullmatch(text) and grouped[2] == DECIMAL_MARKS[self.decimal]
        ):
            return float(text.replace(grouped[2], "").replace(",", "."))
        if NUMBER.fullmatch(text):
            return float(text.replace(",", "."))
        raise ValueError(f"`{role}` is no number: {text!r:.60}")

    def share(self, text: str, role: str) -> float:
        """Return a fraction or a percentage as a share from 0 to 1. More than all counts as all."""
        text = in_ascii(text)
        is_percent = role == "percent" or text.endswith("%")
        value = self.number(text.removesuffix("%").strip(), role)
        if not is_percent and not self.loops and value > 10:
            raise ValueError(
                f"`{role}` is {text:.20}: for a percentage, give --column percent=NAME"
            )
        return min(1.0, value / 100 if is_percent else value)

    def seconds(self, text: str, role: str, unit: float) -> float:
        """Return a duration in seconds, from H:MM:SS or a number of `unit` seconds each."""
        text = in_ascii(text)
        if ":" not in text:
            return self.number(text, role) * unit
        parts = text.split(":", 2)[::-1]
        return sum(self.number(part, role) * 60.0**place for place, part in enumerate(parts))

    def item_time(self, text: str, role: str) -> float:
        """Return one of an item's times, as `timestamp` does.

        Four digits are a year, and five a spreadsheet's date.
        """
        text = in_ascii(text)
        if ANY_SERIAL_DATE.fullmatch(text):
            return _serial_date(text)
        try:
            if len(text) == 4 and text.isdecimal():
                return datetime(int(text), 1, 1, tzinfo=UTC).timestamp()
            seconds = self.timestamp(text)
        except (ValueError, OverflowError):
            raise ValueError(f"`{role}` is no time that can be read: {text!r:.60}") from None
        is_date = not NUMBER.fullmatch(text) or COMPACT_DATE.fullmatch(text)
        return min(seconds, MAX_UNIX_SECONDS - 1) if is_date else seconds

    def timestamp(self, text: str) -> float:
        """Return a Unix time from a number or a date. A date with no zone is in UTC.

        A number may be in seconds, milliseconds or microseconds, which the event tells apart.
        """
        if not text.isascii():
            text = in_ascii(text)
        if self.serial_dates and SERIAL_DATE.fullmatch(text):
            return _serial_date(text)
        if text.isdecimal() and len(text) not in (8, 14):
            return float(text) / 1e3 if len(text) == 19 else float(text)  # 19 digits: nanoseconds
        if text.endswith(".0") and COMPACT_DATE.fullmatch(text[:-2]):
            text = text[:-2]  # pandas writes a column of integers with gaps as floats.
        if not COMPACT_DATE.fullmatch(text) and (NUMBER.fullmatch(text) or GROUPED.fullmatch(text)):
            return self.number(text, "ts")
        try:
            parsed = datetime.fromisoformat(text)
        except ValueError:
            parsed = written_date(text, self.date_order)
        return (parsed if parsed.tzinfo else parsed.replace(tzinfo=UTC)).timestamp()


def is_flag(text: str) -> bool:
    """Return whether a cell is one of the ways to write yes or no."""
    return text.lower() in FLAGS


def played_share(played: float, duration: float) -> float:
    """Return the share of an item that was played. With no known length, any play is a view."""
    return min(1.0, played / duration) if duration > 0 else float(played > 0)


def paragraphs(text: str) -> str:
    """Return a description as it is, or its paragraphs if it is a JSON list of them."""
    if text.startswith(('["', "[]")):
        with suppress(ValueError, TypeError, RecursionError):
            return "\n".join(json.loads(text))
    return text


def in_ascii(text: str) -> str:
    """Return a number or a date with ASCII in place of fullwidth forms, odd spaces and minus."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFKC", text).replace("\u2212", "-")


def _serial_date(text: str) -> float:
    return round((float(text.replace(",", ".")) - SERIAL_OF_1970) * 86_400, 3)


def decimal_mark(numbers: Iterable[str]) -> DecimalMark:
    """Return the decimal mark of the first of the `numbers` that is unambiguous.

    Where none is, 1.200 is taken as programs write it, and 1,200 raises `FileError`.
    """
    ambiguous = None
    for text in map(in_ascii, numbers):
        if THREE_PLACES.fullmatch(text):
            ambiguous = ambiguous or (text if "," in text else None)
        elif (grouped := GROUPED.fullmatch(text)) and grouped[2] in ",.":
            return "point" if grouped[2] == "," else "comma"
        elif NUMBER.fullmatch(text) and ("," in text or "." in text):
            return "comma" if "," in text else "point"
    if ambiguous:
        raise FileError(
            f"nothing tells whether the comma in {ambiguous} marks decimals or thousands: "
            "give --decimal comma or --decimal point"
        )
    return "point"


def are_serial_dates(times: Sequence[str], column: str) -> bool:
    """Return whether times are a spreadsheet's dates, which as Unix times lie on one day in 1970.

    Args:
        times: A sample of the column's cells.
        column: The column's folded name.
    """
    if not all(map(SERIAL_DATE.fullmatch, map(in_ascii, filter(None, times)))):
        return False
    return "date" in column or column.endswith("at") or any(len(text) > 10 for text in times)


def date_order(times: Iterable[str]) -> DateOrder | None:
    """Return whether the day or the month comes first, by the first unambiguous one of `times`.

    Returns:
        The order, or None if it makes no difference to any of them.

    Raises:
        FileError: The order makes a difference, and no date shows it.
    """
    ambiguous = None
    for text in map(in_ascii, times):
        if match := DAY_AND_MONTH.match(text):
            first = int(match[1])
            second = int(match[3])
            if first > 12 >= second or match[2] == ".":
                return "dmy"
            if second > 12 >= first:
                return "mdy"
            ambiguous = ambiguous or (match[0] if first != second else None)
    if ambiguous:
        raise FileError(
            f"nothing tells whether the day or the month comes first in {ambiguous}: "
            "give --date-order dmy or --date-order mdy"
        )
    return None


def tags(text: str) -> list[str]:
    """Return the tags in a cell: a JSON list, or tags separated by `|`, semicolons or commas."""
    if text.startswith("[") and text.endswith("]"):
        try:
            return [tag for tag in _names_in(_list_in(text)) if tag.strip()]
        except (ValueError, RecursionError, SyntaxError, TypeError, MemoryError):
            return [tag for part in text[1:-1].split(",") if (tag := part.strip(" '\""))]
    separator = next((mark for mark in "|;" if mark in text), ",")
    return [tag for part in text.split(separator) if (tag := part.strip()) and tag not in NO_TAGS]


def tokens(text: str) -> list[str]:
    """Return the values in a RecBole `token_seq`: between spaces, unless it has other marks."""
    if ", " in text or "|" in text or text.startswith(("'", "[")):
        return [bare for tag in tags(text) if (bare := tag.strip("'"))]
    return [] if text in NO_TAGS else text.split()


def _list_in(text: str) -> object:
    """Parse a list in JSON, or a nested one as Python prints it."""
    return ast.literal_eval(text) if text.startswith(("[{'", "[['")) else json.loads(text)


def _names_in(value: object) -> Iterator[str]:
    """Yield the texts in nested lists. An object stands for its `name`."""
    if isinstance(value, list):
        for each in value:
            yield from _names_in(each)
    elif value is not None:
        yield str(value.get("name", value) if isinstance(value, dict) else value)
