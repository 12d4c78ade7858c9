"""Compiles each of a registry's schemas once, and remembers those that cannot be used."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from .faults import SchemaError, one_line, undecodable
from .json_values import parse_json
from .registry import MissingSchemaError, RegisteredSchema, RegistryUnavailableError, SchemaRegistry
from .scalars import bytes_as_text
from .wire import FRAME_BYTES, schema_id_of

__all__: list[str] = []

MAX_SCHEMAS = 1000
"""This many schemas are kept, and as many refusals. The oldest gives way."""
MISSES_BEFORE_PAUSE = 3
PAUSE_SECONDS = 1.0
"""After a few answers that an ID is missing, the last one holds for this long.

So a flood of messages with a wrong ID makes one request a second, and a stray one does not get the
first messages of a new schema rejected.
"""

_Kept = TypeVar("_Kept")


class FramedReader(NamedTuple):
    """Reads the messages that name one schema."""

    format: str
    read: Callable[[bytes], object]
    """It takes a whole message, with its framing."""


class _SchemaRefusal(NamedTuple):
    reason: str
    misses: int
    until: float
    """Up to this time of the monotonic clock, the registry is not asked again."""


class SchemaCache:
    """The readers of a registry's schemas. An ID's schema never changes, so none expires."""

    def __init__(self, registry: SchemaRegistry) -> None:
        self._registry = registry
        self._readers: dict[bytes, FramedReader] = {}
        self._refusals: dict[bytes, _SchemaRefusal] = {}

    def reader_of(self, value: bytes) -> FramedReader:
        """Return the reader of a framed message.

        Raises:
            InvalidEventError: The registry does not have the schema, or it cannot be used.
            RegistryUnavailableError: The schema cannot be had now.
        """
        frame = value[:FRAME_BYTES]
        return self._readers.get(frame) or self._load(frame)

    def _load(self, frame: bytes) -> FramedReader:
        refusal = self._refusals.get(frame)
        if refusal and time.monotonic() < refusal.until:
            raise undecodable(refusal.reason)
        schema_id = schema_id_of(frame)
        label = f"schema {schema_id} of the registry {self._registry.name}"
        try:
            reader = _compiled(self._registry.schema(schema_id), f"schema {schema_id}")
        except SchemaError as error:
            misses = refusal.misses + 1 if refusal else 1
            pause = math.inf
            if isinstance(error, MissingSchemaError):
                pause = PAUSE_SECONDS if misses >= MISSES_BEFORE_PAUSE else 0
            reason = f"the message needs {label}, but {error}"
            _keep(self._refusals, frame, _SchemaRefusal(reason, misses, time.monotonic() + pause))
            raise undecodable(reason) from None
        except RegistryUnavailableError:
            raise
        except OSError as error:  # This machine is at fault, as when its disk is full.
            raise RegistryUnavailableError(f"cannot compile {label}: {one_line(error)}") from None
        self._refusals.pop(frame, None)
        _keep(self._readers, frame, reader)
        return reader


def _keep(kept: dict[bytes, _Kept], frame: bytes, entry: _Kept) -> None:
    kept[frame] = entry
    if len(kept) > MAX_SCHEMAS:
        del kept[next(iter(kept))]


def _compiled(schema: RegisteredSchema, label: str) -> FramedReader:
    """Return the reader of a schema, whose errors call it by `label`."""
    if schema.format == "avro":
        from .avro.schema import AvroSchema

        avro = AvroSchema(schema.text, label, schema.references.values())
        if avro.declared in ("bytes", {"type": "bytes"}):  # Serializers write these with no length.
            return FramedReader("avro", lambda value: bytes_as_text(value[FRAME_BYTES:]))
        return FramedReader("avro", lambda value: avro.read(value, FRAME_BYTES))
    if schema.format == "protobuf":
        from .protobuf.compiler import compile_registered
        from .protobuf.schema import ProtobufSchema

        protobuf = ProtobufSchema(compile_registered(schema.text, schema.references), label)
        return FramedReader("protobuf", protobuf.read_framed)
    if schema.format == "json":
        return FramedReader("json", lambda value: parse_json(value[FRAME_BYTES:]))
    raise SchemaError(f"its type {schema.format!r:.40} is not Avro, Protobuf or JSON")
