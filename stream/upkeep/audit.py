"""Notices the keys that Redis has lost, and has them written again.

It asks whether the keys that were written still exist, a slice at a time, in endless passes.
That needs no INFO, and finds a loss of any cause on any node. A large loss shows in the first
slice. The pace then rises, until a whole pass has found nothing missing.
"""

import time
from collections.abc import Iterator

from ...incremental.durable import WorkerEngine
from ...store.errors import FullError, RefusedError, UnsupportedError
from ...store.records.table import Records
from ...store.redis.writer import Writer

__all__: list[str] = []

BUSY_REST = 100
"""After a slice, a busy engine's audit rests for this multiple of the time that the slice took."""
IDLE_REST = 50
"""An idle engine's audit rests for this multiple."""
BUSY_REST_AFTER_LOSS = 5
"""During a repair, it rests for this multiple if the engine is busy, and else not at all."""
MIN_REST_SECONDS = 0.1
"""While no loss is known, a rest is at least this long."""
MAX_REST_SECONDS = 5.0
"""No rest is longer than this."""
SECONDS_BETWEEN_PASSES = 1.0
"""The audit rests this long after a pass that found nothing missing."""

CHRONIC_LOSSES = 3
"""With so many passes in a row that lose keys, Redis is evicting what we write."""
CHRONIC_REST_SECONDS = 1.0
"""The audit then rests at least this long after each slice that has lost keys."""
THROTTLE_SECONDS = 5.0
"""The publisher then writes slowly, until no loss has been found for this long."""


class Audit:
    """Checks that Redis still has the keys that were written, and sets the pace of that check.

    Args:
        writer: The connection through which the keys were written.
        engine: The engine whose feed lists the keys, and offers the lost ones again.
    """

    def __init__(self, writer: Writer, engine: WorkerEngine) -> None:
        self._writer = writer
        self._engine = engine
        self._address = writer.connection.address.shown
        self._slices: Iterator[list[Records]] | None = None
        self._next_at = 0.0
        self._losses = 0
        """This many passes in a row have found a loss, or were cut short by one."""
        self._pass_has_loss = False
        self.is_verifying = False
        """Whether this is the first pass over keys that an earlier writer left."""
        self._lost_at = 0.0
        self._denials: dict[str, str] = {}
        """This has a line about each command that we may not run, and can publish without."""
        self._has_checked_scripts = False

    @property
    def is_due(self) -> bool:
        """Return whether it is time for the next `step`."""
        return time.monotonic() >= self._next_at

    @property
    def has_loss(self) -> bool:
        """Return whether a loss is known, and not yet known to be repaired."""
        return self._losses > 0

    @property
    def is_urgent(self) -> bool:
        """Return whether a pass must end before Redis is known to be complete."""
        return self.has_loss or self.is_verifying

    @property
    def failure(self) -> FullError | None:
        """Return an error while Redis loses keys as fast as they are written again."""
        if self._losses < CHRONIC_LOSSES:
            return None
        return FullError(
            f"Redis at {self._address} keeps losing or evicting keys, so they are written again "
            "slowly: give it more memory, and `maxmemory-policy noeviction`"
        )

    @property
    def problems(self) -> list[str]:
        """Return a line for each right that we lack, and one for a loss that is known."""
        lines = list(self._denials.values())
        if failure := self.failure:
            lines.append(str(failure))
        elif self.has_loss:
            lines.append(
                f"Redis at {self._address} has lost or evicted keys, which are being written again"
            )
        return lines

    @property
    def is_throttled(self) -> bool:
        """Return whether to write slowly, since each key written is likely to evict another."""
        is_recent = time.monotonic() - self._lost_at < THROTTLE_SECONDS
        return self._losses >= CHRONIC_LOSSES and (is_recent or self._engine.feed.is_republishing)

    def restart(self, verifies: bool = False) -> None:
        """Give up the current pass, because the lease has been taken.

        Args:
            verifies: Whether keys are left as they are, and so must be checked at once.
        """
        self.is_verifying = verifies
        self._slices = None
        self._pass_has_loss = False
        self._has_checked_scripts = False

    def note_loss(self) -> None:
        """Count a loss that was found in another way, such as that of the lease."""
        self._losses += 1
        self._lost_at = time.monotonic()

    def step(self) -> None:
        """Check one slice of the keys. All that has been drained from the feed must be stored."""
        started = time.monotonic()
        if not self._has_checked_scripts:
            self._check_scripts()
        self._slices = self._slices or self._engine.feed.expected()
        expected = next(self._slices, None)
        if expected is None:
            self._end_pass()
            return
        try:
            missing = self._writer.missing(expected)
        except RefusedError as error:
            self._denials["EXISTS"] = f"{error}, so keys that it loses go unnoticed"
            self._losses = 0
            self.is_verifying = False
            self._next_at = started + MAX_REST_SECONDS
            return
        self._denials.pop("EXISTS", None)
        if missing:
            self._engine.feed.note_lost(missing)
            self._losses += not self._pass_has_loss
            self._pass_has_loss = True
            self._lost_at = started
        now = time.monotonic()
        rest = self._rest_after(now - started, has_found_loss=bool(missing))
        self._next_at = now + min(MAX_REST_SECONDS, rest)

    def _rest_after(self, seconds: float, has_found_loss: bool) -> float:
        """Return how long to rest after a slice that took some seconds."""
        is_busy = self._engine.core.pending > 0
        if has_found_loss and self._losses >= CHRONIC_LOSSES:
            return max(CHRONIC_REST_SECONDS, IDLE_REST * seconds)
        if self.is_urgent:
            return BUSY_REST_AFTER_LOSS * seconds if is_busy else 0.0
        return max(MIN_REST_SECONDS, (BUSY_REST if is_busy else IDLE_REST) * seconds)

    def _end_pass(self) -> None:
        """Prepare the next pass. One that has found nothing missing ends the known loss."""
        if not self._pass_has_loss:
            self._losses = 0
            self._next_at = time.monotonic() + SECONDS_BETWEEN_PASSES
        self.is_verifying = False
        self._slices = None
        self._pass_has_loss = False
        self._has_checked_scripts = "EVAL" not in self._denials

    def _check_scripts(self) -> None:
        """Check the right to run scripts. It is needed once Redis is full, which is too late."""
        self._has_checked_scripts = True
        self._denials.pop("EVAL", None)
        try:
            self._writer.storer.check_scripts()
        except UnsupportedError:
            pass  # Nobody can grant it, and deletions go through without it.
        except RefusedError as error:
            self._denials["EVAL"] = f"{error}, so no status can be written while it is full"
