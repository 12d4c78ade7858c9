"""Polling with a bound, for tests that wait on other threads and processes."""

import time

PATIENCE_SECONDS = 90


def eventually(condition, pause=0.1, seconds=PATIENCE_SECONDS, explain=lambda: "it did not happen"):
    """Call `condition` until it gives something, and return that.

    Args:
        condition: A function without arguments.
        pause: The seconds between two calls.
        seconds: How long it may take before the test fails.
        explain: A function that gives the message of that failure.
    """
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, explain()
        time.sleep(pause)
    return result


def while_running(worker, condition, seconds=PATIENCE_SECONDS):
    """Wait as `eventually` does. If the worker ends first, fail at once with its log."""

    def reached():
        result = condition()
        assert result or worker.process.poll() is None, worker.log
        return result

    return eventually(reached, 0.05, seconds, lambda: worker.log)
