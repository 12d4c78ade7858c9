"""A reader's cache of decoded records of one type.

It is a plain dictionary that is dropped when it is full. One list reads from ten to several hundred
entries, and a cache that evicts entry by entry needs a lock and a Python call for each of them.
docs/benchmarks/reading.md has what that costs with cachetools.
"""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

from ..records.table import RecordType, Source
from .loads import Load

__all__: list[str] = []

_T = TypeVar("_T")


class RecordCache(Generic[_T]):
    """Threads may share one, since a full dictionary is replaced and never emptied.

    Args:
        source: Where the records that the cache lacks are fetched.
        record_type: The type of all its records.
        decode: The function that turns a stored value, or None for a missing record, into an
            entry. Where it returns None, nothing is cached and the record is fetched again.
        max_entries: The cache starts afresh once it has more entries than this.
    """

    def __init__(
        self,
        source: Source,
        record_type: RecordType,
        decode: Callable[[bytes | None], _T],
        max_entries: int,
    ) -> None:
        self._source = source
        self._record_type = record_type
        self._decode = decode
        self._max_entries = max_entries
        self._entries: dict[int, _T] = {}

    def get(self, keys: Sequence[int]) -> list[_T]:
        """Return the entry of each key, with at most one fetch for all that are not cached."""
        if len(self._entries) > self._max_entries:
            self._entries = {}
        entries = self._entries
        if missing := [key for key in keys if key not in entries]:
            for key, entry in zip(missing, self.get_uncached(missing), strict=True):
                if entry is not None:
                    entries[key] = entry
        return list(map(entries.get, keys))  # type: ignore[arg-type]

    def load(self, keys: Sequence[int]) -> Load:
        """Return the load after which `get` needs no fetch for some keys."""
        missing = [key for key in keys if key not in self._entries]

        def store(values: Sequence[bytes | None]) -> None:
            entries = zip(missing, map(self._decode, values), strict=True)
            self._entries.update((key, entry) for key, entry in entries if entry is not None)

        return Load([(self._record_type, key) for key in missing], store)

    def get_uncached(self, keys: Sequence[int]) -> list[_T]:
        """Fetch the entry of each key as it is stored now, and leave the cache as it is."""
        record_type = self._record_type
        return list(map(self._decode, self._source.fetch([(record_type, key) for key in keys])))
