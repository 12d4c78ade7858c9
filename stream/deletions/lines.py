"""A file of lines that are on the disk when a write returns."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ...store.errors import StateError

__all__: list[str] = []

END = b";"
"""This ends each line, so that one which a crash or a full disk has cut short is known as such."""


class SyncedLines:
    """A file of lines, each write to which is synced to the disk. Failures raise `StateError`.

    Args:
        path: The file. It and its folder are made at the first `append`.
    """

    def __init__(self, path: Path) -> None:
        self.path = path

    def read(self) -> list[bytes]:
        """Return the lines that are whole, or none if the file does not exist."""
        with self._reporting("read"):
            try:
                lines = self.path.read_bytes().split(b"\n")
            except FileNotFoundError:
                return []
        return [line.removesuffix(END) for line in lines if line.endswith(END)]

    def append(self, lines: Iterable[bytes]) -> None:
        """Add lines, which must hold no line break, to the end of the file."""
        with self._reporting("write"):
            self.path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            _write(self.path, "ab", lines)
            _sync_folder(self.path.parent)

    def replace(self, lines: list[bytes]) -> None:
        """Leave only these lines, or no file if there are none. A crash leaves old or new."""
        partial = self.path.with_suffix(".partial")
        with self._reporting("write"):
            if lines:
                _write(partial, "wb", lines)
                partial.replace(self.path)
            else:
                partial.unlink(missing_ok=True)
                self.path.unlink(missing_ok=True)
            _sync_folder(self.path.parent)

    @contextmanager
    def _reporting(self, verb: str) -> Iterator[None]:
        """Turn an `OSError` into a `StateError` that names the file."""
        try:
            yield
        except OSError as error:
            raise StateError(
                f"cannot {verb} {self.path}, which keeps deletions safe: {error.strerror}"
            ) from None


def _write(path: Path, mode: str, lines: Iterable[bytes]) -> None:
    with path.open(mode) as file:
        # The break comes first, so that a line which was cut short does not spoil the next.
        file.write(b"".join(b"\n" + line + END for line in lines))
        file.flush()
        os.fsync(file.fileno())


def _sync_folder(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
