"""Unpacks gzip, zstd, bzip2 and xz in bounded memory, and refuses what expands too far.

The standard library's file classes are not used. Those of bzip2, xz and zstd stop without a word
where a later stream of a file is damaged, and they wait for a pipe to fill their buffers.
"""

import bz2
import io
import lzma
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from typing import BinaryIO, Protocol

from ...store.errors import FileError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

__all__: list[str] = []

CHUNK_BYTES = 1 << 16
"""How much is read at a time, and how much of a file's start is looked at to detect its format."""
MAX_RATIO = 200
"""How many times its own size an export may unpack to, whatever it holds."""
MAX_RATIO_OF_LOGS = 2000
"""The same for lines that differ from each other. gzip cannot reach it: its most is 1,032."""
ALWAYS_UNPACKED_BYTES = 256_000_000
"""How much is unpacked whatever the ratio is."""
MAX_WINDOW_LOG = 31
"""The largest window of zstd or xz, as a power of two. It takes memory only as it fills."""
MAGIC_NUMBERS = {
    "gzip": re.compile(rb"\x1f\x8b"),
    "zstd": re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"),  # or a skippable frame
    "bzip2": re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)"),
    "xz": re.compile(rb"\xfd7zXZ\x00"),
}

Chunks = Iterator[bytes]
"""The bytes of a file, in pieces of at most about `CHUNK_BYTES`."""


