"""Lists the members of zip and tar archives, and unpacks them in bounded memory.

`zipfile` only reads the index. It would unpack a member of bzip2 or LZMA with no bound on memory.
"""

import io
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

from ...store.errors import FileError
from .spans import Span, SpanReader
from .unpacking import Chunks, decompressed

__all__: list[str] = []

MAX_MEMBERS = 50_000
"""The most members that the archives of one export may have together."""
MAX_INDEX_BYTES = 32_000_000
"""The largest index of a zip archive, or header of a tar archive, that is read into memory."""
TOO_MANY_MEMBERS = f"it has over {MAX_MEMBERS:,} members: if you trust it, unpack it first"
ZIP_MAGIC_NUMBERS = (b"PK\x03\x04", b"PK\x05\x06", b"PK\x07\x08")
"""The first bytes of a zip archive, of an empty one, and of one that is split into volumes."""
ZIP_CODECS = {8: "deflate", 12: "bzip2", 14: "xz", 93: "zstd", 95: "xz"}
"""The codec for each number of a compression method. That of xz reads plain LZMA too."""
LOCAL_HEADER = struct.Struct("<4s22xHH")
"""What stands before a zip member: a signature, and the sizes of its name and its extra field."""


class ArchiveMember(NamedTuple):
    """A file in an archive.

    Attributes:
        name: Its path in the archive.
        span: Its bytes as they are stored.
        size: Its unpacked size, as the archive gives it.
        entry: Its entry in the index, if the archive is a zip.
    """

    name: str
    span: Span
    size: int
    entry: zipfile.ZipInfo | None = None

    def unpacked(self, stored: Chunks) -> Chunks:
        """Return the unpacked bytes, given the bytes of `span`."""
        return _unzipped(stored, self.entry) if self.entry else stored

    def chunks(self) -> Chunks:
        """Return the unpacked bytes from their start."""
        return self.unpacked(self.span.chunks())


def is_zip(head: bytes) -> bool:
    """Return whether a file that starts with `head` is a zip archive."""
    return head.startswith(ZIP_MAGIC_NUMBERS)


def is_tar(head: bytes) -> bool:
    """Return whether a file that starts with `head` is a tar archive."""
    return head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:257]


def zip_members(archive: Span) -> list[ArchiveMember]:
    """Return the files in a zip archive.

    Raises:
        FileError: The archive is damaged, cut short or split, or has too many members.
    """
    with _IndexReader(SpanReader(archive)) as stream:
        if stream.read(4) == ZIP_MAGIC_NUMBERS[2]:
            raise FileError("it is a volume of a split zip archive: unpack it first")
        try:
            entries = zipfile.ZipFile(stream).infolist()
        except (zipfile.BadZipFile, NotImplementedError, UnicodeError, OSError) as error:
            raise FileError(
                f"the zip archive or Excel workbook is cut short or damaged: {error}"
            ) from None
        if len(entries) > MAX_MEMBERS:
            raise FileError(TOO_MANY_MEMBERS)
        members = []
        for entry in entries:
            name = entry.filename.replace("\\", "/")
            if name and not name.endswith("/"):
                start = _data_offset(stream, entry, archive.size)
                span = archive.within(start, entry.compress_size)
                members.append(ArchiveMember(name, span, entry.file_size, entry))
    if sum(member.span.size for member in members) > archive.size:
        raise FileError("its members overlap, as in a zip bomb, so it expands past any limit")
    return members


def _data_offset(stream: io.BufferedReader, entry: zipfile.ZipInfo, archive_size: int) -> int:
    """Return where a zip member's bytes start, which is after a header of its own."""
    if 0 <= entry.header_offset <= archive_size - LOCAL_HEADER.size:
        stream.seek(entry.header_offset)
        signature, *sizes = LOCAL_HEADER.unpack(stream.read(LOCAL_HEADER.size))
        if signature == ZIP_MAGIC_NUMBERS[0]:
            return entry.header_offset + LOCAL_HEADER.size + int(sum(sizes))
    raise FileError(
        f"the zip archive is damaged or split: {entry.filename:.100} is not where its index says"
    )


def _unzipped(stored: Chunks, entry: zipfile.ZipInfo) -> Chunks:
    """Yield a zip member's bytes, and hold them to the size and the checksum in the index."""
    method = entry.compress_type
    if entry.flag_bits & 1:
        raise FileError("it is encrypted: unpack it with its password first")
    if method == zipfile.ZIP_LZMA:
        # Zip's header holds the five bytes of properties, and LZMA's own has a size after them.
        first = next(stored, b"")
        size_field = b"\xff" * 8 if entry.flag_bits & 2 else entry.file_size.to_bytes(8, "little")
        stored = chain([first[4:9] + size_field + first[9:]], stored)
    if method in ZIP_CODECS:
        stored = decompressed(stored, ZIP_CODECS[method])
    elif method != zipfile.ZIP_STORED:
        name = "Deflate64" if method == 9 else f"method {method}"
        raise FileError(f"it is zipped with {name}, which cannot be read: unpack it first")
    size = 0
    checksum = 0
    for chunk in stored:
        size += len(chunk)
        if size > entry.file_size:
            raise FileError(
                f"it is damaged: it expands past the {entry.file_size:,} bytes that the zip gives"
            )
        checksum = zlib.crc32(chunk, checksum)
        yield chunk
    if size != entry.file_size or checksum != entry.CRC:
        raise FileError("it is damaged: its size or its checksum is not the one that the zip gives")


def tar_members(archive: Span) -> tuple[list[ArchiveMember], list[str]]:
    """Return the files in a tar archive, and the names of its links and devices.

    Raises:
        FileError: The archive is damaged or cut short, or has a sparse file or too many members.
    """
    members = []
    others = []
    for entry in _tar_entries(archive):
        if entry.issparse():
            raise FileError(f"{entry.name:.100} is a sparse file: if you trust it, unpack it first")
        if entry.isfile():
            span = archive.within(entry.offset_data, entry.size)
            members.append(ArchiveMember(entry.name, span, entry.size))
        elif not entry.isdir():
            others.append(entry.name)
    return members, others


def _tar_entries(archive: Span) -> Iterator[tarfile.TarInfo]:
    with _IndexReader(SpanReader(archive)) as stream:
        try:
            with tarfile.open(fileobj=stream, mode="r:") as tar:
                entries = list(islice(tar, MAX_MEMBERS + 1))
                end = tar.offset
        except FileError:
            raise
        except (tarfile.TarError, ValueError, OverflowError, RecursionError) as error:
            raise FileError(f"the tar archive is cut short or damaged: {error}") from None
    if len(entries) > MAX_MEMBERS:
        raise FileError(TOO_MANY_MEMBERS)
    # `tarfile` takes a damaged header, or none, for the end. The real end is zeros and no more.
    rest = archive.within(end, archive.size)
    if not rest.size or any(chunk.strip(b"\0") for chunk in rest.chunks()):
        raise FileError(f"the tar archive is cut short or damaged after {end:,} bytes")
    return iter(entries)


class _IndexReader(io.BufferedReader):
    """A reader that refuses the one large read with which a library would load a huge index."""

    def read(self, size: int | None = -1) -> bytes:
        if size and size > MAX_INDEX_BYTES:
            raise FileError(f"its index is damaged, or is over {MAX_INDEX_BYTES // 10**6} MB")
        return super().read(size)
