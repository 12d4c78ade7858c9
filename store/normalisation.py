"""The normal forms of ids, tags and times, which events and look-ups share."""

import math
import time
import unicodedata
from datetime import UTC, datetime

from .errors import InvalidEventError

__all__: list[str] = []

MAX_ID_LENGTH = 1024
"""An id or a tag has at most this many characters."""
MAX_SECONDS_AHEAD = 86_400
"""An event whose `ts` is further ahead of our clock than this is refused."""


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
        seconds = _iso_seconds(str(value))
    if not math.isfinite(seconds) or seconds <= -1e16:
        raise _bad_time("is no time", value)
    # 1e11 seconds is the year 5138 and 1e11 milliseconds is 1973, so the size tells the unit.
    if abs(seconds) >= 1e11:
        seconds /= 1e3 if abs(seconds) < 1e14 else 1e6
    return seconds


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
