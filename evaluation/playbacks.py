"""Makes one watch of the reports of progress that a player sends during a playback."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from ..store.events import Event, Watch
from ..store.graph.coviews import SESSION_SECONDS


@dataclass
class _Playback:
    place: int
    """The place among the events of the report that has played the most so far."""
    fraction: float
    reported_at: float


def with_playbacks_joined(ordered: Iterable[Event]) -> list[Event]:
    """Return some events with only one report of each playback: the first that played the most.

    So no share is known before it was played. A playback ends when all of the item is played, or
    after half an hour without a report.

    Args:
        ordered: The events in time order. A report is a watch with `keep_largest`.
    """
    events: list[Event | None] = []
    playing: dict[tuple[str, str], _Playback] = {}
    for event in ordered:
        if isinstance(event, Watch) and event.keep_largest:
            pair = (event.user, event.item)
            fraction = 1.0 if event.fraction is None else event.fraction
            time = -math.inf if event.ts is None else event.ts
            playback = playing.pop(pair, None)
            if playback and time <= playback.reported_at + SESSION_SECONDS:
                playback.reported_at = time
                if fraction <= playback.fraction:
                    playing[pair] = playback
                    continue
                events[playback.place] = None
            if fraction < 1:
                playing[pair] = _Playback(len(events), fraction, time)
        events.append(event)
    return [event for event in events if event is not None]
