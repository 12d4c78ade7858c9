"""The prefixes by which messages name their schemas, and the integers that both formats use."""

from typing import Protocol

__all__: list[str] = []

FRAME_BYTES = 5
"""Confluent's framing is a zero byte, and then a schema's ID in four bytes."""
CONTAINER_MAGIC = b"Obj\x01"
"""An Avro object container file starts with these bytes."""
SINGLE_OBJECT_MAGIC = b"\xc3\x01"
"""Avro's single-object encoding starts with these, and then the schema's 8-byte fingerprint."""


class ByteSource(Protocol):
    """A binary file, or bytes in memory."""

    def read(self, size: int, /) -> bytes:
        """Return the next `size` bytes, or fewer at the end."""


def is_framed(value: bytes) -> bool:
    """Return whether a message starts as Confluent's framing does."""
    return len(value) >= FRAME_BYTES and value[0] == 0


def schema_id_of(value: bytes) -> int:
    """Return the ID of the schema that a framed message names."""
    return int.from_bytes(value[1:FRAME_BYTES], signed=True)


def read_exactly(data: ByteSource, size: int) -> bytes:
    """Return the next `size` bytes, or raise `EOFError`."""
    part = data.read(size)
    if len(part) != size:
        raise EOFError
    return part


def read_varint(data: ByteSource) -> int:
    """Return the next unsigned integer of 7 bits to a byte, or raise `EOFError` or `ValueError`."""
    number = 0
    for shift in range(0, 70, 7):
        byte = read_exactly(data, 1)[0]
        number |= (byte & 0x7F) << shift
        if byte < 0x80:
            return number
    raise ValueError("an integer has over 10 bytes")


def read_zigzag(data: ByteSource) -> int:
    """Return the next signed integer, whose sign is the lowest bit of a varint."""
    number = read_varint(data)
    return (number >> 1) ^ -(number & 1)
