"""Reads the values of columns as Debezium encodes them."""

import base64
from typing import Any

import msgspec

from ....store.errors import InvalidEventError
from ....store.normalisation import LAST_DAY_OF_9999, MAX_UNIX_SECONDS
from ..formats.scalars import DAY_SECONDS, decimal_number

__all__: list[str] = []

Row = dict[str, Any]

NEVER = MAX_UNIX_SECONDS - 1
"""This is the latest time that an item can have."""
_DAYS = ("io.debezium.time.Date", "org.apache.kafka.connect.data.Date")
_TICKS_PER_SECOND = {
    "org.apache.kafka.connect.data.Timestamp": 10**3,
    "io.debezium.time.Timestamp": 10**3,
    "io.debezium.time.MicroTimestamp": 10**6,
    "io.debezium.time.NanoTimestamp": 10**9,
}
_MOST_DAYS = 10**7
"""A smaller number is a date in days. As seconds it would lie in early 1970."""
_INFINITE_TIME = 9e18
"""PostgreSQL's infinite times lie beyond this, in any unit."""
_INFINITE_DATES: dict[float, float] = {
    days * unit: seconds
    for days, seconds in ((-2147472692, NEVER), (-622191234, NEVER), (-2147472691, -NEVER))
    for unit in (1, DAY_SECONDS)
}
"""Its infinite dates overflow to these numbers of days, or of seconds once Avro is decoded."""

_PLACEHOLDER = "__debezium_unavailable_value"
_PLACEHOLDER_FORMS = (
    _PLACEHOLDER,
    [_PLACEHOLDER],
    {_PLACEHOLDER: _PLACEHOLDER},
    list(_PLACEHOLDER.encode()),
    base64.b64encode(_PLACEHOLDER.encode()).decode(),
)
"""PostgreSQL leaves a large, unchanged value out of an update. These stand for it, by type."""
_MONGO_TYPES: dict[str, Any] = {
    "$oid": str,
    "$numberInt": int,
    "$numberLong": int,
    "$numberDouble": float,
    "$numberDecimal": float,
    "$date": lambda date: _bounded(date / 1e3) if isinstance(date, int) else date,
}
"""The function that reads each type of MongoDB's extended JSON."""


def without_envelope(message: object) -> tuple[object, object]:
    """Return a message's payload and its schema, which is None if it comes with none."""
    if isinstance(message, dict) and message.keys() == {"schema", "payload"}:
        return message["payload"], message["schema"]
    return message, None


def fields_of(schema: object) -> dict[str, Row]:
    """Return the schema of each field of a Kafka Connect struct, by its name."""
    fields = schema.get("fields") if isinstance(schema, dict) else None
    if not isinstance(fields, list):
        return {}
    return {str(field.get("field")): field for field in fields if isinstance(field, dict)}


def plain_row(row: object, schema: object = None) -> Row:
    """Return a row or a MongoDB document as plain values, without those that are unavailable.

    Where the schema tells their types, times become Unix seconds and decimals numbers, as in Avro.

    Raises:
        InvalidEventError: A value is not of its type.
    """
    if isinstance(row, str):
        row = mongo_value(row)
    if not isinstance(row, dict):
        return {}
    fields = fields_of(schema)
    plain = {}
    for name, value in row.items():
        if value not in _PLACEHOLDER_FORMS:
            try:
                plain[name] = _plain(value, fields.get(name, {}))
            except (ValueError, TypeError, KeyError, ArithmeticError):
                raise InvalidEventError(
                    f"the column {name!r:.60} does not hold its type: {value!r:.60}"
                ) from None
    return plain


def mongo_value(text: str) -> object:
    """Return the value in MongoDB's extended JSON, or raise `InvalidEventError`."""
    try:
        return _unwrapped(msgspec.json.decode(text))
    except (ValueError, TypeError, ArithmeticError, RecursionError):
        raise InvalidEventError(f"this is no MongoDB document: {text!r:.60}") from None


def unix_seconds(number: float) -> float:
    """Return the time in a number of days, seconds, milli-, micro- or nanoseconds, by its size."""
    if number in _INFINITE_DATES:
        return _INFINITE_DATES[number]
    # The decoder of Avro has made seconds of a date, and a float of any other time.
    if isinstance(number, int) and abs(number) < _MOST_DAYS and number % DAY_SECONDS:
        return _bounded(number * DAY_SECONDS)
    if abs(number) > _INFINITE_TIME:
        return _bounded(number)
    for ticks in (1, 10**3, 10**6):
        if LAST_DAY_OF_9999[0] <= number / ticks < LAST_DAY_OF_9999[1]:
            return NEVER
        if abs(number) / ticks < MAX_UNIX_SECONDS:
            return number / ticks
    return number / 10**9


def _plain(value: Any, field: Row) -> object:
    kind = str(field.get("name"))
    if kind in _DAYS and isinstance(value, int):
        return _INFINITE_DATES.get(value) or _bounded(value * DAY_SECONDS)
    if kind in _TICKS_PER_SECOND and isinstance(value, int):
        return _bounded(value if abs(value) > _INFINITE_TIME else value / _TICKS_PER_SECOND[kind])
    if kind == "org.apache.kafka.connect.data.Decimal" and isinstance(value, str):
        return _decimal(value, int(field["parameters"]["scale"]))
    match value:
        case {"scale": int(scale), "value": str(digits)} if len(value) == 2:  # VariableScaleDecimal
            return _decimal(digits, scale)
    return value


def _decimal(digits: str, scale: int) -> float:
    return decimal_number(base64.b64decode(digits, validate=True), scale)


def _bounded(seconds: float) -> float:
    return float(max(-NEVER, min(seconds, NEVER)))


def _unwrapped(value: object) -> object:
    if isinstance(value, list):
        return list(map(_unwrapped, value))
    if not isinstance(value, dict):
        return value
    plain = {name: _unwrapped(each) for name, each in value.items()}
    if len(plain) == 1 and (name := next(iter(plain))) in _MONGO_TYPES:
        return _MONGO_TYPES[name](plain[name])
    return plain
