"""The checkpoint file: named values, each with a checksum. Nothing in it is code.

    "ripplerec\\n", version (4 bytes), CRC-32 of those two (4 bytes)
    any number of: length of the heading (4 bytes), heading, payload
    the heading of the value "", which ends the file

A heading is its CRC-32 (4 bytes) and a MessagePack `Heading`. A payload is an array's leading rows,
of which the rest are zero, or any other value as MessagePack. Integers are little-endian.
"""

import ast
import struct
from collections.abc import Callable, Iterable, Mapping
from typing import Any, BinaryIO
from zlib import crc32

import msgspec
import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr
from numpy.typing import NDArray

from ..errors import StateError
from ..kernels.memory import zeros

__all__: list[str] = []

MAGIC = b"ripplerec\n"
VERSION = 1
"""This is the version of the file's framing. Which values it holds is a matter of its layout."""
MAX_HEADING = 1 << 16
"""A heading that claims more bytes than this is damaged."""
SCAN_BYTES = 1 << 20
"""The zeros at the end of an array are searched in blocks of this size."""
PIECE_BYTES = 1 << 23
"""An array is written in pieces of this size."""

Values = dict[str, Any]
"""The contents of a checkpoint: arrays, and values that MessagePack can hold, by name."""


class DamagedError(Exception):
    """The file is not as it was written."""


class Heading(msgspec.Struct, array_like=True):
    """What a file says about the payload that follows."""

    name: str
    size: int = 0
    """The number of bytes in the payload."""
    checksum: int = 0
    """The CRC-32 of the payload."""
    dtype: str = ""
    """The array's type, as NumPy's own format describes it. It is empty for any other value."""
    shape: list[int] = []


def write_values(file: BinaryIO, values: Mapping[str, Any], version: int = VERSION) -> None:
    """Write a whole checkpoint.

    Args:
        file: A new file, open for writing.
        values: The contents, by name. No name may be empty.
        version: The version of the format that the file claims to have.
    """
    write_pairs(file, values.items(), version)


def write_pairs(
    file: BinaryIO,
    pairs: Iterable[tuple[str, Any]],
    version: int = VERSION,
    on_written: Callable[[str, NDArray[np.uint8]], None] = lambda name, piece: None,
) -> None:
    """Do what `write_values` does, but take each name and value only when it is their turn.

    `on_written` is called with a value's name and each piece of its bytes, once that is written.
    """
    opening = MAGIC + struct.pack("<I", version)
    file.write(opening + struct.pack("<I", crc32(opening)))
    for name, value in pairs:
        heading = Heading(name)
        if isinstance(value, np.ndarray):
            payload = _without_trailing_zeros(_bytes_of(value))
            heading.dtype = repr(dtype_to_descr(value.dtype))
            heading.shape = list(value.shape)
        elif isinstance(value, msgspec.Raw):  # encoding would only copy it
            payload = np.frombuffer(value, np.uint8)
        else:
            payload = np.frombuffer(msgspec.msgpack.encode(value), np.uint8)
        heading.size = len(payload)
        heading.checksum = crc32(payload.data)
        _write_heading(file, heading)
        for start in range(0, len(payload), PIECE_BYTES):
            piece = payload[start : start + PIECE_BYTES]
            file.write(piece.data)
            on_written(name, piece)
    _write_heading(file, Heading(""))


def read_values(file: BinaryIO) -> Values:
    """Return the contents of the checkpoint in an open file.

    Raises:
        DamagedError: The file is cut short, or a checksum is wrong.
        StateError: A later version has written it, in a format that this one cannot read.
    """
    opening = _read(file, len(MAGIC) + 8)
    version, checksum = struct.unpack("<II", opening[len(MAGIC) :])
    if not opening.startswith(MAGIC) or crc32(opening[:-4]) != checksum:
        raise DamagedError("it does not start as a checkpoint does")
    if version > VERSION:
        raise StateError(
            f"{file.name} has format {version}, and this version reads up to {VERSION}: "
            "upgrade ripplerec, or start from the log with --rebuild"
        )
    values: Values = {}
    while (heading := _read_heading(file)).name:
        if heading.dtype:
            array = zeros(tuple(heading.shape), descr_to_dtype(ast.literal_eval(heading.dtype)))
            payload = _bytes_of(array)[: heading.size].data
            file.readinto(payload)  # type: ignore[attr-defined]
        else:
            payload = memoryview(_read(file, heading.size))
        if crc32(payload) != heading.checksum:
            raise DamagedError(f"the checksum of {heading.name} is wrong")
        values[heading.name] = array if heading.dtype else msgspec.msgpack.decode(payload)
    return values


def _bytes_of(array: NDArray[Any]) -> NDArray[np.uint8]:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)


def _without_trailing_zeros(data: NDArray[np.uint8]) -> NDArray[np.uint8]:
    stop = len(data)
    while stop and not data[max(0, stop - SCAN_BYTES) : stop].any():
        stop = max(0, stop - SCAN_BYTES)
    start = max(0, stop - SCAN_BYTES)
    last_block = data[start:stop].tobytes().rstrip(b"\0")
    return data[: start + len(last_block)]


def _write_heading(file: BinaryIO, heading: Heading) -> None:
    encoded = msgspec.msgpack.encode(heading)
    file.write(struct.pack("<II", len(encoded), crc32(encoded)) + encoded)


def _read_heading(file: BinaryIO) -> Heading:
    length, checksum = struct.unpack("<II", _read(file, 8))
    encoded = _read(file, length) if length <= MAX_HEADING else b""
    if not encoded or crc32(encoded) != checksum:
        raise DamagedError("the checksum of a heading is wrong")
    return msgspec.msgpack.decode(encoded, type=Heading)


def _read(file: BinaryIO, size: int) -> bytes:
    data = file.read(size)
    if len(data) < size:
        raise DamagedError("it is cut short")
    return data
