"""Why Redis cannot be written, when to try again, and when to believe that it is back."""

import logging
import math
import time

from ...store.errors import FullError, RefusedError, UnavailableError

__all__: list[str] = []

log = logging.getLogger(__name__)

MAX_BACKOFF_SECONDS = 5.0
"""No wait between two tries is longer than this."""
PROBATION_SECONDS = 5.0
"""After writes have succeeded for this long, a refusal ends, unless it was for want of memory."""


class Backoff:
    """Times the waits between tries. Each is about twice the one before. It never sleeps."""

    def __init__(self) -> None:
        self._seconds = 0.0
        self._until = 0.0

    @property
    def is_over(self) -> bool:
        """Return whether the last wait has passed."""
        return time.monotonic() >= self._until

    def wait(self) -> float:
        """Begin the next wait, and return its length in seconds."""
        self._seconds = min(MAX_BACKOFF_SECONDS, 2 * self._seconds + 0.1)
        self._until = time.monotonic() + self._seconds
        return self._seconds

    def reset(self) -> None:
        """End the current wait, and make the next one the shortest."""
        self._seconds = 0.0
        self._until = 0.0


class Outage:
    """Holds the current failure of Redis, from the first error until it is believed to be over.

    A Redis that has refused one write may take the next and refuse the third. So a refusal stands
    until everything has been written again. One that is not for want of memory also ends after
    `PROBATION_SECONDS` of writes.
    """

    def __init__(self) -> None:
        self.failure: UnavailableError | None = None
        self.backoff = Backoff()
        self.is_full = False
        """Whether only deletions are tried. It ends with the first sign of room."""
        self._working_since = math.inf

    def note(self, error: UnavailableError) -> None:
        """Begin or prolong the outage with an error, which is logged if its cause is new."""
        is_other_refusal = isinstance(error, RefusedError) and str(error) != str(self.failure)
        if type(error) is not type(self.failure) or is_other_refusal:
            log.warning("%s; events are still applied, and are published when it is back", error)
        self.failure = error
        self.is_full = isinstance(error, FullError)
        self._working_since = math.inf
        self.backoff.wait()

    def note_write(self, is_last: bool) -> None:
        """Take note that a write has been stored, which may end the outage.

        Args:
            is_last: Whether nothing is left to write again.
        """
        if not self.failure:
            return
        now = time.monotonic()
        self._working_since = min(self._working_since, now)
        has_lasted = now - self._working_since > PROBATION_SECONDS
        is_trusted = has_lasted and not isinstance(self.failure, FullError)
        if is_last or is_trusted or not isinstance(self.failure, RefusedError):
            self.end()

    def end(self) -> None:
        """Take Redis to be working, and log that if it was failing."""
        if self.failure:
            log.info("Redis is back")
        self.failure = None
        self.is_full = False
        self.backoff.reset()
