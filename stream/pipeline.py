"""The one path from events to Redis and to checkpoints, shared by the worker and by replay.

The log is the truth, a checkpoint is a cache of it, and Redis is a cache of the state. In order:

1. Bad messages are handed to the writer that sets them aside. The position keeps them as owed until
   that is done.
2. The events are applied, and what they changed is published.
3. The position and its lineage move past them.
4. Now and then, state and position are saved as one checkpoint.
5. Only then are offsets committed to Kafka, where they serve tools that watch lag.

A crash at any point repeats the events since the last checkpoint, which changes nothing.
"""

import logging
import math
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack, closing

import msgspec

from ..incremental.durable import DurableEngine
from ..incremental.warm_up import compile_kernels
from ..store.checkpoint.folder import StateFolder
from ..store.checkpoint.format import Values
from ..store.errors import StateError
from ..store.events import Event
from ..store.kernels.jit import is_cached
from ..store.lineage import Cut, LastRecord, Lineage, Offsets
from ..store.records.lease import Lease, Progress, first_owed
from ..store.records.shards import Shard
from ..store.records.status import Status
from ..store.settings import Settings
from .history import refusal
from .kafka.log import find_cuts
from .kafka.messages import Decoded, Partition
from .position import Position, Recovery, TopicLog
from .publisher import Publisher
from .restoring import choose_start

__all__: list[str] = []

log = logging.getLogger(__name__)

CHECKPOINTS_KEPT = 2
OVERLOAD_SECONDS = 30.0
"""A worker that is this far behind yields to a checkpoint..."""
YIELD_SECONDS = 2.0
"""...for up to this long before each batch..."""
YIELDING_SECONDS = 10.0
"""...in this first part of the checkpoint."""


