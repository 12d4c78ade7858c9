"""Counts the watches that the ranker can learn from, without players' reports of progress."""

from collections.abc import Iterable

from ..store.events import Event, Watch

__all__: list[str] = []


def count_playbacks(events: Iterable[Event]) -> int:
    """Return how many of some events are watches without `keep_largest`."""
    return [event.keep_largest for event in events if type(event) is Watch].count(False)
