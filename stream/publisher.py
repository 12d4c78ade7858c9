"""Decides when an engine may write to Redis, and keeps Redis whole.

One writer holds a namespace's *lease*, and each of its writes is made only if the lease is still
as it left it. A publisher starts silent, and takes the lease once its lists would be no older than
the stored ones. It then writes everything afresh and sweeps away the keys that its state does not
explain. Whenever a write fails or finds the lease gone it falls silent and starts over, so Redis
being down, flushed or replaced needs no queue of writes. An audit finds single keys that are lost.

While Redis is full, a publisher keeps the lease and writes only deletions and its status.

The lease carries the lineage of the stored lists. A state that lacks some of that history stays
silent: it neither publishes nor sweeps.

Each shard has a lease of its own. Whoever takes one under another number of shards ends them all.
"""

import logging
import math
import time
from collections.abc import Callable

from msgspec.structs import asdict, replace

from ..incremental.durable import DurableEngine
from ..store.errors import FencedError, FullError, SettingsError, UnavailableError
from ..store.lineage import Lineage
from ..store.records.lease import Lease, Progress, stored_lineage
from ..store.records.shards import Shard, StoredStatus, described, lease_key
from ..store.records.status import Status
from ..store.records.table import Records
from ..store.redis.writer import Writer
from ..store.settings import Settings
from .upkeep.audit import Audit
from .upkeep.outage import Outage
from .upkeep.start import wait_until_readable, warn_of_evictions
from .upkeep.sweep import Scrub, Sweep

__all__: list[str] = []

log = logging.getLogger(__name__)

HEARTBEAT_SECONDS = 0.5
LEASE_SECONDS = 10.0
"""A lease that has not changed for this long is a dead writer's."""
SETTLING_SECONDS = 30.0
"""How long a successor that has caught up may go on settling before it takes over."""
EVICTED_LEASE_SECONDS = 2.0
"""How long to wait before taking the lease again, where Redis keeps losing it."""
PATIENCE_AT_START_SECONDS = 60.0
"""How long a worker that starts waits for a Redis that answers and refuses to be read."""


