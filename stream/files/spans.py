"""Ranges of bytes that can be read many times: files, members of archives and temporary copies.

A span holds no file open, so an export may have more parts than a process may have open files.
"""

import io
import os
import tempfile
from pathlib import Path
from typing import IO, NamedTuple

from ...store.errors import FileError
from .unpacking import Chunks, chunks_of

__all__: list[str] = []


class Cursor:
    """Where in a file the last read has ended, which shows how far the reading has come."""

    position = 0


class Span(NamedTuple):
    """A range of bytes in one of the user's files, or in a `Spool`."""

    file: Path | IO[bytes]
    start: int
    size: int
    cursor: Cursor | None = None

    @property
    def is_copy(self) -> bool:
        """Whether the bytes are in a spool, and so were counted on their way there."""
        return not isinstance(self.file, Path)

    def within(self, start: int, size: int) -> "Span":
        """Return a range of this one's bytes, which ends no later than this one does."""
        return self._replace(start=self.start + start, size=max(0, min(size, self.size - start)))

    def open(self) -> io.BufferedReader:
        """Return a seekable reader of the bytes. It closes itself when it is no longer used."""
        return io.BufferedReader(SpanReader(self))

    def chunks(self) -> Chunks:
        """Yield the bytes from their start."""
        with self.open() as stream:
            yield from chunks_of(stream)


class SpanReader(io.RawIOBase):
    """A raw reader of a span. Each has a position of its own, though they may share a spool."""

    _descriptor: int | None = None

    def __init__(self, span: Span) -> None:
        self._span = span
        self._position = 0
        if isinstance(span.file, Path):
            self._descriptor = os.open(span.file, os.O_RDONLY)
        else:
            self._descriptor = os.dup(span.file.fileno())

    def readable(self) -> bool:
        """Return that it can be read."""
        return True

    def seekable(self) -> bool:
        """Return that it can seek."""
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        """Move to a position, which is counted from the start of the span, and return it."""
        position = offset + (0, self._position, self._span.size)[whence]
        if position < 0:
            raise OSError("an offset in it lies before its start")
        self._position = position
        return position

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        """Fill the buffer as far as the span goes, and return the number of bytes."""
        size = min(len(buffer), self._span.size - self._position)
        if size <= 0 or self._descriptor is None:
            return 0
        data = os.pread(self._descriptor, size, self._span.start + self._position)
        buffer[: len(data)] = data
        self._position += len(data)
        if self._span.cursor:
            self._span.cursor.position = self._span.start + self._position
        return len(data)

    def close(self) -> None:
        """Close the file."""
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None
        super().close()


class Spool:
    """One temporary file, for what must be read by seeking and comes packed or through a pipe."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None

    def keep(self, chunks: Chunks) -> Span:
        """Copy bytes to the end of the file, and return where they are.

        Raises:
            FileError: The file cannot be written.
        """
        self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        start = self._file.tell()
        for chunk in chunks:
            try:
                while chunk:
                    chunk = chunk[self._file.write(chunk) :]
            except OSError as error:
                raise FileError(
                    f"its copy in {tempfile.gettempdir()} failed: {error.strerror} "
                    "(set TMPDIR to a folder with more room)"
                ) from None
        return Span(self._file, start, self._file.tell() - start)

    def close(self) -> None:
        """Delete the file."""
        if self._file:
            self._file.close()
