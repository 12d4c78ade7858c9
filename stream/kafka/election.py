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
    """Return the name of the consumer group of a worker with these settings.

    Workers that would publish the same lists share a group, and stand by for each other.
    """
    names = repr([settings.namespace, sorted(settings.topics), settings.chosen()]).encode()
    digest = hashlib.blake2b(names, digest_size=6).hexdigest()
    group = settings.group or f"ripplerec-{digest}"
    index, count = settings.shard_numbers
    return f"{group}-{index}of{count}" if count > 1 else group


class Candidacy(NamedTuple):
    """What a worker reports of itself when its group elects the one that publishes."""

    lacks_history: bool = False
    """The worker's state lacks events that the stored lists were made from."""
    is_caught_up: bool = False
    is_publishing: bool = False

    def rank(self, is_elected: bool) -> bytes:
        """Return the bytes by which workers are compared, of which the greatest is elected.

        A worker of an earlier release gives only the first byte.

        Args:
            is_elected: Whether this worker won the last election.
        """
        if self.lacks_history:
            return b""
        is_fit = self.is_caught_up or self.is_publishing
        return bytes([is_elected and is_fit, is_fit, self.is_publishing, is_elected])


class AllToOneAssignor(RoundRobinPartitionAssignor):  # type: ignore[misc]
    """A partition assignor that gives all of a shard's partitions to the worker of greatest rank.

    Args:
        shard: The shard whose partitions are assigned.
        rank: Returns this worker's present `Candidacy.rank`.
    """

    name = "ripplerec-all-to-one"

    def __init__(self, shard: Shard, rank: Callable[[], bytes]) -> None:
        self._shard = shard
        self._rank = rank

    def metadata(self, topics: Iterable[str]) -> Any:
        """Return what this worker sends when it joins the group: its topics and its rank."""
        return ConsumerProtocolMemberMetadata(0, list(topics), self._rank())

    def assign(self, cluster: Any, members: Mapping[str, Any]) -> Any:
        """Return each member's assignment. aiokafka calls this in the group's leader."""
        chosen = max(members, key=lambda member: (members[member].user_data or b"", member))
        nothing = dict.fromkeys(members, ConsumerProtocolMemberAssignment(0, [], b""))
        return nothing | {chosen: self.full_assignment(cluster, members[chosen].subscription)}

    def full_assignment(self, cluster: Any, topics: Iterable[str]) -> Any:
        """Return an assignment of all the shard's partitions of `topics` in `cluster`."""
        assigned = []
        for topic in sorted(topics):
            partitions = cluster.partitions_for_topic(topic) or ()
            if own_partitions := sorted(filter(self._shard.reads, partitions)):
                assigned.append((topic, own_partitions))
        return ConsumerProtocolMemberAssignment(0, assigned, b"")
