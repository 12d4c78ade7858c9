"""The normal forms of ids, tags and times, which events and look-ups share."""

import math
import time
import unicodedata
from datetime import UTC, date, datetime
from numbers import Real

from .errors import InvalidEventError

__all__: list[str] = []

MAX_ID_LENGTH = 1024
"""An id or a tag has at most this many characters."""
MAX_SECONDS_AHEAD = 86_400
"""An event whose `ts` is further ahead of our clock than this is refused."""
MAX_UNIX_SECONDS = 1e11
"""This is the year 5138 in seconds and 1973 in milliseconds, so a time's size tells its unit."""
LAST_DAY_OF_9999 = (253_402_214_400, 253_402_300_800)
"""Databases write this day for "never". Its Unix seconds could be taken for milliseconds."""


def normal_id(value: str | int, field: str) -> str:
    """Return an id as text, or raise an error that names `field`. An integer gives its digits."""
    text = value if type(value) is str else str(value)
    if not 0 < len(text) <= MAX_ID_LENGTH:
        raise InvalidEventError(
            f"`{field}` must have 1 to {MAX_ID_LENGTH} characters, not {len(text)}", field=field
        )
    if not text.isascii():
        require_unicode(text, field)
    return text


def normal_tag(value: str | int, field: str = "tag") -> str:
    """Return a tag as folded text, or raise an error that names `field`."""
    return normal_id(folded(str(value)), field)


def folded(text: str) -> str:
    """Return the text in a form that ignores case, outer spaces and Unicode composition."""
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold()).strip()


def normal_time(value: float | str) -> float:
    """Return an event's `ts` in Unix seconds, and refuse one that is over a day in the future."""
    seconds = any_time(value)
    if seconds > time.time() + MAX_SECONDS_AHEAD:
        raise _bad_time("is more than a day in the future", value)
    return seconds


def any_time(value: float | str) -> float:
    """Return Unix seconds, from seconds, milliseconds, microseconds or ISO 8601.

    Raises:
        InvalidEventError: The value is none of these.
    """
    try:
        seconds = float(value)
    except ValueError:
        return _iso_seconds(str(value))
    if not math.isfinite(seconds) or seconds <= -1e16:
        raise _bad_time("is no time", value)
    if abs(seconds) >= MAX_UNIX_SECONDS:
        seconds /= 1e3 if abs(seconds) < 1e3 * MAX_UNIX_SECONDS else 1e6
    return seconds


def catalogue_time(value: object) -> float | None:
    """Return one of an item's times in Unix seconds, or None if the value is no time.

    It takes the forms of `any_time`, and a `date` or a `datetime`. It may lie any way ahead.
    """
    if isinstance(value, date):
        value = value.isoformat()
    if isinstance(value, bool) or not isinstance(value, str | Real):
        return None
    never = MAX_UNIX_SECONDS - 1
    try:
        if not isinstance(value, str) and LAST_DAY_OF_9999[0] <= float(value) < LAST_DAY_OF_9999[1]:
            return never
        return max(-never, min(any_time(value if isinstance(value, str) else float(value)), never))
    except (InvalidEventError, OverflowError):
        return None


def _iso_seconds(text: str) -> float:
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        raise _bad_time("is neither a Unix time nor ISO 8601", text) from None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _bad_time(fault: str, value: float | str) -> InvalidEventError:
    return InvalidEventError(f"`ts` {fault}: {value!r:.60}", field="ts", code="bad_time")


def require_unicode(text: str, field: str) -> None:
    """Raise an error that names `field` if the text cannot be written as UTF-8."""
    try:
        text.encode()
    except UnicodeEncodeError:
        raise InvalidEventError(f"`{field}` is not valid Unicode text", field=field) from None
