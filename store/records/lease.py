"""The record that says who writes to a namespace, and which history its lists hold."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from ..lineage import EXPIRING, Lineage
from ..lineage import Offsets as Offsets
from .status import Status
from .table import RecordType

__all__: list[str] = []


class Progress(NamedTuple):
    """How far a state has come. A writer stores it in its lease, with each set of lists."""

    offsets: Offsets = {}  # noqa: RUF012
    """These are the next offsets to read, by the identity of the topic and by partition."""
    lineage: Lineage = Lineage()
    """This is the history that the state holds."""
    owed: Offsets = {}  # noqa: RUF012
    """Where rejected messages have yet to be set aside or erased, this has the first offset."""
    routed: dict[str, str] = {}  # noqa: RUF012
    """This has the identity of each topic from which a shard reads what other shards sent on."""


class Lease(msgspec.Struct, frozen=True):
    """Who writes one shard of a namespace, as JSON. It changes with every write.

    The fields that it shares with `Progress` are described there.
    """

    epoch: int
    """This rises whenever a writer takes the lease."""
    writer_group: str = msgspec.field(name="line")
    """This names the writers that may succeed each other with no `--takeover`: the workers of one
    consumer group, or the replays into one state folder."""
    offsets: Offsets
    ts: float
    """This is when it was written, in Unix seconds, or 0 once its writer has given it up."""
    partitioning: tuple[int, int] = msgspec.field(default=(1, 0), name="division")
    """This is its writer's `Shard.partitioning`."""
    lineage: Lineage | None = None
    """This is None if its writer is of a release that kept none. `with_lineage` then infers one."""
    owed: Offsets = {}
    routed: dict[str, str] = {}
    is_upgraded: bool | msgspec.UnsetType = msgspec.UNSET
    """It is set if the first release wrote to the namespace, whose apps may still read there."""
    _mark: int | msgspec.UnsetType = msgspec.field(default=msgspec.UNSET, name="mark")

    @property
    def mark(self) -> int:
        """Return the random number of the last write that had records, or 0 if none is known."""
        return 0 if self._mark is msgspec.UNSET else self._mark

    def marked(self, mark: int) -> "Lease":
        """Return the lease with another `mark`."""
        return replace(self, _mark=mark or msgspec.UNSET)

    def encoded(self) -> bytes:
        """Return the value to store."""
        return msgspec.json.encode(self)

    @classmethod
    def decoded(cls, value: bytes | None) -> "Lease | None":
        """Return the lease in a stored value, or None if there is no value."""
        return msgspec.json.decode(value, type=cls) if value else None

    def at(self, progress: Progress, ts: float) -> "Lease":
        """Return the lease of the same writer, once it has come further.

        Args:
            progress: How far the writer has come.
            ts: The time of the write, in Unix seconds, or 0 for a lease that is free to take.
        """
        return replace(self, ts=ts, **progress._asdict())

    def is_ahead_of(self, offsets: Offsets) -> bool:
        """Return whether its writer is past some offsets in any partition of a common history."""
        return any(
            offset > offsets[identity].get(partition, offset)
            for identity in self.offsets.keys() & offsets.keys()
            if not identity.startswith(EXPIRING)
            for partition, offset in self.offsets[identity].items()
        )

    def with_lineage(self, statuses: Sequence[Status]) -> "Lease":
        """Return the lease with a lineage, which is inferred if its writer kept none.

        Args:
            statuses: Those that were stored with this lease, the first shard's first.
        """
        if self.lineage is not None:
            return self
        shards, _ = self.partitioning
        status = statuses[0] if statuses and statuses[0].shards == shards else Status()
        lineage = inferred_lineage(self.offsets, shards, status.events + status.rejected)
        return replace(self, lineage=lineage, is_upgraded=True)


def lease_key(index: int) -> tuple[RecordType, int]:
    """Return the type and the name of the record that holds the lease of the shard `index`."""
    return RecordType.SHARD_LEASE if index else RecordType.LEASE, index


def inferred_lineage(offsets: Offsets, shards: int, messages: int) -> Lineage:
    """Return the history of a state from a release that kept no lineage, as far as its counts tell.

    Args:
        offsets: How far the state had read each log.
        shards: The number of shards that it was one of.
        messages: The number of events that it applied or rejected. Where that exceeds its offsets,
            the rest came from files or from an earlier log.
    """
    if shards > 1:  # A shard replays no files, and its last log is the topic of routed events.
        return Lineage.up_to(dict(list(offsets.items())[:-1]))
    read = sum(offset for partitions in offsets.values() for offset in partitions.values())
    return replace(Lineage.up_to(offsets), unnamed=max(0, messages - read))


def stored_lineage(
    leases: Mapping[int, Lease], writer_group: str, index: int, partitioning: tuple[int, int]
) -> Lineage | None:
    """Return the history in the lists that a shard would replace, or None if no lease has any.

    Under another partitioning, any of the leases may cover some of this shard's users. The shards
    of another writer group route all events again, so routed events count only within a group.

    Args:
        leases: The stored leases, by the index of their shard.
        writer_group: The group of the writer that would replace the lists.
        index: The index of its shard.
        partitioning: Its `Shard.partitioning`.
    """
    own = leases.get(index)
    if own and own.partitioning == partitioning:
        if own.writer_group == writer_group:
            return own.lineage
        covering = [own]
    else:
        covering = [lease for lease in leases.values() if lease.partitioning != partitioning]
    lineages = [lease.lineage.without(lease.routed.values()) for lease in covering if lease.lineage]
    return functools.reduce(Lineage.merged, lineages) if lineages else None


def first_owed(leases: Iterable[Lease]) -> Offsets:
    """Return the offsets before which some leases' writers have dealt with all rejected messages.

    Where several of them have read a partition, the one with the latest epoch counts.
    """
    offsets: Offsets = {}
    for lease in sorted(leases, key=lambda lease: lease.epoch):
        for identity, partitions in lease.offsets.items():
            offsets.setdefault(identity, {}).update(partitions | lease.owed.get(identity, {}))
    return offsets
