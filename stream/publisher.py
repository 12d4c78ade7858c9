"""Writes an engine's records to Redis while it may, and keeps Redis complete.

One writer holds a namespace's *lease*, and each of its writes is made only if the lease is still
as it left it. A publisher starts *silent*: it writes at most its status. It takes the lease once
its lists would be no older than the stored ones, which `succession.py` decides. It then writes
what Redis may lack, which is everything unless `resumption.py` can prove otherwise, and sweeps away
the keys that its state does not explain. Whenever a write fails or finds the lease gone it falls
silent and starts over, so Redis being down, flushed or replaced needs no queue of values. An audit
finds single keys that are lost.

While Redis is full, a publisher keeps the lease and writes only deletions and its status.

The lease carries the lineage of the stored lists. A state that lacks some of that history stays
silent: it neither publishes nor sweeps.

Each shard has a lease of its own. Whoever takes one under another number of shards ends them all.
"""

import logging
import time
from collections.abc import Callable

from msgspec.structs import asdict, replace

from ..incremental.durable import WorkerEngine
from ..store.errors import FencedError, FullError, UnavailableError
from ..store.lineage import Lineage
from ..store.records.lease import Lease, Progress
from ..store.records.status import Status, StoredStatus
from ..store.records.table import Records
from ..store.redis.writer import Writer
from .leases import StoredLeases
from .resumption import Resumption
from .succession import Succession
from .upkeep.audit import Audit
from .upkeep.outage import Outage
from .upkeep.sweep import Scrub, Sweep

__all__: list[str] = []

log = logging.getLogger(__name__)

HEARTBEAT_SECONDS = 0.5
"""The status is written this often, and a standby reads the leases this often."""
SILENT_SECONDS = 6.0
"""A worker that has not written for this long, as after a pause, is not ready until Redis has
confirmed its next write."""
EVICTED_LEASE_SECONDS = 2.0
"""Where Redis keeps losing the lease, the publisher waits this long before taking it again."""
SERVED_COUNTS = ("users", "items", "watches", "events", "rejected")
"""These fields of a status describe the lists that are served, and not its writer."""


