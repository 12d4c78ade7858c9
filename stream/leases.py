"""What a writer knows of the leases in Redis, and so of the writers that came before it."""

import math
import time

from msgspec.structs import replace

from ..store.lineage import Lineage, Offsets, Truncation
from ..store.records.lease import Lease, Progress, first_owed, lease_key, stored_lineage
from ..store.records.shards import Shard
from ..store.records.status import Status
from ..store.records.table import Records
from ..store.redis.writer import Writer

__all__: list[str] = []


class StoredLeases:
    """The leases of all shards of a namespace, as they were last read. Only `refresh` does I/O.

    Args:
        writer: Our connection to the namespace.
        writer_group: Our `Lease.writer_group`.
        shard: The shard that we write.
    """

    def __init__(self, writer: Writer, writer_group: str, shard: Shard) -> None:
        self._writer = writer
        self._writer_group = writer_group
        self._shard = shard
        self.by_shard: dict[int, Lease] = {}
        """These are the leases last seen, which outlast a flush. Each has a lineage."""
        self.status: Status | None = None
        """This is our shard's stored status, if the number of stored statuses is that of shards."""
        self.is_upgraded = False
        """Whether any lease that was ever seen had `Lease.is_upgraded`."""
        self.truncations: list[Truncation] = []
        """These are the places where our logs have lost their tails. The pipeline finds them."""

    @property
    def of_our_shard(self) -> Lease | None:
        """Return the lease that was last seen under our shard's index, whoever wrote it."""
        return self.by_shard.get(self._shard.index)

    @property
    def lineage(self) -> Lineage | None:
        """Return the history in the lists that we would replace, or None if none is known."""
        shard = self._shard
        return stored_lineage(self.by_shard, self._writer_group, shard.index, shard.partitioning)

    def refresh(self) -> None:
        """Read the leases and the statuses again. If Redis has no lease, the last ones stay."""
        leases, statuses = self._writer.everyone()
        if leases:
            self.by_shard = {index: lease.with_lineage(statuses) for index, lease in leases.items()}
            self.is_upgraded |= any(each.is_upgraded is True for each in self.by_shard.values())
        has_all_shards = len(statuses) == self._shard.count
        self.status = statuses[self._shard.index] if leases and has_all_shards else None

    def forget(self) -> None:
        """Drop the leases that were seen, because we have taken over from their writers."""
        self.by_shard = {}

    def of_our_logs(self) -> list[Lease]:
        """Return the leases whose offsets name the same messages as ours.

        That leaves out those from before a log was truncated.
        """
        return [
            lease
            for lease in self.by_shard.values()
            if not lease.lineage or lease.lineage.after(self.truncations) == lease.lineage
        ]

    def predecessor(self) -> Lease | None:
        """Return the first lease of our logs that our own group wrote under our partitioning."""
        for lease in self.of_our_logs():
            is_our_group = lease.writer_group == self._writer_group
            if is_our_group and lease.partitioning == self._shard.partitioning:
                return lease
        return None

    def owed(self) -> Offsets:
        """Return the offsets before which earlier writers have dealt with all rejected messages."""
        return first_owed(self.of_our_logs())

    def seconds_since_renewal(self) -> float:
        """Return how long ago the predecessor last wrote lists, or infinity if there is none."""
        lease = self.predecessor()
        return time.time() - lease.ts if lease else math.inf

    def next_lease(self, progress: Progress) -> Lease:
        """Return a lease of ours, whose epoch is above all those seen even if our clock is slow."""
        epoch = max([time.time_ns(), *(lease.epoch + 1 for lease in self.by_shard.values())])
        blank = Lease(epoch, self._writer_group, {}, 0, self._shard.partitioning)
        new = blank.at(progress, time.time())
        return replace(new, is_upgraded=True) if self.is_upgraded else new

    def fencing_records(self, new: Lease) -> list[Records]:
        """Return the leases to write beside our new one, to fence writers of another partitioning.

        Each of the other new shards is left a free lease with the lineage of all the old lists.
        """
        leases = self.by_shard
        if all(lease.partitioning == new.partitioning for lease in leases.values()):
            return []
        records = []
        for index in {*leases, *range(self._shard.count)} - {self._shard.index}:
            lease = leases.get(index)
            if lease is not None and lease.partitioning == new.partitioning:
                continue
            is_new_shard = index < self._shard.count
            lineage = stored_lineage(leases, "", index, new.partitioning) if is_new_shard else None
            progress = Progress(lease.offsets if lease else {}, lineage or Lineage())
            free = Lease(new.epoch, "", {}, 0, new.partitioning).at(progress, 0)
            record_type, name = lease_key(index)
            records.append(Records(record_type, [name], [free.encoded()]))
        return records
