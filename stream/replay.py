"""Builds state from past events and publishes it, with no broker."""

from collections.abc import Callable, Iterable
from itertools import islice

from ..store.events import Event
from .pipeline import Pipeline

__all__: list[str] = []


def replay(
    pipeline: Pipeline, events: Iterable[Event], rejected: int, on_progress: Callable[[int], None]
) -> None:
    """Apply the events, and return when nothing is pending."""
    pipeline.apply([], rejected)
    rest, done = iter(events), 0
    while batch := list(islice(rest, pipeline.engine.settings.batch_size)):
        pipeline.apply(batch)
        on_progress(done := done + len(batch))
    pipeline.settle()
