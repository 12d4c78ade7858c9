"""Turns a row of a database into a catalogue entry, by the names that columns have in files."""

from collections.abc import Iterable
from functools import lru_cache

import msgspec

from ....store.attributes import as_text, normal_attribute
from ....store.errors import InvalidEventError
from ....store.events import ITEM_TIMES
from ...files.cells import FLAGS
from ...files.columns import CHECKED_NAMES, HIDING_TIMES, OTHER_ITEM_NAMES, USUAL_NAMES, folded
from .debezium_values import NEVER, Row, unix_seconds

__all__: list[str] = []

_ROLES = ("title", "description", "tags", "attributes", *ITEM_TIMES)
ENTRY_FIELDS = (*_ROLES, "set_attributes")
"""The fields that `entry_of` may give."""
_CLEARED: dict[str, object] = {
    "title": "",
    "description": "",
    "tags": [],
    "attributes": {},
    "available_from": 0,
    "available_until": NEVER,
}
"""What a field becomes when its column is NULL. Nothing clears `published`."""
_ID_NAMES = ("id", *USUAL_NAMES["item"], *OTHER_ITEM_NAMES)
_SHOWING = (*CHECKED_NAMES["visible"], "published", "ispublished")

_folded = lru_cache(maxsize=4096)(folded)


def id_of(row: Row, key: Row) -> tuple[object, str]:
    """Return the id of a row's item, and the name of its column.

    A key of one column goes before the usual names, since a delete may hold no other column.

    Raises:
        InvalidEventError: No column holds the id.
    """
    if len(key) == 1:
        name, value = next(iter(key.items()))
        if value is not None and (name in row or not row or name == "_id"):
            return value, name
    columns = key | {name: value for name, value in row.items() if value is not None}
    found = "_id" if "_id" in columns else _first_named(columns, _ID_NAMES)
    if found is None:
        raise InvalidEventError(
            f"none of the columns {list(key | row)!r:.200} is the item: give the input a rule",
            field="item",
            code="missing_field",
        )
    return columns[found], found


def hides(column: str, value: object) -> bool:
    """Return whether a column hides its row, as `is_hidden` and `deleted_at` do."""
    word = _folded(column)
    if word in CHECKED_NAMES["hidden"]:
        return as_flag(value) is True
    if word in _SHOWING:
        return as_flag(value) is False
    return word in HIDING_TIMES and bool(value)


def entry_of(row: Row) -> dict[str, object]:
    """Return the fields of the `item` event for a row, which is given without its id."""
    others = dict(row)
    entry: dict[str, object] = {}
    for role in _ROLES:
        # A column `published` is as often a flag as a time.
        names = [name for name in others if role != "published" or as_flag(others[name]) is None]
        if (name := _first_named(names, USUAL_NAMES[role])) is not None:
            value = others.pop(name)
            is_empty = value is None or value == ""
            entry[role] = _CLEARED.get(role) if is_empty else _field(role, value)
    if (name := _first_named(others, USUAL_NAMES["language"])) is not None:
        others["language"] = others.pop(name)
    entry["set_attributes"] = _attributes(others) or None
    return entry


def _field(role: str, value: object) -> object:
    if role in ITEM_TIMES and isinstance(value, int | float):
        return unix_seconds(value)
    if role == "attributes" and isinstance(value, str):
        try:
            value = msgspec.json.decode(value)
        except (ValueError, RecursionError):
            raise InvalidEventError(f"`attributes` is no JSON: {value!r:.60}", field=role) from None
    return _attributes(value) if role == "attributes" and isinstance(value, dict) else value


def _attributes(columns: Row) -> Row:
    """Return the columns that are NULL or can be attributes, which a nested object cannot."""
    return {
        name: value
        for name, value in columns.items()
        if value is None or normal_attribute(value) is not None
    }


def _first_named(columns: Iterable[str], usual_names: Iterable[str]) -> str | None:
    by_folded = {_folded(name): name for name in columns}
    return next((by_folded[usual] for usual in usual_names if usual in by_folded), None)


def as_flag(value: object) -> bool | None:
    """Return the boolean that a value spells, as databases without that type write one."""
    if not isinstance(value, str | int | float):
        return None
    return FLAGS.get(as_text(value).strip().lower())
