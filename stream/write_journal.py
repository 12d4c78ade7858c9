"""A file that names the records of each write to Redis since the last checkpoint.

Each write that has any records gets a random *mark*, which Redis stores with it. Its entry is added
before it is sent. So if Redis has a mark that is in the journal, nobody else has written since, and
the entries after a checkpoint's mark name all that can differ from what the checkpoint knows.

The file is never synced. If its end is lost, the stored mark is not found, which is safe.

    any number of: mark (8 bytes), length (4 bytes), CRC-32 (4 bytes), groups as MessagePack
"""

import secrets
import struct
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from zlib import crc32

import msgspec

from ..incremental.publishing.groups import RecordGroup, decoded_groups, encoded_groups

__all__: list[str] = []

FILE_NAME = "writes"
MAX_BYTES = 1 << 27
"""A journal that no checkpoint has shortened begins anew at this size."""
_HEADING = struct.Struct("<QII")


class WriteJournal:
    """The journal in a state folder, which the caller has locked.

    No method raises for a failure of the disk. The journal is then empty, and proves nothing.
    """

    def __init__(self, folder: str) -> None:
        self._path = Path(folder, FILE_NAME).absolute()
        self._ends: dict[int, int] = {}
        """By mark, where its entry ends in the file."""
        self._size = 0
        content = b""
        with suppress(OSError):
            content = self._path.read_bytes()
        for mark, _, end in _entries(content):
            self._ends[mark] = self._size = end

    def reaches(self, first: int, last: int) -> bool:
        """Return whether the journal has two marks, and `last` is `first` or comes after it."""
        return first in self._ends and self._ends.get(last, -1) >= self._ends[first]

    def groups_after(self, mark: int) -> list[RecordGroup] | None:
        """Return the records of all writes after one, or None if they cannot be read."""
        content = self._content_after(mark)
        if content is None:
            return None
        payloads = (msgspec.msgpack.decode(payload) for _, payload, _ in _entries(content))
        return [group for payload in payloads for group in decoded_groups(payload)]

    def add(self, groups: Iterable[RecordGroup]) -> int:
        """Add the records of a write that is about to be sent, and return its new mark."""
        mark = secrets.randbits(62) + 1
        entry = _entry(mark, groups)
        if self._size > MAX_BYTES:
            self.clear()
        try:
            with self._path.open("r+b" if self._size else "wb") as file:
                file.seek(self._size)
                file.write(entry)
        except OSError:
            self.clear()
        else:
            self._size += len(entry)
            self._ends[mark] = self._size
        return mark

    def begin_at(self, mark: int) -> None:
        """Drop the records of the writes up to one that a checkpoint knows. Its mark stays."""
        if mark not in self._ends:
            return
        first = _entry(mark, ())
        dropped = self._ends[mark] - len(first)
        if not dropped:
            return
        content = self._content_after(mark)
        if content is None:
            return
        partial = self._path.with_suffix(".partial")
        try:
            partial.write_bytes(first + content)
            partial.replace(self._path)
        except OSError:
            with suppress(OSError):
                partial.unlink()
            self.clear()
        else:
            ends = ((each, end - dropped) for each, end in self._ends.items())
            self._ends = {each: end for each, end in ends if end >= len(first)}
            self._size -= dropped

    def clear(self) -> None:
        """Forget all writes, because Redis may have been changed in a way that none names."""
        self._ends = {}
        self._size = 0
        with suppress(OSError):
            self._path.unlink()

    def _content_after(self, mark: int) -> bytes | None:
        """Return the entries after one. If the file does not have them whole, it is cleared."""
        start = self._ends[mark]
        with suppress(OSError), self._path.open("rb") as file:
            file.seek(start)
            content = file.read(self._size - start)
            if start + max((end for _, _, end in _entries(content)), default=0) == self._size:
                return content
        self.clear()
        return None


def _entry(mark: int, groups: Iterable[RecordGroup]) -> bytes:
    payload = msgspec.msgpack.encode(encoded_groups(groups))
    return _HEADING.pack(mark, len(payload), crc32(payload)) + payload


def _entries(content: bytes) -> Iterator[tuple[int, bytes, int]]:
    """Yield the mark, the payload and the end of each entry, up to the first that is damaged."""
    end = 0
    while end + _HEADING.size <= len(content):
        mark, length, checksum = _HEADING.unpack_from(content, end)
        end += _HEADING.size + length
        payload = content[end - length : end]
        if not payload or len(payload) != length or crc32(payload) != checksum:
            return
        yield mark, payload, end
