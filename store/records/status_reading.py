"""Reads the stored statuses of a namespace's shards, judges their age, and adds them up."""

import math
import time
from collections.abc import Sequence

from msgspec.structs import replace

from .lease import Lease, lease_key
from .status import Status, StoredStatus, decode_status, input_counts, status_key
from .table import RecordType, Source

__all__: list[str] = []

STALE_SECONDS = 10.0
"""A status of this age is overdue, since a running worker writes it twice a second."""
SUMMED_FIELDS = (
    "users",
    "watches",
    "rejected",
    "pending",
    "events",
    "held_events",
    "lag",
    "impressions",
    "skipped",
)
"""These fields add up over the shards. Every shard knows every item, so `items` does not. The hit
rates are those of the first shard, which alone scores the learned ranker."""


def read_statuses(source: Source) -> list[Status]:
    """Return the status of each shard in a source of records, by the shard's index.

    What another shard has sent to one, and it has not yet read, counts as pending there. So does
    its first start. A status that is overdue or missing has that as its first problem.
    """
    count = 1
    stored: list[StoredStatus] = []
    # The first shard's status gives the number of shards, and all must be read at one moment.
    while len(stored) != count:
        values = source.fetch([status_key(index) for index in range(count)])
        stored = [decode_status(value) for value in values]
        count = stored[0].shards
    not_started = StoredStatus(pending=1, shards=count)
    stored = [status if status.shards == count else not_started for status in stored]
    return [
        _with_unread_channels(_with_age_problem(status, index, source), stored)
        for index, status in enumerate(stored)
    ]


def combine_statuses(shards: Sequence[Status]) -> Status:
    """Return the status of a whole namespace, from those that `read_statuses` gives."""
    last = max(shards, key=_distance_behind)
    return replace(
        shards[0],
        catching_up=last.catching_up,
        catch_up_share=last.catch_up_share,
        seconds_left=last.seconds_left,
        **{name: sum(getattr(status, name) for status in shards) for name in SUMMED_FIELDS},
        inputs={
            name: input_counts(*(status.inputs.get(name, {}) for status in shards))
            for status in shards
            for name in status.inputs
        },
        impression_seconds=min(
            (seconds for status in shards if (seconds := status.impression_seconds) is not None),
            default=None,
        ),
        freshness=max(status.freshness for status in shards),
        ts=min(status.ts for status in shards),
        problems=tuple(
            f"shard {index}/{len(shards)}: {problem}" if len(shards) > 1 else problem
            for index, status in enumerate(shards)
            for problem in status.problems
        ),
    )


def _distance_behind(status: Status) -> tuple[bool, bool, float]:
    """Return a key by which the shard that will be the last to catch up is the greatest."""
    seconds_left = math.inf if status.seconds_left is None else status.seconds_left
    return bool(status.catching_up), status.catching_up == "applying", seconds_left


def _with_age_problem(status: StoredStatus, index: int, source: Source) -> StoredStatus:
    """Make a status that is overdue or missing say so, before the problems that it had then."""
    age = time.time() - status.ts
    if not status.ts and status.shards > 1:
        problem = "no worker has written its status"
    elif not status.ts and _is_lost(source):
        return StoredStatus(pending=1, problems=("Redis has lost or evicted the worker's status",))
    elif status.ts and age > STALE_SECONDS and not _has_ended(status, index, source):
        problem = f"no worker has written for {age:,.0f} s: none is running, or none can write"
    else:
        return status
    return replace(status, problems=(problem, *status.problems))


def _is_lost(source: Source) -> bool:
    """Return whether the status is missing though keys are stored that are written with it."""
    status, *others = source.fetch([status_key(0), lease_key(0), (RecordType.HEAD, 0)])
    return status is None and any(others)


def _has_ended(status: StoredStatus, index: int, source: Source) -> bool:
    """Return whether a status is the last of a writer that finished, so that none is due."""
    if status.has_ended is not None:
        return status.has_ended
    lease = Lease.decoded(source.fetch([lease_key(index)])[0])
    return lease is not None and not lease.ts


def _with_unread_channels(status: StoredStatus, all_shards: Sequence[StoredStatus]) -> Status:
    """Return the public part of a status, with each channel that it is behind on as pending."""
    unread_channels = sum(
        any(sender.sent.get(channel, 0) > read_to for sender in all_shards)
        for channel, read_to in status.heard.items()
    )
    public = Status(*(getattr(status, name) for name in Status.__struct_fields__))
    return replace(public, pending=status.pending + unread_channels)
