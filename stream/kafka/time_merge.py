"""Releases the records of several partitions in the order of their events' times.

Each partition's records wait in a buffer of bounded size, and leave it in the order of their
offsets. No record is released while a partition that is known to have unread ones may have earlier
ones. A partition with nothing unread is never waited for, so live events pass straight through.

A partition that keeps the others waiting, and does not move the stream's time on, becomes a
*straggler*: it may be unavailable, or hold late history, or have no usable times. Nothing waits for
a straggler. It has a share of each release, until it has caught up.
"""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter

import numpy as np

from .messages import Fetch, Partition, Record
from .record_times import UNSURE_RECORDS, RecordTimes, Times

__all__: list[str] = []

BUFFER_BYTES = 128 * 1024
"""A partition that has this much waiting is not fetched."""
RECORD_BYTES = 8
"""Each record counts for this much beyond its value, so that empty ones fill a buffer too."""
BATCHES_PER_RELEASE = 8
"""One release has at most this many batches of records."""
STRAGGLER_SHARES = 2
"""A straggler has this many shares of a release, where another partition has one."""
LONGEST_PAUSE_SECONDS = 0.5
"""Of the time between two calls, only this much counts as waiting. The rest is the caller's."""


class _Backlog:
    """The records of one partition that have been fetched and not released."""

    def __init__(self, offset: int, end: int) -> None:
        self.records: list[Record] = []
        self.size = 0
        self.released_to = offset
        self.fetched_to = offset
        self.end = end
        """The partition is known to be readable up to this offset."""
        self.is_straggler = False
        self.times = np.zeros(0)
        """After `estimate_times`, this has a time for each record, in ascending order."""
        self._estimates = np.zeros(0)
        """The time around each of the first records, in the order of their offsets."""
        self._latest = -math.inf

    @property
    def has_unfetched(self) -> bool:
        return self.fetched_to < self.end

    @property
    def is_full(self) -> bool:
        return self.size >= BUFFER_BYTES

    @property
    def horizon(self) -> float | None:
        """A time that the partition has surely reached, or None if more must be fetched first."""
        if not self.has_unfetched:
            return math.inf
        place = len(self.times) - 1 - UNSURE_RECORDS
        if self.is_full:  # A few large records fill it.
            place = max(place, len(self.times) // 2)
        return float(self.times[place]) if place >= 0 else None

    def add(self, records: Sequence[Record]) -> None:
        self.records += records
        self.size += _size_of(records)

    def estimate_times(self, record_times: RecordTimes) -> None:
        """Set `times`. They are sorted, so a stretch of wrong ones holds up none after it."""
        if new := self.records[len(self._estimates) :]:
            estimates = record_times.around(new, self.size // len(self.records), self._latest)
            self._latest = float(estimates[-1])
            self._estimates = np.concatenate([self._estimates, estimates])
        self.times = np.sort(self._estimates)

    def release(self, count: int) -> list[Record]:
        """Remove the first `count` records and return them."""
        records = self.records[:count]
        del self.records[:count]
        self._estimates = self._estimates[count:]
        self.size = self.size - _size_of(records) if self.records else 0
        if not self.records:
            self.released_to = self.fetched_to
        elif records:
            self.released_to = records[-1].offset + 1
        return records


class TimeMerge:
    """Takes fetches as they come, and gives them back cut at one time across the partitions.

    Use it from one thread. `decode` then puts the events of one release in order.

    Args:
        record_times: It tells the times of records.
        batch_size: The number of records that the caller applies at once.
        patience: For how many seconds the others wait, before a partition becomes a straggler.
        stream_time: Returns the time that the applied events have reached.
        timer: Returns the time by which the patience is measured.
    """

    def __init__(
        self,
        record_times: RecordTimes,
        batch_size: int,
        patience: float,
        stream_time: Callable[[], float] = lambda: -math.inf,
        timer: Callable[[], float] = time.monotonic,
    ) -> None:
        self._record_times = record_times
        self._batch_size = batch_size
        self._patience = patience
        self._stream_time = stream_time
        self._timer = timer
        self._backlogs: dict[Partition, _Backlog] = {}
        self._released_time = -math.inf
        """The latest time that has been released, since all that waited was last released."""
        self._waited = 0.0
        """For how long records have waited, while that time has stood still."""
        self._waiting_at: float | None = None
        """When `take` last found that so."""

    @property
    def fetched_to(self) -> dict[Partition, int]:
        """The offset after what has been put, in each partition that has records waiting."""
        return {key: each.fetched_to for key, each in self._backlogs.items() if each.records}

    @property
    def full(self) -> set[Partition]:
        """The partitions that must not be fetched for now."""
        return {key for key, each in self._backlogs.items() if each.is_full}

    @property
    def wants_more(self) -> bool:
        """Whether some partition has both unfetched records and room for them."""
        return any(each.has_unfetched and not each.is_full for each in self._backlogs.values())

    def start(self, offsets: Mapping[Partition, int], ends: Mapping[Partition, int]) -> None:
        """Drop all that waits, because reading goes on from some offsets.

        Args:
            offsets: Where each partition is read from.
            ends: How far each is known to be readable. One that is left out is not waited for.
        """
        stragglers = [key for key, each in self._backlogs.items() if each.is_straggler]
        self._backlogs = {
            key: _Backlog(offset, ends.get(key, 0)) for key, offset in offsets.items()
        }
        for key in self._backlogs.keys() & stragglers:
            self._backlogs[key].is_straggler = True

    def put(self, fetch: Fetch) -> None:
        """Add the next records of some partitions."""
        backlogs = self._backlogs
        for key in fetch.reached.keys() - backlogs.keys():
            backlogs[key] = _Backlog(0, 0)
        for key, offset in fetch.reached.items():
            backlogs[key].fetched_to = offset
        for key, records in fetch.records.items():
            backlogs[key].add(records)
        for key in fetch.ends.keys() & backlogs.keys():
            backlogs[key].end = fetch.ends[key]

    def drop(self, topic: str) -> None:
        """Forget a topic and all that waits of it, until the next `start`."""
        self._backlogs = {key: each for key, each in self._backlogs.items() if key[0] != topic}

    def expect_nothing(self) -> None:
        """Wait for no partition, because nothing more will be put."""
        for backlog in self._backlogs.values():
            backlog.end = 0

    def take(self, taken: int = 0) -> Fetch | None:
        """Return the records that are due, or None if no partition can move on.

        Args:
            taken: How many records the caller has yet to apply. Together with them, a release is
                whole batches if it can be, since a small batch costs far more for each event.
        """
        fetched: dict[Partition, list[Record]] = {}
        reached: dict[Partition, int] = {}
        counts = self._due_counts(taken)
        for key, backlog in self._backlogs.items():
            before = backlog.released_to
            if records := backlog.release(counts.get(backlog, 0)):
                fetched[key] = records
            if backlog.released_to != before:
                reached[key] = backlog.released_to
        return Fetch(fetched, reached) if reached else None

    def _due_counts(self, taken: int) -> dict[_Backlog, int]:
        """Return how many records each partition releases now."""
        limit = BATCHES_PER_RELEASE * self._batch_size - taken
        active = [each for each in self._backlogs.values() if each.records or each.has_unfetched]
        for idle in self._backlogs.values():
            idle.is_straggler &= bool(idle.records) or idle.has_unfetched
        counts = {each: len(each.records) for each in active}
        is_awaited = any(each.has_unfetched and not each.is_straggler for each in active)
        if not is_awaited and sum(counts.values()) <= limit:
            self._released_time = -math.inf
            self._note_progress()
            return counts

        frontier = max(self._released_time, self._stream_time())
        self._record_times.retry()
        for each in active:
            each.estimate_times(self._record_times)
            if each.horizon is not None and each.times[0] > frontier:
                each.is_straggler = False
        timely = [each for each in active if not each.is_straggler]
        stragglers = [each for each in active if each.is_straggler]
        share = STRAGGLER_SHARES * limit // (STRAGGLER_SHARES * len(stragglers) + len(timely))
        counts = {each: min(len(each.records), max(1, share)) for each in stragglers}
        room = max(1, limit - sum(counts.values()))
        counts |= self._earliest(timely, room, taken + sum(counts.values()))

        times = [each.times[counts[each] - 1] for each in timely if counts[each]]
        self._released_time = max([self._released_time, *times])
        is_anyone_waiting = any(each.records and not counts[each] for each in timely)
        if self._released_time > frontier or not is_anyone_waiting:
            self._note_progress()
        elif self._is_out_of_patience():
            self._note_progress()
            for each in timely:
                each.is_straggler = each.horizon is None or bool(each.times[0] <= frontier)
        return counts

    def _earliest(self, backlogs: list[_Backlog], room: int, taken: int) -> dict[_Backlog, int]:
        """Return how many records of each partition are among the earliest that are safe."""
        horizons = [horizon for each in backlogs if (horizon := each.horizon) is not None]
        if not backlogs or len(horizons) < len(backlogs):
            return dict.fromkeys(backlogs, 0)
        horizon = min(horizons)
        safe = [each.times[: each.times.searchsorted(horizon, "right")] for each in backlogs]
        count = min(room, sum(map(len, safe)))
        excess = (taken + count) % self._batch_size
        counts = _counts_among_earliest(safe, count - excess if excess < count else count)
        return dict(zip(backlogs, counts, strict=True))

    def _note_progress(self) -> None:
        self._waited = 0.0
        self._waiting_at = None

    def _is_out_of_patience(self) -> bool:
        """Count the time since the last call as waited, and return whether that is too much."""
        now = self._timer()
        if self._waiting_at is not None:
            self._waited += min(now - self._waiting_at, LONGEST_PAUSE_SECONDS)
        self._waiting_at = now
        return self._waited >= self._patience


def _counts_among_earliest(times: list[Times], count: int) -> list[int]:
    """Return how many of the `count` earliest times each sorted array has. Ties are shared out."""
    sizes = list(map(len, times))
    owners = np.repeat(np.arange(len(times)), sizes)
    places = np.concatenate([np.arange(size) for size in sizes])
    earliest = np.lexsort((places, np.concatenate(times)))[:count]
    counts: list[int] = np.bincount(owners[earliest], minlength=len(times)).tolist()
    return counts


def _size_of(records: Sequence[Record]) -> int:
    values = filter(None, map(attrgetter("value"), records))
    return sum(map(len, values)) + RECORD_BYTES * len(records)
