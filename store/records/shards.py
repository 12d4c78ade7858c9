"""Each shard's place and keys, and the status of them all."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from .lease import Lease
from .status import Status
from .table import RecordType, Source

__all__: list[str] = []

STALE_SECONDS = 10.0
"""A running worker writes its status twice a second."""


class Shard(NamedTuple):
    index: int = 0  # type: ignore[assignment]
    count: int = 1  # type: ignore[assignment]
    partitions: int = 0
    """Of the first topic, which decide where a user belongs. 0 with one shard."""

    @property
    def division(self) -> tuple[int, int]:
        """What all shards of a namespace must agree on."""
        return self.count, self.partitions

    def reads(self, partition: int) -> bool:
        return partition % self.count == self.index


def described(division: tuple[int, int]) -> str:
    count, partitions = division
    return f"{count} shards over {partitions} partitions" if count > 1 else "a single worker"


class StoredStatus(Status, frozen=True):
    partitions: int = 0
    sent: dict[str, int] = msgspec.field(default_factory=dict)
    heard: dict[str, int] = msgspec.field(default_factory=dict)
    """For each channel between shards, how far this one has written it, and has read it."""
    has_ended: bool | None = None
    """Whether it is the last of a replay that finished. If it does not say, its lease does."""

    @property
    def division(self) -> tuple[int, int]:
        return self.shards, self.partitions


def status_key(index: int) -> tuple[RecordType, int]:
    return RecordType.SHARD_STATUS if index else RecordType.STATUS, index


def lease_key(index: int) -> tuple[RecordType, int]:
    return RecordType.SHARD_LEASE if index else RecordType.LEASE, index


def decode_status(value: bytes | None) -> StoredStatus:
    return msgspec.json.decode(value, type=StoredStatus) if value else StoredStatus()


def statuses(source: Source) -> list[Status]:
    """Of each shard. What is on its way to one is pending there, and so is its first start."""
    count, found = 1, list[StoredStatus]()
    while len(found) != count:  # all are read at one moment
        found = list(map(decode_status, source.fetch(list(map(status_key, range(count))))))
        count = found[0].shards
    absent = StoredStatus(pending=1, shards=count)
    found = [status if status.shards == count else absent for status in found]
    return [
        _with_unheard(_judged(status, index, source), found) for index, status in enumerate(found)
    ]


def combined(shards: Sequence[Status]) -> Status:
    summed = ("users", "watches", "rejected", "pending", "events", "lag")
    return msgspec.structs.replace(
        shards[0],
        **{name: sum(getattr(status, name) for status in shards) for name in summed},
        freshness=max(status.freshness for status in shards),
        ts=min(status.ts for status in shards),
        problems=tuple(
            f"shard {index}/{len(shards)}: {problem}" if len(shards) > 1 else problem
            for index, status in enumerate(shards)
            for problem in status.problems
        ),
    )


def _judged(status: StoredStatus, index: int, source: Source) -> StoredStatus:
    """A status that is overdue or missing says so, before the problems that it had then."""
    age = time.time() - status.ts
    if not status.ts and status.shards > 1:
        problem = "no worker has written its status"
    elif not status.ts and _is_lost(source):
        return StoredStatus(pending=1, problems=("Redis has lost or evicted the worker's status",))
    elif status.ts and age > STALE_SECONDS and not _has_ended(status, index, source):
        problem = f"no worker has written for {age:,.0f} s: none is running, or none can write"
    else:
        return status
    return msgspec.structs.replace(status, problems=(problem, *status.problems))


def _is_lost(source: Source) -> bool:
    """Whether the status is missing though something is stored. A worker writes it with those."""
    status, *others = source.fetch([status_key(0), lease_key(0), (RecordType.HEAD, 0)])
    return status is None and any(others)


def _has_ended(status: StoredStatus, index: int, source: Source) -> bool:
    if status.has_ended is not None:
        return status.has_ended
    lease = Lease.decoded(source.fetch([lease_key(index)])[0])
    return lease is not None and not lease.ts


def _with_unheard(status: StoredStatus, everyone: Sequence[StoredStatus]) -> Status:
    unheard = sum(
        any(other.sent.get(channel, 0) > heard for other in everyone)
        for channel, heard in status.heard.items()
    )
    public = Status(*(getattr(status, name) for name in Status.__struct_fields__))
    return msgspec.structs.replace(public, pending=status.pending + unheard)