class Publisher:
    """`line` names the writers that succeed each other by right: a group's workers.

    `lacks` takes the lineage of the stored lists. It says what the state lacks of that history and
    cannot read from the log, or returns nothing.
    """

    def __init__(
        self,
        settings: Settings,
        line: str,
        takeover: bool,
        shard: Shard,
        status: Callable[[], Status],
        lacks: Callable[[Lineage], str],
    ) -> None:
        self._writer = Writer(settings.redis_url, settings.namespace, shard.index)
        self._shard, self._status = shard, status
        self._lacks = lacks
        self._stored_status: Status | None = None
        self._namespace, self._line, self._takeover = settings.namespace, line, takeover
        self._held: Lease | None = None
        self._epoch = 0
        """Of the last lease that this writer took."""
        self._outage = Outage()
        self._sweep = Sweep(self._writer.connection)
        self._scrub = Scrub(self._writer.connection)
        self._audit = Audit(self._writer)
        self._logged: list[str] = []
        self._seen: Lease | None = None
        self._seen_since = 0.0
        self._caught_up_at = math.inf
        self._next_try = 0.0
        self._written_at = 0.0
        self.ignores_offsets = False
        """Whether to publish though the stored lists are newer, as a replay is asked to."""
        self.waits = True
        """Whether a write is stored when `publish` returns. Else the next batch overlaps it."""
        self.has_finished = False
        """Whether a replay has published all it has, so that nobody need renew its status."""
        self.rival = False
        """Whether a live writer of another line keeps this one silent."""
        self.leases: dict[int, Lease] = {}
        """Those of all shards as they were last seen, which outlasts a flush."""
        self.lacking = ""
        """What this state lacks of the stored lists' history, while that keeps it silent."""
        try:
            wait_until_readable(self._writer, PATIENCE_AT_START_SECONDS if line else 0)
            warn_of_evictions(self._writer.connection)
        except BaseException:
            self.close()
            raise

    @property
    def is_publishing(self) -> bool:
        return self._held is not None and not self._outage.is_full

    @property
    def is_due(self) -> bool:
        """Whether the status needs writing again, or the audit has its turn."""
        is_audited = self.is_publishing and self._audit.is_due
        return is_audited or time.monotonic() - self._written_at > HEARTBEAT_SECONDS

    @property
    def failure(self) -> UnavailableError | None:
        """Why Redis cannot be written now, or does not keep what is written."""
        return self._outage.failure or self._audit.failure

    @property
    def problems(self) -> list[str]:
        """What is wrong with Redis now, each as one line with its cause."""
        outage = [str(self._outage.failure)] if self._outage.failure else []
        return outage + self._problems_with_keys()

    def pending_with(self, engine: DurableEngine) -> int:
        is_unfinished = self._sweep.is_running or self._audit.has_loss or self.failure is not None
        return engine.pending + engine.unwritten + (is_unfinished or not self.is_publishing)

    def can_go_on(self, engine: DurableEngine) -> bool:
        """Whether there is more to write at once."""
        if not self.is_publishing or self._audit.is_throttled(engine):
            return False
        is_checking = self._audit.has_loss and self._audit.is_due
        return engine.unwritten > 0 or self._sweep.is_running or is_checking

    @property
    def stored_lineage(self) -> Lineage | None:
        """The history in the lists that this writer would replace, as `look` last found it."""
        return stored_lineage(self.leases, self._line, self._shard.index, self._shard.division)

    def look(self) -> None:
        """Read the leases, and judge whether this state lacks any of their history."""
        leases, statuses = self._writer.everyone()
        self.leases = {
            i: lease.with_lineage(statuses) for i, lease in leases.items()
        } or self.leases
        is_whole = len(statuses) == self._shard.count
        self._stored_status = statuses[self._shard.index] if leases and is_whole else None
        self.judge()

    def judge(self) -> None:
        """Set `lacking` from the leases that were last seen."""
        stored = None if self._epoch else self.stored_lineage  # else the lists are our own
        self.lacking = self._lacks(stored) if stored else ""

    def stand_by(self) -> None:
        """Follow the leases, and write nothing. Call it in place of `publish`."""
        if time.monotonic() < self._next_try or not self._outage.backoff.is_over:
            return
        try:
            self.look()
        except UnavailableError as error:
            self._outage.note(error)
        else:
            self._outage.end()
            self._next_try = time.monotonic() + HEARTBEAT_SECONDS

    def check_division(self) -> None:
        """Stop if running workers divide the users in another way, unless we replace them."""
        leases, statuses = self._writer.everyone()
        ours, since = self._shard.division, time.time() - LEASE_SECONDS
        if self._takeover or any(lease.division == ours for lease in leases.values()):
            return
        for status in statuses:
            if status.ts > since and status.division != ours:
                raise SettingsError(
                    f"{self._namespace!r} has {described(status.division)}, and this is for "
                    f"{described(ours)}: give the same --shard I/N, or --takeover to replace that"
                )

    def publish(self, engine: DurableEngine, progress: Progress, ready: bool) -> None:
        """Write what is due. Unless `ready`, a silent publisher writes only its status."""
        try:
            if self._outage.is_full and self._outage.backoff.is_over:
                self._look_for_room(engine)
            may_try = self._outage.is_full or self._outage.backoff.is_over
            if self._held is None and may_try and time.monotonic() >= self._next_try:
                self._next_try = time.monotonic() + HEARTBEAT_SECONDS / 2
                self._try_to_take(engine, progress, ready)
            if self._held is not None and self._outage.is_full:
                self._write_while_full(self._held, engine, progress)
            elif self._held is not None:
                self._write(self._held, engine, progress)
        except UnavailableError as error:
            is_newly_full = isinstance(error, FullError) and not self._outage.is_full
            # A pass that began again with each failed try for room might never end.
            if not (is_newly_full and isinstance(self._outage.failure, FullError)):
                self._scrub.restart()
            self.fall_silent(engine)
            self._outage.note(error)
            if is_newly_full:  # Deletions must not wait.
                self._next_try = 0
        self._log_problems_with_keys()

    def hurry(self) -> None:
        """Let the next `publish` try to take the lease."""
        if not self.failure:
            self._next_try = 0

    def fall_silent(self, engine: DurableEngine) -> None:
        self._held = None
        self._sweep.stop()
        self._caught_up_at = math.inf
        engine.stop_publishing()

    def resign(self, engine: DurableEngine) -> None:
        """Let another writer take the lease at once, and without that fencing this one."""
        held = self._held
        status = replace(StoredStatus(**asdict(self._status())), has_ended=self.has_finished)
        self._epoch = 0
        self._audit = Audit(self._writer)
        self._logged = []
        self.fall_silent(engine)
        if held:
            try:
                self._store([], status, held.encoded(), replace(held, ts=0))
            except UnavailableError as error:
                log.warning("%s", error)
        self._writer.storer.close()

    def close(self) -> None:
        self._writer.close()

    def _problems_with_keys(self) -> list[str]:
        return self._writer.connection.overlaps.problems + self._audit.problems

    def _log_problems_with_keys(self) -> None:
        problems = self._problems_with_keys()
        for problem in problems:
            if problem not in self._logged:
                log.warning("%s", problem)
        if self._logged and not problems:
            log.info("resolved: %s", "; ".join(self._logged))
        self._logged = problems

    def _store(
        self, records: list[Records], status: Status, expected: bytes | None, lease: Lease | None
    ) -> bool:
        write = self._writer.write_while_full if self._outage.is_full else self._writer.write
        return write(records, status, expected, lease)

    def _is_superseded_by(self, lease: Lease | None) -> bool:
        return lease is not None and 0 < self._epoch < lease.epoch

    def _try_to_take(self, engine: DurableEngine, progress: Progress, ready: bool) -> None:
        encoded = self._writer.lease()
        lease, now = Lease.decoded(encoded), time.monotonic()
        if self._is_superseded_by(lease):
            raise FencedError(f"another process has taken over the namespace {self._namespace!r}")
        if self._epoch and lease is None and not self._audit.has_loss:
            self._audit.note_loss()
        self.check_division()
        self.look()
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
        if ready and (self.ignores_offsets or not (goal and goal.is_ahead_of(progress.offsets))):
            self._caught_up_at = min(self._caught_up_at, now)
        is_settling = is_foreign and engine.pending and now - self._caught_up_at < SETTLING_SECONDS
        status = self._status()
        is_behind = self._caught_up_at == math.inf or is_settling or self.lacking
        if is_behind or (is_live and not self._takeover):
            if not is_live:
                self._write_status(status, encoded)
            if not self._outage.is_full:
                self._outage.end()
            self._written_at = now
            return
        leases = self.leases
        epoch = max([time.time_ns(), *(other.epoch + 1 for other in leases.values())])
        new = Lease(epoch, self._line, {}, 0, self._shard.division).at(progress, time.time())
        known_epoch, self._epoch = self._epoch, new.epoch  # the write may succeed, and yet raise
        if self._store(self._ending(leases, new), status, encoded, new):
            self._held = new
            self.rival = False
            self.leases = {}
            if not self._outage.is_full:
                self._write_everything(engine)
        else:
            self._epoch, self._next_try = known_epoch, 0

    def _write_status(self, status: Status, encoded: bytes | None) -> None:
        """Write the status of a silent publisher, under the stored lease.

        A lineage that was inferred from the stored status is first put in that lease. A state that
        lacks history leaves the counts as they are, since they describe the lists that are served.
        """
        stored = Lease.decoded(encoded)
        inferred = self.leases.get(self._shard.index) if stored and not stored.lineage else None
        if self.lacking and self._stored_status:
            counts = ("users", "items", "watches", "events", "rejected")
            status = replace(status, **{n: getattr(self._stored_status, n) for n in counts})
        self._store([], status, encoded, inferred)

    def _ending(self, leases: dict[int, Lease], new: Lease) -> list[Records]:
        """What fences the other writers that divide the users in another way.

        Each of the new shards is left a lease with the lineage of all the old ones' lists.
        """
        if all(lease.division == new.division for lease in leases.values()):
            return []
        records = []
        for index in {*leases, *range(self._shard.count)} - {self._shard.index}:
            lease = leases.get(index)
            if lease is None or lease.division != new.division:
                is_needed = index < self._shard.count
                lineage = stored_lineage(leases, "", index, new.division) if is_needed else None
                progress = Progress(lease.offsets if lease else {}, lineage or Lineage())
                part, name = lease_key(index)
                records.append(
                    Records(part, [name], [replace(new, line="").at(progress, 0).encoded()])
                )
        return records

    def _write_everything(self, engine: DurableEngine) -> None:
        engine.start_publishing()
        self._sweep.start()
        self._audit.restart()

    def _write(self, held: Lease, engine: DurableEngine, progress: Progress) -> None:
        had_loss = self._audit.has_loss
        if self._audit.is_due and not engine.is_republishing:
            if not self._writer.storer.finish():
                self._note_lost_lease(engine)
                return
            self._audit.step(engine)
        records = engine.drain()
        records += self._sweep.step(engine)[1]
        renewed = held.at(progress, time.time())
        is_recovering = self._outage.failure is not None
        # A new loss is reported only once this write has shown that the lease is still ours.
        wait = self.waits or is_recovering or (self._audit.has_loss and not had_loss)
        if not self._writer.write(records, self._status(), held.encoded(), renewed, wait):
            self._note_lost_lease(engine)
            return
        self._held = renewed
        self._written_at = time.monotonic()
        self._outage.note_write(is_last=not (engine.is_republishing or self._sweep.is_running))
        if is_recovering and not self._outage.failure:  # The stored status still has the failure.
            self._scrub = Scrub(self._writer.connection)
            self._write(renewed, engine, progress)

    def _write_while_full(self, held: Lease, engine: DurableEngine, progress: Progress) -> None:
        if not (records := self._scrub.records(engine)) and not self.is_due:
            return
        renewed = held.at(progress, time.time())
        if self._writer.write_while_full(records, self._status(), held.encoded(), renewed):
            self._held = renewed
            self._written_at = time.monotonic()
        else:
            self._scrub.restart()
            self.fall_silent(engine)

    def _look_for_room(self, engine: DurableEngine) -> None:
        try:
            self._writer.storer.probe()
        except FullError:
            self._outage.backoff.wait()
            return
        self._outage.is_full = False
        if self._held:
            self._write_everything(engine)

    def _note_lost_lease(self, engine: DurableEngine) -> None:
        """Redis has been flushed or replaced, unless another writer has taken over."""
        self.fall_silent(engine)
        if self._is_superseded_by(Lease.decoded(self._writer.lease())):
            self._audit = Audit(self._writer)  # The keys that it missed were swept, and not lost.
        else:
            self._audit.note_loss()
        self._next_try = time.monotonic() + (EVICTED_LEASE_SECONDS if self._audit.failure else 0)
