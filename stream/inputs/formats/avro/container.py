"""Reads Avro object container files in bounded memory.

fastavro's own reader expands a block whatever its size, so the blocks are taken apart here.
"""

import bz2
import io
import lzma
import zlib
from collections.abc import Callable, Iterator

from .....store.errors import FileError, InvalidEventError
from .....store.events import MAX_MESSAGE_BYTES
from ..faults import SchemaError, one_line, too_large
from ..wire import CONTAINER_MAGIC, read_exactly, read_zigzag
from .schema import AvroSchema

__all__: list[str] = []

MAX_BLOCK_BYTES = 2**27
"""A block has at most this size, both compressed and expanded."""
MAX_HEADER_ENTRIES = 1000
SYNC_BYTES = 16


def _expand_snappy(block: bytes, limit: int) -> bytes:
    from cramjam import snappy

    compressed = block[:-4]
    if snappy.decompress_raw_len(compressed) >= limit:
        raise _oversized(limit - 1)
    expanded = bytes(snappy.decompress_raw(compressed))
    if zlib.crc32(expanded) != int.from_bytes(block[-4:]):
        raise ValueError("its checksum is wrong")
    return expanded


def _expand_zstandard(block: bytes, limit: int) -> bytes:
    import zstandard

    reader = zstandard.ZstdDecompressor().stream_reader(block, read_across_frames=True)
    expanded = bytearray()
    while len(expanded) < limit and (part := reader.read(2**17)):
        expanded += part
    return bytes(expanded)


_CODECS: dict[bytes, Callable[[bytes, int], bytes]] = {
    b"null": lambda block, _: block,
    b"deflate": lambda block, limit: zlib.decompressobj(-15).decompress(block, limit),
    b"bzip2": lambda block, limit: bz2.BZ2Decompressor().decompress(block, limit),
    b"xz": lambda block, limit: lzma.LZMADecompressor(memlimit=2**28).decompress(block, limit),
    b"snappy": _expand_snappy,
    b"zstandard": _expand_zstandard,
}
"""Each expands a block, and stops at about the given number of bytes."""


class ContainerReader:
    """Reads containers, and compiles the schema once while it stays the same."""

    def __init__(self) -> None:
        self._last: tuple[bytes, AvroSchema] | None = None

    def records(
        self, data: io.BufferedIOBase, limit: int = MAX_BLOCK_BYTES
    ) -> Iterator[object | InvalidEventError]:
        """Yield each record, or the error of one that is bad.

        Args:
            data: The container, from its start.
            limit: The most bytes that a block may have.

        Raises:
            FileError: It is no container, or is damaged or cut short.
        """
        if data.read(len(CONTAINER_MAGIC)) != CONTAINER_MAGIC:
            raise FileError("it is no Avro object container file, which starts with `Obj`")
        try:
            header = _read_header(data, limit)
            schema = self._schema(header.get(b"avro.schema", b""))
            codec = header.get(b"avro.codec", b"null")
            if codec not in _CODECS:
                known = b", ".join(_CODECS).decode()
                raise FileError(f"its Avro codec {repr(codec)[1:40]} is none of {known}")
            sync = read_exactly(data, SYNC_BYTES)
            while first := data.read(1):
                count = read_zigzag(_Prepended(first, data))
                block = _read_sized(data, limit)
                if read_exactly(data, SYNC_BYTES) != sync:
                    raise ValueError("a block does not end with the sync marker")
                yield from _block_records(schema, _expanded(block, codec, limit), count)
        except FileError:
            raise
        except SchemaError as error:
            raise FileError(f"the schema in its header cannot be used: {error}") from None
        except EOFError:
            raise FileError("the Avro container is cut short") from None
        except ValueError as error:
            raise FileError(f"the Avro container is damaged: {error}") from None

    def _schema(self, text: bytes) -> AvroSchema:
        if self._last is None or self._last[0] != text:
            self._last = (text, AvroSchema(text, "its container's schema"))
        return self._last[1]


class _Prepended:
    """A file, with the byte that has been read to see whether it has ended."""

    def __init__(self, first: bytes, data: io.BufferedIOBase) -> None:
        self._first = io.BytesIO(first)
        self._data = data

    def read(self, size: int) -> bytes:
        return self._first.read(size) or self._data.read(size)


def _oversized(limit: int) -> FileError:
    return FileError(
        f"an Avro block has over {limit} bytes: it is damaged, or needs smaller blocks"
    )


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


def _expanded(block: bytes, codec: bytes, limit: int) -> bytes:
    try:
        expanded = _CODECS[codec](block, limit + 1)
    except (FileError, ImportError):
        raise
    except Exception as error:  # Each codec's library has errors of its own.
        raise ValueError(f"a block cannot be expanded: {one_line(error)}") from None
    if len(expanded) > limit:
        raise _oversized(limit)
    return expanded


def _block_records(
    schema: AvroSchema, block: bytes, count: int
) -> Iterator[object | InvalidEventError]:
    """Yield a block's records. A window on the block bounds what one of them can hold."""
    if not 0 <= count <= max(len(block), 1):
        raise ValueError(f"a block of {len(block)} bytes claims {count} records")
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
