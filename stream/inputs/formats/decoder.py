"""What the decoders of all formats share."""

import io
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from typing import ClassVar

from ....store.errors import InvalidEventError
from ....store.events import MAX_MESSAGE_BYTES
from .faults import too_large, undecodable
from .json_values import parse_json
from .registry import SchemaRegistry
from .scalars import text_or_none
from .schema_cache import SchemaCache
from .wire import FRAME_BYTES, is_framed, schema_id_of

__all__: list[str] = []

_JSON_KEY = re.compile(rb'\s*[{\["]|(0|-?[1-9][0-9]*)\Z')
"""Only these keys are tried as JSON, so that an ID such as `1e5` or `true` stays text."""


class MessageDecoder(ABC):
    """Turns one input's messages into dicts, lists, text, numbers, booleans and None.

    It is for one thread at a time. A call blocks while it asks the registry for a new schema.
    """

    _format: ClassVar[str]

    def __init__(self, registry: SchemaRegistry | None) -> None:
        self._registered = SchemaCache(registry) if registry else None

    def decode(self, value: bytes) -> object:
        """Return the data in a message.

        Raises:
            InvalidEventError: The message cannot be read, and never will be.
            RegistryUnavailableError: Its schema cannot be had now.
        """
        if len(value) > MAX_MESSAGE_BYTES:
            raise too_large(len(value))
        return self._decode(value)

    def decode_key(self, key: bytes) -> object:
        """Return the data in a key that is framed, JSON or text, or None if it is unreadable.

        Raises:
            RegistryUnavailableError: Its schema cannot be had now.
        """
        if not key or len(key) > MAX_MESSAGE_BYTES:
            return None
        with suppress(InvalidEventError):
            if is_framed(key):
                if self._registered:
                    return self._registered.reader_of(key).read(key)
                return parse_json(key[FRAME_BYTES:]) if self._format == "json" else None
            if _JSON_KEY.match(key):
                return parse_json(key)
        return text_or_none(key)

    @abstractmethod
    def read_file(self, data: io.BufferedReader) -> Iterator[object | InvalidEventError]:
        """Yield the data of each message in a binary file, or the error of one that is bad.

        Raises:
            FileError: The file is of another kind, damaged or cut short.
            RegistryUnavailableError: A message's schema cannot be had now.
        """

    @abstractmethod
    def _decode(self, value: bytes) -> object:
        """Return the data in a message whose size is within the limit."""

    def _decode_registered(self, registered: SchemaCache, value: bytes) -> object:
        """Return the data in a message, as the schema that it names describes it."""
        if not is_framed(value):
            raise undecodable(
                "the message does not start with a zero byte and a schema's ID, as a registry's "
                "serializers write it. For messages without them, give `schema_file`"
            )
        reader = registered.reader_of(value)
        if reader.format != self._format:
            raise undecodable(
                f"the message has schema {schema_id_of(value)}, which is for the `format` "
                f'"{reader.format}" and not "{self._format}"'
            )
        return reader.read(value)
