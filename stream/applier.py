"""The worker's thread that applies events, publishes if it is elected, and writes checkpoints."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from typing import Protocol

from ..store.errors import FullError, StateError, UnavailableError
from ..store.events import Event
from .impressions.intake import ImpressionIntake
from .inbox import Inbox
from .kafka.election import Candidacy
from .kafka.messages import Decoded, Partition
from .monitor import Monitor, WorkerReport
from .pipeline import Pipeline
from .problems import REDIS_PROBLEMS, ProblemKind, ProblemLog, Problems
from .publisher import SILENT_SECONDS
from .rejections import Rejections
from .watcher import Watcher

__all__: list[str] = []

log = logging.getLogger(__name__)

REPORT_SECONDS = 0.1
"""How often the monitor is given a new reading."""
WAITING_SECONDS = 0.05
"""How often a shard that waits for the others in a backlog looks for their messages."""
RETRY_SECONDS = 1.0
"""The pause between attempts to send events on to the other shards."""
FLUSH_SECONDS = 3.0
"""How long a stopping worker waits for its rejected messages to be set aside."""
CAUGHT_UP_BATCHES = 10
"""In an election, a worker counts as caught up if it has fewer batches than this to read."""
RENEWED_SECONDS = 2.5
"""A lease that was written this recently has a writer that is alive."""
HANDOVER_SECONDS = 5.0
"""How long a worker that has been elected waits for such a writer to resign, or to win again."""
VACANCY_SECONDS = 15.0
"""After this long with no lists written, a standby that could write them calls an election."""
HISTORY_GRACE_SECONDS = 5.0
"""How long a state that lacks history reads before it logs that, as the log may hold an export."""


class Journal(Protocol):
    """Keeps on disk those events that must outlive a log which is held in memory."""

    def pending(self) -> list[Event]:
        """Return the events to apply at the start, which the last checkpoint may lack."""

    def record(self, events: Sequence[Event]) -> None:
        """Write down those of the events that must be kept. They are about to be applied."""

    def saved(self) -> None:
        """Take note that both checkpoints now hold all that has been recorded."""


class ConsumerGroup(Protocol):
    """What the applying thread needs of the worker's membership in its consumer group."""

    @property
    def is_elected(self) -> bool | None:
        """Whether the group has elected this worker to publish, or None before any election."""

    def call_election(self) -> None:
        """Make the group rebalance, which elects the publisher again."""

    def commit(self, offsets: Mapping[Partition, int], wait: bool = False) -> None:
        """Commit the next `offsets` to read. With `wait`, block until done or timed out."""


