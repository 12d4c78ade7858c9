"""Ends `demo` and `up` when one of their servers has died, or their terminal has gone."""

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol

from ..store import RipplerecError, UnavailableError
from .terminal import ask_to_stop, watch_terminal

__all__: list[str] = []

POLL_SECONDS = 0.1
"""The servers and the terminal are checked at this interval."""
REPEAT_SECONDS = 3.0
"""The request to stop is repeated, since one that comes while kernels compile can be swallowed."""


class Watched(Protocol):
    """A server that the command has started, and cannot go on without."""

    def failure(self) -> str:
        """Return how the server has ended, or an empty text while it runs."""


@contextmanager
def watching(
    servers: Sequence[Watched], on_failure: Callable[[], None] = lambda: None
) -> Iterator[None]:
    """Interrupt the block, as a signal to stop does, if a server dies or the terminal is closed.

    The block must run in the main thread. A closed terminal is looked for because it sends no
    signal to a process that it does not control.

    Args:
        servers: The servers to watch.
        on_failure: It is called at once, from another thread, when a server has died.

    Raises:
        UnavailableError: A server has died. The message names it.
    """
    done = threading.Event()
    is_terminal_closed = watch_terminal()

    def failure() -> str:
        return next(filter(None, (server.failure() for server in servers)), "")

    def watch() -> None:
        while not done.wait(POLL_SECONDS):
            if failure():
                on_failure()
                ask_to_stop(signal.SIGTERM)
                done.wait(REPEAT_SECONDS)
            elif is_terminal_closed() and not done.wait(REPEAT_SECONDS):
                ask_to_stop(signal.SIGHUP)  # the terminal's own SIGHUP has had time to come

    watcher = threading.Thread(target=watch, daemon=True)
    try:
        watcher.start()
        try:
            yield
        finally:  # the signal may still come here, if the block has met the failure by itself
            done.set()
            watcher.join()
    except (KeyboardInterrupt, RipplerecError):
        if not failure():
            raise
    if cause := failure():
        raise UnavailableError(f"{cause}, so everything was stopped")
