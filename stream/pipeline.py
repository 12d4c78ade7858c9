"""The one path from events to Redis and to checkpoints, shared by the worker and by replay.

The log is the truth, a checkpoint is a cache of it, and Redis is a cache of the state. A crash at
any point repeats the events since the last checkpoint, which changes nothing. `Pipeline.apply` has
the order of applying and publishing, and `Applier._apply_and_commit` that of saving and committing.
"""

import logging
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing

import msgspec

from ..incremental import bulk_work
from ..incremental.durable import DurableEngine, WorkerEngine
from ..store.checkpoint.folder import StateFolder
from ..store.events import Event
from ..store.graph.impression_columns import NO_IMPRESSIONS, ImpressionColumns
from ..store.kernels.jit import is_cached
from ..store.lineage import LastRecord, Lineage
from ..store.records.lease import Lease, Progress, first_owed
from ..store.records.shards import Shard
from ..store.records.status import Status, input_counts
from ..store.redis.writer import Writer
from ..store.settings import Settings
from .backlog import Backlog
from .catching_up import CatchUp, Phase
from .checkpointer import Checkpointer
from .command_packing import CommandPacker
from .history import refusal
from .inputs import mappers_by_topic
from .kafka.log import find_cuts
from .kafka.messages import Decoded, Partition
from .leases import StoredLeases
from .playbacks import count_playbacks
from .position import Position, Recovery, TopicLog
from .publisher import Publisher
from .restoring import choose_start
from .succession import Succession
from .upkeep.start import wait_until_readable, warn_of_evictions
from .warm_up import compile_worker_kernels

__all__: list[str] = []

log = logging.getLogger(__name__)

PATIENCE_AT_START_SECONDS = 60.0
"""A worker that starts waits this long for a Redis that answers and refuses to be read."""
OVERLOAD_SECONDS = 30.0
"""A worker whose lists are this far behind the log yields to a checkpoint that is being written.
So does one that is catching up."""

ImpressionSource = Callable[[Sequence[Event], Mapping[Partition, int]], ImpressionColumns]
"""It is given a batch and the offsets after its fetch, as `ImpressionIntake.take` is."""


