"""The checkpoint file: named values, each with a checksum. Nothing in it is code.

    "ripplerec\\n", version (4 bytes), CRC-32 of those two (4 bytes)
    any number of: length of the heading (4 bytes), heading, payload
    the heading of the value "", which ends the file

A heading is its CRC-32 (4 bytes) and a MessagePack `Heading`. A payload is an array's leading rows,
of which the rest are zero, or any other value as MessagePack. Integers are little-endian.
"""

import ast
import struct
from collections.abc import Iterable, Mapping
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
MAX_HEADING = 1 << 16
SCAN_BYTES = 1 << 20

Values = dict[str, Any]


class DamagedError(Exception):
    """The file is not as it was written."""


class Heading(msgspec.Struct, array_like=True):
    name: str
    size: int = 0
    checksum: int = 0
    dtype: str = ""
    """As NumPy's own format describes it. Empty for a value that is no array."""
    shape: list[int] = []


def write_values(file: BinaryIO, values: Mapping[str, Any], version: int = VERSION) -> None:
    write_pairs(file, values.items(), version)


def write_pairs(file: BinaryIO, pairs: Iterable[tuple[str, Any]], version: int = VERSION) -> None:
    opening = MAGIC + struct.pack("<I", version)
    file.write(opening + struct.pack("<I", crc32(opening)))
    for name, value in pairs:
        heading = Heading(name)
        if isinstance(value, np.ndarray):
            payload = _without_trailing_zeros(_bytes_of(value)).data
            heading.dtype, heading.shape = repr(dtype_to_descr(value.dtype)), list(value.shape)
        else:
            payload = memoryview(msgspec.msgpack.encode(value))
        heading.size, heading.checksum = len(payload), crc32(payload)
        _write_heading(file, heading)
        file.write(payload)
    _write_heading(file, Heading(""))


def read_values(file: BinaryIO) -> Values:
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
    return data[: start + len(data[start:stop].tobytes().rstrip(b"\0"))]


def _write_heading(file: BinaryIO, heading: Heading) -> None:
    encoded = msgspec.msgpack.encode(heading)
    file.write(struct.pack("<II", len(encoded), crc32(encoded)) + encoded)


def _read_heading(file: BinaryIO) -> Heading:
    length, checksum = struct.unpack("<II", _read(file, 8))
    if length > MAX_HEADING or crc32(encoded := _read(file, length)) != checksum or not length:
        raise DamagedError("the checksum of a heading is wrong")
    return msgspec.msgpack.decode(encoded, type=Heading)


def _read(file: BinaryIO, size: int) -> bytes:
    if len(data := file.read(size)) < size:
        raise DamagedError("it is cut short")
    return data
