"""When a worker that is far behind its log holds its lists back, and when it writes them.

It catches up in rounds. A round *applies* the backlog that there was at its start, and writes no
list meanwhile. It then *publishes* the lists that have changed, in bulk and between its batches. So
a list is written once in a round, and no list waits for ever, however fast the events come. After
the last round, the worker *settles* in large slices whenever no events come.

A shard sends the others no sums while it applies. If it is new, it then *exchanges* sums with them
before it publishes, since its lists would lack all the other shards' users.
"""

import logging
import time
from enum import StrEnum

from msgspec.structs import replace

from ..incremental.durable import WorkerEngine
from ..incremental.effort import BatchEffort
from ..incremental.publishing.pace import Pace
from ..store.graph.schema import USER
from ..store.records.status import Status
from .backlog import Backlog
from .countdown import Countdown

__all__: list[str] = []

log = logging.getLogger(__name__)

FAR_BEHIND = 50_000
"""A round begins when this many messages wait. That is a second or two of work."""
LONGEST_ROUND = 1_000_000
MESSAGES_PER_USER = 10
"""A round applies at most this many messages for each user, or `LONGEST_ROUND` if that is more."""
QUIET_SECONDS = 2.0
"""Events have stopped coming if there has been no batch for this long."""
EXCHANGE_SECONDS = 60.0
"""A new shard publishes after this long, even if others' changes are still coming."""


class Phase(StrEnum):
    """What a worker does about its backlog."""

    LIVE = "live"
    APPLYING = "applying"
    EXCHANGING = "exchanging"
    PUBLISHING = "publishing"
    SETTLING = "settling"


