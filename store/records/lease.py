"""The record that says who writes to a namespace, and which history its lists hold."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from ..lineage import Lineage
from ..lineage import Offsets as Offsets
from .status import Status

__all__: list[str] = []


class Progress(NamedTuple):
    """How far a state has come. A writer stores it in its lease, with each set of lists."""

    offsets: Offsets = {}  # noqa: RUF012
    lineage: Lineage = Lineage()
    owed: Offsets = {}  # noqa: RUF012
    """Where rejected messages have yet to be set aside or erased, the first offset concerned."""
    routed: dict[str, str] = {}  # noqa: RUF012
    """The identity of each topic from which a shard reads the events that others sent on."""


class Lease(msgspec.Struct, frozen=True):
    """Who writes to the namespace, as JSON. It changes with every write."""

    epoch: int
    """Rises whenever a writer takes the lease."""
    line: str
    offsets: Offsets
    ts: float
    """0 once its writer has given it up."""
    division: tuple[int, int] = (1, 0)
    """The number of shards, and of the partitions that they share."""
    lineage: Lineage | None = None
    """None if its writer is of a release that kept none. `with_lineage` then infers one."""
    owed: Offsets = {}
    routed: dict[str, str] = {}

    def encoded(self) -> bytes:
        return msgspec.json.encode(self)

    @classmethod
    def decoded(cls, value: bytes | None) -> "Lease | None":
        return msgspec.json.decode(value, type=cls) if value else None

    def at(self, progress: Progress, ts: float) -> "Lease":
        """The lease of the same writer, once it has come further."""
        return Lease(self.epoch, self.line, progress.offsets, ts, self.division, *progress[1:])

    def is_ahead_of(self, offsets: Offsets) -> bool:
        """Whether its writer has read further in any partition that both have read."""
        return any(
            offset > offsets[log].get(partition, offset)
            for log in self.offsets.keys() & offsets.keys()
            for partition, offset in self.offsets[log].items()
        )

    def with_lineage(self, statuses: Sequence[Status]) -> "Lease":
        """`statuses` are those that were stored with this lease, the first shard's first."""
        if self.lineage is not None:
            return self
        shards = self.division[0]
        status = statuses[0] if statuses and statuses[0].shards == shards else Status()
        lineage = inferred_lineage(self.offsets, shards, status.events + status.rejected)
        return replace(self, lineage=lineage)


def inferred_lineage(offsets: Offsets, shards: int, messages: int) -> Lineage:
    """The history of a state from a release that kept no lineage, as far as its counts tell.

    `messages` is the number of events that it applied or rejected. Where that exceeds its offsets,
    the rest came from files or from an earlier log.
    """
    if shards > 1:  # A shard replays no files, and its last log is the topic of routed events.
        return Lineage.up_to(dict(list(offsets.items())[:-1]))
    read = sum(offset for partitions in offsets.values() for offset in partitions.values())
    return replace(Lineage.up_to(offsets), unnamed=max(0, messages - read))


def stored_lineage(
    leases: Mapping[int, Lease], line: str, index: int, division: tuple[int, int]
) -> Lineage | None:
    """The history in the lists that a shard would replace, or None if no lease is stored.

    Under another division of the users, any of the leases may cover some of this shard's. The
    shards of another line route all events again, so its routed events count only within a line.
    """
    own = leases.get(index)
    if own and own.division == division:
        if own.line == line:
            return own.lineage
        covering = [own]
    else:
        covering = [lease for lease in leases.values() if lease.division != division]
    lineages = [lease.lineage.without(lease.routed.values()) for lease in covering if lease.lineage]
    return functools.reduce(Lineage.merged, lineages) if lineages else None


def first_owed(leases: Iterable[Lease]) -> Offsets:
    """The offsets before which the last writers have dealt with all rejected messages."""
    offsets: Offsets = {}
    for lease in sorted(leases, key=lambda lease: lease.epoch):
        for identity, partitions in lease.offsets.items():
            offsets.setdefault(identity, {}).update(partitions | lease.owed.get(identity, {}))
    return offsets
