"""Reads JSON in the events' own form, and forgives what a table's cells would be forgiven."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from ...store.errors import InvalidEventError
from ...store.events import Event, Watch, decode_event
from . import cells
from .columns import ROLE_OF_NAME, folded
from .dates import is_recent_time
from .opinions import NO_RATINGS
from .options import BadRow, FileOptions, FileReport
from .text import Line
from .type_column import LOG_MEANINGS, TypeWords, are_event_types
from .type_words import EVENT_TYPES, meaning_of

__all__: list[str] = []

_ONLY_OURS = {"keep_largest", "list_id", "ripplerec_export"}
"""The fields that a table has no column for."""
_USER_GUESS = "--user is the user of an event that has none"
_WATCH_FIELDS = {"type", *Watch.__struct_fields__}
_TIME_KEY = re.compile(r'"(timestamp|time|event_?time|date_?time)"\s*:', re.IGNORECASE)
"""Matches another name for `ts`."""


def holds_events(head: str, options: FileOptions) -> bool:
    """Return whether JSON that starts with `head` is in the events' own form, and is no table."""
    if options.columns or options.contents:
        return False
    types = set(re.findall(r'"type"\s*:\s*"(\w+)"', head))
    keys = set(re.findall(r'"(\w+)"\s*:', head))
    if not are_event_types(types) or not keys & {"user", "item", "source"}:
        return False
    if keys & _ONLY_OURS or types & EVENT_TYPES - LOG_MEANINGS:
        return True
    roles = {ROLE_OF_NAME.get(folded(key)) for key in keys}
    if roles & {"user", "item"} - keys or (options.min_rating is not None and "rating" in roles):
        return False
    if "event" in keys and "watch" not in types:  # Its other rows have their type there.
        return False
    meanings = set(map(meaning_of, types - EVENT_TYPES))
    is_others_log = any(meanings) and (None in meanings or not keys <= _WATCH_FIELDS)
    return not is_others_log


def decoded_events(
    values: Iterator[Line], report: FileReport, options: FileOptions
) -> Iterator[Event]:
    """Yield the events in JSON `values` of their own form, and count the others in `report`."""
    words = TypeWords(options.types)
    for line, text in values:
        outcome: Event | ValueError | None
        try:
            outcome = decode_event(text.encode(errors="surrogateescape"))
            if not options.types and (outcome.ts is not None or not _TIME_KEY.search(text)):
                yield outcome
                continue
        except InvalidEventError as error:
            outcome = error
        with suppress(ValueError, OverflowError, RecursionError):  # The first outcome stands.
            outcome = _mended(text, words, options, report)
        if outcome is None:
            report.skipped += 1
        elif isinstance(outcome, ValueError):
            report.refuse(BadRow(line, str(outcome)))
        else:
            yield outcome
    words.describe("type", report)
    if report.types.keys() & LOG_MEANINGS:
        words.warn_of_unmet(report)
        if options.min_rating is not None:
            report.warn(NO_RATINGS)
        if options.user is not None and _USER_GUESS not in report.guesses:
            report.warn("--user is not used, since each event has its own")


def _mended(text: str, words: TypeWords, options: FileOptions, report: FileReport) -> Event | None:
    """Return the event in an object that is nearly of our form, or None if it is to be skipped.

    Raises:
        ValueError: It is no valid event even so.
    """
    fields: Any = json.loads(text)
    if not isinstance(fields, dict) or not isinstance(word := fields.get("type"), str):
        raise ValueError
    meaning = words.meaning(word)
    if not words.known(word.strip()):
        raise ValueError
    if meaning == "skip":
        return None
    fields |= {"type": "watch", "fraction": 0} if meaning == "seen" else {"type": meaning}
    if meaning == "impression" and "item" in fields:
        fields.setdefault("items", [fields["item"]])
    if options.user is not None and meaning in LOG_MEANINGS and "user" not in fields:
        fields["user"] = options.user
        report.guess(_USER_GUESS)
    time_key = None
    if fields.get("ts") is None and meaning in LOG_MEANINGS:
        keys = (key for key in fields if _TIME_KEY.fullmatch(f'"{key}":'))
        time_key = next((key for key in keys if is_recent_time(str(fields[key]))), None)
        fields["ts"] = fields.get(time_key)
    for name in ("ts", "fraction", "weight"):
        if isinstance(fields.get(name), str):
            fields[name] = _number(fields[name].strip(), name, options)
    event = decode_event(json.dumps(fields).encode())
    if time_key:
        report.guess(f"`{time_key}` is the time of an event that has no `ts`")
    return event


def _number(text: str, field: str, options: FileOptions) -> float | None:
    """Return the number or the time that a text spells, if only one reading is possible."""
    if text.lower() in cells.MISSING:
        return None
    cell_format = cells.CellFormat(
        date_order=options.date_order or cells.date_order([text]),
        decimal=options.decimal or cells.decimal_mark([text]),
    )
    if field == "ts":
        return cell_format.timestamp(text)
    return (
        cell_format.share(text, field) if field == "fraction" else cell_format.number(text, field)
    )