class Applier:
    """Applies the events in the inbox to the pipeline, and follows the group's elections.

    Every worker applies every event. Only the elected one publishes, and sets bad messages aside.

    Args:
        pipeline: The state, already loaded and attached to the logs.
        inbox: Where the consumer puts the messages that it has fetched.
        watcher: The source of the logs' end offsets, and of problems with Kafka.
        monitor: Where readings for the metrics and the readiness check are put.
        journal: Where events are recorded before they are applied, if anywhere.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        inbox: Inbox,
        watcher: Watcher,
        monitor: Monitor,
        journal: Journal | None,
    ) -> None:
        self._pipeline = pipeline
        self._inbox = inbox
        self._watcher = watcher
        self._monitor = monitor
        self._journal = journal
        self._rejections = Rejections(pipeline)
        self._impressions = ImpressionIntake(
            pipeline, self._ends_being_read, self._set_aside, creates=True
        )
        self._problem_log = ProblemLog()
        self._is_elected: bool | None = None
        self._logged_election: bool | None = None
        """The value of `_is_elected` that the log has last announced."""
        self._started_at = time.monotonic()
        self._elected_at = self._started_at
        self._vacant_since = self._started_at
        self._routing_failure = ""
        self._checkpoint_failure = ""
        self._problems: Problems = {}
        """The problems as of the pipeline's latest status."""
        self.candidacy = Candidacy(lacks_history=bool(pipeline.publisher.lacking))
        """How fit this worker is to publish. The event loop reads it for each election."""
        self.stopping = threading.Event()
        """Any thread may set this to make `run` return."""
        self._batch_offsets: Mapping[Partition, int] = {}
        """The offsets after the batch that is being applied. It is empty between batches."""
        pipeline.refresh = self._refresh_status
        self._learner = pipeline.engine.core.learner

    def run(self, group: ConsumerGroup) -> None:
        """Apply events until `stopping` is set or the log cannot be read on, and then save.

        Args:
            group: The consumer group, which elects the publisher and keeps the committed offsets.

        Raises:
            StateError: The log was replaced, was truncated, or has lost unread messages.
        """
        pipeline = self._pipeline
        with closing(self._rejections), closing(self._impressions):
            pipeline.stand_by()
            if self._journal and (events := self._journal.pending()):
                pipeline.apply(events)
            self._impressions.wait_for_first_look()
            self._follow_log(group)
            self._rejections.flush(0 if self._watcher.problem else FLUSH_SECONDS)
        pipeline.position.note_truncations(self._watcher.truncations)
        if self._is_elected is not None:
            with self._catching_checkpoint_failure():
                pipeline.checkpoint()
                self._note_checkpoint()
                group.commit(pipeline.position.by_partition(), wait=True)
            self._report(at_once=True)
        if self._watcher.error:
            raise self._watcher.error

    def _follow_log(self, group: ConsumerGroup) -> None:
        """Apply each batch as it comes, and do deferred work and checkpoints in between."""
        pipeline = self._pipeline
        is_busy = False
        while not self.stopping.is_set():
            patience = WAITING_SECONDS if pipeline.catch_up.is_waiting else pipeline.idle_seconds
            decoded = self._inbox.take(0 if is_busy else patience)
            self._measure_lag()
            if not self._follow_election(group):
                return
            self._report()
            if decoded:
                events = self._route(decoded)
                if events is None:
                    return
                # Only a worker that keeps up has time to train between batches.
                self._learner.defers_training = 2 * len(events) < pipeline.settings.batch_size
                is_busy = True
            elif self._watcher.error:
                return
            else:
                events = []
                self._rejections.note_owed()
                has_impressions = self._is_elected is not None and self._impressions.has_due
                if has_impressions:
                    pipeline.apply(events, impressions=self._impressions.take)
                is_busy = pipeline.work() or (has_impressions and self._impressions.is_behind)
            self._apply_and_commit(decoded, events, group)
            if decoded:
                self._inbox.ask_for_more(decoded)
            # The ranker trains once the lists are out, a step at a time, so events wait for one.
            is_busy |= self._learner.train_owed()

    def _apply_and_commit(
        self, decoded: Decoded | None, events: Sequence[Event], group: ConsumerGroup
    ) -> None:
        """Take a batch, if one has come, through the steps that lead to a committed offset.

        A crash at any step repeats the events since the last checkpoint, which changes nothing.

        Args:
            decoded: The messages of the batch, or None while the worker is idle.
            events: Those of their events that this shard applies.
            group: The consumer group to commit offsets to.
        """
        pipeline = self._pipeline
        if decoded:
            # 1. Bad messages are handed to the writer that sets them aside. The position keeps
            #    them as owed until that is done.
            self._set_aside(decoded)
            # 2. Events that must outlive a log in memory are written to the journal.
            if self._journal:
                self._journal.record(events)
            # 3. The events are applied with the impressions up to their time, the position moves
            #    past both, and Redis is updated.
            self._impressions.note_events(decoded)
            pipeline.position.note_compaction(decoded.compacted)
            pipeline.position.count_outcomes(decoded.outcomes)
            self._batch_offsets = decoded.offsets
            rejected = len(decoded.rejections)
            pipeline.apply(events, rejected, decoded.offsets, decoded.last, self._impressions.take)
            self._batch_offsets = {}
            self._measure_freshness(decoded)
        with self._catching_checkpoint_failure():
            # 4. Offsets are committed only once a checkpoint that holds them is on disk. In Kafka
            #    they serve the tools that watch lag.
            if offsets := pipeline.end_checkpoint():
                self._note_checkpoint()
                group.commit(offsets)
            # 5. Now and then, state and position begin to be saved as the next checkpoint.
            if pipeline.checkpoint_is_due():
                pipeline.begin_checkpoint()

    def _refresh_status(self) -> None:
        """Bring the problems and the lag up to date. The pipeline calls this for each status.

        The problems come first: if Kafka has none, the end offsets that are read next are fresh.
        Those that the publisher finds are left out, since the pipeline adds them itself.
        """
        self._problems = self._find_problems()
        self._pipeline.problems = tuple(
            cause
            for kind, cause in self._problems.items()
            if kind not in (ProblemKind.HISTORY, *REDIS_PROBLEMS)
        )
        self._measure_lag()

    def _measure_lag(self) -> None:
        """Count the messages that come after those which the pipeline has been given."""
        offsets = {**self._pipeline.position.by_partition(), **self._batch_offsets}
        self._pipeline.lag = sum(
            max(0, end - offsets.get(partition, 0)) for partition, end in self._ends().items()
        )
        self._pipeline.impression_lag = self._impressions.lag

    def _ends(self) -> dict[Partition, int]:
        """Return the end offset of each of our partitions.

        The embedded broker's end offsets are too low, but what has been fetched is surely there.
        """
        fetched = self._inbox.positions | self._inbox.ahead
        ends = self._watcher.ends
        return {partition: max(end, fetched.get(partition, 0)) for partition, end in ends.items()}

    def _ends_being_read(self) -> dict[Partition, int]:
        """Return `_ends` without what is held back, so that no impression waits for that."""
        fetched = self._inbox.positions | self._inbox.ahead
        held = self._inbox.holds.topics
        return {
            partition: fetched.get(partition, 0) if self._watcher.held_back else end
            for partition, end in self._ends().items()
            if partition[0] not in held
        }

    def _follow_election(self, group: ConsumerGroup) -> bool:
        """Take over or stand by, as the group has decided. Return False if the worker stops."""
        pipeline = self._pipeline
        now = time.monotonic()
        is_elected = group.is_elected
        if is_elected != self._is_elected:
            self._is_elected = is_elected
            self._elected_at = now
        if not is_elected and not pipeline.is_standby:
            self._rejections.close()
            pipeline.stand_by()
        if not pipeline.is_standby:
            return True
        pipeline.follow_owed()
        lease_age = pipeline.leases.seconds_since_renewal()
        has_waited = now - self._elected_at > HANDOVER_SECONDS
        if is_elected and (lease_age > RENEWED_SECONDS or has_waited):
            if not self._retry_through_outages(pipeline.take_over):
                return False
            self._rejections.take_over()
        could_publish = self.candidacy.is_caught_up and not self.candidacy.lacks_history
        if is_elected is not False or not could_publish or pipeline.publisher.failure:
            self._vacant_since = now
        elif min(lease_age, now - self._vacant_since) > VACANCY_SECONDS:
            self._vacant_since = now
            group.call_election()
        return True

    def _route(self, decoded: Decoded) -> list[Event] | None:
        """Send on what other shards need, and return our events, or None if the worker stops."""
        events: list[Event] = []
        is_sent = self._retry_through_outages(lambda: events.extend(self._pipeline.route(decoded)))
        return events if is_sent else None

    def _set_aside(self, decoded: Decoded) -> None:
        """Log, count and hand over the bad messages of a batch, unless this worker stands by."""
        self._rejections.add(decoded)
        if decoded.rejections and not self._pipeline.is_standby:
            record, reason = decoded.rejections[0]
            where = f"{record.topic} partition {record.partition} offset {record.offset}"
            log.warning("rejected %d, the first at %s: %r", len(decoded.rejections), where, reason)
            self._monitor.count_rejections(reason for _, reason in decoded.rejections)

    def _measure_freshness(self, decoded: Decoded) -> None:
        """Record how long the oldest message of a batch has taken to reach the lists."""
        pipeline = self._pipeline
        if pipeline.publisher.is_publishing and decoded.oldest < math.inf:
            pipeline.freshness = max(0, time.time() - decoded.oldest)
            self._monitor.delays.observe(pipeline.freshness)

    def _retry_through_outages(self, action: Callable[[], None]) -> bool:
        """Retry `action` until it works, with a fresh status. Return False if the worker stops."""
        while True:
            try:
                action()
            except UnavailableError as error:
                self._routing_failure = f"cannot send events on to the other shards: {error}"
            else:
                self._routing_failure = ""
                return True
            self._report(at_once=True)
            self._pipeline.work()
            if self.stopping.wait(RETRY_SECONDS) or self._watcher.error:
                return False

    @contextmanager
    def _catching_checkpoint_failure(self) -> Iterator[None]:
        """Turn a failure to write a checkpoint into a problem, so that the worker goes on."""
        try:
            yield
        except StateError as error:
            self._checkpoint_failure = f"{error}; the last one stays, and the log has the rest"

    def _note_checkpoint(self) -> None:
        """Take note that a checkpoint has been written."""
        self._checkpoint_failure = ""
        if self._journal and self._pipeline.is_saved:
            self._journal.saved()

    def _find_problems(self) -> dict[ProblemKind, str]:
        """Collect the problems that are present, each with its cause.

        While Kafka is away, the other failures to reach it are left out: they would repeat that.
        """
        publisher = self._pipeline.publisher
        kafka = self._watcher.problem
        failure = str(publisher.failure or "")
        is_full = isinstance(publisher.failure, FullError)
        shards = "" if kafka else self._routing_failure or self._pipeline.shards_problem
        causes = {
            ProblemKind.HISTORY: publisher.lacking,
            ProblemKind.KAFKA: kafka,
            ProblemKind.REGISTRY: self._inbox.holds.problem,
            ProblemKind.REDIS: "" if is_full else failure,
            ProblemKind.REDIS_FULL: failure if is_full else "",
            ProblemKind.REDIS_KEYS: "" if failure else "; ".join(publisher.problems),
            ProblemKind.SHARDS: shards,
            ProblemKind.REJECTIONS: "" if kafka else self._rejections.problem,
            ProblemKind.IMPRESSIONS: "" if kafka else self._impressions.problem,
            ProblemKind.TRANSACTION: self._watcher.held_back,
            ProblemKind.CHECKPOINT: self._checkpoint_failure,
        }
        return {kind: cause for kind, cause in causes.items() if cause}

    def _report(self, at_once: bool = False) -> None:
        """Bring the status, the log, the monitor and this worker's candidacy up to date.

        Unless `at_once` is given, it does so at most once in `REPORT_SECONDS`.
        """
        pipeline = self._pipeline
        now = time.monotonic()
        if now - self._monitor.reading.at < REPORT_SECONDS and not at_once:
            return
        status = pipeline.status()  # This calls `_refresh_status`, which finds the problems.
        problems = self._problems
        publisher = pipeline.publisher
        is_caught_up = pipeline.lag < CAUGHT_UP_BATCHES * pipeline.settings.batch_size
        self.candidacy = Candidacy(bool(publisher.lacking), is_caught_up, publisher.is_publishing)
        self._log_changes(problems)
        if self._is_elected is None:
            not_ready = "starting"
        elif not self._is_elected:
            not_ready = "standing by"
        else:
            not_ready = "" if publisher.is_publishing else "catching up"
        self._monitor.reading = WorkerReport(
            status,
            not_ready,
            pipeline.unsaved_since,
            pipeline.exchanged_bytes,
            now,
            problems,
            ready_until=publisher.written_at + SILENT_SECONDS,
        )

    def _log_changes(self, problems: Problems) -> None:
        """Log the problems, and the outcome of an election if it is a new one."""
        is_reading = self._is_elected is None or self._pipeline.lag > 0
        is_early = time.monotonic() - self._started_at < HISTORY_GRACE_SECONDS
        may_find_export = is_reading and is_early and self._logged_election is None
        if ProblemKind.HISTORY in problems and may_find_export:
            return
        self._problem_log.update(problems)
        if self._is_elected != self._logged_election:
            self._logged_election = self._is_elected
            text = "consuming %s" if self._is_elected else "standing by: another worker has %s"
            log.info(text, ", ".join(self._pipeline.settings.read_topics))