class ExpansionLimit:
    """Counts the bytes that an export has, and those that come out of all its layers together.

    Past `MAX_RATIO`, an export goes on only while its lines differ from each other, as those of
    a log with long constant fields do. Past `MAX_RATIO_OF_LOGS` it does not go on at all.

    Args:
        advice: What the user can do about an honest file that is refused.
    """

    def __init__(self, advice: str = "unpack it first") -> None:
        self._advice = advice
        self._packed = 0
        self._unpacked = 0
        self._repeated = 0
        """The bytes past `MAX_RATIO` that were no lines, or the same lines again and again."""

    @property
    def is_near(self) -> bool:
        """Whether the ratio is past `MAX_RATIO`, over so many bytes that it is no accident."""
        return self._unpacked > max(ALWAYS_UNPACKED_BYTES // 64, MAX_RATIO * self._packed)

    def packed(self, chunks: Chunks) -> Chunks:
        """Yield bytes as they are on the disk or in the pipe, and count them."""
        for chunk in chunks:
            self._packed += len(chunk)
            yield chunk

    def unpacked(self, chunks: Chunks) -> Chunks:
        """Yield bytes that have been unpacked, and raise `FileError` once they are too many."""
        for chunk in chunks:
            self._unpacked += len(chunk)
            if self._unpacked > MAX_RATIO * self._packed and _repeats_itself(chunk):
                self._repeated += len(chunk)
            self.check()
            yield chunk

    def check(self, more_packed: int = 0, more_unpacked: int = 0) -> None:
        """Raise `FileError` if the limit is passed, or will be by the sizes that a header gives."""
        if self._repeated > ALWAYS_UNPACKED_BYTES:
            raise expands_too_far(MAX_RATIO, ALWAYS_UNPACKED_BYTES, self._advice)
        allowed = max(ALWAYS_UNPACKED_BYTES, MAX_RATIO_OF_LOGS * (self._packed + more_packed))
        if self._unpacked + more_unpacked > allowed:
            raise expands_too_far(MAX_RATIO_OF_LOGS, ALWAYS_UNPACKED_BYTES, self._advice)


def expands_too_far(ratio: int, floor: int, advice: str) -> FileError:
    """Return the error for a file that unpacks to over `ratio` times its size and `floor` bytes."""
    return FileError(
        f"it expands past the limit of {ratio:,} times its size and {floor / 1e6:g} MB: "
        f"if you trust it, {advice}"
    )


def _repeats_itself(chunk: bytes) -> bool:
    """Return whether at most half of a chunk's first whole lines are distinct."""
    lines = chunk.split(b"\n" if b"\n" in chunk else b"\r", 512)[1:-1]
    return 2 * len(set(lines)) <= max(len(lines), 2)


class Decompressor(Protocol):
    """What the decompressors of bz2, lzma and zstd have in common. Each reads one stream."""

    @property
    def eof(self) -> bool:
        """Whether the stream has ended."""

    @property
    def needs_input(self) -> bool:
        """Whether all that was given so far has been unpacked."""

    @property
    def unused_data(self) -> bytes:
        """What was given after the end of the stream."""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        """Take more of the stream, and return up to `max_length` unpacked bytes."""


class _Inflater:
    """zlib's decompressor as a `Decompressor`."""

    def __init__(self, window_bits: int) -> None:
        self._zlib = zlib.decompressobj(window_bits)
        self.eof = False
        self.needs_input = True
        self.unused_data = b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        unpacked = self._zlib.decompress(self._zlib.unconsumed_tail + data, max_length)
        self.eof = self._zlib.eof
        self.needs_input = len(unpacked) < max_length
        self.unused_data = self._zlib.unused_data
        return unpacked


DECOMPRESSORS: dict[str, Callable[[], Decompressor]] = {
    "gzip": lambda: _Inflater(16 + zlib.MAX_WBITS),
    "deflate": lambda: _Inflater(-zlib.MAX_WBITS),
    "bzip2": bz2.BZ2Decompressor,
    "xz": lambda: lzma.LZMADecompressor(memlimit=1 << MAX_WINDOW_LOG),
    "zstd": lambda: zstd.ZstdDecompressor(
        options={zstd.DecompressionParameter.window_log_max: MAX_WINDOW_LOG}
    ),
}


def codec_of(head: bytes) -> str | None:
    """Return the name of the compression that a file's first bytes show, if they show any."""
    return next((codec for codec, magic in MAGIC_NUMBERS.items() if magic.match(head)), None)


def decompressed(chunks: Chunks, codec: str) -> Chunks:
    """Yield the unpacked bytes of streams that follow each other, and may be padded with zeros.

    Raises:
        FileError: A stream is damaged or cut short, or its window is too large.
    """
    decompressor = None
    for data in chunks:
        while data or (decompressor and not decompressor.needs_input):
            if decompressor is None:
                data = data.lstrip(b"\0") if codec != "deflate" else data
                if not data:
                    break
                decompressor = DECOMPRESSORS[codec]()
            try:
                unpacked = decompressor.decompress(data, CHUNK_BYTES)
            except (zlib.error, lzma.LZMAError, zstd.ZstdError, OSError) as error:
                if "memory" in str(error).lower():
                    raise FileError(
                        f"its {codec} window is over {2**MAX_WINDOW_LOG >> 30} GiB: unpack it first"
                    ) from None
                raise FileError(f"its {codec} data is damaged: {error}") from None
            data = b""
            if decompressor.eof:
                data = decompressor.unused_data
                decompressor = None
            if unpacked:
                yield unpacked
    if decompressor:
        raise FileError(f"its {codec} data ended before its end marker: is it cut short?")


def chunks_of(stream: BinaryIO) -> Chunks:
    """Yield the rest of a stream. What a pipe has is yielded without waiting for more."""
    read = getattr(stream, "read1", stream.read)
    while chunk := read(CHUNK_BYTES):
        yield chunk


def buffered(chunks: Chunks, is_live: bool = False) -> io.BufferedReader:
    """Return a reader whose first `peek` gives the first `CHUNK_BYTES` of some chunks.

    Args:
        chunks: The bytes to read.
        is_live: Whether they come from a pipe, so that no read may wait for a second chunk.
    """
    return io.BufferedReader(_ChunkReader(chunks, is_live), CHUNK_BYTES)


class _ChunkReader(io.RawIOBase):
    def __init__(self, chunks: Chunks, is_live: bool) -> None:
        self._chunks = chunks
        self._is_live = is_live
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        filled = 0
        while filled < len(buffer) and not (filled and self._is_live):
            if not self._rest:
                chunk = next(self._chunks, None)
                if chunk is None:
                    break
                self._rest = memoryview(chunk)
            size = min(len(self._rest), len(buffer) - filled)
            buffer[filled : filled + size] = self._rest[:size]
            self._rest = self._rest[size:]
            filled += size
        return filled
