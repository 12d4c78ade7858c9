"""Serves one application from several processes on one port, and replaces those that end.

The parent builds the application and forks. So a bad setting is reported once, the processes share
the memory of all that is loaded, and a replacement is ready at once. The parent serves nothing, and
has no threads. It keeps each process's socket open, so connections wait there for a replacement.
"""

import logging
import multiprocessing
import os
import signal
import socket
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from multiprocessing.process import BaseProcess

from starlette.types import ASGIApp

from ..store import UnavailableError
from .server import POLL_SECONDS, STOP_SECONDS, listen, running, url_of

__all__: list[str] = []

log = logging.getLogger(__name__)

RESTART_SECONDS = 1.0
"""A process is replaced no sooner than this long after it was started."""
KILL_SECONDS = STOP_SECONDS + 10
"""A process is killed if it still runs this long after it was asked to stop."""
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class ServerProcesses:
    """Some processes that serve an application. Only the main thread may use them.

    Args:
        app: The application, which must not have served yet.
        listeners: The socket of each process.
    """

    def __init__(self, app: ASGIApp, listeners: Sequence[socket.socket]) -> None:
        self.url = url_of(listeners[0])
        """The address of the console, which ends in a slash."""
        self._app = app
        self._listeners = listeners
        self._processes: dict[int, BaseProcess] = {}
        """The processes that have not been found ended, by the place of their socket."""
        self._started_at = [-RESTART_SECONDS] * len(listeners)

    def start_missing(self) -> None:
        """Start a process for each socket that has none, or raise `UnavailableError`."""
        for place in range(len(self._listeners)):
            is_due = time.monotonic() >= self._started_at[place] + RESTART_SECONDS
            if place not in self._processes and is_due:
                self._start(place)

    def wait(self) -> None:
        """Replace each process that ends, until a signal interrupts the call."""
        while True:
            time.sleep(POLL_SECONDS)
            for place, process in list(self._processes.items()):
                if (status := process.exitcode) is not None:
                    del self._processes[place]
                    log.warning("process %d %s, and is replaced", process.pid, _ending(status))
            try:
                self.start_missing()
            except UnavailableError as error:
                log.warning("%s", error)

    def stop(self) -> None:
        """Let the processes finish their requests. An interrupt meanwhile kills them at once."""
        processes = self._processes.values()
        try:
            for listener in self._listeners:
                listener.close()
            for process in processes:
                process.terminate()
            deadline = time.monotonic() + KILL_SECONDS
            for process in processes:
                process.join(max(0.0, deadline - time.monotonic()))
        finally:
            with _stop_signals_held():
                for process in processes:
                    process.kill()
                    process.join()

    def _start(self, place: int) -> None:
        self._started_at[place] = time.monotonic()
        arguments = (self._app, self._listeners, place, os.getpid())
        process = multiprocessing.get_context("fork").Process(target=_serve, args=arguments)
        # No signal may come before the child has its own handlers, and we have noted the child.
        with _stop_signals_held():
            try:
                process.start()
            except OSError as error:
                raise UnavailableError(f"cannot start a process: {error.strerror}") from None
            self._processes[place] = process


@contextmanager
def serving_in_processes(
    app: ASGIApp, listener: socket.socket, count: int
) -> Iterator[ServerProcesses]:
    """Serve an application from several processes during the block, and wait for them after it.

    Args:
        app: The application, which must not have served yet.
        listener: A socket from `listen`, which shows that no other server has the port.
        count: The number of processes.

    Raises:
        UnavailableError: The system refuses a socket or a process.
    """
    with ExitStack() as stack:
        listeners = [stack.enter_context(listener)] * count
        if sys.platform == "linux":
            # On one socket, the first process to wake would accept a client's whole pool of
            # connections. Only Linux spreads them over sockets that share a port.
            host, port, *_ = listener.getsockname()
            listener.close()
            listeners = [
                stack.enter_context(listen(host, port, shares_port=True)) for _ in range(count)
            ]
        processes = ServerProcesses(app, listeners)
        stack.callback(processes.stop)
        processes.start_missing()
        yield processes


def _serve(app: ASGIApp, listeners: Sequence[socket.socket], place: int, parent: int) -> None:
    """Serve in a child process, until it gets SIGTERM or its parent has gone."""
    for other in set(listeners) - {listeners[place]}:
        other.close()
    # A terminal sends these two to all processes, and the parent decides what they mean.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    with running(app, listeners[place]) as server:
        signal.signal(signal.SIGTERM, lambda *_: server.stop())
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
        while server.thread.is_alive() and os.getppid() == parent:
            server.thread.join(POLL_SECONDS)
        if server.failure():
            sys.exit(1)


@contextmanager
def _stop_signals_held() -> Iterator[None]:
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _ending(status: int) -> str:
    return f"was ended by signal {-status}" if status < 0 else f"has ended with status {status}"
