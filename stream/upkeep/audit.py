"""Notices the keys that Redis has lost, and has them written again.

It asks whether the keys that were written still exist, a slice at a time, round and round. That
needs no INFO, and finds a loss of any cause on any node. A large loss shows in the first slice.
The pace then rises, until a whole pass has found nothing missing.
"""

import time
from collections.abc import Iterator

from ...incremental.durable import DurableEngine
from ...store.errors import FullError, RefusedError, UnsupportedError
from ...store.records.table import Records
from ...store.redis.writer import Writer

__all__: list[str] = []

# After a slice, the audit rests for a multiple of the time that the slice took.
BUSY_REST = 100
IDLE_REST = 50
BUSY_REST_AFTER_LOSS = 5
MIN_REST_SECONDS = 0.1
MAX_REST_SECONDS = 5.0
SECONDS_BETWEEN_PASSES = 1.0

CHRONIC_LOSSES = 3
"""With so many passes in a row that lose keys, Redis is evicting what we write."""
CHRONIC_REST_SECONDS = 1.0
THROTTLE_SECONDS = 5.0


class Audit:
    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._address = writer.connection.address.shown
        self._slices: Iterator[list[Records]] | None = None
        self._next_at = 0.0
        self._losses = 0
        """How many passes in a row have found a loss, or were cut short by one."""
        self._pass_has_loss = False
        self._lost_at = 0.0
        self._denials: dict[str, str] = {}
        """By command, a line about a right that we lack, and can publish without."""
        self._has_checked_scripts = False

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next_at

    @property
    def has_loss(self) -> bool:
        """Whether a loss is known, and not yet known to be repaired."""
        return self._losses > 0

    @property
    def failure(self) -> FullError | None:
        """Set while Redis loses keys as fast as they are written again."""
        if self._losses < CHRONIC_LOSSES:
            return None
        return FullError(
            f"Redis at {self._address} keeps losing or evicting keys, so they are written again "
            "slowly: give it more memory, and `maxmemory-policy noeviction`"
        )

    @property
    def problems(self) -> list[str]:
        lines = list(self._denials.values())
        if failure := self.failure:
            lines.append(str(failure))
        elif self.has_loss:
            lines.append(
                f"Redis at {self._address} has lost or evicted keys, which are being written again"
            )
        return lines

    def is_throttled(self, engine: DurableEngine) -> bool:
        """Whether to write slowly, since each key that we write is likely to evict another."""
        is_recent = time.monotonic() - self._lost_at < THROTTLE_SECONDS
        return self._losses >= CHRONIC_LOSSES and (is_recent or engine.is_republishing)

    def restart(self) -> None:
        """Everything is about to be written."""
        self._slices = None
        self._pass_has_loss = False
        self._has_checked_scripts = False

    def note_loss(self) -> None:
        self._losses += 1
        self._lost_at = time.monotonic()

    def step(self, engine: DurableEngine) -> None:
        """Check one slice. All that the engine has drained must be stored."""
        started = time.monotonic()
        if not self._has_checked_scripts:
            self._check_scripts()
        self._slices = self._slices or engine.expected()
        if (expected := next(self._slices, None)) is None:
            self._end_pass()
            return
        try:
            missing = self._writer.missing(expected)
        except RefusedError as error:
            self._denials["EXISTS"] = f"{error}, so keys that it loses go unnoticed"
            self._losses = 0
            self._next_at = started + MAX_REST_SECONDS
            return
        self._denials.pop("EXISTS", None)
        if missing:
            engine.note_lost(missing)
            self._losses += not self._pass_has_loss
            self._pass_has_loss = True
            self._lost_at = started
        now = time.monotonic()
        is_busy = engine.pending > 0
        self._next_at = now + min(
            MAX_REST_SECONDS, self._rest(now - started, is_busy, bool(missing))
        )

    def _rest(self, seconds: float, is_busy: bool, has_found_loss: bool) -> float:
        if has_found_loss and self._losses >= CHRONIC_LOSSES:
            return max(CHRONIC_REST_SECONDS, IDLE_REST * seconds)
        if self.has_loss:
            return BUSY_REST_AFTER_LOSS * seconds if is_busy else 0.0
        return max(MIN_REST_SECONDS, (BUSY_REST if is_busy else IDLE_REST) * seconds)

    def _end_pass(self) -> None:
        if not self._pass_has_loss:
            self._losses = 0
            self._next_at = time.monotonic() + SECONDS_BETWEEN_PASSES
        self._slices = None
        self._pass_has_loss = False
        self._has_checked_scripts = "EVAL" not in self._denials

    def _check_scripts(self) -> None:
        """The right is needed only once Redis is full, which is too late to learn of it."""
        self._has_checked_scripts = True
        self._denials.pop("EVAL", None)
        try:
            self._writer.storer.check_scripts()
        except UnsupportedError:
            pass  # Nobody can grant it, and deletions go through without it.
        except RefusedError as error:
            self._denials["EVAL"] = f"{error}, so no status can be written while it is full"
