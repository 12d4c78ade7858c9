"""Debezium's change records for the table of a catalogue, whole or flattened."""

from collections.abc import Callable
from itertools import starmap
from typing import Any, NamedTuple

from ....store.attributes import as_number
from ....store.errors import InvalidEventError
from .debezium_rows import ENTRY_FIELDS, entry_of, hides, id_of
from .debezium_values import Row, fields_of, mongo_value, plain_row, without_envelope
from .preset import Preset

__all__: list[str] = []

_ROW_OPERATIONS = ("c", "r", "u", "d")
"""These are create, a snapshot's read, update and delete. The others are about no single row."""
_ADDED = "__"
"""The fields that ExtractNewRecordState adds to a row start with this."""
_TIME_FIELDS = (("ts_us", 1), ("ts_ms", 1000))
"""The fields that date a change, finest first, each with the microseconds in its unit."""
_REMEMBERED_ROWS = 10_000
"""The latest change of so many rows is kept, to find the next that has the same time."""

RULES: list[dict[str, object]] = [
    {"when": "is_gone", "type": "remove_item", "item": "item", "ts": "ts"},
    {"type": "item", "item": "item", "ts": "ts"} | {field: field for field in ENTRY_FIELDS},
]


class _Change(NamedTuple):
    """What a record says, whichever form it has."""

    row: Row
    """The columns that the record has. Those of a deleted row may be just its key."""
    is_delete: bool
    microseconds: int | None
    is_document: bool = False
    """Whether it is from MongoDB, whose key holds the field `_id` as JSON."""


class _ChangeReader:
    """Reads the records of one input, and dates each change of a row after the one before it."""

    def __init__(self) -> None:
        self._latest: dict[str, tuple[int, int, int]] = {}
        """By item, this has the time of its latest change, its hash, and the ties before it."""

    def __call__(self, message: object, key: Callable[[], object]) -> dict[str, object] | None:
        """Return the fields for `RULES`, or None if the message is no change of a row."""
        change = _change_in(message)
        if change is None:
            return None
        item, id_column = id_of(change.row, _key_columns(key, change.is_document))
        fields: dict[str, object] = {"item": item, "is_gone": True}
        if not change.is_delete and not any(starmap(hides, change.row.items())):
            columns = {name: value for name, value in change.row.items() if name != id_column}
            fields = {"item": item} | entry_of(columns)
        if change.microseconds is not None:
            fields["ts"] = self._untied(str(item), change.microseconds, hash(repr(fields))) / 1e6
        return fields

    def _untied(self, item: str, microseconds: int, content: int) -> int:
        """Return a change's time, plus a microsecond for each earlier one that has the same.

        Many connectors tell the time in milliseconds, in which a row may be deleted and inserted.
        """
        ties = 0
        if (latest := self._latest.pop(item, None)) and latest[0] == microseconds:
            ties = latest[2] + (latest[1] != content)
        self._latest[item] = (microseconds, content, ties)
        if len(self._latest) > _REMEMBERED_ROWS:
            del self._latest[next(iter(self._latest))]
        return microseconds + ties


def preset() -> Preset:
    """Return the preset, for one input."""
    return Preset(RULES, _ChangeReader())


def recognises(message: object) -> bool:
    """Return whether a message is a change record, or a flattened one that shows its origin."""
    record, _ = without_envelope(message)
    return isinstance(record, dict) and (
        _is_whole(record) or not record.keys().isdisjoint(("__op", "__deleted"))
    )


def _is_whole(record: dict[str, Any]) -> bool:
    has_parts = isinstance(record.get("source"), dict) or "after" in record or "before" in record
    return has_parts and isinstance(record.get("op"), str)


def _change_in(message: object) -> _Change | None:
    record, schema = without_envelope(message)
    if not isinstance(record, dict):
        return None
    return _whole_change(record, schema) if _is_whole(record) else _flat_change(record, schema)


def _whole_change(record: dict[str, Any], schema: object) -> _Change | None:
    if record["op"] not in _ROW_OPERATIONS:
        return None
    is_delete = record["op"] == "d"
    side = "before" if is_delete else "after"
    source = record["source"] if isinstance(record.get("source"), dict) else {}
    row = plain_row(record.get(side), fields_of(schema).get(side))
    if not row and not is_delete:
        row = _updated_fields(record.get("updateDescription"))
    # The connector's clock follows the log, through snapshots too. The database's time is the same
    # for a whole transaction, or a whole second, and a snapshot may give none.
    microseconds = _microseconds(record) or _microseconds(source)
    is_document = source.get("connector") == "mongodb" or isinstance(record.get(side), str)
    return _Change(row, is_delete, microseconds, is_document)


def _updated_fields(description: object) -> Row:
    """Return the fields that a MongoDB update sets, with None for those that it removes."""
    if not isinstance(description, dict):
        raise InvalidEventError("the change record has no row in `after`", code="missing_field")
    removed = description.get("removedFields")
    fields = dict.fromkeys(map(str, removed if isinstance(removed, list) else []))
    fields |= plain_row(description.get("updatedFields"))
    return {name: value for name, value in fields.items() if "." not in name}


def _flat_change(record: dict[str, Any], schema: object) -> _Change | None:
    if record.get("__op", "c") not in (*_ROW_OPERATIONS, None) or _is_notice(record):
        return None
    columns = {name: value for name, value in record.items() if not name.startswith(_ADDED)}
    is_delete = record.get("__op") == "d" or record.get("__deleted") in (True, "true")
    microseconds = _microseconds(record, _ADDED) or _microseconds(record, f"{_ADDED}source_")
    return _Change(plain_row(columns, schema), is_delete, microseconds)


def _is_notice(record: dict[str, Any]) -> bool:
    """Return whether a record is a heartbeat, a change of a schema, or a transaction's boundary."""
    names = record.keys()
    return (
        names <= {"ts_ms", "ts_us", "ts_ns"}
        or names >= {"source", "ddl"}
        or names >= {"source", "tableChanges"}
        or names >= {"status", "event_count", "data_collections"}
    )


def _microseconds(fields: dict[str, Any], prefix: str = "") -> int | None:
    for name, unit in _TIME_FIELDS:
        value = fields.get(prefix + name)
        number = as_number(value) if isinstance(value, str | int) else None
        if number and 0 < number * unit < 1e17:
            return int(number * unit)
    return None


def _key_columns(key: Callable[[], object], is_document: bool) -> Row:
    """Return the columns of a record's key, which are none if it cannot be read."""
    try:
        payload, schema = without_envelope(key())
        if not isinstance(payload, dict):
            return {}
        if is_document and isinstance(payload.get("id"), str):
            return {"_id": mongo_value(payload["id"])}
        columns = plain_row(payload, schema)
    except InvalidEventError:
        return {}
    return {name: value for name, value in columns.items() if not name.startswith(_ADDED)}
