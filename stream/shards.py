"""The pipeline of one shard. To the steps in `pipeline` it adds these:

- Before events are applied, those that other shards need are stored in Kafka for them.
- The others' partial sums are taken in before each batch, and ours are sent after it.
- Nothing is sent or published until the state is as new as what the shard's last worker left.
- A standby takes in the others' sums too, and sends nothing on. When it takes over, it first sends
  on the events that it has read beyond the last worker's lease.
"""

import functools
import logging
import math
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import closing
from itertools import chain

import msgspec

from ..incremental.sharding.engine import ShardEngine, recipients
from ..incremental.sharding.ownership import Ownership
from ..store.errors import SettingsError
from ..store.events import Event, Watch
from ..store.records.shards import Shard, StoredStatus
from ..store.records.status import Status
from ..store.settings import Settings
from .exports import receipts
from .kafka.encoding import partition_of
from .kafka.exchange import Partials, Router
from .kafka.log import describe_logs, read_between
from .kafka.messages import Decoded, Partition, decode
from .pipeline import Pipeline
from .position import Recovery, TopicLog

__all__: list[str] = []

log = logging.getLogger(__name__)

LINGER_SECONDS = 0.02
IDLE_LINGER_SECONDS = 0.1
"""Between messages, while events come and while none do. Each costs every shard an update."""
BEHIND_LINGER_SECONDS = 0.5
BEHIND_BATCHES = 10
"""The same, while so many batches wait. The lists are late then in any case."""
HEARTBEAT_SECONDS = 0.5
ASK_SECONDS = 3.0
"""How long a worker stands by before it asks the other shards for all their sums."""
PATIENCE_SECONDS = 5.0
"""How long a restored shard holds its lists back for one that is down."""


def shard_of_user(user: str, shard: Shard) -> int:
    """That of the partition which Kafka's own clients choose for the user as a key."""
    return partition_of(user.encode(), shard.partitions) % shard.count


