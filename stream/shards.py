"""The pipeline of one shard. To the steps of `Pipeline` it adds these:

- Before events are applied, those that other shards need are stored in Kafka for them.
- After they are applied, so are those that a merge has given to another shard's user.
- The others' partial sums are taken in before each batch, and ours are sent after it.
- Nothing is sent or published until the state is as new as what the shard's last worker left.
- A standby takes in the others' sums too, and sends nothing on. When it takes over, it first sends
  on the events that it has read beyond the last worker's lease. It does send what merges move,
  since the log cannot give that again, and a repeat changes nothing.
"""

import functools
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import closing
from itertools import chain

import msgspec
import numpy as np

from ..incremental.sharding.engine import ShardEngine
from ..incremental.sharding.ownership import Ownership
from ..store.errors import SettingsError, UnavailableError
from ..store.events import Event, Impression, MergeUser, Watch
from ..store.graph.impression_columns import ImpressionColumns
from ..store.records.shards import Shard
from ..store.records.status import Status, StoredStatus
from ..store.settings import Settings
from .exports import receipts
from .kafka.encoding import partition_of
from .kafka.exchange import Partials, Router
from .kafka.impression_topic import impression_topic_of
from .kafka.log import describe_log, describe_logs, read_between
from .kafka.messages import Decoded, Partition, decode
from .pipeline import Pipeline
from .position import Recovery, TopicLog
from .sum_exchange import SumExchange

__all__: list[str] = []

RETRY_SECONDS = 5.0
"""Moved events that Kafka has not taken are sent again after this long."""


def _order_of_applying(event: Event) -> tuple[bool, float]:
    """Return a sort key: by time, but a merge before the older events that it has moved here."""
    return type(event) is not MergeUser, event.ts or 0


def shard_of_user(user: str, shard: Shard) -> int:
    """Return the index of the shard that reads the partition of a user's id as a Kafka key.

    Args:
        user: The user's id.
        shard: Any of the shards, for the numbers of shards and of partitions.
    """
    return partition_of(user.encode(), shard.partitions) % shard.count


