"""Decodes Avro messages, by a registry's schemas, a schema file, or the schema that they carry."""

import io
from collections.abc import Iterator
from functools import cached_property

from fastavro.schema import fingerprint, to_parsing_canonical_form

from .....store.errors import InvalidEventError
from ..decoder import MessageDecoder
from ..faults import undecodable
from ..registry import SchemaRegistry
from ..schema_file import read_schema_file, reporting_schema_file
from ..wire import CONTAINER_MAGIC, FRAME_BYTES, SINGLE_OBJECT_MAGIC, is_framed
from .container import ContainerReader
from .schema import AvroSchema

__all__: list[str] = []

SINGLE_OBJECT_BYTES = 10


class AvroDecoder(MessageDecoder):
    """Reads each message by its writer's schema.

    Args:
        registry: The registry whose schemas the messages name, if there is one.
        schema_file: The path of the schema of all messages, or "".

    Raises:
        SettingsError: The schema file cannot be used.
    """

    _format = "avro"

    def __init__(self, registry: SchemaRegistry | None, schema_file: str) -> None:
        super().__init__(registry)
        self._containers = ContainerReader()
        self._by_file = _SchemaFileReader(schema_file) if schema_file else None

    def read_file(self, data: io.BufferedReader) -> Iterator[object | InvalidEventError]:
        """Yield the records of an object container file, by the schema in its header."""
        return self._containers.read_file(data)

    def _decode(self, value: bytes) -> object:
        # The first fields of a bare message can happen to spell the magic bytes alone.
        if value.startswith(CONTAINER_MAGIC) and b"avro.schema" in value:
            records = self._containers.read_message(value)
            return records[0] if len(records) == 1 else records
        if self._registered:
            return self._decode_registered(self._registered, value)
        if self._by_file:
            return self._by_file.read(value)
        raise undecodable("an Avro message needs the input's `schema_registry` or `schema_file`")


class _SchemaFileReader:
    """Reads messages of one schema, whether they are bare or have a prefix that names it.

    A bare message can start with the same bytes as a prefix. A reading must use up every byte,
    which nearly always rules one out. If both fit, the message is read as the one before was.
    """

    def __init__(self, path: str) -> None:
        with reporting_schema_file(path):
            self._schema = AvroSchema(read_schema_file(path), "`schema_file`")
        self._last_was_framed = False

    def read(self, value: bytes) -> object:
        if is_framed(value):
            return self._read_framed_or_bare(value)
        if value.startswith(SINGLE_OBJECT_MAGIC):
            return self._read_single_object_or_bare(value)
        data = self._schema.read(value)
        self._last_was_framed = False
        return data

    def _read_framed_or_bare(self, value: bytes) -> object:
        try:
            return self._schema.read(value, FRAME_BYTES if self._last_was_framed else 0)
        except InvalidEventError:
            pass
        try:
            data = self._schema.read(value, 0 if self._last_was_framed else FRAME_BYTES)
        except InvalidEventError as error:
            raise InvalidEventError(
                f"{error}. If it names another version in a registry, give `schema_registry`",
                code=error.code,
            ) from None
        self._last_was_framed = not self._last_was_framed
        return data

    def _read_single_object_or_bare(self, value: bytes) -> object:
        if value[:SINGLE_OBJECT_BYTES] == self._single_object_prefix:
            return self._schema.read(value, SINGLE_OBJECT_BYTES)
        try:
            return self._schema.read(value)
        except InvalidEventError:
            raise undecodable(
                "the message is in Avro's single-object encoding, with the fingerprint of another "
                "schema than `schema_file`"
            ) from None

    @cached_property
    def _single_object_prefix(self) -> bytes | None:
        try:
            canonical = to_parsing_canonical_form(self._schema.declared)
        except Exception:  # fastavro refuses some schemas that can be read, as for a bad default.
            return None
        return SINGLE_OBJECT_MAGIC + bytes.fromhex(fingerprint(canonical, "CRC-64-AVRO"))
