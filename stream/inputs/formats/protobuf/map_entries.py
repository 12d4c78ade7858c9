"""Handles the nested message types that stand for the entries of maps.

protoc makes such a type for each `map<>` field. A registry may instead declare it in the text, with
the option `map_entry`, which protoc refuses. Another option, which changes no encoding, takes its
place and marks the type as declared. A declared type always counts in a message's indexes.
"""

import re
from collections.abc import Iterable, Iterator

from google.protobuf.descriptor_pb2 import DescriptorProto, FileDescriptorProto

__all__: list[str] = []

_MAP_ENTRY_OPTION = re.compile(r"\boption\s+map_entry\s*=\s*true\b")


def marked_text(text: str) -> str:
    """Return `.proto` text that protoc takes, in which declared entry types have the mark."""
    return _MAP_ENTRY_OPTION.sub("option no_standard_descriptor_accessor = true", text)


def mark_entries(file: FileDescriptorProto) -> None:
    """Mark the entry types of a schema that is registered as a descriptor, which declares all."""
    for message in _all_types(file.message_type):
        if message.options.map_entry:
            message.options.no_standard_descriptor_accessor = True


def restore_entries(file: FileDescriptorProto) -> None:
    """Give the marked types of a compiled file their option `map_entry` back."""
    for message in _all_types(file.message_type):
        if is_declared_entry(message):
            message.options.map_entry = True


def is_declared_entry(message: DescriptorProto) -> bool:
    """Return whether a type is a map's entry that has the mark."""
    is_pair = [field.name for field in message.field] == ["key", "value"]
    return is_pair and message.options.no_standard_descriptor_accessor


def _all_types(messages: Iterable[DescriptorProto]) -> Iterator[DescriptorProto]:
    for message in messages:
        yield message
        yield from _all_types(message.nested_type)
