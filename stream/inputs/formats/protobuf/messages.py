"""Decodes Protobuf messages, by a registry's schemas or a schema file."""

import io
from collections.abc import Iterator

from .....store.errors import FileError, InvalidEventError
from .....store.events import MAX_MESSAGE_BYTES
from ..decoder import MessageDecoder
from ..faults import undecodable
from ..registry import SchemaRegistry
from ..schema_file import reporting_schema_file
from ..wire import is_framed, read_exactly, read_varint
from .compiler import compile_file
from .schema import ProtobufSchema

__all__: list[str] = []

_NO_SCHEMA = "Protobuf needs the input's `schema_registry` or `schema_file`"


class ProtobufDecoder(MessageDecoder):
    """Reads each message by the schema that it names, or by the schema file.

    Args:
        registry: The registry whose schemas the messages name, if there is one.
        schema_file: The path of a `.proto` file or a descriptor set, or "".
        message: The name of the messages' type in the schema file, or "".

    Raises:
        SettingsError: The schema file cannot be used.
    """

    _format = "protobuf"

    def __init__(self, registry: SchemaRegistry | None, schema_file: str, message: str) -> None:
        super().__init__(registry)
        self._by_file = None
        if schema_file:
            with reporting_schema_file(schema_file):
                self._by_file = ProtobufSchema(compile_file(schema_file), "`schema_file`", message)

    def read_file(self, data: io.BufferedReader) -> Iterator[object | InvalidEventError]:
        """Yield the messages of a file in which each follows its length, as a varint."""
        if not self._registered and not self._by_file:
            raise FileError(_NO_SCHEMA)
        number = 0
        while data.peek(1):
            number += 1
            value = _read_delimited(data, number)
            try:
                yield self._decode(value)
            except InvalidEventError as error:
                yield error

    def _decode(self, value: bytes) -> object:
        if self._registered:
            return self._decode_registered(self._registered, value)
        if not self._by_file:
            raise undecodable(_NO_SCHEMA)
        # No field has the number 0, so no bare message starts as the framing does.
        return self._by_file.read_framed(value) if is_framed(value) else self._by_file.read(value)


def _read_delimited(data: io.BufferedReader, number: int) -> bytes:
    try:
        size = read_varint(data)
        if size <= MAX_MESSAGE_BYTES:
            return read_exactly(data, size)
        cause = f"claims {size} bytes, over {MAX_MESSAGE_BYTES}"
    except EOFError:
        cause = "is cut short"
    except ValueError:
        cause = "has no length"
    raise FileError(
        f"message {number} {cause}. In a Protobuf file, each message follows its length as a varint"
    )