class Pipeline:
    """An engine with its state folder and its Redis. Use it from one thread at a time.

    Building one connects to Redis and locks the folder. Call `load` next.

    A subclass, such as that of a shard, gives its own engine, adds what must be closed to
    `resources`, and extends public methods only. `route` and `apply_batch` are there for that.

    Args:
        settings: All the settings.
        recovery: What the operator allows where the state does not fit the log or the lists.
        writer_group: Our `Lease.writer_group`. With none, a Redis that refuses to be read is not
            waited for.
        shard: The shard that the engine holds.
        new_engine: Builds the engine from the settings. The default is that of a single worker.

    Raises:
        UnavailableError: Redis cannot be read.
        SettingsError: An input is bad, or running workers divide the users in another way.
        StateError: The state folder cannot be locked.
    """

    idle_seconds = 0.1
    """`work` may go uncalled for this long."""
    routed_topics: Collection[str] = ()
    """These are the topics of events that other shards have sent on."""
    former_topics: Collection[str] = ()
    """These are those of `routed_topics` that only shards with other settings wrote to."""

    def __init__(
        self,
        settings: Settings,
        recovery: Recovery = Recovery(),  # noqa: B008
        writer_group: str = "",
        shard: Shard = Shard(),  # noqa: B008
        new_engine: Callable[[Settings], WorkerEngine] = DurableEngine,
    ) -> None:
        self.settings = settings
        self.mappers = mappers_by_topic(settings)
        """These read the inputs' topics for the thread that uses this pipeline."""
        self.recovery = recovery
        self.shard = shard
        takeover = recovery.takeover or recovery.rebuild or recovery.recompute
        self.succession = Succession(settings.namespace, writer_group, shard, takeover)
        with ExitStack() as stack:
            writer = Writer(settings.redis_url, settings.namespace, shard.index, CommandPacker())
            stack.enter_context(closing(writer))
            wait_until_readable(writer, PATIENCE_AT_START_SECONDS if writer_group else 0)
            warn_of_evictions(writer.connection)
            self.succession.check_partitioning(*writer.everyone())
            self._folder = stack.enter_context(closing(StateFolder(settings.state)))
            # Building an engine may compile a kernel, which no refusal above should wait for.
            self.engine = new_engine(settings)
            self.resources = stack.pop_all()
        self.leases = StoredLeases(writer, writer_group, shard)
        self.publisher = Publisher(
            writer, self.engine, self.leases, self.succession, self.status, self._describe_lack
        )
        self._checkpointer = Checkpointer(self._folder, settings, self.engine)
        self.position = Position(shard=shard)
        self.logs: Mapping[str, TopicLog] = {}
        """These are the topics to read, as they were when they were attached."""
        self.may_publish = True
        """While this is false, lists are held back, and only the status is written."""
        self.is_standby = False
        """While this is true, nothing at all is written to Redis, or sent to other shards."""
        self.reads_on = True
        """This is false once a replay has left a part of the log unread, which it then lacks."""

        # The caller keeps the next six up to date, and the status reports them.
        self.lag = 0
        """This counts the messages in Kafka that come after those that `apply` has been given."""
        self.impression_lag = 0
        """This counts those of the topic of impressions, which are not in `lag`."""
        self.freshness = 0.0
        """This is `Status.freshness`, in seconds."""
        self.problems: tuple[str, ...] = ()
        """These say what is wrong, apart from what the publisher knows."""
        self.other_work = 0
        """This measures the deferred work that is neither the engine's nor the publisher's."""
        self.refresh: Callable[[], None] = lambda: None
        """This is called for each status, to bring `lag` and `problems` up to date."""

        self.replayed: Backlog | None = None
        """This is the backlog of a replay, which then decides how the batches are applied."""
        self.catch_up = CatchUp(self.engine)
        self._unapplied = 0
        """This counts the events that `apply` has been given and has yet to apply."""
        self._accepts_loss = recovery.accept_loss or recovery.rebuild
        self._followed_lease: Lease | None = None

    @property
    def pending(self) -> int:
        """Return how much is left to compute and to write. At 0, Redis has the settled state."""
        return self.engine.core.pending + self.publisher.pending

    @property
    def shards_problem(self) -> str:
        """Return why partial sums cannot be exchanged with other shards now, or ""."""
        return ""

    @property
    def exchanged_bytes(self) -> int:
        """Return how many bytes have been sent to other shards."""
        return 0

    def status(self) -> Status:
        """Return the status to publish and to monitor.

        Its `ts` is taken first, so that a pause of this process cannot make it look fresh.
        """
        counts = self.engine.core.status()
        self.refresh()
        lacking = [self.publisher.lacking] if self.publisher.lacking else []
        inputs = {mapper.name: input_counts() for mapper in self.mappers.values()}
        inputs |= {name: input_counts(outcomes) for name, outcomes in self.position.inputs.items()}
        status = msgspec.structs.replace(
            counts,
            rejected=self.position.rejected,
            skipped=sum(of_input["skipped"] for of_input in inputs.values()),
            inputs=inputs,
            pending=self.pending + self.other_work,
            shards=self.shard.count,
            lag=self.lag + self._unapplied + self.impression_lag,
            freshness=self.freshness,
            problems=(*lacking, *self.problems, *self.publisher.problems),
        )
        return self.catch_up.with_progress(status, self.publisher.is_publishing)

    def load(self) -> None:
        """Compile the kernels, so that no batch has to, and restore the last checkpoint.

        Raises:
            StateError: The checkpoint does not fit the settings or the shard, or cannot be read.
        """
        start = choose_start(self._folder, self.settings, self.shard, self.recovery)
        if not is_cached():
            log.info("compiling the kernels: this takes a minute or two, once")
        compile_worker_kernels()
        if start:
            self.position = start.position
            self.engine.restore(start.values, recompute=start.recompute)
            log.info("restored %s events from %s", f"{start.values['events']:,}", start.folder)
            if start.folder != self._folder.path:
                self._checkpointer.make_due()
        self.publisher.read_leases()

    def attach(self, logs: Mapping[str, TopicLog]) -> None:
        """Check that our share of some topics can be read on from the position.

        Args:
            logs: The topics, by name. They must have been described after `load`, since other
                workers read on meanwhile.

        Raises:
            StateError: The position does not fit a log, and `recovery` does not allow that.
        """
        lineages = [self.position.lineage, self.leases.lineage or Lineage()]
        self.leases.truncations = find_cuts(self.settings, logs, lineages)
        self.logs = logs
        ours = {topic: topic_log.of_shard(self.shard) for topic, topic_log in logs.items()}
        self.position.attach(ours, self.recovery, self.leases.truncations)
        # If the log has been cut short, there is no catching up with the stored lists.
        self.succession.ignores_offsets = any(
            topic_log.ends_are_exact and offset > topic_log.ends.get(partition, 0)
            for topic_log in logs.values()
            for lease in self.leases.by_shard.values()
            for partition, offset in lease.offsets.get(topic_log.identity, {}).items()
        )
        self.publisher.check_history()

    def stand_by(self) -> None:
        """Go on following the log but write nothing, because another worker has the partitions."""
        self.resign()
        self.is_standby = True
        position = self.position
        owed = position.by_partition() | position.by_partition(position.owed)
        position.owed = position.by_identity(owed)

    def follow_owed(self) -> None:
        """As a standby, remember how far the elected worker has come, in case Redis loses that."""
        lease = self.leases.predecessor()
        if lease and lease is not self._followed_lease:
            self._followed_lease = lease
            position = self.position
            done = position.by_partition(first_owed([lease]))
            position.owed = position.by_identity(position.by_partition(position.owed) | done)

    def take_over(self) -> None:
        """Stop standing by, because this worker has been given the partitions."""
        self.is_standby = False
        self.publisher.hurry()

    def route(self, decoded: Decoded) -> list[Event]:
        """Send on those events of a fetch that other shards need, and return ours."""
        return decoded.events

    def route_impressions(self, impressions: ImpressionColumns) -> ImpressionColumns:
        """Do as `route` does, for impressions from their own topic."""
        return impressions

    def apply(
        self,
        events: Sequence[Event],
        rejected: int = 0,
        offsets: Mapping[Partition, int] = {},
        last: Mapping[Partition, LastRecord] = {},
        impressions: ImpressionSource = lambda *_: NO_IMPRESSIONS,
    ) -> None:
        """Apply events in batches, publish after each, and move the position past them.

        Args:
            events: The events to apply. With none, the position still moves.
            rejected: How many bad messages or rows came with them.
            offsets: The offsets after all of those, in the partitions that they came from.
            last: The last record that was read in each of those partitions.
            impressions: Gives for each batch those of their own topic that belong to it.

        Raises:
            FencedError: Another writer has taken over the namespace.
        """
        self.position.rejected += rejected
        messages = self._messages_up_to(offsets)
        if self.catch_up.is_on:
            self.refresh()  # The lag must not count these messages.
        # 1. From here on, the checkpoints are out of date.
        self._checkpointer.note_change()
        for start, stop in self._batches_of(len(events)):
            if self.catch_up.is_on or (self.lag > 0 and self.freshness > OVERLOAD_SECONDS):
                self._checkpointer.yield_to_saving()
            # 2. The batch is applied.
            batch = events[start:stop]
            self.apply_batch(batch, impressions(batch, offsets))
            moved = self.position.progress_at(offsets, last)
            self._unapplied = len(events) - stop
            self._note_batch(batch, messages if offsets else None, len(events))
            # 3. After the last batch, the position and its lineage move past all the events.
            if not self._unapplied:
                self.position.offsets = moved.offsets
                self.position.lineage = moved.lineage
                self._import_from_exports(events)
            # 4. What has changed is published. A lease that we hold says how new the lists may
            #    be. To take it, ours must all be that new. While lists are held back, the little
            #    else that is due waits for the last batch, or for the status.
            is_early = self._unapplied and self.publisher.is_publishing
            if is_early and self.catch_up.phase is Phase.APPLYING and not self.publisher.is_due:
                continue
            self._publish(moved if is_early else self.position.progress())
            self.catch_up.note_write(self.lag + self._unapplied)
            if batch and not (self.problems or self.replayed):
                self.catch_up.begin_if_behind(self.lag + self._unapplied)

    def apply_batch(self, events: Sequence[Event], impressions: ImpressionColumns) -> None:
        """Give the engine one batch. It is the step of `apply` that a subclass may extend."""
        self.engine.apply(events, impressions)

    def work(self) -> bool:
        """Do a few milliseconds of deferred work, and return whether more can be done at once.

        Call it several times a second even when none is left: it keeps the status fresh.
        """
        catch_up = self.catch_up
        core = self.engine.core
        if self._checkpointer.yield_to_saving(is_idle=True):
            if self.publisher.is_due:
                self._publish(self.position.progress())
            return True
        catch_up.note_idle()
        if catch_up.phase is Phase.APPLYING:  # The next batch would undo any deferred work.
            if self.publisher.is_due or self.publisher.can_go_on:
                self._publish(self.position.progress())
            return catch_up.backlog is None
        if catch_up.settles_with_shards:
            bulk_work.work_on_signals(core)
            is_urgent = catch_up.phase is Phase.EXCHANGING and self.publisher.can_go_on
            if self.publisher.is_due or is_urgent:
                self._publish(self.position.progress())
            catch_up.note_write(self.lag)
            return not catch_up.is_waiting
        if self.replayed and bulk_work.needs_only_link_analysis(core):
            with bulk_work.analysing_links(core):
                self._publish(self.position.progress())
        elif self.pending or self.publisher.is_due:
            if core.pending and (self.replayed or catch_up.can_settle_in_bulk):
                bulk_work.work_in_bulk(core)
            else:
                core.work()
            self._publish(self.position.progress())
        catch_up.note_write(self.lag)
        return core.pending > 0 or self.publisher.can_go_on

    def confirm_writes(self) -> None:
        """Wait for each write from now on, and make one, so that `pending` shows any failure."""
        self.publisher.waits = True
        self._publish(self.position.progress())

    @property
    def is_saved(self) -> bool:
        """Return whether both checkpoints hold all that has been applied."""
        return self._checkpointer.is_saved

    @property
    def unsaved_since(self) -> float:
        """Return the monotonic time of the first change that is in no checkpoint, or 0."""
        return self._checkpointer.unsaved_since

    def checkpoint_is_due(self) -> bool:
        """Return whether it is time for `checkpoint` or `begin_checkpoint`."""
        return self._checkpointer.is_due

    def checkpoint(self) -> None:
        """Save the state and the position, or raise `StateError` and leave the earlier ones."""
        self._checkpointer.save(self.position)

    def begin_checkpoint(self) -> None:
        """Begin to save the state as it is now, while events go on. Then poll `end_checkpoint`."""
        self._checkpointer.begin(self.position)

    def end_checkpoint(self) -> dict[Partition, int] | None:
        """Return the offsets of a checkpoint that is now on disk, as `Checkpointer.end` does."""
        return self._checkpointer.end()

    def resign(self) -> None:
        """Give up the lease, so that another writer can take it at once."""
        self.publisher.resign()

    def close(self) -> None:
        """Give up the lease, unlock the state folder and close all connections, without saving."""
        with self.resources:
            self.resign()

    def _messages_up_to(self, offsets: Mapping[Partition, int]) -> int:
        """Return how many messages lie between the position and some offsets."""
        reached = self.position.by_partition() if offsets else {}
        return sum(max(0, end - reached.get(partition, 0)) for partition, end in offsets.items())

    def _batches_of(self, count: int) -> Iterator[tuple[int, int]]:
        """Yield the bounds of each batch of some events, and of one if there are none."""
        start = 0
        while True:
            backlog = self.replayed or self.catch_up.backlog
            stop = min(count, start + (backlog or self.settings).batch_size)
            yield start, stop
            if stop == count:
                return
            start = stop

    def _note_batch(self, batch: Sequence[Event], messages: int | None, events: int) -> None:
        """Count a batch towards any backlog.

        Args:
            batch: The events that have just been applied.
            messages: How many messages gave it and the rest of `events`, if it came from Kafka.
            events: How many events `apply` was given.
        """
        watches = count_playbacks(batch) if self.replayed or self.catch_up.backlog else 0
        done = watches
        if messages is not None:
            done = math.ceil(messages * len(batch) / events) if events else messages
        if self.replayed:
            self.replayed.note_batch(done, watches)
        elif batch or done:
            self.catch_up.note_batch(done, watches, self.lag + self._unapplied, not self.problems)

    def _import_from_exports(self, events: Sequence[Event]) -> None:
        """Take in the erasures and lineages that the lines of exports among some events carry."""
        erasures, lineages = self.position.imports.read(events)
        for note in erasures:
            self.engine.core.import_erasures(note.key, dict(note.times))
        for lineage in lineages:
            self.position.lineage = self.position.lineage.merged(lineage)
        if lineages:
            self.publisher.check_history()

    def _describe_lack(self, stored: Lineage) -> str:
        """Return why the state must not replace lists that have a lineage, or "" if it may."""
        if self._accepts_loss:
            return ""
        starts = {topic_log.identity: topic_log.starts for topic_log in self.logs.values()}
        return refusal(self.position, stored.after(self.leases.truncations), starts, self.reads_on)

    def _publish(self, progress: Progress) -> None:
        if self.is_standby:
            self.publisher.stand_by()
        else:
            self.publisher.publish(progress, self.may_publish)
            # A loss is accepted for the first takeover only.
            self._accepts_loss &= not self.publisher.is_publishing
