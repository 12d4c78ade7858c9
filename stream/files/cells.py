"""Numbers, times and lists as people write them. Each raises ValueError with the cause."""

import json
import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from ...store.errors import FileError
from .options import DateOrder, DecimalMark

__all__: list[str] = []

DAY_AND_MONTH = re.compile(r"(\d{1,2})([/.-])(\d{1,2})\2\d{2}(?:\d{2})?(?!\d)")
COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d[0-5]\d[0-5]\d)?")
NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
THREE_PLACES = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
UNWALKED = {"point": ".", "comma": ","}
SERIAL_DATE = re.compile(r"[345]\d{4}([.,]\d+)?")
SERIAL_OF_1970 = 25_569
GROUPED = re.compile(r"[1-9]\d{0,2}(([,. \xa0'])\d{3})(\2\d{3})*([.,]\d+)?")
MISSING = {"", "na", "n/a", "nan", "null", "none", "\\n", "-"}
"""How a number or a time is left out. An id is never missing, unless it is empty."""
NO_TAGS = {"(no genres listed)"}


class Habits(NamedTuple):
    """How one file writes what could be read in two ways."""

    date_order: DateOrder | None = None
    decimal: DecimalMark = "point"
    serial_dates: bool = False
    """Times are days since 1900, as a spreadsheet keeps them."""

    def number(self, text: str, role: str) -> float:
        grouped = GROUPED.fullmatch(text)
        if grouped and not (THREE_PLACES.fullmatch(text) and grouped[2] == UNWALKED[self.decimal]):
            return float(text.replace(grouped[2], "").replace(",", "."))
        if NUMBER.fullmatch(text):
            return float(text.replace(",", "."))
        raise ValueError(f"`{role}` is no number: {text!r:.60}")

    def share(self, text: str, role: str) -> float:
        """A share from 0 to 1. Watching more than all of an item counts as all of it."""
        is_percent = role == "percent" or text.endswith("%")
        value = self.number(text.removesuffix("%").strip(), role)
        if not is_percent and value > 10:
            raise ValueError(
                f"`{role}` is {text:.20}: for a percentage, give --column percent=NAME"
            )
        return min(1.0, value / 100 if is_percent else value)

    def seconds(self, text: str, role: str, unit: float) -> float:
        """A length of time, as a number of units or as H:MM:SS."""
        if ":" not in text:
            return self.number(text, role) * unit
        parts = text.split(":", 2)[::-1]
        return sum(self.number(part, role) * 60.0**i for i, part in enumerate(parts))

    def moment(self, text: str) -> float:
        """A Unix time in any unit, from a number or a date. A date with no zone is in UTC."""
        if self.serial_dates and SERIAL_DATE.fullmatch(text):
            return round((float(text.replace(",", ".")) - SERIAL_OF_1970) * 86_400, 3)
        if text.isdecimal() and len(text) not in (8, 14):
            return float(text) / 1e3 if len(text) == 19 else float(text)  # 19 digits: nanoseconds
        if not COMPACT_DATE.fullmatch(text) and (NUMBER.fullmatch(text) or GROUPED.fullmatch(text)):
            return self.number(text, "ts")
        try:
            parsed = datetime.fromisoformat(text)
        except ValueError:
            parsed = _written_date(text, self.date_order)
        return (parsed if parsed.tzinfo else parsed.replace(tzinfo=UTC)).timestamp()


def decimal_mark(numbers: Iterable[str]) -> DecimalMark:
    """From the first number that tells. Where none does, 1.200 is taken as programs write it."""
    doubtful = None
    for text in numbers:
        if THREE_PLACES.fullmatch(text):
            doubtful = doubtful or (text if "," in text else None)
        elif (grouped := GROUPED.fullmatch(text)) and grouped[2] in ",.":
            return "point" if grouped[2] == "," else "comma"
        elif NUMBER.fullmatch(text) and ("," in text or "." in text):
            return "comma" if "," in text else "point"
    if doubtful:
        raise FileError(
            f"nothing tells whether the comma in {doubtful} marks decimals or thousands: "
            "give --decimal comma or --decimal point"
        )
    return "point"


def are_serial_dates(times: Sequence[str], column: str) -> bool:
    """Whether times are a spreadsheet's dates. As Unix times they would lie on one day in 1970."""
    if not all(map(SERIAL_DATE.fullmatch, filter(None, times))):
        return False
    return "date" in column or column.endswith("at") or any(len(text) > 10 for text in times)


def _written_date(text: str, order: DateOrder | None) -> datetime:
    from dateutil import parser  # slow to load, and seldom needed

    def zone(name: str | None, offset: int | None) -> int | None:
        if name and offset is None:
            raise ValueError
        return offset

    numeric = DAY_AND_MONTH.search(text[:12]) if not text[:4].isdecimal() else None
    try:
        if len(text) > 80:
            raise ValueError
        day_first = bool(numeric) and order == "dmy"
        parsed = parser.parse(text, dayfirst=day_first, default=datetime.min, tzinfos=zone)
        if parsed.year == 1 or (
            numeric and order and parsed.day != int(numeric[1 if day_first else 3])
        ):
            raise ValueError
        parsed.utcoffset()
    except (ValueError, ArithmeticError):
        raise ValueError(f"`ts` is no time that can be read: {text!r:.60}") from None
    return parsed


def date_order(times: Iterable[str]) -> DateOrder | None:
    """Whether the day or the month comes first, from the first date that tells."""
    doubtful = None
    for text in times:
        if match := DAY_AND_MONTH.match(text):
            first, second = int(match[1]), int(match[3])
            if first > 12 >= second or match[2] == ".":
                return "dmy"
            if second > 12 >= first:
                return "mdy"
            doubtful = doubtful or (match[0] if first != second else None)
    if doubtful:
        raise FileError(
            f"nothing tells whether the day or the month comes first in {doubtful}: "
            "give --date-order dmy or --date-order mdy"
        )
    return None


def tags(text: str) -> list[str]:
    """A JSON list, or tags separated by `|`, semicolons or commas."""
    if text.startswith("[") and text.endswith("]"):
        try:
            return [str(tag) for tag in json.loads(text) if str(tag).strip()]
        except (ValueError, RecursionError):
            return [tag for part in text[1:-1].split(",") if (tag := part.strip(" '\""))]
    separator = next((mark for mark in "|;" if mark in text), ",")
    return [tag for part in text.split(separator) if (tag := part.strip()) and tag not in NO_TAGS]
