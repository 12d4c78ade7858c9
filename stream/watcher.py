"""Polls the broker, once or twice a second, for what a consumer does not report.

That is how long the log is, whether the broker answers at all, and whether the log is still the one
that was being read.
"""

import logging
import math
import threading
import time
from collections.abc import Collection, Mapping

from ..store.errors import RipplerecError, StateError
from ..store.lineage import LastRecord, Lineage, Truncation
from ..store.records.shards import Shard
from ..store.settings import Settings
from .inbox import Inbox
from .kafka.failures import cause_of, unusable
from .kafka.inspector import Inspector
from .kafka.log import find_cuts
from .kafka.messages import Partition
from .position import TopicLog

__all__: list[str] = []

log = logging.getLogger(__name__)

POLL_SECONDS = 0.5
BUSY_POLL_SECONDS = 1.0
"""The pause between polls while the worker is behind, when a poll takes the GIL from real work."""
TIMEOUT_SECONDS = 4.0
"""How long the broker may take to answer one request."""
STALE_SECONDS = 5.0
"""End offsets that are older than this no longer show that the lag is true."""
ERROR_SECONDS = 4.0
"""How long an error of the consumer counts, unless it is repeated."""
STALL_SECONDS = 20.0
"""How long a partition may have unread messages and give none."""


