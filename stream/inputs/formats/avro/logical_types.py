"""Makes fastavro give plain numbers and text for Avro's logical types and bytes.

fastavro calls a function for each value whose type has a `logicalType`. Ours are registered under
names of their own, so other users of fastavro in the process see no change. A value is converted as
it is read, and one that needs no conversion costs nothing.
"""

import struct
import uuid
from collections.abc import Callable
from typing import Any

from fastavro.read import LOGICAL_READERS

from ..scalars import DAY_SECONDS, bytes_as_text, decimal_number, short_float

__all__: list[str] = []

Schema = dict[str, Any]

_UNITS = {
    "days": ("date", "io.debezium.time.Date", "org.apache.kafka.connect.data.Date"),
    "millis": (
        "timestamp-millis",
        "local-timestamp-millis",
        "time-millis",
        "io.debezium.time.Timestamp",
        "io.debezium.time.Time",
        "org.apache.kafka.connect.data.Timestamp",
        "org.apache.kafka.connect.data.Time",
    ),
    "micros": (
        "timestamp-micros",
        "local-timestamp-micros",
        "time-micros",
        "io.debezium.time.MicroTimestamp",
        "io.debezium.time.MicroTime",
        "io.debezium.time.MicroDuration",
    ),
    "nanos": (
        "timestamp-nanos",
        "local-timestamp-nanos",
        "io.debezium.time.NanoTimestamp",
        "io.debezium.time.NanoTime",
        "io.debezium.time.NanoDuration",
    ),
}
"""The values of `logicalType`, and of Kafka Connect's `connect.name`, that have each unit."""


def register(kind: str, name: str, convert: Callable[[Any, Any, Any], object]) -> None:
    """Have fastavro call `convert(value, schema, None)` for the types that `marked` gives."""
    LOGICAL_READERS[f"{kind}-ripplerec.{name}"] = convert


def marked(schema: Schema, name: str) -> Schema:
    """Return a type whose values go through the function that is registered under `name`."""
    return {**schema, "logicalType": f"ripplerec.{name}"}


def with_conversion(bare: Schema, declared: Schema) -> Schema:
    """Return a primitive or fixed type, marked for the conversion that its values need.

    Args:
        bare: The type with no properties but those that decide its encoding.
        declared: The type as the schema has it. A logical type that does not fit it is ignored,
            as Avro's specification demands.
    """
    kind = bare["type"]
    logical = declared.get("logicalType") or declared.get("connect.name")
    if kind in ("int", "long"):
        unit = next((unit for unit, names in _UNITS.items() if logical in names), None)
        return marked(bare, unit) if unit else bare
    if kind == "float":
        return marked(bare, "short")
    if kind not in ("bytes", "fixed"):
        return bare
    if logical == "decimal" and isinstance(scale := declared.get("scale", 0), int):
        return marked({**bare, "scale": scale}, "decimal")
    if (logical, bare.get("size")) in (("uuid", 16), ("duration", 12)):
        return marked(bare, str(logical))
    return marked(bare, "text")


def variable_decimal(declared: Schema, name: str) -> Schema | None:
    """Return a record of this name that gives a number, if `declared` is Debezium's for one."""
    fields = [{"name": "scale", "type": "int"}, {"name": "value", "type": "bytes"}]
    found = [{"name": field["name"], "type": field["type"]} for field in declared["fields"]]
    if declared.get("connect.name") != "io.debezium.data.VariableScaleDecimal" or found != fields:
        return None
    return marked({"type": "record", "name": name, "fields": fields}, "decimal")


def _duration_seconds(data: bytes, *_: object) -> float:
    months, days, millis = struct.unpack("<III", data)
    return float((months * 30 + days) * DAY_SECONDS + millis / 1000)


for _kind in ("int", "long"):
    register(_kind, "days", lambda days, _, __: days * DAY_SECONDS)
    register(_kind, "millis", lambda count, _, __: count / 10**3)
    register(_kind, "micros", lambda count, _, __: count / 10**6)
    register(_kind, "nanos", lambda count, _, __: count / 10**9)
for _kind in ("bytes", "fixed"):
    register(_kind, "text", lambda data, _, __: bytes_as_text(data))
    register(_kind, "decimal", lambda data, schema, _: decimal_number(data, schema["scale"]))
register("record", "decimal", lambda parts, _, __: decimal_number(parts["value"], parts["scale"]))
register("fixed", "uuid", lambda data, _, __: str(uuid.UUID(bytes=data)))
register("fixed", "duration", _duration_seconds)
register("float", "short", lambda number, _, __: short_float(number))
