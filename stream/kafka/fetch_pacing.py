"""Decides when the worker's consumer sends a fetch, and for how long the broker may hold it.

aiokafka asks again as soon as it has an answer. With live events that is hundreds of times a
second, and each answer takes the interpreter from the thread that applies them. So a consumer that
has read all there is pauses, until that thread has finished its batch. A backlog is read ahead.

This module uses the internals of aiokafka's fetcher, and so depends on the pinned version.
"""

import asyncio
from contextlib import suppress
from typing import Any

__all__: list[str] = []

FETCH_WAIT_MS = 10
"""A fetch waits this long for records. Faust fixes it at 1,500, and the embedded broker always
waits it out."""
LONG_POLL_MS = 250
"""A fetch of every partition waits this long, on a broker that answers once any has a message."""
LONGEST_PAUSE_SECONDS = 0.05
"""A pause ends after this long, if nobody has asked for more."""


class FetchPacer:
    """Paces a fetcher whose broker answers once a message comes. Build it on the fetcher's loop.

    Args:
        fetcher: aiokafka's `Fetcher`.
    """

    def __init__(self, fetcher: Any) -> None:
        self._fetcher = fetcher
        self._loop = asyncio.get_running_loop()
        self._pause: asyncio.TimerHandle | None = None
        self._next_actions = fetcher._get_actions_per_node
        fetcher._get_actions_per_node = self._paced_actions

    def pause(self) -> None:
        """Send no fetch for now. Call it from the fetcher's loop."""
        if self._pause is None:
            self._pause = self._loop.call_later(LONGEST_PAUSE_SECONDS, self._end_pause)

    def resume(self) -> None:
        """End any pause. Any thread may call it."""
        with suppress(RuntimeError):  # The loop has closed with its consumer.
            self._loop.call_soon_threadsafe(self._end_pause)

    def _end_pause(self) -> None:
        if self._pause:
            self._pause.cancel()
            self._pause = None
            self._fetcher._notify(self._fetcher._wait_consume_future)

    def _paced_actions(self, assignment: Any) -> Any:
        """Return the requests to send now, in the form of `Fetcher._get_actions_per_node`.

        A fetch leaves out the partitions whose records are still buffered, and holds up the next.
        With none buffered it can wait at no cost, which spares an idle worker's broker the polls.
        """
        fetcher = self._fetcher
        if self._pause:
            return [], {}, None, False, []
        fetcher._fetch_max_wait_ms = FETCH_WAIT_MS if fetcher._records else LONG_POLL_MS
        return self._next_actions(assignment)