class Watcher:
    """Watches the broker from a thread of its own, which starts at once.

    Any thread may read its public attributes.

    Args:
        settings: The broker's address and credentials.
        logs: The topics to watch, by name, as they were at the start.
        optional: The names of the topics that may be deleted without that being a problem.
        shard: The shard whose partitions this worker reads.
        inbox: The consumer's queue, which shows how far the consumer has read.
    """

    def __init__(
        self,
        settings: Settings,
        logs: Mapping[str, TopicLog],
        optional: Collection[str],
        shard: Shard,
        inbox: Inbox,
    ) -> None:
        self._settings = settings
        self._logs = logs
        self._optional = optional
        self._shard = shard
        self._inbox = inbox
        self.ends = self._our_ends(logs)
        """The offset after the last message, committed or not, in each of our partitions."""
        self.missing: list[str] = []
        """The topics that have gone. One that comes back is most likely another log."""
        self.is_stalled = False
        """Whether the consumer fails to fetch what the broker offers."""
        self.held_back = ""
        """A line that names the messages behind a transaction that has long been open, if any."""
        self.error: StateError | None = None
        """Why the log cannot be read on. Once it is set, it stays, and polling stops."""
        self.truncations: list[Truncation] = []
        """The partitions that have lost the last record which was read from them."""
        self._ends_asked_at = time.monotonic()
        self._outage = ""
        self._consumer_error = ("", -math.inf)
        self._inspector: Inspector | None = None
        self._epochs: dict[Partition, int] = {}
        """The leader epoch of each partition. A new leader may have truncated the log."""
        self._unverified: list[Mapping[Partition, LastRecord]] = []
        """The last records as of some moments after which the log may have been truncated. The next
        poll checks that the log still has them."""
        self._is_out_of_range = False
        self._progress: dict[Partition, tuple[int, float]] = {}
        """For each partition, the consumer's offset, and since when it has been stuck there."""
        self._stalled_readable: set[Partition] = set()
        """The partitions that were stalled at the last poll, though they could be read."""
        self._closing = threading.Event()
        threading.Thread(target=self._run, name="ripplerec-watcher", daemon=True).start()

    @property
    def problem(self) -> str:
        """Why events cannot be read now, or an empty string if they can."""
        now = time.monotonic()
        missing = self.missing
        error, error_at = self._consumer_error
        if self._outage:
            return self._outage
        if missing:
            return str(unusable(self._settings, f"it has no topic {missing[0]}"))
        if now - error_at < ERROR_SECONDS:
            return error
        if now - self._ends_asked_at > STALE_SECONDS:
            cause = f"it has not been heard from for {STALE_SECONDS:.0f} s"
            return str(unusable(self._settings, cause))
        return ""

    @property
    def is_away(self) -> bool:
        """Whether the broker has failed to answer the latest poll."""
        return bool(self._outage)

    def note_error(self, error: BaseException) -> None:
        """Count an error of the consumer as the problem, for the next `ERROR_SECONDS`."""
        cause = cause_of(error, "READ")
        self._consumer_error = (str(unusable(self._settings, cause)), time.monotonic())

    def note_out_of_range(self) -> None:
        """Have the next poll find out why the log lacks an offset that the consumer asked for."""
        self._unverified = self._unverified or [self._inbox.last]
        self._is_out_of_range = True

    def note_restart(self) -> None:
        """Forget any stall, so that a new consumer has the full time to fetch something."""
        self._progress = {}
        self.is_stalled = False

    def close(self) -> None:
        """Make the thread stop, without waiting for it."""
        self._closing.set()

    def _run(self) -> None:
        """Poll until the watcher is closed, or the log turns out to be unusable."""
        previous_last = self._inbox.last
        is_excused = False
        while not self._closing.is_set():
            began = time.monotonic()
            last = self._inbox.last
            try:
                self._poll(previous_last)
            except StateError as error:
                self.error = error
                break
            except Exception as error:
                # If this process was paused, a request has timed out through no fault of Kafka's.
                is_excused = not is_excused and time.monotonic() - began > 1.5 * TIMEOUT_SECONDS
                if not is_excused:
                    is_ours = isinstance(error, RipplerecError)
                    self._outage = str(error if is_ours else unusable(self._settings, repr(error)))
                self._unverified = [*self._unverified[:1], last]
                self._progress = {}
                self._disconnect()
            else:
                is_excused = False
            previous_last = last
            self._closing.wait(BUSY_POLL_SECONDS if self._inbox.is_full else POLL_SECONDS)
        self._disconnect()

    def _poll(self, previous_last: Mapping[Partition, LastRecord]) -> None:
        """Ask the broker about the logs once, and check its answers.

        Args:
            previous_last: The last records that had been read when the previous poll began.
        """
        inspector = self._inspector or Inspector(self._settings, TIMEOUT_SECONDS)
        self._inspector = inspector
        unverified = self._unverified
        positions = self._inbox.positions
        asked_at = time.monotonic()
        logs = inspector.logs(list(self._logs), with_starts=bool(unverified))
        self._check_identities(logs)
        self.ends = self._our_ends(logs)
        self._ends_asked_at = asked_at
        self.missing = sorted(self._logs.keys() - logs.keys() - set(self._optional))
        if unverified:
            self._check_offsets(logs, positions, unverified)
            self._unverified = []
            self._is_out_of_range = False
        elif self._has_new_leader(inspector.leader_epochs):
            self._unverified = [previous_last, self._inbox.last]
        self._epochs = inspector.leader_epochs
        self._outage = ""
        self._check_progress(inspector)

    def _has_new_leader(self, epochs: Mapping[Partition, int]) -> bool:
        return any(
            self._epochs.get(partition, epoch) != epoch for partition, epoch in epochs.items()
        )

    def _check_identities(self, logs: Mapping[str, TopicLog]) -> None:
        """Raise `StateError` if a topic is no longer the log that it was at the start."""
        for topic, topic_log in logs.items():
            if topic_log.identity != self._logs[topic].identity:
                raise StateError(
                    f"{topic} has become another log, for it was deleted and made again: start "
                    "with --adopt-log to keep the state and read it, or with --rebuild"
                )

    def _check_offsets(
        self,
        logs: Mapping[str, TopicLog],
        positions: Mapping[Partition, int],
        unverified: list[Mapping[Partition, LastRecord]],
    ) -> None:
        """Raise `StateError` if a partition has lost its next record, or the last one read."""
        for (topic, number), offset in positions.items():
            start = logs[topic].starts.get(number, 0) if topic in logs else 0
            if offset < start and self._is_out_of_range:
                raise StateError(
                    f"{topic} partition {number} no longer has offset {offset}, and starts at "
                    f"{start}: events are lost: start with --accept-gap to go on without them"
                )
        lineages: list[Lineage] = []
        for records in unverified:
            last: dict[str, dict[int, LastRecord]] = {}
            for (topic, number), record in records.items():
                if topic in logs:
                    last.setdefault(logs[topic].identity, {})[number] = record
            if Lineage(last=last) not in lineages:
                lineages.append(Lineage(last=last))
        current_logs = {
            topic: topic_log._replace(is_compacted=self._logs[topic].is_compacted)
            for topic, topic_log in logs.items()
        }
        self.truncations = find_cuts(self._settings, current_logs, lineages)
        for identity, number, record in self.truncations:
            topic = next(
                topic for topic, topic_log in logs.items() if topic_log.identity == identity
            )
            raise StateError(
                f"the tail of {topic} partition {number} was cut, for it has lost the message at "
                f"offset {record.offset}: start with --adopt-log to keep the state and read the "
                "log from its start"
            )

    def _check_progress(self, inspector: Inspector) -> None:
        """Find the partitions that have had unread messages for long, though there was room."""
        now = time.monotonic()
        positions = self._inbox.positions
        progress = self._progress
        stalled = []
        for partition, end in self.ends.items():
            offset = positions.get(partition, 0)
            previous_offset, since = progress.get(partition, (None, now))
            is_held = partition in self._inbox.ahead or partition[0] in self._inbox.holds.topics
            has_room = not (self._inbox.is_full or is_held)
            if offset != previous_offset or offset >= end or not has_room:
                progress[partition] = (offset, now)
            elif now - since > STALL_SECONDS:
                stalled.append(partition)
        stable_ends = inspector.stable_ends(stalled)
        stalled = [partition for partition in stalled if partition in stable_ends]
        blocked = [
            partition
            for partition in stalled
            if stable_ends[partition] <= positions.get(partition, 0)
        ]
        self.held_back = "".join(
            f"a transaction that is still open holds back the messages of {topic} partition "
            f"{number} from offset {stable_ends[topic, number]}"
            for topic, number in blocked[:1]
        )
        readable = [partition for partition in stalled if partition not in blocked]
        # A transaction that has just ended leaves the consumer a moment to fetch.
        was_stalled_before = not self._stalled_readable.isdisjoint(readable)
        # A restart of the consumer during this poll has replaced `_progress`.
        self.is_stalled = was_stalled_before and progress is self._progress
        self._stalled_readable = set(readable)

    def _our_ends(self, logs: Mapping[str, TopicLog]) -> dict[Partition, int]:
        """Return the end offsets of the partitions that this shard reads."""
        return {
            (topic, number): end
            for topic, topic_log in logs.items()
            for number, end in topic_log.ends.items()
            if self._shard.reads(number)
        }

    def _disconnect(self) -> None:
        inspector = self._inspector
        self._inspector = None
        try:
            if inspector:
                inspector.close()
        except Exception as error:
            log.debug("could not close a client: %r", error)
