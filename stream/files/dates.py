"""Parses the dates that are not ISO 8601, as people and programs write them."""

import re
import time
from contextlib import suppress
from datetime import datetime

from .options import DateOrder

__all__: list[str] = []

DAY_AND_MONTH = re.compile(r"(\d{1,2})([/.-])(\d{1,2})\2\d{2}(?:\d{2})?(?!\d)")
"""Matches a date such as 03/04/2024. Its groups are a number, the separator and a number."""
CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?( ?[AP]M)?", re.IGNORECASE)
"""Matches a time of day."""
MAX_DATE_LENGTH = 120
YEAR_1990 = 631_152_000

_REWRITES = [
    (re.compile(pattern), replacement)
    for pattern, replacement in {
        # Go repeats the offset as a zone's name, and may add its monotonic clock.
        r" ([-+]\d{4}) (?:[A-Za-z]{1,5}|[-+]\d{2,4})(?: m=[-+][\d.]+)?$": r"\1",
        # JavaScript and Java name the zone in brackets after its offset.
        r"([-+]\d\d:?\d\d|Z) ?(?:\(.*\)|\[.*\])$": r"\1",
        # People mean GMT+8 as east of Greenwich, and dateutil reads it as west, as POSIX does.
        r"(?<=[\dMm]) ?(?:GMT|UTC)(?=[-+]\d)": " ",
        r" (?:GMT|UTC)$": "Z",
        r"^(\d\d/[A-Za-z]{3}/\d{4}):": r"\1 ",  # a web server's log
        r"^(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일] ?": r"\1-\2-\3 ",
    }.items()
]
_UNIX_TIME = re.compile(r"(\d{9,10})(\d{3}){0,3}(\.\d+)?")
_DATE = re.compile(
    r"(19|20)\d\d([-/.年] ?\d\d?[-/.月] ?\d|(0[1-9]|1[0-2])[0-3]\d(\d{6})?(\.0)?$)"
    r"|\d\d?(?P<mark>[-/])\d\d?(?P=mark)\d\d|\d\d?\.\d\d?\.(19|20)\d\d"
    r"|\d\d \d\d?, (19|20)\d\d"
    r"|.{0,12}\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b.{0,30}(19|20)\d\d",
    re.IGNORECASE,
)


def is_date(text: str) -> bool:
    """Return whether a cell starts as a written date does."""
    return bool(_DATE.match(text))


def is_recent_time(text: str) -> bool:
    """Return whether a cell is a written date, or a Unix time in any unit from 1990 until now."""
    if unix := _UNIX_TIME.fullmatch(text):
        digits = text.partition(".")[0]
        seconds = int(digits[: 9 + len(digits) % 3])
        return (len(digits) % 3 < 2 and YEAR_1990 <= seconds <= time.time()) or is_date(unix[0])
    return is_date(text)


def written_date(text: str, order: DateOrder | None) -> datetime:
    """Parse a date that is not ISO 8601, and refuse it where the parser would have to guess."""
    try:
        if len(text) > MAX_DATE_LENGTH:
            raise ValueError
        plain = text
        for pattern, replacement in _REWRITES:
            plain = pattern.sub(replacement, plain)
        with suppress(ValueError):
            return datetime.fromisoformat(plain)
        return _parsed(plain.removesuffix("Z") + " UTC" if plain.endswith("Z") else plain, order)
    except (ValueError, ArithmeticError):
        raise ValueError(f"`ts` is no time that can be read: {text!r:.60}") from None


def _parsed(text: str, order: DateOrder | None) -> datetime:
    from dateutil import parser  # slow to load, and seldom needed

    def known_zone(name: str | None, offset: int | None) -> int | None:
        if name and offset is None:
            raise ValueError
        return offset

    numeric = DAY_AND_MONTH.search(text[:12]) if not text[:4].isdecimal() else None
    day_first = bool(numeric) and order == "dmy"
    parsed = parser.parse(text, dayfirst=day_first, default=datetime.min, tzinfos=known_zone)
    lacks_year = parsed.year == datetime.min.year
    # The parser swaps the day and the month of a date that is impossible in the given order.
    was_swapped = numeric and order and parsed.day != int(numeric[1 if day_first else 3])
    if lacks_year or was_swapped:
        raise ValueError
    parsed.utcoffset()  # This raises for an offset of a day or more.
    return parsed
