"""Reads Protobuf messages by the descriptors of their schema."""

import io
from collections.abc import Iterable, Iterator
from typing import Any

from google.protobuf.descriptor_pb2 import DescriptorProto, FileDescriptorProto
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass
from google.protobuf.unknown_fields import UnknownFieldSet

from .....store.errors import InvalidEventError
from ..faults import MAX_DEPTH, SchemaError, one_line, undecodable
from ..wire import FRAME_BYTES, read_zigzag
from .map_entries import is_declared_entry
from .values import PlainConverter

__all__: list[str] = []

Indexes = tuple[int, ...]
"""A message type's place in its file: (1, 0) is the first type within the second."""


class ProtobufSchema:
    """A compiled schema, for one thread at a time.

    Args:
        files: The descriptors, each after those that it imports. The last is the schema's own.
        label: What the errors of messages call it.
        message: The name of the type of all messages. Unset: a framed message names its own type,
            and any other has the file's first.

    Raises:
        SchemaError: The descriptors are not valid, or do not have the type.
    """

    def __init__(self, files: list[FileDescriptorProto], label: str, message: str = "") -> None:
        self._label = label
        self._converter = PlainConverter()
        self._classes: dict[str, Any] = {}
        self._pool = DescriptorPool()
        try:
            for file in files:
                self._pool.Add(file)
        except (TypeError, ValueError, KeyError) as error:
            raise SchemaError(f"its descriptors are not valid: {one_line(error)}") from None
        self._names = _names_by_indexes(files[-1])
        self._named = _full_name(message, files) if message else None
        if not self._names and not self._named:
            raise SchemaError("it defines no message type")

    def read(self, value: bytes) -> object:
        """Return the data in a message without framing, or raise `InvalidEventError`."""
        return self._read(self._named or self._names[0,][0], value)

    def read_framed(self, value: bytes) -> object:
        """Return the data in a message with Confluent's framing, or raise `InvalidEventError`."""
        indexes, start = _read_indexes(value)
        body = value[start:]
        names = [self._named] if self._named else self._names.get(indexes)
        if names is None:
            raise undecodable(f"{self._label} has no message type at the indexes {list(indexes)}")
        if len(names) > 1:
            names = [name for name in names if self._fits(name, body)] or names
        return self._read(names[0], body)

    def _parse(self, name: str, body: bytes) -> Any:
        if name not in self._classes:
            self._classes[name] = GetMessageClass(self._pool.FindMessageTypeByName(name))
        return self._classes[name].FromString(body)

    def _fits(self, name: str, body: bytes) -> bool:
        """Return whether a type has each field of a message."""
        try:
            return len(UnknownFieldSet(self._parse(name, body))) == 0
        except Exception:  # `_read` gives the cause, if no other type fits.
            return False

    def _read(self, name: str, body: bytes) -> object:
        try:
            return self._converter.convert(self._parse(name, body))
        except InvalidEventError:
            raise
        except DecodeError:
            cause = "it is damaged, of another type, or nested too deeply"
        except Exception as error:  # A value is out of range, or a well-known type is redefined.
            cause = one_line(error)
        raise undecodable(f"the message is not Protobuf of {name} in {self._label}: {cause}")


def _read_indexes(value: bytes) -> tuple[Indexes, int]:
    """Return the indexes that follow a schema's ID, and the position after them."""
    if value[FRAME_BYTES : FRAME_BYTES + 1] == b"\0":  # This is short for the first type.
        return (0,), FRAME_BYTES + 1
    stream = io.BytesIO(value)
    stream.seek(FRAME_BYTES)
    try:
        count = read_zigzag(stream)
        if 0 < count <= MAX_DEPTH:
            return tuple(read_zigzag(stream) for _ in range(count)), stream.tell()
    except (EOFError, ValueError):
        pass
    raise undecodable("the message lacks the indexes of its Protobuf type after its schema's ID")


def _types(
    messages: Iterable[DescriptorProto], scope: str, *, count_maps: bool, within: Indexes = ()
) -> Iterator[tuple[Indexes, str]]:
    """Yield the indexes and the full name of each message type, other than a map's entries."""
    counted = [each for each in messages if count_maps or not _is_implied_by_a_map(each)]
    for index, message in enumerate(counted):
        if not message.options.map_entry:
            name = f"{scope}.{message.name}" if scope else message.name
            indexes = (*within, index)
            yield indexes, name
            yield from _types(message.nested_type, name, count_maps=count_maps, within=indexes)


def _is_implied_by_a_map(message: DescriptorProto) -> bool:
    """Return whether protoc has added a type for a `map<>` field, and the text does not have it."""
    return message.options.map_entry and not is_declared_entry(message)


def _names_by_indexes(file: FileDescriptorProto) -> dict[Indexes, list[str]]:
    """Return the full names of the message types that indexes can mean, the likeliest first.

    Some serializers count the types that the text declares. Others count those in the descriptor,
    which has one more for each map. So the indexes of a type that follows a map can mean two.
    """
    names: dict[Indexes, list[str]] = {}
    for count_maps in (False, True):
        for indexes, name in _types(file.message_type, file.package, count_maps=count_maps):
            if name not in names.setdefault(indexes, []):
                names[indexes].append(name)
    return names


def _full_name(message: str, files: list[FileDescriptorProto]) -> str:
    """Return the type that `message` names, in full or by its last parts. Later files win."""
    by_file = [
        [name for _, name in _types(file.message_type, file.package, count_maps=True)]
        for file in reversed(files)
    ]
    wanted = message.removeprefix(".")
    if any(wanted in names for names in by_file):
        return wanted
    for names in by_file:
        found = [name for name in names if name.endswith(f".{wanted}")]
        if len(found) == 1:
            return found[0]
        if found:
            raise SchemaError(f"`message` could be {' or '.join(found[:5])}: give its full name")
    known = one_line(", ".join(by_file[0])) or "none"
    raise SchemaError(f"it has no `message` {message!r:.100}. Its types are {known}")
