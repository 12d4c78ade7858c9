"""Decides when a writer that does not hold its shard's lease may take it."""

import logging
import math
import time
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..store.errors import SettingsError
from ..store.lineage import Offsets
from ..store.records.lease import Lease
from ..store.records.shards import Shard, describe_partitioning
from ..store.records.status import StoredStatus

__all__: list[str] = []

log = logging.getLogger("ripplerec.stream.publisher")

LEASE_SECONDS = 10.0
"""A lease that has not changed for this long is a dead writer's."""
SETTLING_SECONDS = 30.0
"""A successor from another group that has caught up may go on settling for this long."""


class LeaseVerdict(NamedTuple):
    """What follows from one look at the stored lease."""

    may_take: bool
    """Whether to take the lease now, provided that the state lacks none of its history."""
    has_live_writer: bool
    """Whether a running writer of another group holds it, whose status must be left alone."""


class Succession:
    """Watches the stored lease, until our lists would be no older than the stored ones.

    A writer of our own group is then replaced at once, since the group has elected us. One of
    another group is replaced only once it is dead, or with `takeover`.

    Args:
        namespace: The name of the namespace, for messages.
        writer_group: Our `Lease.writer_group`.
        shard: The shard that we would write.
        takeover: Whether the operator lets us replace running writers.
    """

    def __init__(self, namespace: str, writer_group: str, shard: Shard, takeover: bool) -> None:
        self.namespace = namespace
        self._writer_group = writer_group
        self._shard = shard
        self._takeover = takeover
        self._seen: Lease | None = None
        self._seen_since = 0.0
        self._caught_up_at = math.inf
        self.ignores_offsets = False
        """Whether to publish though the stored lists are newer, as a replay is asked to."""
        self.has_rival = False
        """Whether a running writer of another group keeps us from publishing."""

    def check_partitioning(
        self, leases: Mapping[int, Lease], statuses: Sequence[StoredStatus]
    ) -> None:
        """Check that no running workers divide the users in another way, unless we replace them.

        Args:
            leases: The leases of all shards, as they are stored now.
            statuses: Their statuses.

        Raises:
            SettingsError: Such workers are running.
        """
        ours = self._shard.partitioning
        if self._takeover or any(lease.partitioning == ours for lease in leases.values()):
            return
        running_since = time.time() - LEASE_SECONDS
        for status in statuses:
            if status.ts > running_since and status.partitioning != ours:
                raise SettingsError(
                    f"{self.namespace!r} has {describe_partitioning(status.partitioning)}, and "
                    f"this is for {describe_partitioning(ours)}: give the same --shard I/N, or "
                    "--takeover to replace that"
                )

    def consider(
        self, lease: Lease | None, now: float, offsets: Offsets, *, is_ready: bool, is_busy: bool
    ) -> LeaseVerdict:
        """Take note of the stored lease, and return what we may do.

        Args:
            lease: Our shard's lease, or None if Redis has none.
            now: The monotonic time at which it was read.
            offsets: How far our state has read.
            is_ready: Whether the pipeline lets lists be published.
            is_busy: Whether our engine has deferred work.
        """
        previous = self._seen
        self._seen = lease
        if lease != previous:
            self._seen_since = now
        is_foreign = lease is not None and lease.writer_group != self._writer_group
        age = max(now - self._seen_since, time.time() - lease.ts) if lease else math.inf
        is_live = is_foreign and age < LEASE_SECONDS
        is_blocked = is_live and not self._takeover
        if is_blocked and previous and lease != previous and not self.has_rival:
            log.warning(
                "another process publishes to %r: give --takeover to replace it", self.namespace
            )
            self.has_rival = True
        self.has_rival &= is_live
        # A live writer moves on, so it is enough to reach where it was a moment ago.
        goal = previous if is_live and previous else lease
        is_behind = goal is not None and goal.is_ahead_of(offsets)
        if is_ready and (self.ignores_offsets or not is_behind):
            self._caught_up_at = min(self._caught_up_at, now)
        has_caught_up = self._caught_up_at < math.inf
        is_settling = is_foreign and is_busy and now - self._caught_up_at < SETTLING_SECONDS
        return LeaseVerdict(has_caught_up and not is_settling and not is_blocked, is_live)

    def restart(self) -> None:
        """Require catching up again, since another writer may have gone further meanwhile."""
        self._caught_up_at = math.inf
