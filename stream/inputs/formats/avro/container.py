"""Reads Avro object container files in bounded memory.

fastavro's own reader expands a block whatever its size, so the blocks are taken apart here.
"""

import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from cramjam import snappy

from .....store.errors import FileError, InvalidEventError
from .....store.events import MAX_MESSAGE_BYTES
from ....files.unpacking import DECOMPRESSORS, ExpansionLimit
from ..faults import SchemaError, one_line, too_large, undecodable
from ..wire import CONTAINER_MAGIC, read_exactly, read_zigzag
from .schema import AvroSchema

__all__: list[str] = []

MAX_BLOCK_BYTES = 128_000_000
"""A file's block has at most this size, both compressed and expanded."""
MAX_HEADER_ENTRIES = 1000
SYNC_BYTES = 16
STREAM_CODECS = {"deflate": "deflate", "bzip2": "bzip2", "xz": "xz", "zstandard": "zstd"}
"""The name in `DECOMPRESSORS` of each of Avro's codecs that is there."""
CODECS = ("null", "snappy", *STREAM_CODECS)

Blocks = Iterator[tuple[int, bytes]]
"""The number of records in each block, and its expanded bytes."""


class ContainerReader:
    """Reads containers, and compiles the schema once while it stays the same."""

    def __init__(self) -> None:
        self._last: tuple[bytes, AvroSchema] | None = None

    def read_file(self, data: io.BufferedIOBase) -> Iterator[object | InvalidEventError]:
        """Yield each record, or the error of one that is bad.

        Raises:
            FileError: It is no container, or is damaged or cut short.
        """
        with _reporting_damage():
            schema, blocks = self._open(data, MAX_BLOCK_BYTES)
            for count, block in blocks:
                yield from _block_records(schema, block, count)

    def read_message(self, value: bytes) -> list[object]:
        """Return the records of a message that is a container, or raise `InvalidEventError`."""
        total = 0
        expanded = bytearray()
        try:
            with _reporting_damage():
                schema, blocks = self._open(io.BytesIO(value), MAX_MESSAGE_BYTES)
                for count, block in blocks:
                    total += count
                    expanded += block
                    if max(len(expanded), total) > MAX_MESSAGE_BYTES:
                        raise _oversized(MAX_MESSAGE_BYTES)
        except FileError as error:
            raise undecodable(f"the message cannot be read: {error}") from None
        return schema.read_all(bytes(expanded), total)

    def _open(self, data: io.BufferedIOBase, limit: int) -> tuple[AvroSchema, Blocks]:
        """Read the header. Return the schema, and the blocks, which have at most `limit` bytes."""
        if data.read(len(CONTAINER_MAGIC)) != CONTAINER_MAGIC:
            raise FileError("it is no Avro object container file, which starts with `Obj`")
        header = _read_header(data, limit)
        codec = header.get(b"avro.codec", b"null").decode(errors="replace")
        if codec not in CODECS:
            raise FileError(f"its Avro codec {codec!r:.40} is none of {', '.join(CODECS)}")
        text = header.get(b"avro.schema", b"")
        if self._last is None or self._last[0] != text:
            self._last = (text, AvroSchema(text, "its container's schema"))
        return self._last[1], _read_blocks(data, read_exactly(data, SYNC_BYTES), codec, limit)


@contextmanager
def _reporting_damage() -> Iterator[None]:
    """Turn the faults that reading a container meets into a `FileError`."""
    try:
        yield
    except FileError:
        raise
    except SchemaError as error:
        raise FileError(f"the schema in its header cannot be used: {error}") from None
    except EOFError:
        raise FileError("the Avro container is cut short") from None
    except ValueError as error:
        raise FileError(f"the Avro container is damaged: {error}") from None


class _Prepended:
    """A file, with the byte that has been read to see whether it has ended."""

    def __init__(self, first: bytes, data: io.BufferedIOBase) -> None:
        self._first = io.BytesIO(first)
        self._data = data

    def read(self, size: int) -> bytes:
        return self._first.read(size) or self._data.read(size)


