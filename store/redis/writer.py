"""Writes an engine's records to Redis, as the one writer of a namespace or of a shard."""

import time
from collections.abc import Iterable, Sequence

import msgspec

from ..records.lease import Lease, lease_key
from ..records.status import Status, StoredStatus, decode_status, status_key
from ..records.table import Records, RecordType
from ..settings import MAX_SHARDS
from .connection import Connection
from .storing import Storer
from .transactions import Guard, KeyedValues, Packer, Write

__all__: list[str] = []

TIMEOUT_SECONDS = 5.0
"""A writer waits this long for an answer from Redis."""


class Writer:
    """Stores records, the status and the lease, provided that the lease is still ours.

    It connects at first use.

    Args:
        url: Where Redis is.
        namespace: The prefix of all the keys.
        shard: The index of the shard whose status and lease it writes.
        packer: If given, it packs the large parts of a transaction.
    """

    def __init__(
        self, url: str, namespace: str, shard: int = 0, packer: Packer | None = None
    ) -> None:
        self.connection = Connection(url, namespace, TIMEOUT_SECONDS)
        self.storer = Storer(self.connection, shard, packer)
        self._patterns = self.connection.patterns
        self._status_key = status_key(shard)
        self._lease_key = lease_key(shard)

    def lease(self) -> bytes | None:
        """Return our shard's lease as it is stored, or None if there is none."""
        self.connection.overlaps.check()
        return self.connection.fetch([self._lease_key])[0]

    def everyone(self) -> tuple[dict[int, Lease], list[StoredStatus]]:
        """Return the stored leases of all shards by index, and their stored statuses."""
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

        Args:
            records: The values to store and the keys to delete.
            status: The status to store. If it has no time, it is given the present one.
            expected: The lease that must be stored now, as `lease` returns it.
            lease: A lease to store in its place, or None to keep it.
            wait: Whether to wait for Redis to answer. If not, an unexpected lease may show only
                at the next call.

        Returns:
            Whether the stored lease was the expected one. If it was not, nothing is written.
        """
        return self.storer.store(self._assembled(records, status, expected, lease), wait)

    def write_while_full(
        self,
        records: Sequence[Records],
        status: Status,
        expected: bytes | None,
        lease: Lease | None,
    ) -> bool:
        """Write to a Redis that is full. The arguments and the result are those of `write`.

        The records must be deletions, and values that are no larger than the stored ones.
        """
        expendable = [
            self._key(record_type, name)
            for record_type, names, values in records
            if record_type.traits.is_expendable and values
            for name in names
        ]
        write = self._assembled(records, status, expected, lease)
        return self.storer.store_while_full(write, expendable)

    def missing(self, expected: Sequence[Records]) -> list[Records]:
        """Return the names of those expected records that Redis lacks, or [] if it has them all.

        The last write must have finished. A key that is left to another namespace is not missing.
        """
        keys_by_type = [self._keys(record_type, names) for record_type, names, _ in expected]
        absent = self.connection.missing([key for keys in keys_by_type for key in keys])
        absent = absent - self.connection.overlaps.withheld.keys()
        if not absent:
            return []
        missing = []
        for (record_type, names, _), keys in zip(expected, keys_by_type, strict=True):
            lost = [name for name, key in zip(names, keys, strict=True) if key in absent]
            missing.append(Records(record_type, lost, None))
        return missing

    def close(self) -> None:
        """Close the connections to Redis."""
        self.storer.close()
        self.connection.close()

    def _assembled(
        self,
        records: Iterable[Records],
        status: Status,
        expected: bytes | None,
        lease: Lease | None,
    ) -> Write:
        """Return the keys and values of one write, without those of other namespaces."""
        guard = Guard(self._key(*self._lease_key), expected)
        write = Write(guard, [], [], [], None)
        if lease:
            write = write._replace(renewed=lease.encoded(), mark=lease.mark)
        for record_type, names, values in map(self.connection.overlaps.permitted, records):
            if values is None:
                write.deleted.extend(self._keys(record_type, names))
                continue
            keyed = KeyedValues(
                record_type.traits.naming, self._patterns[record_type], names, values
            )
            if record_type is RecordType.HEAD:
                # A reader that sees a new head drops its caches, so the records must be there.
                write.summaries.extend(keyed.pairs())
            else:
                write.records.append(keyed)
        has_ended = isinstance(status, StoredStatus) and bool(status.has_ended)
        fields = msgspec.structs.asdict(status)
        fields |= {"ts": status.ts or time.time(), "has_ended": has_ended}
        write.summaries.extend([self._key(*self._status_key), msgspec.json.encode(fields)])
        return write

    def _key(self, record_type: RecordType, name: int | str) -> str:
        return self._patterns[record_type] % name

    def _keys(self, record_type: RecordType, names: Sequence[int | str]) -> list[str]:
        pattern = self._patterns[record_type]
        return [pattern % name for name in names]
