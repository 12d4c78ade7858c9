"""Which workers share a consumer group, and how the group elects the one that publishes."""

import hashlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from aiokafka.coordinator.assignors.roundrobin import RoundRobinPartitionAssignor
from aiokafka.coordinator.protocol import (
    ConsumerProtocolMemberAssignment,
    ConsumerProtocolMemberMetadata,
)

from ...store.records.shards import Shard
from ...store.settings import Settings

__all__: list[str] = []


def group_of(settings: Settings) -> str:
    """Workers that would publish the same lists share a group, and stand by for each other."""
    names = repr([settings.namespace, sorted(settings.topics), settings.chosen()]).encode()
    group = settings.group or f"ripplerec-{hashlib.blake2b(names, digest_size=6).hexdigest()}"
    index, count = settings.shard_numbers
    return f"{group}-{index}of{count}" if count > 1 else group


class Candidacy(NamedTuple):
    """What a worker says of itself when the group elects one."""

    lacks_history: bool = False
    is_caught_up: bool = False
    is_publishing: bool = False

    def rank(self, is_elected: bool) -> bytes:
        """The greatest is elected. A worker of an earlier release gives only the first byte."""
        if self.lacks_history:
            return b""
        is_fit = self.is_caught_up or self.is_publishing
        return bytes([is_elected and is_fit, is_fit, self.is_publishing, is_elected])


class AllToOne(RoundRobinPartitionAssignor):  # type: ignore[misc]
    """Gives a shard's partitions to the worker of the greatest rank."""

    name = "ripplerec-all-to-one"

    def __init__(self, shard: Shard, rank: Callable[[], bytes]) -> None:
        self._shard = shard
        self._rank = rank

    def metadata(self, topics: Iterable[str]) -> Any:
        return ConsumerProtocolMemberMetadata(0, list(topics), self._rank())

    def assign(self, cluster: Any, members: Mapping[str, Any]) -> Any:
        chosen = max(members, key=lambda member: (members[member].user_data or b"", member))
        nothing = dict.fromkeys(members, ConsumerProtocolMemberAssignment(0, [], b""))
        return nothing | {chosen: self.everything(cluster, members[chosen].subscription)}

    def everything(self, cluster: Any, topics: Iterable[str]) -> Any:
        """An assignment of all the shard's partitions of some topics."""
        numbers = {topic: cluster.partitions_for_topic(topic) or () for topic in sorted(topics)}
        ours = [(t, sorted(filter(self._shard.reads, some))) for t, some in numbers.items()]
        return ConsumerProtocolMemberAssignment(0, [pair for pair in ours if pair[1]], b"")