class ShardPipeline(Pipeline):
    """A pipeline that routes events to the other shards, and exchanges partial sums with them.

    Building one also connects to Kafka, and creates the two topics that the shards share.

    Args:
        settings: All the settings, whose `shard` says which shard this is.
        recovery: What the operator allows where the state does not fit the log or the lists.
        writer_group: Our `Lease.writer_group`.

    Raises:
        SettingsError: The first topic has fewer partitions than there are shards.
    """

    engine: ShardEngine
    idle_seconds = 0.01

    def __init__(self, settings: Settings, recovery: Recovery, writer_group: str) -> None:
        index, count = settings.shard_numbers
        topic = settings.topics[0]
        topic_log = describe_log(settings, topic)
        partitions = len(topic_log.starts)
        if count > partitions:
            raise SettingsError(f"{topic} has {partitions} partitions, too few for {count} shards")
        shard = Shard(index, count, partitions)
        ownership = Ownership(shard, functools.partial(shard_of_user, shard=shard))
        new_engine = functools.partial(ShardEngine, ownership=ownership)
        super().__init__(settings, recovery, writer_group, shard, new_engine)
        with self.resources as stack:
            self._router = Router(settings, shard, topic_log.identity)
            stack.enter_context(closing(self._router))
            self._partials = Partials(settings, shard, topic_log.identity)
            stack.enter_context(closing(self._partials))
            self.resources = stack.pop_all()
        self._exchange = SumExchange(self.engine, self._partials)
        self._catch_up_to: dict[Partition, int] | None = None
        """This is where earlier workers had read to, until we are there."""
        self._moving_problem = ""
        self._next_move_at = 0.0

    @property
    def shards_problem(self) -> str:
        """Return why sums or moved events cannot be exchanged with other shards now, or ""."""
        return self._partials.problem or self._moving_problem

    @property
    def exchanged_bytes(self) -> int:
        """Return how many bytes of events and of sums have been sent to other shards."""
        return self._router.bytes_sent + self._partials.bytes_sent

    def attach(self, logs: Mapping[str, TopicLog]) -> None:
        """Attach the topics of routed events beside some others, as `Pipeline.attach` does.

        Events that were routed under other settings are read on, while their topic exists.
        """
        predecessor = self.leases.predecessor()
        known_topics = self.position.routed | (predecessor.routed if predecessor else {})
        routed_logs = describe_logs(self.settings, sorted({*known_topics, self._router.topic}))
        self.routed_topics = set(routed_logs)
        self.former_topics = routed_logs.keys() - {self._router.topic}
        super().attach({**logs, **routed_logs})

    def stand_by(self) -> None:
        """Write nothing and send no sums, because another worker has the partitions."""
        super().stand_by()
        self._exchange.stand_by()

    def take_over(self) -> None:
        """Begin to work for the shard, because this worker has been given the partitions.

        Raises:
            UnavailableError: Events could not be sent on. The call can be repeated.
        """
        self._route_again()
        self._exchange.take_over()
        leases = sorted(self.leases.of_our_logs(), key=lambda lease: lease.epoch)
        reached = self.position.by_partition()
        self._catch_up_to = {
            partition: offset
            for lease in leases
            for partition, offset in self.position.by_partition(lease.offsets).items()
            if partition in reached and partition[0] in self.logs
        }
        self.may_publish = False
        super().take_over()

    def route(self, decoded: Decoded) -> list[Event]:
        """Send on those events of a fetch that other shards need, and return ours.

        Raises:
            UnavailableError: Events could not be sent on. The call can be repeated.
        """
        by_shard = self._by_shard(decoded.events)
        ours = by_shard.pop(self.shard.index, [])
        if not self.is_standby:
            self.position.routed_to |= self._router.route(by_shard)
        if decoded.routed:
            ours = sorted(ours + decoded.routed, key=_order_of_applying)
        self.position.forwarded += len(decoded.events) - len(ours)
        return ours

    def route_impressions(self, impressions: ImpressionColumns) -> ImpressionColumns:
        """Do as `route` does. An impression that was keyed by its user is ours already."""
        names = impressions.names.tolist()
        is_ours = {name: self.engine.ownership.has_user(name) for name in set(names)}
        if all(is_ours.values()):
            return impressions
        are_ours = np.array([is_ours[name] for name in names])
        self.route(Decoded.empty()._replace(events=impressions.where(~are_ours).events()))
        return impressions.where(are_ours)

    def apply_batch(self, events: Sequence[Event], impressions: ImpressionColumns) -> None:
        """Take in the others' sums, give the engine one batch, and send our sums."""
        self._receive_sums()
        super().apply_batch(events, impressions)
        self._send_moved_events()
        self._exchange.note_batch()
        self._send_sums()

    def work(self) -> bool:
        """Exchange sums around a slice of deferred work, and return whether more can be done."""
        self._receive_sums()
        self._send_moved_events()
        is_busy = super().work()
        self._send_sums()
        return is_busy

    def status(self) -> Status:
        """Return the status, with how far this shard has written and read each channel."""
        fields = msgspec.structs.asdict(super().status())
        peers = self.engine.peers
        position = self.position
        index = self.shard.index
        fields["events"] += position.forwarded
        fields["pending"] += self.engine.unsent + len(peers.awaited)
        fields["pending"] += len(self.engine.core.graph.moved_events)
        sent = {f"routed/{shard}": offset for shard, offset in position.routed_to.items()}
        received = {}
        for shard, peer in peers.others.items():
            sent[f"partials/{index}/{shard}"] = peer.sequence
            received[f"partials/{shard}/{index}"] = peer.last_sequence
        received[f"routed/{index}"] = position.by_partition().get((self._router.topic, index), 0)
        return StoredStatus(**fields, partitions=self.shard.partitions, sent=sent, heard=received)

    def _by_shard(self, events: Sequence[Event]) -> dict[int, list[Event]]:
        """Group events by the shards that must apply them, with receipts for lines of exports."""
        ownership = self.engine.ownership
        by_shard = defaultdict[int, list[Event]](list)
        for event in chain(events, receipts(events)):
            if type(event) is Impression or type(event) is Watch:  # Nearly all take this short cut.
                by_shard[ownership.owner(event.user)].append(event)
            else:
                for shard in ownership.recipients(event):
                    by_shard[shard].append(event)
        return by_shard

    def _route_again(self) -> None:
        """Send on what we have read as a standby, and the last worker may not have."""
        position = self.position
        predecessor = self.leases.predecessor()
        sent = position.by_partition(position.owed)
        if predecessor:
            sent |= position.by_partition(predecessor.offsets)
        impression_topic = impression_topic_of(self.settings)
        topics = {*self.settings.read_topics, impression_topic}
        ranges = {
            partition: (sent.get(partition, 0), offset)
            for partition, offset in position.by_partition().items()
            if partition[0] in topics and sent.get(partition, 0) < offset
        }
        if not ranges:
            return
        for fetched in read_between(self.settings, ranges):
            decoded = decode(fetched, mappers=self.mappers, impression_topic=impression_topic)
            by_shard = self._by_shard(decoded.events)
            by_shard.pop(self.shard.index, None)
            position.routed_to |= self._router.route(by_shard)

    def _send_moved_events(self) -> None:
        """Send what merges have given to other shards. Until that works, checkpoints keep it."""
        moved = self.engine.core.graph.moved_events
        if not moved or time.monotonic() < self._next_move_at:
            return
        by_shard = defaultdict[int, list[Event]](list)
        for user, event in moved:
            by_shard[self.engine.ownership.owner(user)].append(event)
        try:
            self.position.routed_to |= self._router.route(by_shard)
        except UnavailableError as error:
            self._moving_problem = f"cannot send merged users' events to the other shards: {error}"
            self._next_move_at = time.monotonic() + RETRY_SECONDS
        else:
            self._moving_problem = ""
            moved.clear()

    def _receive_sums(self) -> None:
        self.may_publish = self._exchange.receive()
        self.catch_up.lacks_sums = not (self.may_publish or self.is_standby)
        self.catch_up.expects_changes = self._exchange.are_others_catching_up

    def _send_sums(self) -> None:
        """Send what is due, but no sums that are older than those of the shard's last worker."""
        if self.is_standby:
            self._exchange.send_as_standby()
            return
        if self._catch_up_to is not None:
            reached = self.position.by_partition()
            if all(reached[partition] >= goal for partition, goal in self._catch_up_to.items()):
                self._catch_up_to = None
        is_current = self._catch_up_to is None and not self.publisher.lacking
        self._exchange.send(is_current, self.lag, self.catch_up.phase)
