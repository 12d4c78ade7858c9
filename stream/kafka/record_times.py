"""Estimates the time that a partition has reached at each record, from a sample of its events."""

import math
import time
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ...store.errors import InvalidEventError, UnavailableError
from ...store.events import Event, decode_any_size, decode_event
from .messages import EARLIEST_ARRIVAL, InputMapper, Record, tells_time

__all__: list[str] = []

STRIDE = 8
"""One record in this many is decoded, or more if that many would exceed `STRIDE_BYTES`."""
STRIDE_BYTES = 16 * 1024
WINDOW = 9
"""An estimate is the median of this many samples, so that a few wrong times have no effect."""
UNSURE_RECORDS = STRIDE * (WINDOW // 2)
"""This many of the last estimates lack the later samples that would outvote a wrong one."""

Times = NDArray[np.float64]


class RecordTimes:
    """Reads the times of records, as `decode` would date their events.

    Args:
        routed_topics: The topics whose records hold events that other shards have sent on.
        mappers: The mapper of each input, by its topic.
    """

    def __init__(
        self, routed_topics: Collection[str] = (), mappers: Mapping[str, InputMapper] = {}
    ) -> None:
        self._routed_topics = routed_topics
        self._mappers = mappers
        self._unreadable: set[str] = set()
        """The topics whose schema registry has failed since `retry`. It is not asked again."""

    def retry(self) -> None:
        """Let the next records ask a schema registry that has failed."""
        self._unreadable.clear()

    def around(self, records: Sequence[Record], mean_size: int, previous: float) -> Times:
        """Return a time for each of some consecutive records of a partition.

        Each has that of the next sample, so that no record of an ordered partition is too early.

        Args:
            records: At least one record.
            mean_size: About how many bytes each has.
            previous: The time to give them if no sample has one.
        """
        stride = min(STRIDE, max(1, STRIDE_BYTES // mean_size))
        places = np.array([*range(stride - 1, len(records) - 1, stride), len(records) - 1])
        now = time.time()
        samples = np.array([self._time_of(records[place], now) for place in places.tolist()])
        has_time = ~np.isnan(samples)
        if not has_time.any():
            return np.full(len(records), previous)
        padded = np.pad(samples[has_time], WINDOW // 2, mode="edge")
        medians = np.sort(sliding_window_view(padded, WINDOW))[:, WINDOW // 2]
        following = places[has_time].searchsorted(np.arange(len(records)))
        times: Times = medians.take(following, mode="clip")
        return times

    def _time_of(self, record: Record, now: float) -> float:
        """Return the time of a record's last event that tells one, or NaN."""
        events = [event for event in self._events_in(record) if tells_time(event)]
        if not events:
            return math.nan
        sent_at = (record.timestamp or 0) / 1000
        arrival = min(sent_at, now) if sent_at >= EARLIEST_ARRIVAL else now
        return arrival if events[-1].ts is None else min(events[-1].ts, arrival)

    def _events_in(self, record: Record) -> list[Event]:
        """Return a record's events, but only the last of a routed one. A bad one has none."""
        topic = record.topic
        try:
            if topic in self._routed_topics:
                return [decode_any_size((record.value or b"").rpartition(b"\n")[2])]
            if topic not in self._mappers:
                return [decode_event(record.value)]
            if topic not in self._unreadable:
                return self._mappers[topic].events_in(record.value, record.key)
        except InvalidEventError:
            pass
        except UnavailableError:
            self._unreadable.add(topic)
        return []
