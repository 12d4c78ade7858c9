"""Decides when an engine may write to Redis, and keeps Redis whole.

One writer holds a namespace's *lease*, and each of its writes is made only if the lease is still
as it left it. A publisher starts silent, and takes the lease once its lists would be no older than
the stored ones. It then writes everything afresh and sweeps away the keys that its state does not
explain. Whenever a write fails or finds the lease gone it falls silent and starts over, so Redis
being down, flushed or replaced needs no queue of writes.
"""

import logging
import math
import time
from collections.abc import Iterator

from msgspec.structs import replace

from ..incremental.durable import DurableEngine
from ..store.errors import FencedError, UnavailableError
from ..store.serving.layout import Lease, Offsets, Part, Records, Status
from ..store.serving.writer import Writer
from ..store.settings import Settings

__all__: list[str] = []

log = logging.getLogger(__name__)

HEARTBEAT_SECONDS = 0.5
LEASE_SECONDS = 10.0
"""A lease that has not changed for this long is a dead writer's."""
SETTLING_SECONDS = 30.0
"""How long a successor that has caught up may go on settling before it takes over."""
MAX_BACKOFF_SECONDS = 5.0


class Publisher:
    """`line` names the writers that succeed each other by right: a group's workers."""

    def __init__(self, settings: Settings, line: str, takeover: bool) -> None:
        self._writer = Writer(settings.redis, settings.namespace)
        self._namespace, self._line, self._takeover = settings.namespace, line, takeover
        self._held: Lease | None = None
        self._epoch = 0
        """Of the last lease that this writer took."""
        self._sweep: Iterator[dict[Part, list[int | str]]] | None = None
        self._seen: Lease | None = None
        self._seen_since = 0.0
        self._caught_up_at = math.inf
        self._next_try = self._backoff = self._written_at = 0.0
        self.ignores_offsets = False
        """Whether to publish though the stored lists are newer, as a replay is asked to."""
        self.waits = True
        """Whether a write is stored when `publish` returns. Else the next batch overlaps it."""
        self.rival = False
        """Whether a live writer of another line keeps this one silent."""
        self.failure: UnavailableError | None = None
        """Why Redis cannot be written now."""

    @property
    def is_publishing(self) -> bool:
        return self._held is not None

    @property
    def is_due(self) -> bool:
        """Whether the status needs writing again."""
        return time.monotonic() - self._written_at > HEARTBEAT_SECONDS

    def pending_with(self, engine: DurableEngine) -> int:
        return engine.pending + engine.unwritten + (self._sweep is not None or self._held is None)

    def stored_offsets(self) -> Offsets:
        """How far the last writer had read."""
        lease = Lease.decoded(self._writer.lease())
        return lease.offsets if lease else {}

    def publish(self, engine: DurableEngine, rejected: int, offsets: Offsets, ready: bool) -> None:
        """Write what is due. Unless `ready`, a silent publisher writes only its status."""
        try:
            if self._held is None and time.monotonic() >= self._next_try:
                self._next_try = time.monotonic() + HEARTBEAT_SECONDS / 2
                self._try_to_take(engine, rejected, offsets, ready)
            if self._held is not None:
                self._write(self._held, engine, rejected, offsets)
        except UnavailableError as error:
            if not self.failure:
                log.warning(
                    "%s; events are still applied, and are published when it is back", error
                )
            self.fall_silent(engine)
            self.failure = error
            self._backoff = min(MAX_BACKOFF_SECONDS, 2 * self._backoff + 0.1)
            self._next_try = time.monotonic() + self._backoff

    def hurry(self) -> None:
        """Let the next `publish` try to take the lease."""
        if not self.failure:
            self._next_try = 0

    def fall_silent(self, engine: DurableEngine) -> None:
        self._held = self._sweep = None
        self._caught_up_at = math.inf
        engine.stop_publishing()

    def resign(self, engine: DurableEngine, rejected: int) -> None:
        """Let another writer take the lease at once, and without that fencing this one."""
        held, status, self._epoch = self._held, self.status(engine, rejected), 0
        self.fall_silent(engine)
        if held:
            try:
                self._writer.write([], status, held.encoded(), replace(held, ts=0))
            except UnavailableError as error:
                log.warning("%s", error)

    def close(self) -> None:
        self._writer.close()

    def _try_to_take(
        self, engine: DurableEngine, rejected: int, offsets: Offsets, ready: bool
    ) -> None:
        encoded = self._writer.lease()
        if self.failure:
            log.info("Redis is back")
            self.failure, self._backoff = None, 0
        lease, now = Lease.decoded(encoded), time.monotonic()
        if lease and self._epoch and lease.epoch > self._epoch:
            raise FencedError(f"another process has taken over the namespace {self._namespace!r}")
        previous, self._seen = self._seen, lease
        if lease != previous:
            self._seen_since = now
        is_foreign = lease is not None and lease.line != self._line
        age = max(now - self._seen_since, time.time() - lease.ts) if lease else math.inf
        is_live = is_foreign and age < LEASE_SECONDS
        if is_live and not self._takeover and previous and lease != previous and not self.rival:
            log.warning(
                "another process publishes to %r: give --takeover to replace it", self._namespace
            )
            self.rival = True
        self.rival &= is_live
        # A live writer moves on, so it is enough to reach where it was a moment ago.
        goal = previous if is_live and previous else lease
        if ready and (self.ignores_offsets or not (goal and goal.is_ahead_of(offsets))):
            self._caught_up_at = min(self._caught_up_at, now)
        is_settling = is_foreign and engine.pending and now - self._caught_up_at < SETTLING_SECONDS
        status = self.status(engine, rejected)
        if self._caught_up_at == math.inf or is_settling or (is_live and not self._takeover):
            if not is_live:
                self._writer.write([], status, encoded, None)
            self._written_at = now
            return
        new = Lease(
            max(time.time_ns(), lease.epoch + 1 if lease else 0), self._line, offsets, time.time()
        )
        known_epoch, self._epoch = self._epoch, new.epoch  # the write may succeed, and yet raise
        if self._writer.write([], status, encoded, new):
            self._held, self._sweep, self.rival = new, self._writer.stored(), False
            engine.start_publishing()
        else:
            self._epoch, self._next_try = known_epoch, 0

    def _write(self, held: Lease, engine: DurableEngine, rejected: int, offsets: Offsets) -> None:
        records = engine.drain()
        if self._sweep is not None:
            stored = next(self._sweep, None)
            if stored is None:
                self._sweep = None
                engine.end_sweep()
            for part, names in (stored or {}).items():
                records.append(Records(part, engine.unknown(part, names), None))
        renewed = replace(held, offsets=offsets, ts=time.time())
        if self._writer.write(
            records, self.status(engine, rejected), held.encoded(), renewed, self.waits
        ):
            self._held, self._written_at = renewed, time.monotonic()
        else:
            log.warning("Redis has been flushed, replaced or taken over")
            self.fall_silent(engine)
            self._next_try = 0

    def status(self, engine: DurableEngine, rejected: int) -> Status:
        return replace(engine.status(), rejected=rejected, pending=self.pending_with(engine))
