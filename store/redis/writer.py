"""Writes an engine's records to Redis, as the one writer of a namespace or of a shard."""

import time
from collections.abc import Iterable, Sequence

import msgspec

from ..records.lease import Lease
from ..records.shards import StoredStatus, decode_status, lease_key, status_key
from ..records.status import Status
from ..records.table import Records, RecordType
from ..settings import MAX_SHARDS
from .connection import Connection
from .storing import Storer
from .transactions import Guard, Write

__all__: list[str] = []

TIMEOUT_SECONDS = 5.0
EXPENDABLE = (RecordType.SAMPLE, RecordType.NEIGHBOURS, RecordType.RANKS)
"""Lists can be served without these."""


class Writer:
    """It connects at first use."""

    def __init__(self, url: str, namespace: str, shard: int = 0) -> None:
        self.connection = Connection(url, namespace, TIMEOUT_SECONDS)
        self.storer = Storer(self.connection, shard)
        self._patterns = self.connection.patterns
        self._status_key = status_key(shard)
        self._lease_key = lease_key(shard)

    def lease(self) -> bytes | None:
        """The stored lease, encoded."""
        self.connection.overlaps.check()
        return self.connection.fetch([self._lease_key])[0]

    def everyone(self) -> tuple[dict[int, Lease], list[StoredStatus]]:
        """The leases of all shards by index, and their statuses."""
        self.connection.overlaps.check()
        keys = [key(index) for key in (lease_key, status_key) for index in range(MAX_SHARDS)]
        values = self.connection.fetch(keys)
        leases = enumerate(map(Lease.decoded, values[:MAX_SHARDS]))
        statuses = map(decode_status, filter(None, values[MAX_SHARDS:]))
        return {index: lease for index, lease in leases if lease}, list(statuses)

    def write(
        self,
        records: Iterable[Records],
        status: Status,
        expected: bytes | None,
        lease: Lease | None,
        wait: bool = True,
    ) -> bool:
        """Delete, then set, and last write the head, the status and any new lease.

        Nothing is written, and the result is false, unless the stored lease is the expected one.
        Unless we `wait`, that may show only at the next call.
        """
        return self.storer.store(self._assembled(records, status, expected, lease), wait)

    def write_while_full(
        self,
        records: Sequence[Records],
        status: Status,
        expected: bytes | None,
        lease: Lease | None,
    ) -> bool:
        """As `write`, for deletions and for values that are no larger than the stored ones."""
        expendable = [
            self._patterns[part] % name
            for part, names, values in records
            if part in EXPENDABLE and values
            for name in names
        ]
        write = self._assembled(records, status, expected, lease)
        return self.storer.store_while_full(write, expendable)

    def missing(self, expected: Sequence[Records]) -> list[Records]:
        """Those of some keys that Redis does not have. The last write must have finished."""
        keys = [[self._patterns[part] % name for name in names] for part, names, _ in expected]
        absent = self.connection.missing([key for some in keys for key in some])
        if not (absent := absent - self.connection.overlaps.withheld.keys()):
            return []
        return [
            Records(part, [n for n, key in zip(names, some, strict=True) if key in absent], None)
            for (part, names, _), some in zip(expected, keys, strict=True)
        ]

    def close(self) -> None:
        self.storer.close()
        self.connection.close()

    def _assembled(
        self,
        records: Iterable[Records],
        status: Status,
        expected: bytes | None,
        lease: Lease | None,
    ) -> Write:
        guard = Guard(self._key(*self._lease_key), expected)
        write = Write(guard, [], [], [], lease.encoded() if lease else None)
        for part, names, values in map(self.connection.overlaps.permitted, records):
            pattern = self._patterns[part]
            keys = [pattern % name for name in names]
            if values is None:
                write.deleted.extend(keys)
            else:
                # A reader that sees a new head drops its caches, so the records must be there.
                pairs = write.summaries if part is RecordType.HEAD else write.records
                start = len(pairs)
                pairs += [b""] * (2 * len(keys))
                pairs[start::2] = keys
                pairs[start + 1 :: 2] = values
        has_ended = isinstance(status, StoredStatus) and bool(status.has_ended)
        fields = msgspec.structs.asdict(status)
        fields |= {"ts": status.ts or time.time(), "has_ended": has_ended}
        write.summaries.extend([self._key(*self._status_key), msgspec.json.encode(fields)])
        return write

    def _key(self, part: RecordType, name: int) -> str:
        return self._patterns[part] % name