class CatchUp:
    """Takes an engine through the rounds, by setting its core's effort and its feed's pace.

    Args:
        engine: The worker's engine.
    """

    def __init__(self, engine: WorkerEngine) -> None:
        self._core = engine.core
        self._feed = engine.feed
        self.phase = Phase.LIVE
        self.backlog: Backlog | None = None
        """This is what the round has yet to apply, while it does."""
        self.countdown = Countdown(self.phase)
        """It follows the messages in Kafka while a round applies, and then the records to write."""
        self.expects_changes = False
        """Whether other shards still work off their backlogs, which will change labels here."""
        self.lacks_sums = False
        """Whether lists cannot be written until other shards have sent their sums."""
        self._exchanges_until = 0.0
        self._events_written = 0
        self._began_at = 0.0
        self._held_at = 0.0
        self._applied_at = 0.0

    @property
    def is_on(self) -> bool:
        """Return whether some users' lists lack events that have been applied."""
        return self.phase in (Phase.APPLYING, Phase.EXCHANGING, Phase.PUBLISHING)

    @property
    def can_settle_in_bulk(self) -> bool:
        """Return whether a backlog's deferred work is left, and events have stopped coming."""
        return self.phase is Phase.SETTLING and self._is_quiet

    @property
    def settles_with_shards(self) -> bool:
        """Return whether topics and stale lists wait, as others' changes would undo them."""
        is_settling = self.phase is Phase.SETTLING and self.expects_changes
        return is_settling or self.phase is Phase.EXCHANGING

    @property
    def is_waiting(self) -> bool:
        """Return whether nothing can be done until other shards have come further."""
        return self.settles_with_shards and not self._core.has_stale_signals

    def with_progress(self, status: Status, is_publishing: bool) -> Status:
        """Return a status that shows the round, if one is on.

        A publisher's `events` promises that their lists are written, so it leaves out the round's.
        One that does not publish yet promises nothing.
        """
        if not self.is_on:
            return status
        if not is_publishing:
            self._events_written = status.events
        return replace(
            status,
            events=self._events_written,
            held_events=status.events - self._events_written,
            catching_up=self.phase.value,
            catch_up_share=self.countdown.share,
            seconds_left=self.countdown.seconds_left,
            freshness=max(status.freshness, time.monotonic() - self._held_at),
        )

    def note_batch(self, messages: int, watches: int, lag: int, can_read: bool) -> None:
        """Go on to the next phase if it is time. Call it between applying a batch and publishing.

        Args:
            messages: How many messages the batch has come from.
            watches: How many watches it had.
            lag: How many messages come after it.
            can_read: Whether nothing keeps the worker from reading those.
        """
        self._applied_at = time.monotonic()
        if self.backlog:
            self.backlog.note_batch(messages, watches)
            self.backlog.left = min(self.backlog.left, lag)
        if self.phase is Phase.APPLYING:
            extra_work = self.backlog.extra_work if self.backlog else 0
            self.countdown.update(self.countdown.done + messages, lag, extra_work)
            if not (self.backlog and self.backlog.left and can_read):
                self._finish_applying()
        elif self.phase is Phase.SETTLING:
            self._feed.pace = Pace.LIVE

    def note_idle(self) -> None:
        """Take note that no batch waits. Call it before each slice of deferred work."""
        if self.phase is Phase.APPLYING and (self._is_quiet or not self.backlog):
            self._finish_applying()
        elif self.phase is Phase.SETTLING:
            is_bulk = self._is_quiet and not (self._core.pending or self.expects_changes)
            self._feed.pace = Pace.BULK if is_bulk else Pace.LIVE

    def note_write(self, lag: int) -> None:
        """End a phase if its writes are made. `lag` counts the messages that wait in Kafka."""
        feed = self._feed
        has_work = self._core.pending or feed.unwritten or self.expects_changes
        if self.phase is Phase.EXCHANGING:
            self.countdown.update_left(self._core.pending)
            if not self._must_exchange:
                self._enter(Phase.PUBLISHING, Pace.BULK)
        elif self.phase is Phase.PUBLISHING:
            self.countdown.update_left(feed.unwritten)
            if not feed.is_republishing:
                self._end_round(is_last=lag < FAR_BEHIND)
        elif self.phase is Phase.SETTLING and not has_work:
            self.phase = Phase.LIVE
            feed.pace = Pace.LIVE
        if self.is_on and (line := self.countdown.take_log_line()):
            log.info("catching up, %s", line)

    def begin_if_behind(self, lag: int) -> None:
        """Begin a round if none is on, and `lag`, the messages that can be read now, are many."""
        if not self.is_on and lag >= FAR_BEHIND:
            self._begin_round(lag)

    @property
    def _is_quiet(self) -> bool:
        return time.monotonic() - self._applied_at > QUIET_SECONDS

    @property
    def _must_exchange(self) -> bool:
        is_changing = self.expects_changes or self._core.has_stale_signals
        return self.lacks_sums or (is_changing and time.monotonic() < self._exchanges_until)

    def _begin_round(self, lag: int) -> None:
        self._held_at = time.monotonic()
        self._events_written = self._core.events_applied
        if not self._began_at:
            self._began_at = self._held_at
            log.info("catching up on %s messages: lists wait until those are applied", f"{lag:,}")
        users = int(self._core.graph.present_counts[USER])
        self.backlog = Backlog(self._core, min(lag, max(LONGEST_ROUND, MESSAGES_PER_USER * users)))
        self._enter(Phase.APPLYING, Pace.HOLD)
        self.countdown.update(0, lag, self.backlog.extra_work)

    def _finish_applying(self) -> None:
        """Begin to publish, but not from labels that a round which was cut short has left stale."""
        core = self._core
        if self.backlog:
            self.backlog.end()
            if self.backlog.is_of_new_shard:
                self._exchanges_until = time.monotonic() + EXCHANGE_SECONDS
            self.backlog = None
            core.effort = BatchEffort.LEARNING
        if not core.refresh_signals(core.settings.batch_size):
            return
        if self._must_exchange:
            self._enter(Phase.EXCHANGING, Pace.HOLD)
        else:
            self._enter(Phase.PUBLISHING, Pace.BULK)

    def _end_round(self, is_last: bool) -> None:
        self._core.effort = BatchEffort.FULL
        self._enter(Phase.SETTLING, Pace.LIVE)
        if is_last:
            log.info("caught up after %s s", f"{time.monotonic() - self._began_at:,.0f}")
            self._began_at = 0.0

    def _enter(self, phase: Phase, pace: Pace) -> None:
        self.phase = phase
        self._feed.pace = pace
        self.countdown = Countdown(phase)
