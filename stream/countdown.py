"""Estimates when a job will end, from how fast what is left of it has lately fallen."""

import time
from collections import deque

__all__: list[str] = []

MEMORY_SECONDS = 30.0
"""The speed is measured over about this long."""
SAMPLE_SECONDS = 0.5
"""Samples are kept this far apart, and no estimate is made from a shorter time."""
LOG_SECONDS = 10.0
"""A job's progress is logged this often."""


class Countdown:
    """The progress of one job, whose size may grow while it runs.

    Args:
        name: What the job does, such as "applying".
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.done = 0
        self.left: int | None = None
        """This much is left to do, or None if that is not known."""
        self._work_left = 0.0
        self._samples: deque[tuple[float, float]] = deque()
        """Monotonic times, each with the work that was then left."""
        self._logged_at = time.monotonic()

    @property
    def share(self) -> float:
        """Return the share of the job that is done, or 0 if that is not known."""
        return 0.0 if self.left is None else self.done / max(1, self.done + self.left)

    @property
    def seconds_left(self) -> float | None:
        """Return the time to the end, or None while what is left has not been seen to fall."""
        if self.left is None or not self._samples:
            return None
        since, left_then = self._samples[0]
        seconds = time.monotonic() - since
        if seconds < SAMPLE_SECONDS or left_then <= self._work_left:
            return None
        return self._work_left * seconds / (left_then - self._work_left)

    def update(self, done: int, left: int | None, extra_work: float = 0) -> None:
        """Take note of the progress.

        Args:
            done: How much has been done in all.
            left: How much is left now, if that is known.
            extra_work: If some of that goes more slowly, how much more would take the extra time.
        """
        self._work_left = (left or 0) + extra_work
        self.done = done
        self.left = left
        samples = self._samples
        now = time.monotonic()
        if left is not None and (not samples or now - samples[-1][0] >= SAMPLE_SECONDS):
            samples.append((now, self._work_left))
        while len(samples) > 2 and now - samples[1][0] > MEMORY_SECONDS:
            samples.popleft()

    def update_left(self, left: int) -> None:
        """Take note of how much is left, for a job in which only that can be measured."""
        self.update(self.done + max(0, (self.left or 0) - left), left)

    def take_log_line(self) -> str:
        """Return the progress in words if `LOG_SECONDS` have passed since it last did, or ""."""
        if time.monotonic() - self._logged_at < LOG_SECONDS:
            return ""
        self._logged_at = time.monotonic()
        if self.left is None:
            return f"{self.name}: {self.done:,} so far"
        amounts = f"{self.done:,} of {self.done + self.left:,}"
        return f"{self.name}: {amounts} ({self.share:.0%}), {time_left(self.seconds_left)}"


def time_left(seconds: float | None) -> str:
    """Return an estimate of the time left in words."""
    if seconds is None:
        return "time left unknown"
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02} left"