class Pipeline:
    """An engine with its state folder and its Redis. Use it from one thread at a time.

    Building one connects to Redis and locks the folder. Call `load` next.
    """

    idle_seconds = 0.1
    """How long `work` may go uncalled."""
    routed_topics: Collection[str] = ()
    former_topics: Collection[str] = ()
    """Those of `routed_topics` that only shards with other settings wrote to."""

    def __init__(
        self,
        settings: Settings,
        recovery: Recovery = Recovery(),  # noqa: B008
        line: str = "",
        shard: Shard = Shard(),  # noqa: B008
    ) -> None:
        self.settings, self.recovery, self.shard = settings, recovery, shard
        self.line = line
        with ExitStack() as stack:
            takeover = recovery.takeover or recovery.rebuild or recovery.recompute
            self.publisher = Publisher(settings, line, takeover, shard, self.status, self._lacks)
            stack.enter_context(closing(self.publisher))
            self.publisher.check_division()
            self._folder = stack.enter_context(closing(StateFolder(settings.state)))
            self._resources = stack.pop_all()
        self.engine = self._new_engine()
        self.position = Position(shard=shard)
        self.may_publish = True
        """While false, lists are held back, and only the status is written."""
        self.is_standby = False
        """While true, nothing at all is written to Redis, or sent to other shards."""
        self.reads_on = True
        """False once a replay has left a part of the log unread, which it then lacks."""
        self.lag = 0
        """Messages in Kafka that come after those that `apply` has been given."""
        self.freshness = 0.0
        self.problems: tuple[str, ...] = ()
        """For the status, beside the publisher's own."""
        self.refresh: Callable[[], None] = lambda: None
        """Brings `lag` and `problems` up to date, for each status."""
        self.other_work = 0
        """For the status, deferred work that is not the engine's."""
        self._unapplied = 0
        self._accepts_loss = recovery.accept_loss or recovery.rebuild
        self._cuts: list[Cut] = []
        self._followed: Lease | None = None
        self.logs: Mapping[str, TopicLog] = {}
        """The topics to read, as they were when they were attached."""
        self.unsaved_since = 0.0
        """When the first events were applied that are in no checkpoint, or 0."""
        self._unsaved_after_start = 0.0
        self._saved_at = time.monotonic()
        self._saving: dict[Partition, int] = {}
        self._saves_owed = 1
        """After a change, both checkpoints are replaced, so that an erased user leaves both."""

    @property
    def pending(self) -> int:
        return self.publisher.pending_with(self.engine)

    @property
    def shards_problem(self) -> str:
        """Why partial sums cannot be exchanged with other shards now, or nothing."""
        return ""

    @property
    def exchanged_bytes(self) -> int:
        return 0

    def status(self) -> Status:
        """Its `ts` is taken first, so that a pause of this process cannot make it look fresh."""
        counts = self.engine.status()
        self.refresh()
        return msgspec.structs.replace(
            counts,
            rejected=self.position.rejected,
            pending=self.pending + self.other_work,
            shards=self.shard.count,
            lag=self.lag + self._unapplied,
            freshness=self.freshness,
            problems=(
                *filter(None, [self.publisher.lacking]),
                *self.problems,
                *self.publisher.problems,
            ),
        )

    def load(self) -> None:
        """Compile the kernels, so that no batch has to, and restore the last checkpoint."""
        start = choose_start(self._folder, self.settings, self.shard, self.recovery)
        if not is_cached():
            log.info("compiling the kernels: this takes about a minute, once")
        compile_kernels()
        if start:
            self.position = start.position
            self.engine.restore(start.values, recompute=start.recompute)
            log.info("restored %s events from %s", f"{start.values['events']:,}", start.folder)
            if start.folder != self._folder.path:
                self._saves_owed, self._saved_at = CHECKPOINTS_KEPT, -math.inf
        self.publisher.look()

    def attach(self, logs: Mapping[str, TopicLog]) -> None:
        """Check that our share of these topics can be read on from the position.

        They must have been described after `load`, since other workers read on meanwhile.
        """
        stored = self.publisher.stored_lineage or Lineage()
        self._cuts = find_cuts(self.settings, logs, [self.position.lineage, stored])
        self.logs = logs
        ours = {topic: found.of_shard(self.shard) for topic, found in logs.items()}
        self.position.attach(ours, self.recovery, self._cuts)
        # If the log has been cut short, there is no catching up with the stored lists.
        self.publisher.ignores_offsets = any(
            found.ends_are_exact and offset > found.ends.get(partition, 0)
            for found in logs.values()
            for lease in self.publisher.leases.values()
            for partition, offset in lease.offsets.get(found.identity, {}).items()
        )
        self.publisher.judge()

    def stand_by(self) -> None:
        """Another worker has the partitions. Follow the log, and write nothing."""
        self.resign()
        self.is_standby = True
        position = self.position
        owed = position.by_partition() | position.by_partition(position.owed)
        position.owed = position.by_identity(owed)

    def follow_owed(self) -> None:
        """As a standby, remember how far the elected worker has come, in case Redis loses that."""
        if (lease := self._predecessor()) and lease is not self._followed:
            position, self._followed = self.position, lease
            done = position.by_partition(first_owed([lease]))
            position.owed = position.by_identity(position.by_partition(position.owed) | done)

    def stored_owed(self) -> Offsets:
        """The offsets before which the last writers have dealt with all rejected messages."""
        return first_owed(self._leases_of_our_logs())

    def seconds_since_lease(self) -> float:
        """How long ago another worker of our group last wrote lists, as far as we have seen."""
        lease = self._predecessor()
        return time.time() - lease.ts if lease else math.inf

    def take_over(self) -> None:
        """This worker has been given the partitions."""
        self.is_standby = False
        self.publisher.hurry()

    def route(self, decoded: Decoded) -> list[Event]:
        """Send on the events that other shards need, and return ours."""
        return decoded.events

    def apply(
        self,
        events: Sequence[Event],
        rejected: int = 0,
        offsets: Mapping[Partition, int] = {},
        last: Mapping[Partition, LastRecord] = {},
    ) -> None:
        """Apply events in batches. `offsets` are those after them and `rejected` bad ones."""
        self.position.rejected += rejected
        self._saves_owed, now = CHECKPOINTS_KEPT, time.monotonic()
        self.unsaved_since = self.unsaved_since or now
        self._unsaved_after_start = self._unsaved_after_start or now
        moved, size = self.position.progress_at(offsets, last), self.settings.batch_size
        for start in range(0, len(events) or 1, size):
            self._yield_to_checkpoint()
            self._apply_batch(events[start : start + size])
            self._unapplied = max(0, len(events) - start - size)
            if not self._unapplied:
                self.position.offsets, self.position.lineage = moved.offsets, moved.lineage
                self._import(events)
            # The lease says how new the lists may be. To take it, ours must all be that new.
            is_early = self._unapplied and self.publisher.is_publishing
            self._publish(moved if is_early else self.position.progress())

    def work(self) -> bool:
        """Do a few milliseconds of deferred work, and say whether more can be done at once.

        Call it several times a second even when none is left: it keeps the status fresh.
        """
        if self.pending or self.publisher.is_due:
            self.engine.work()
            self._publish(self.position.progress())
        return self.engine.pending > 0 or self.publisher.can_go_on(self.engine)

    @property
    def is_saved(self) -> bool:
        """Whether both checkpoints hold all that has been applied."""
        return not self._saves_owed and not self._folder.is_saving

    def checkpoint_is_due(self) -> bool:
        if not self._saves_owed or self._folder.is_saving:
            return False
        return time.monotonic() - self._saved_at >= self.settings.checkpoint_interval

    def checkpoint(self) -> None:
        """Raises `StateError` if it cannot be written. The earlier ones then stay."""
        self._saved_at = time.monotonic()
        self._folder.save(self._values(), irreplaceable=self.position.irreplaceable)
        self._saves_owed, self.unsaved_since = max(0, self._saves_owed - 1), 0

    def begin_checkpoint(self) -> None:
        """Save the state as it is now, while events go on. Then poll `end_checkpoint`."""
        self.engine.compact()
        self._saved_at, self._saving = time.monotonic(), self.position.by_partition()
        self._folder.begin_saving(self._values, irreplaceable=self.position.irreplaceable)
        self._saves_owed, self._unsaved_after_start = self._saves_owed - 1, 0

    def end_checkpoint(self) -> dict[Partition, int] | None:
        """The offsets in the checkpoint that has just been finished, if one has."""
        try:
            if not self._folder.end_saving():
                return None
        except StateError:
            self._saves_owed += 1
            raise
        self._saved_at, self.unsaved_since = time.monotonic(), self._unsaved_after_start
        return self._saving

    def resign(self) -> None:
        self.publisher.resign(self.engine)

    def close(self) -> None:
        with self._resources:
            self.resign()

    def _new_engine(self) -> DurableEngine:
        return DurableEngine(self.settings)

    def _apply_batch(self, events: Sequence[Event]) -> None:
        self.engine.apply(events)

    def _yield_to_checkpoint(self) -> None:
        """At full speed we would change most pages before they are written, and so double them."""
        is_overloaded = self.lag > 0 and self.freshness > OVERLOAD_SECONDS
        if is_overloaded and time.monotonic() - self._saved_at < YIELDING_SECONDS:
            self._folder.wait_for_saving(YIELD_SECONDS)

    def _import(self, events: Sequence[Event]) -> None:
        """Take in what the lines of exports among some events carry."""
        erasures, lineages = self.position.imports.read(events)
        for note in erasures:
            self.engine.import_erasures(note.key, dict(note.times))
        for lineage in lineages:
            self.position.lineage = self.position.lineage.merged(lineage)
        if lineages:
            self.publisher.judge()

    def _lacks(self, stored: Lineage) -> str:
        if self._accepts_loss:
            return ""
        starts = {found.identity: found.starts for found in self.logs.values()}
        return refusal(self.position, stored.after(self._cuts), starts, self.reads_on)

    def _leases_of_our_logs(self) -> list[Lease]:
        """The offsets in a lease from before a log was cut name other messages than ours do."""
        return [
            lease
            for lease in self.publisher.leases.values()
            if not lease.lineage or lease.lineage.after(self._cuts) == lease.lineage
        ]

    def _predecessor(self) -> Lease | None:
        """The lease of the last worker of our own group that has published."""
        leases = (lease for lease in self._leases_of_our_logs() if lease.line == self.line)
        return next((lease for lease in leases if lease.division == self.shard.division), None)

    def _publish(self, progress: Progress) -> None:
        if self.is_standby:
            self.publisher.stand_by()
        else:
            self.publisher.publish(self.engine, progress, self.may_publish)
            self._accepts_loss &= not self.publisher.is_publishing

    def _values(self) -> Values:
        described = {"model": self.settings.model(), "chosen": self.settings.chosen()}
        return self.engine.save() | described | {"position": self.position}
