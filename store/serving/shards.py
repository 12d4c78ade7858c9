"""Each shard's place and keys, and the status of them all."""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from .layout import Part, Source, Status

__all__: list[str] = []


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

    @property
    def division(self) -> tuple[int, int]:
        return self.shards, self.partitions


def status_key(index: int) -> tuple[Part, int]:
    return Part.SHARD_STATUS if index else Part.STATUS, index


def lease_key(index: int) -> tuple[Part, int]:
    return Part.SHARD_LEASE if index else Part.LEASE, index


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
    return [_with_unheard(status, found) for status in found]


def combined(shards: Sequence[Status]) -> Status:
    summed = ("users", "watches", "rejected", "pending", "events", "lag")
    return msgspec.structs.replace(
        shards[0],
        **{name: sum(getattr(status, name) for status in shards) for name in summed},
        freshness=max(status.freshness for status in shards),
        ts=min(status.ts for status in shards),
    )


def _with_unheard(status: StoredStatus, everyone: Sequence[StoredStatus]) -> Status:
    unheard = sum(
        any(other.sent.get(channel, 0) > heard for other in everyone)
        for channel, heard in status.heard.items()
    )
    public = Status(*(getattr(status, name) for name in Status.__struct_fields__))
    return msgspec.structs.replace(public, pending=status.pending + unheard)