class Publisher:
    """Takes a shard's lease, writes an engine's records under it, and gives it up.

    Args:
        writer: The connection to the namespace, which the caller closes.
        engine: The engine whose feed is written.
        leases: The stored leases, which the publisher keeps up to date.
        succession: The rules for when the lease may be taken.
        status: Returns the status to store with a write.
        describe_lack: Takes the lineage of the stored lists. It returns what the state lacks of
            that history and cannot read from the log, or "" if it lacks nothing.
    """

    def __init__(
        self,
        writer: Writer,
        engine: WorkerEngine,
        leases: StoredLeases,
        succession: Succession,
        status: Callable[[], Status],
        describe_lack: Callable[[Lineage], str],
    ) -> None:
        self._writer = writer
        self._engine = engine
        self._leases = leases
        self._succession = succession
        self._status = status
        self._describe_lack = describe_lack
        self._outage = Outage()
        self._sweep = Sweep(self._writer.connection, engine.feed)
        self._scrub = Scrub(self._writer.connection, engine.feed)
        self._audit = Audit(self._writer, engine)
        self._resumption = Resumption(engine.feed, writer.storer, engine.core.settings.state)
        self._held: Lease | None = None
        self._epoch = 0
        """This is the epoch of the last lease that we took, or 0 if we have resigned since."""
        self._logged_problems: list[str] = []
        self._next_try_at = 0.0
        self.written_at = 0.0
        """This is the monotonic time of the last write to Redis."""
        self.waits = True
        """Whether a write is stored when `publish` returns. If not, the next batch overlaps it."""
        self.has_finished = False
        """Whether a replay has published all it has, so that nobody need renew its status."""
        self.lacking = ""
        """This says what the state lacks of the stored history, while that keeps us silent."""

    @property
    def is_publishing(self) -> bool:
        """Return whether we hold the lease, and Redis has room for lists."""
        return self._held is not None and not self._outage.is_full

    @property
    def is_due(self) -> bool:
        """Return whether the status needs writing again, or the audit has its turn."""
        is_audit_due = self.is_publishing and self._audit.is_due
        return is_audit_due or time.monotonic() - self.written_at > HEARTBEAT_SECONDS

    @property
    def failure(self) -> UnavailableError | None:
        """Return why Redis cannot be written now, or does not keep what is written."""
        return self._outage.failure or self._audit.failure

    @property
    def problems(self) -> list[str]:
        """Return what is wrong with Redis now, each as one line with its cause."""
        outage = [str(self._outage.failure)] if self._outage.failure else []
        return outage + self._problems_with_keys()

    @property
    def pending(self) -> int:
        """Return how much waits to be written. It is at least 1 until Redis is known complete."""
        is_unfinished = self._sweep.is_running or self._audit.is_urgent or self.failure is not None
        return self._engine.feed.unwritten + (is_unfinished or not self.is_publishing)

    @property
    def can_go_on(self) -> bool:
        """Return whether there is more to write at once."""
        if not self.is_publishing or self._audit.is_throttled:
            return False
        feed = self._engine.feed
        is_checking = self._audit.is_urgent and self._audit.is_due and not feed.is_republishing
        return feed.can_drain or self._sweep.is_running or is_checking

    def read_leases(self) -> None:
        """Read the leases, and check whether the state lacks any of their history."""
        self._leases.refresh()
        if self._held is None:
            self._resumption.follow_lease(self._leases.of_our_shard)
        self.check_history()

    def check_history(self) -> None:
        """Set `lacking` from the leases last read. Once we have published, the lists are ours."""
        stored = None if self._epoch else self._leases.lineage
        self.lacking = self._describe_lack(stored) if stored else ""

    def stand_by(self) -> None:
        """Follow the leases, and write nothing. Call it in place of `publish`."""
        if time.monotonic() < self._next_try_at or not self._outage.backoff.is_over:
            return
        try:
            self.read_leases()
        except UnavailableError as error:
            self._outage.note(error)
        else:
            self._outage.end()
            self._next_try_at = time.monotonic() + HEARTBEAT_SECONDS

    def publish(self, progress: Progress, is_ready: bool) -> None:
        """Take the lease if we may, and write what is due. A failure of Redis sets `failure`.

        Args:
            progress: How new the lists may be, which is stored in the lease.
            is_ready: If false, a silent publisher writes only its status.

        Raises:
            FencedError: Another writer has taken the lease from us.
            SettingsError: Workers with another partitioning have started.
        """
        outage = self._outage
        try:
            if outage.is_full and outage.backoff.is_over:
                self._look_for_room()
            may_try = outage.is_full or outage.backoff.is_over
            if self._held is None and may_try and time.monotonic() >= self._next_try_at:
                self._next_try_at = time.monotonic() + HEARTBEAT_SECONDS / 2
                self._try_to_take_lease(progress, is_ready)
            if self._held is not None and outage.is_full:
                self._write_while_full(self._held, progress)
            elif self._held is not None:
                self._write(self._held, progress)
        except UnavailableError as error:
            self._note_failure(error)
        self._log_problems_with_keys()

    def hurry(self) -> None:
        """Let the next `publish` try to take the lease, unless Redis is failing."""
        if not self.failure:
            self._next_try_at = 0

    def resign(self) -> None:
        """Let another writer take the lease at once, and without that fencing this one."""
        held = self._held
        status = replace(StoredStatus(**asdict(self._status())), has_ended=self.has_finished)
        self._epoch = 0
        self._audit = Audit(self._writer, self._engine)
        self._logged_problems = []
        self._fall_silent()
        if held:
            try:
                self._store([], status, held.encoded(), replace(held, ts=0))
            except UnavailableError as error:
                log.warning("%s", error)
        self._writer.storer.close()

    def _try_to_take_lease(self, progress: Progress, is_ready: bool) -> None:
        """Take the lease if we may, and otherwise write at most our status."""
        encoded = self._writer.lease()
        lease = Lease.decoded(encoded)
        now = time.monotonic()
        if self._is_superseded_by(lease):
            namespace = self._succession.namespace
            raise FencedError(f"another process has taken over the namespace {namespace!r}")
        if self._epoch and lease is None and not self._audit.has_loss:
            self._audit.note_loss()
        self._succession.check_partitioning(*self._writer.everyone())
        self.read_leases()
        is_busy = self._engine.core.pending > 0
        verdict = self._succession.consider(
            lease, now, progress.offsets, is_ready=is_ready, is_busy=is_busy
        )
        status = self._status()
        if verdict.may_take and not self.lacking:
            self._take_lease(progress, status, encoded)
            return
        if not verdict.has_live_writer:
            self._write_status(status, encoded)
        if not self._outage.is_full:
            self._outage.end()
        self.written_at = now

    def _take_lease(self, progress: Progress, status: Status, expected: bytes | None) -> None:
        """Replace the expected lease with ours, and begin to write all that Redis may lack."""
        mark = self._resumption.mark_to_resume_from(Lease.decoded(expected))
        new = self._leases.next_lease(progress).marked(mark)
        former_epoch = self._epoch
        self._epoch = new.epoch  # The write may succeed, and yet raise.
        if not self._store(self._leases.fencing_records(new), status, expected, new):
            self._epoch = former_epoch
            self._next_try_at = 0
            return
        self._held = new
        self._succession.has_rival = False
        self._leases.forget()
        if not self._outage.is_full:
            self._begin_writing()

    def _write_status(self, status: Status, encoded: bytes | None) -> None:
        """Write the status of a silent publisher, under the stored lease.

        A lineage that was inferred from the stored status is first put in that lease. A state that
        lacks history leaves the counts as they are, since they describe the lists that are served.
        """
        stored = Lease.decoded(encoded)
        inferred = self._leases.of_our_shard if stored and not stored.lineage else None
        if self.lacking and self._leases.status:
            counts = {name: getattr(self._leases.status, name) for name in SERVED_COUNTS}
            status = replace(status, **counts)
        self._store([], status, encoded, inferred)

    def _begin_writing(self) -> None:
        """Have the next writes store what Redis may lack, and delete the unexplained keys."""
        self._engine.feed.has_old_readers = self._leases.is_upgraded
        has_resumed = self._resumption.resume()
        if not has_resumed:
            self._engine.feed.start()
        self._sweep.start()
        self._audit.restart(verifies=has_resumed)

    def _write(self, held: Lease, progress: Progress) -> None:
        """Do a step of the audit and of the sweep, and write the records that are due."""
        feed = self._engine.feed
        had_loss = self._audit.has_loss
        if self._audit.is_due and not feed.is_republishing:
            if not self._writer.storer.finish():
                self._note_lost_lease()
                return
            self._audit.step()
        records = feed.drain()
        records += self._sweep.step().deletions
        mark = self._resumption.mark_next_write(held.mark)
        renewed = held.at(progress, time.time()).marked(mark)
        is_recovering = self._outage.failure is not None
        # A new loss is reported only once this write has shown that the lease is still ours.
        wait = self.waits or is_recovering or (self._audit.has_loss and not had_loss)
        wait |= time.monotonic() - self.written_at > SILENT_SECONDS
        if not self._writer.write(records, self._status(), held.encoded(), renewed, wait):
            self._note_lost_lease()
            return
        feed.stored_mark = mark if wait else held.mark
        self._held = renewed
        self.written_at = time.monotonic()
        self._outage.note_write(is_last=not (feed.is_republishing or self._sweep.is_running))
        if is_recovering and not self._outage.failure:  # The stored status still has the failure.
            self._scrub = Scrub(self._writer.connection, feed)
            self._write(renewed, progress)

    def _write_while_full(self, held: Lease, progress: Progress) -> None:
        """Write only the status, and what takes erased users and removed items out of Redis."""
        records = self._scrub.records()
        if not records and not self.is_due:
            return
        renewed = held.at(progress, time.time())
        if self._writer.write_while_full(records, self._status(), held.encoded(), renewed):
            self._held = renewed
            self.written_at = time.monotonic()
        else:
            self._scrub.restart()
            self._fall_silent()

    def _store(
        self, records: list[Records], status: Status, expected: bytes | None, lease: Lease | None
    ) -> bool:
        """Write as `Writer.write` does, in the way that also works while Redis is full."""
        write = self._writer.write_while_full if self._outage.is_full else self._writer.write
        return write(records, status, expected, lease)

    def _look_for_room(self) -> None:
        """Go back to writing lists, if a Redis that was full takes a probe."""
        try:
            self._writer.storer.probe()
        except FullError:
            self._outage.backoff.wait()
            return
        self._outage.is_full = False
        if self._held:
            self._begin_writing()

    def _fall_silent(self) -> None:
        self._held = None
        self._sweep.stop()
        self._succession.restart()
        self._engine.feed.suspend()

    def _is_superseded_by(self, lease: Lease | None) -> bool:
        return lease is not None and 0 < self._epoch < lease.epoch

    def _note_failure(self, error: UnavailableError) -> None:
        """Fall silent after Redis has failed, and decide when to try again."""
        is_newly_full = isinstance(error, FullError) and not self._outage.is_full
        # A pass that began again with each failed try for room might never end.
        if not (is_newly_full and isinstance(self._outage.failure, FullError)):
            self._scrub.restart()
        self._fall_silent()
        if isinstance(error, FullError):  # What is written while it is full is in no journal.
            self._resumption.give_up()
        self._outage.note(error)
        if is_newly_full:  # Deletions must not wait.
            self._next_try_at = 0

    def _note_lost_lease(self) -> None:
        """Fall silent. Redis has been flushed or replaced, unless another writer has taken over."""
        self._fall_silent()
        self._resumption.give_up()
        if self._is_superseded_by(Lease.decoded(self._writer.lease())):
            # The keys that the audit missed were swept, and not lost.
            self._audit = Audit(self._writer, self._engine)
        else:
            self._audit.note_loss()
        self._next_try_at = time.monotonic() + (EVICTED_LEASE_SECONDS if self._audit.failure else 0)

    def _problems_with_keys(self) -> list[str]:
        return self._writer.connection.overlaps.problems + self._audit.problems

    def _log_problems_with_keys(self) -> None:
        """Log each problem when it begins, and one line when they have all ended."""
        problems = self._problems_with_keys()
        for problem in problems:
            if problem not in self._logged_problems:
                log.warning("%s", problem)
        if self._logged_problems and not problems:
            log.info("resolved: %s", "; ".join(self._logged_problems))
        self._logged_problems = problems
