"""A worker in the test's own process, whose batches the test can watch."""

import signal
import threading
from unittest.mock import patch

from ripplerec.stream.pipeline import Pipeline
from ripplerec.stream.worker import run_worker
from tests.support.waiting import PATIENCE_SECONDS


def applied_by_worker(settings, until, after_batch=lambda _: None):
    """Run a worker until its state has `until` events, and return the times that it applied."""
    times = []
    stop = threading.Timer(PATIENCE_SECONDS, signal.raise_signal, [signal.SIGTERM])
    apply = Pipeline.apply

    def apply_and_note(pipeline, events, *arguments, **named):
        apply(pipeline, events, *arguments, **named)
        times.extend(each.ts for each in events)
        after_batch(pipeline)
        if events and pipeline.engine.core.events_applied >= until:
            signal.raise_signal(signal.SIGTERM)
            applier = pipeline.refresh.__self__
            assert applier.stopping.wait(PATIENCE_SECONDS)

    stop.start()
    try:
        with patch.object(Pipeline, "apply", apply_and_note):
            run_worker(settings)
    finally:
        stop.cancel()
    return times
