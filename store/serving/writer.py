"""Writes an engine's records to Redis."""

from collections.abc import Iterable

import msgspec

from .connection import Connection
from .layout import Part, Records, Status

__all__: list[str] = []

TIMEOUT_SECONDS = 10.0


class Writer:
    def __init__(self, url: str, namespace: str) -> None:
        self._connection = Connection(url, namespace, TIMEOUT_SECONDS)
        self._connection.check()

    def write(self, records: Iterable[Records], status: Status) -> None:
        """Delete, then set, and last write the status that counts all that."""
        patterns = self._connection.patterns
        deleted: list[str] = []
        pairs: list[str | bytes] = []
        for part, names, values in records:
            pattern = patterns[part]
            keys = [pattern % name for name in names]
            if values is None:
                deleted += keys
            else:
                start = len(pairs)
                pairs += [b""] * (2 * len(keys))
                pairs[start::2], pairs[start + 1 :: 2] = keys, values
        if deleted or pairs:
            self._connection.store(deleted, pairs)
        self._connection.store([], [patterns[Part.STATUS] % 0, msgspec.json.encode(status)])

    def close(self) -> None:
        self._connection.close()
