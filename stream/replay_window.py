"""The part of history that a replay is asked for, by time and by offset."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from ..store.events import EraseUser, Event
from .kafka.messages import Decoded, Fetched, Partition
from .position import TopicLog

__all__: list[str] = []

ANY_PARTITION = -1
"""An offset of a `Window` under this number holds for every partition that has none of its own."""
NO_END = 2**63
"""Every offset is below this."""


class Window(NamedTuple):
    """The part of history to replay. Offsets are by partition, or for `ANY_PARTITION`."""

    since: float = -math.inf
    """Activity from before this Unix time is left out."""
    until: float = math.inf
    """Events from this Unix time on are left out."""
    from_offsets: Mapping[int, int] = {}
    """Reading starts at these offsets, unless the state is already past them."""
    to_offsets: Mapping[int, int] = {}
    """Reading stops before these offsets."""

    def admits(self, event: Event) -> bool:
        """Return whether an event is to be applied, as far as its time decides that.

        Removals and the catalogue count from before `since` too, and erasures from any time.
        """
        if event.ts is None or isinstance(event, EraseUser):
            return True
        is_early = event.ts < self.since and event.traits.is_activity
        return event.ts < self.until and not is_early

    def admitted(self, events: list[Event]) -> list[Event]:
        """Return those of some events that are to be applied."""
        is_open = self.since == -math.inf and self.until == math.inf
        return events if is_open else list(filter(self.admits, events))


def starts_and_total(
    offsets: Mapping[Partition, int], logs: Mapping[str, TopicLog], window: Window
) -> tuple[dict[Partition, int], int]:
    """Return where a state at some offsets starts to read, and how many messages follow."""
    starts = dict(offsets)
    total = 0
    for topic, topic_log in logs.items():
        for number, end in topic_log.ends.items():
            first = _offset_for(window.from_offsets, number, 0)
            if topic_log.ends_are_exact:
                first = min(first, end)
            starts[topic, number] = max(starts[topic, number], first)
            stop = min(end, _offset_for(window.to_offsets, number, NO_END))
            total += max(0, stop - starts[topic, number])
    return starts, total


def cut_to_window(
    fetched: Fetched,
    window: Window,
    left_at: dict[Partition, int],
    decoded_from: Callable[[Fetched], Decoded],
) -> Fetched:
    """Return the records of a fetch that lie before the window's last offsets.

    Args:
        fetched: The records, by partition.
        window: The part of history to replay.
        left_at: Gains the offset of each partition's first record that is past the window, by its
            offset or by its time, so that a worker goes on from there.
        decoded_from: Decodes records.
    """
    stops = {
        partition: _offset_for(window.to_offsets, partition[1], NO_END) for partition in fetched
    }
    for partition, records in fetched.items():
        stop = stops[partition]
        may_leave_window = window.until < math.inf or records[-1].offset >= stop
        if may_leave_window and partition not in left_at:
            for record in records:
                events = decoded_from({partition: [record]}).events
                if record.offset >= stop or any(
                    (event.ts or 0) >= window.until for event in events
                ):
                    left_at[partition] = record.offset
                    break
    return records_before(fetched, stops)


def records_before(fetched: Fetched, stops: Mapping[Partition, int]) -> Fetched:
    """Return the records that lie before their partition's offset in `stops`, if it has one."""
    kept = {
        partition: [record for record in records if record.offset < stops.get(partition, NO_END)]
        for partition, records in fetched.items()
    }
    return {partition: records for partition, records in kept.items() if records}


def _offset_for(offsets: Mapping[int, int], partition: int, default: int) -> int:
    return offsets.get(partition, offsets.get(ANY_PARTITION, default))
