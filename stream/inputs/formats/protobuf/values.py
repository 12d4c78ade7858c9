"""Turns parsed Protobuf messages into plain data.

The library's own `MessageToDict` gives 64-bit integers and times as text, and is several times
slower. Here each message type gets a list of its fields' conversions, once.
"""

import datetime
from collections.abc import Callable
from typing import Any, NamedTuple

from google.protobuf.descriptor import FieldDescriptor

from ..faults import MAX_VALUES, too_many_values
from ..scalars import bytes_as_text, decimal_number, short_float

__all__: list[str] = []

Conversion = Callable[[Any], object]


class _FieldPlan(NamedTuple):
    name: str
    convert: Conversion | None
    """It is None if the library's value is already plain."""
    is_nullable: bool
    """Whether the field gives None when it is not set."""


class PlainConverter:
    """Converts the messages of one schema, for one thread at a time."""

    def __init__(self) -> None:
        self._plans: dict[Any, list[_FieldPlan]] = {}
        self._values = 0

    def convert(self, message: Any) -> object:
        """Return a message as plain data.

        Raises:
            InvalidEventError: It holds too many values.
            ValueError: A date or a decimal is out of range.
        """
        self._values = 0
        return self._of_type(message.DESCRIPTOR)(message)

    def _of_type(self, message_type: Any) -> Conversion:
        return _SPECIAL_TYPES.get(message_type.full_name) or self._fields

    def _fields(self, message: Any) -> dict[str, object]:
        message_type = message.DESCRIPTOR
        plan = self._plans.get(message_type)
        if plan is None:
            plan = self._plans[message_type] = [self._plan(field) for field in message_type.fields]
        self._values += len(plan) + 1
        if self._values > MAX_VALUES:
            raise too_many_values()
        data: dict[str, object] = {}
        for name, convert, is_nullable in plan:
            if is_nullable and not message.HasField(name):
                data[name] = None
            elif convert:
                data[name] = convert(getattr(message, name))
            else:
                data[name] = getattr(message, name)
        return data

    def _plan(self, field: Any) -> _FieldPlan:
        if field.message_type and field.message_type.GetOptions().map_entry:
            return _FieldPlan(field.name, self._of_map(field.message_type), False)
        convert = self._of_value(field)
        if _is_repeated(field):
            each = convert
            return _FieldPlan(
                field.name, (lambda all_: [*map(each, all_)]) if each else list, False
            )
        return _FieldPlan(field.name, convert, field.has_presence and not field.has_default_value)

    def _of_map(self, entry_type: Any) -> Conversion:
        convert = self._of_value(entry_type.fields_by_name["value"]) or (lambda value: value)
        # The library's order of the keys differs from one process to the next.
        return lambda entries: {_key_text(key): convert(entries[key]) for key in sorted(entries)}

    def _of_value(self, field: Any) -> Conversion | None:
        if field.message_type:
            return self._of_type(field.message_type)
        if field.enum_type:
            names = {value.number: value.name for value in reversed(field.enum_type.values)}
            return lambda number: names.get(number, number)
        return _SCALARS.get(field.type)


def _is_repeated(field: Any) -> bool:
    """Return whether a field is a list. Releases of the library differ in how they say so."""
    if hasattr(field, "is_repeated"):
        return bool(field.is_repeated)
    return bool(field.label == FieldDescriptor.LABEL_REPEATED)


def _text(value: str | bytes) -> str:
    """Return a string field's text. In proto2 it may not be UTF-8, and then comes as bytes."""
    return value if isinstance(value, str) else bytes_as_text(value)


def _key_text(key: str | int) -> str:
    return key if isinstance(key, str) else str(key).lower()


def _seconds(time: Any) -> float:
    return float((time.seconds * 10**9 + time.nanos) / 10**9)


def _date_seconds(date: Any) -> int | None:
    """Return the Unix time of a date's start. Zero stands for an unknown year, month or day."""
    if not date.year:
        return None
    day = datetime.datetime(date.year, date.month or 1, date.day or 1, tzinfo=datetime.UTC)
    return int(day.timestamp())


def _struct(struct: Any) -> dict[str, object]:
    return {key: _struct_value(struct.fields[key]) for key in sorted(struct.fields)}


def _struct_list(values: Any) -> list[object]:
    return [_struct_value(value) for value in values.values]


def _struct_value(value: Any) -> object:
    kind = value.WhichOneof("kind")
    if kind == "struct_value":
        return _struct(value.struct_value)
    if kind == "list_value":
        return _struct_list(value.list_value)
    if kind == "number_value":
        number = value.number_value  # It is always a float, and an ID must read as it does in JSON.
        return int(number) if number.is_integer() and abs(number) <= 2**53 else number
    return None if kind in (None, "null_value") else getattr(value, kind)


_SCALARS: dict[int, Conversion] = {
    FieldDescriptor.TYPE_STRING: _text,
    FieldDescriptor.TYPE_BYTES: bytes_as_text,
    FieldDescriptor.TYPE_FLOAT: short_float,
}
_SPECIAL_TYPES: dict[str, Conversion] = {
    "google.protobuf.Timestamp": _seconds,
    "google.protobuf.Duration": _seconds,
    "google.protobuf.Struct": _struct,
    "google.protobuf.ListValue": _struct_list,
    "google.protobuf.Value": _struct_value,
    "google.protobuf.BytesValue": lambda wrapper: bytes_as_text(wrapper.value),
    "google.protobuf.FloatValue": lambda wrapper: short_float(wrapper.value),
    **{
        f"google.protobuf.{name}Value": lambda wrapper: wrapper.value
        for name in ("Bool", "Double", "Int32", "Int64", "String", "UInt32", "UInt64")
    },
    "google.type.Date": _date_seconds,
    "google.type.TimeOfDay": lambda time: time.hours * 3600 + time.minutes * 60 + _seconds(time),
    "confluent.type.Decimal": lambda decimal: decimal_number(decimal.value, decimal.scale),
}