class ShardPipeline(Pipeline):
    engine: ShardEngine
    idle_seconds = 0.01

    def __init__(self, settings: Settings, recovery: Recovery, line: str) -> None:
        (index, count), topic = settings.shard_numbers, settings.topics[0]
        found = describe_logs(settings, [topic])[topic]
        if count > len(found.starts):
            raise SettingsError(
                f"{topic} has {len(found.starts)} partitions, too few for {count} shards"
            )
        super().__init__(settings, recovery, line, Shard(index, count, len(found.starts)))
        self._router = Router(settings, self.shard, found.identity)
        self._resources.enter_context(closing(self._router))
        self._partials = Partials(settings, self.shard, found.identity)
        self._resources.enter_context(closing(self._partials))
        self._goal: dict[Partition, int] | None = None
        """Where earlier workers had read to, until we are there."""
        self._started_at = math.inf
        self._told_at = self._applied_at = self._stood_by_at = -math.inf
        self._has_warned = False

    @property
    def shards_problem(self) -> str:
        return self._partials.problem

    @property
    def exchanged_bytes(self) -> int:
        return self._router.bytes_sent + self._partials.bytes_sent

    def attach(self, logs: Mapping[str, TopicLog]) -> None:
        """Events that were routed under other settings are read on, while their topic exists."""
        predecessor = self._predecessor()
        former = self.position.routed | (predecessor.routed if predecessor else {})
        routed = describe_logs(self.settings, sorted({*former, self._router.topic}))
        self.routed_topics = set(routed)
        self.former_topics = routed.keys() - {self._router.topic}
        super().attach({**logs, **routed})

    def stand_by(self) -> None:
        super().stand_by()
        self.engine.peers.stand_by()
        self._started_at = math.inf
        self._stood_by_at = time.monotonic()

    def take_over(self) -> None:
        self._route_again()
        self.engine.begin_era()
        leases = sorted(self._leases_of_our_logs(), key=lambda lease: lease.epoch)
        reached = self.position.by_partition()
        self._goal = {
            partition: offset
            for lease in leases
            for partition, offset in self.position.by_partition(lease.offsets).items()
            if partition in reached and partition[0] in self.logs
        }
        self._started_at, self.may_publish = time.monotonic(), False
        super().take_over()

    def route(self, decoded: Decoded) -> list[Event]:
        by_shard = self._divided(decoded.events)
        ours = by_shard.pop(self.shard.index, [])
        if not self.is_standby:
            self.position.routed_to |= self._router.route(by_shard)
        if decoded.routed:
            ours = sorted(ours + decoded.routed, key=lambda event: event.ts or 0)
        self.position.forwarded += len(decoded.events) - len(ours)
        return ours

    def work(self) -> bool:
        self._hear()
        is_busy = super().work()
        self._tell()
        return is_busy

    def status(self) -> Status:
        status, peers, position = super().status(), self.engine.peers, self.position
        routed = position.by_partition().get((self._router.topic, self.shard.index), 0)
        sent = {f"routed/{shard}": offset for shard, offset in position.routed_to.items()}
        heard = {f"partials/{shard}": peer.heard for shard, peer in peers.others.items()}
        fields = msgspec.structs.asdict(status)
        fields["events"] += position.forwarded
        fields["pending"] += self.engine.unsent + len(peers.awaited)
        return StoredStatus(
            **fields,
            partitions=self.shard.partitions,
            sent=sent | {f"partials/{self.shard.index}": peers.stamp},
            heard=heard | {f"routed/{self.shard.index}": routed},
        )

    @property
    def _busy_linger(self) -> float:
        is_behind = self.lag > BEHIND_BATCHES * self.settings.batch_size
        is_urgent = self.engine.peers.is_asked or self.engine.peers.has_news
        return BEHIND_LINGER_SECONDS if is_behind and not is_urgent else LINGER_SECONDS

    def _divided(self, events: Sequence[Event]) -> dict[int, list[Event]]:
        """By the shard that must apply them. Every shard is told which lines of exports came."""
        ownership, by_shard = self.engine.ownership, defaultdict[int, list[Event]](list)
        for event in chain(events, receipts(events)):
            if type(event) is Watch:
                by_shard[ownership.owner(event.user)].append(event)
            else:
                for shard in recipients(event, ownership):
                    by_shard[shard].append(event)
        return by_shard

    def _route_again(self) -> None:
        """Send on what we have read as a standby, and the last worker may not have."""
        position, predecessor = self.position, self._predecessor()
        sent = position.by_partition(position.owed)
        sent |= position.by_partition(predecessor.offsets) if predecessor else {}
        ranges = {
            partition: (sent.get(partition, 0), offset)
            for partition, offset in position.by_partition().items()
            if partition[0] in self.settings.topics and sent.get(partition, 0) < offset
        }
        for fetched in read_between(self.settings, ranges) if ranges else ():
            by_shard = self._divided(decode(fetched).events)
            by_shard.pop(self.shard.index, None)
            position.routed_to |= self._router.route(by_shard)

    def _new_engine(self) -> ShardEngine:
        owner = functools.partial(shard_of_user, shard=self.shard)
        return ShardEngine(self.settings, Ownership(self.shard, owner))

    def _apply_batch(self, events: Sequence[Event]) -> None:
        self._hear()
        super()._apply_batch(events)
        self._applied_at = time.monotonic()
        self._tell()

    def _hear(self) -> None:
        self.engine.hear(self._partials.heard())
        peers, waited = self.engine.peers, time.monotonic() - self._started_at
        are_down = all(not peers.others[shard].heard for shard in peers.awaited)
        is_overdue = waited > PATIENCE_SECONDS and are_down
        self.may_publish = not peers.awaited or (is_overdue and self.engine.was_whole)
        if is_overdue and peers.awaited and not self._has_warned:
            names = ", ".join(f"{shard}/{self.shard.count}" for shard in peers.awaited)
            log.warning("waiting to hear from shard %s, with the same settings", names)
            self._has_warned = True

    def _tell(self) -> None:
        if self.is_standby:
            self._ask_as_standby()
            return
        if self._goal is not None:
            reached = self.position.by_partition()
            if all(reached[partition] >= at for partition, at in self._goal.items()):
                self._goal = None
        now = time.monotonic()
        is_current = self._goal is None and not self.publisher.lacking
        is_idle = now - self._applied_at > IDLE_LINGER_SECONDS
        linger = IDLE_LINGER_SECONDS if is_idle else self._busy_linger
        has_news = self.engine.unsent if is_current else self.engine.peers.has_news
        if now - self._told_at < (linger if has_news else HEARTBEAT_SECONDS):
            return
        self._told_at = now
        if not self._partials.is_clogged:
            for message in self.engine.tell(is_idle) if is_current else [self.engine.greeting()]:
                self._partials.tell(message)

    def _ask_as_standby(self) -> None:
        """Every worker stands by until its first election, and most are elected soon."""
        now = time.monotonic()
        is_due = now - self._told_at > HEARTBEAT_SECONDS and now - self._stood_by_at > ASK_SECONDS
        if is_due and self.engine.peers.awaited and not self._partials.is_clogged:
            self._told_at = now
            self._partials.tell(self.engine.greeting())
