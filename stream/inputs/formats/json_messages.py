"""Decodes JSON messages, with or without the framing of a registry's serializers."""

import io
from collections.abc import Iterator

from ....store.errors import FileError, InvalidEventError
from .decoder import MessageDecoder
from .faults import undecodable
from .json_values import parse_json
from .wire import FRAME_BYTES, is_framed

__all__: list[str] = []


class JsonDecoder(MessageDecoder):
    """JSON needs no schema, so the registry is only asked for those of keys."""

    _format = "json"

    def read_file(self, data: io.BufferedReader) -> Iterator[object | InvalidEventError]:
        """Raise `FileError`, since files of JSON are read as text."""
        raise FileError('a binary file needs an input whose `format` is "avro" or "protobuf"')

    def _decode(self, value: bytes) -> object:
        if not value:
            raise undecodable("the message is empty")
        if not is_framed(value):
            return parse_json(value)
        try:
            return parse_json(value[FRAME_BYTES:])
        except InvalidEventError as error:
            raise undecodable(
                f"{error}. It starts as a schema registry's messages do: if it is Avro or "
                "Protobuf, set `format` and `schema_registry`"
            ) from None