def _oversized(limit: int) -> FileError:
    return FileError(f"the Avro container has over {limit} bytes in one piece, or is damaged")


def _read_sized(data: io.BufferedIOBase, limit: int) -> bytes:
    size = read_zigzag(data)
    if size < 0:
        raise ValueError("a length is negative")
    if size > limit:
        raise _oversized(limit)
    return read_exactly(data, size)


def _read_header(data: io.BufferedIOBase, limit: int) -> dict[bytes, bytes]:
    """Return the schema and the codec from the map that follows the magic bytes."""
    header = {}
    entries = 0
    while count := read_zigzag(data):
        if count < 0:
            read_zigzag(data)  # A negative count is followed by the size in bytes.
        entries += abs(count)
        if entries > MAX_HEADER_ENTRIES:
            raise ValueError(f"its header has over {MAX_HEADER_ENTRIES} entries")
        for _ in range(abs(count)):
            key = _read_sized(data, limit)
            value = _read_sized(data, limit)
            if key in (b"avro.schema", b"avro.codec"):
                header[key] = value
    return header


def _read_blocks(data: io.BufferedIOBase, sync: bytes, codec: str, limit: int) -> Blocks:
    expansion = ExpansionLimit()
    while first := data.read(1):
        count = read_zigzag(_Prepended(first, data))
        (compressed,) = expansion.packed(iter([_read_sized(data, limit)]))
        if read_exactly(data, SYNC_BYTES) != sync:
            raise ValueError("a block does not end with the sync marker")
        (block,) = expansion.unpacked(iter([_expanded(compressed, codec, limit)]))
        if not 0 <= count <= len(block):
            raise ValueError(f"a block of {len(block)} bytes claims {count} records")
        yield count, block


def _expanded(block: bytes, codec: str, limit: int) -> bytes:
    try:
        if codec == "snappy":
            block = _expanded_snappy(block, limit)
        elif codec != "null":
            block = DECOMPRESSORS[STREAM_CODECS[codec]]().decompress(block, limit + 1)
    except FileError:
        raise
    except Exception as error:  # Each codec's library has errors of its own.
        raise ValueError(f"a block cannot be expanded: {one_line(error)}") from None
    if len(block) > limit:
        raise _oversized(limit)
    return block


def _expanded_snappy(block: bytes, limit: int) -> bytes:
    compressed = block[:-4]
    if snappy.decompress_raw_len(compressed) > limit:
        raise _oversized(limit)
    expanded = bytes(snappy.decompress_raw(compressed))
    if zlib.crc32(expanded) != int.from_bytes(block[-4:]):
        raise ValueError("its checksum is wrong")
    return expanded


def _block_records(
    schema: AvroSchema, block: bytes, count: int
) -> Iterator[object | InvalidEventError]:
    """Yield a block's records. A window on the block bounds what one of them can hold."""
    offset = 0
    window = block[: 2 * MAX_MESSAGE_BYTES]
    stream = io.BytesIO(window)
    for _ in range(count):
        start = stream.tell()
        if start > MAX_MESSAGE_BYTES:
            offset += start
            start = 0
            window = block[offset : offset + 2 * MAX_MESSAGE_BYTES]
            stream = io.BytesIO(window)
        try:
            record = schema.read_next(stream, len(window))
        except InvalidEventError as error:
            record = error
            # Records have no lengths, so the next is only found if this one can be read to its end.
            stream.seek(start)
            try:
                schema.read_next(stream, len(window), bad_text="replace")
            except InvalidEventError:
                if stream.tell() == len(window) < len(block) - offset:
                    raise FileError(f"an Avro record has over {MAX_MESSAGE_BYTES} bytes") from None
                raise ValueError(str(error)) from None
        size = stream.tell() - start
        yield too_large(size) if size > MAX_MESSAGE_BYTES else record
    if offset + stream.tell() != len(block):
        raise ValueError("a block has more bytes than its records take")
