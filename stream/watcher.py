"""Asks the broker, once or twice a second, what a consumer does not tell.

That is how long the log is, whether the broker answers at all, and whether the log is still the
one that was being read.
"""

import logging
import math
import threading
import time
from collections.abc import Collection, Mapping

from ..store.errors import RipplerecError, StateError
from ..store.lineage import Cut, LastRecord, Lineage
from ..store.records.shards import Shard
from ..store.settings import Settings
from .inbox import Inbox
from .kafka.clients import cause_of, unusable
from .kafka.inspector import Inspector
from .kafka.log import find_cuts
from .kafka.messages import Partition
from .position import TopicLog

__all__: list[str] = []

log = logging.getLogger(__name__)

POLL_SECONDS = 0.5
BUSY_POLL_SECONDS = 1.0
"""A look takes the GIL from a worker that is behind, so then there are fewer."""
TIMEOUT_SECONDS = 4.0
STALE_SECONDS = 5.0
"""End offsets that are older than this no longer show that the lag is true."""
ERROR_SECONDS = 4.0
"""How long an error of the consumer counts, unless it is repeated."""
STALL_SECONDS = 20.0
"""How long a partition may have unread messages and give none."""


class Watcher:
    """It works in a thread of its own, and any thread may read its attributes.

    `logs` are the topics as they were at the start. Those in `optional` may be deleted.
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
        """Which messages wait behind a transaction that has been open for long."""
        self.error: StateError | None = None
        """Why the log cannot be read on. It never ends."""
        self.cuts: list[Cut] = []
        self._ends_at = time.monotonic()
        self._outage = ""
        self._consumer_error = ("", -math.inf)
        self._inspector: Inspector | None = None
        self._epochs: dict[Partition, int] = {}
        self._suspect: list[Mapping[Partition, LastRecord]] = []
        """Last records that were read before the log may have been cut."""
        self._is_out_of_range = False
        self._moved_at: dict[Partition, tuple[int, float]] = {}
        self._readable: set[Partition] = set()
        """The partitions that were stalled at the last look, though they could be read."""
        self._closing = threading.Event()
        threading.Thread(target=self._run, name="ripplerec-watcher", daemon=True).start()

    @property
    def problem(self) -> str:
        """Why events cannot be read now, or nothing."""
        now, missing = time.monotonic(), self.missing
        error, error_at = self._consumer_error
        if self._outage:
            return self._outage
        if missing:
            return str(unusable(self._settings, f"it has no topic {missing[0]}"))
        if now - error_at < ERROR_SECONDS:
            return error
        if now - self._ends_at > STALE_SECONDS:
            cause = f"it has not been heard from for {STALE_SECONDS:.0f} s"
            return str(unusable(self._settings, cause))
        return ""

    @property
    def is_away(self) -> bool:
        """Whether the broker does not answer our questions."""
        return bool(self._outage)

    def note_error(self, error: BaseException) -> None:
        """The consumer has met an error."""
        cause = cause_of(error, "READ")
        self._consumer_error = (str(unusable(self._settings, cause)), time.monotonic())

    def note_out_of_range(self) -> None:
        """The consumer has asked for an offset that the log does not have."""
        self._suspect = self._suspect or [self._inbox.last]
        self._is_out_of_range = True

    def note_restart(self) -> None:
        """A new consumer has its own time to fetch something."""
        self._moved_at = {}
        self.is_stalled = False

    def close(self) -> None:
        self._closing.set()

    def _run(self) -> None:
        before = self._inbox.last
        is_excused = False
        while not self._closing.is_set():
            began, last = time.monotonic(), self._inbox.last
            try:
                self._look(before)
            except StateError as error:
                self.error = error
                break
            except Exception as error:
                # If this process was paused, a request has timed out through no fault of Kafka's.
                is_excused = not is_excused and time.monotonic() - began > 1.5 * TIMEOUT_SECONDS
                if not is_excused:
                    is_ours = isinstance(error, RipplerecError)
                    self._outage = str(error if is_ours else unusable(self._settings, repr(error)))
                self._suspect = [*self._suspect[:1], last]
                self._moved_at = {}
                self._disconnect()
            else:
                is_excused = False
            before = last
            self._closing.wait(BUSY_POLL_SECONDS if self._inbox.is_full else POLL_SECONDS)
        self._disconnect()

    def _look(self, before: Mapping[Partition, LastRecord]) -> None:
        """`before` are the last records that had been read when the previous look began."""
        inspector = self._inspector = self._inspector or Inspector(self._settings, TIMEOUT_SECONDS)
        suspect, positions = self._suspect, self._inbox.positions
        asked_at = time.monotonic()
        logs = inspector.logs(list(self._logs), with_starts=bool(suspect))
        self._check_identities(logs)
        self.ends = self._our_ends(logs)
        self._ends_at = asked_at
        self.missing = sorted(self._logs.keys() - logs.keys() - set(self._optional))
        if suspect:
            self._check_offsets(logs, positions, suspect)
            self._suspect, self._is_out_of_range = [], False
        elif any(self._epochs.get(p, at) != at for p, at in inspector.leader_epochs.items()):
            self._suspect = [before, self._inbox.last]
        self._epochs = inspector.leader_epochs
        self._outage = ""
        self._check_progress(inspector)

    def _check_identities(self, logs: Mapping[str, TopicLog]) -> None:
        for topic, found in logs.items():
            if found.identity != self._logs[topic].identity:
                raise StateError(
                    f"{topic} has become another log, for it was deleted and made again: start "
                    "with --adopt-log to keep the state and read it, or with --rebuild"
                )

    def _check_offsets(
        self,
        logs: Mapping[str, TopicLog],
        positions: Mapping[Partition, int],
        suspect: list[Mapping[Partition, LastRecord]],
    ) -> None:
        """The log must still have the next record of each partition, and the last that was read."""
        for (topic, number), offset in positions.items():
            start = logs[topic].starts.get(number, 0) if topic in logs else 0
            if offset < start and self._is_out_of_range:
                raise StateError(
                    f"{topic} partition {number} no longer has offset {offset}, and starts at "
                    f"{start}: events are lost: start with --accept-gap to go on without them"
                )
        lineages: list[Lineage] = []
        for records in suspect:
            last: dict[str, dict[int, LastRecord]] = {}
            for (topic, number), record in records.items():
                if topic in logs:
                    last.setdefault(logs[topic].identity, {})[number] = record
            if Lineage(last=last) not in lineages:
                lineages.append(Lineage(last=last))
        known = {
            topic: found._replace(is_compacted=self._logs[topic].is_compacted)
            for topic, found in logs.items()
        }
        self.cuts = find_cuts(self._settings, known, lineages)
        for identity, number, record in self.cuts:
            topic = next(topic for topic, found in logs.items() if found.identity == identity)
            raise StateError(
                f"the tail of {topic} partition {number} was cut, for it has lost the message at "
                f"offset {record.offset}: start with --adopt-log to keep the state and read the "
                "log from its start"
            )

    def _check_progress(self, inspector: Inspector) -> None:
        """Find the partitions that have had unread messages for long, though there was room."""
        now, positions = time.monotonic(), self._inbox.positions
        stalled, moved_at = [], self._moved_at
        for partition, end in self.ends.items():
            offset = positions.get(partition, 0)
            known, since = moved_at.get(partition, (None, now))
            if offset != known or offset >= end or self._inbox.is_full:
                moved_at[partition] = (offset, now)
            elif now - since > STALL_SECONDS:
                stalled.append(partition)
        stable = inspector.stable_ends(stalled)
        blocked = [p for p in stalled if stable[p] <= positions.get(p, 0)]
        self.held_back = "".join(
            f"a transaction that is still open holds back the messages of {topic} partition "
            f"{number} from offset {stable[topic, number]}"
            for topic, number in blocked[:1]
        )
        readable = [p for p in stalled if p not in blocked]
        # A transaction that has just ended leaves the consumer a moment to fetch.
        self.is_stalled = bool(set(readable) & self._readable) and moved_at is self._moved_at
        self._readable = set(readable)

    def _our_ends(self, logs: Mapping[str, TopicLog]) -> dict[Partition, int]:
        return {
            (topic, number): end
            for topic, found in logs.items()
            for number, end in found.ends.items()
            if self._shard.reads(number)
        }

    def _disconnect(self) -> None:
        inspector, self._inspector = self._inspector, None
        try:
            if inspector:
                inspector.close()
        except Exception as error:
            log.debug("could not close a client: %r", error)
