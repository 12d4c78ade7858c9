"""Stops a command as Ctrl-C does, when it is told to end or when its terminal or pipe is closed.

All ways of losing the output end in SIGHUP. So a command that ignores it, as under `nohup`, goes on
and its output is dropped.
"""

import errno
import io
import os
import signal
import sys
import threading
from collections.abc import Callable
from typing import Any

__all__: list[str] = []

REDELIVERY_SECONDS = 0.1
"""The main thread has this many seconds to leave the code that has dropped an interrupt."""


def stop_on_signals() -> None:
    """Have SIGTERM and SIGHUP raise `KeyboardInterrupt`, unless they are ignored."""
    if signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
        signal.signal(signal.SIGHUP, _interrupt_unless_stopping)


def redeliver_dropped_interrupts() -> None:
    """Raise a `KeyboardInterrupt` again if it came in a finalizer or in a callback from C.

    Python can only print an error that is raised there, and the command would go on.
    """
    report = sys.unraisablehook

    def redeliver_or_report(dropped: "sys.UnraisableHookArgs") -> None:
        if not issubclass(dropped.exc_type, KeyboardInterrupt):
            report(dropped)
            return
        if _is_exiting():  # The timer's thread could not start, and we would wait for it forever.
            return
        # A background job ignores SIGINT, so its interrupt has come from another signal.
        number = signal.SIGINT if callable(signal.getsignal(signal.SIGINT)) else signal.SIGTERM
        timer = threading.Timer(REDELIVERY_SECONDS, ask_to_stop, [number])
        timer.daemon = True
        timer.start()

    sys.unraisablehook = redeliver_or_report


def stop_on_lost_output() -> None:
    """Have a write to a closed terminal or pipe ask for a stop, and not raise.

    The error would come up in whichever thread happened to log, and skip the last checkpoint.
    """
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if isinstance(stream, io.TextIOWrapper):
            raw = _StoppingOutput(stream.fileno(), "w", closefd=False)
            guarded = io.TextIOWrapper(
                io.BufferedWriter(raw), stream.encoding, stream.errors, line_buffering=True
            )
            setattr(sys, name, guarded)


def watch_terminal() -> Callable[[], bool]:
    """Return a function that says whether a terminal which we write to now has been closed."""
    terminals = [descriptor for descriptor in (1, 2) if os.isatty(descriptor)]
    return lambda: not all(map(os.isatty, terminals))


def ask_to_stop(number: signal.Signals) -> None:
    """Send the signal `number` to the main thread, if it has a handler and so would clean up.

    Any thread may call this.
    """
    if callable(signal.getsignal(number)):
        signal.pthread_kill(threading.main_thread().ident or 0, number)


def _interrupt_unless_stopping(*_: object) -> None:
    """Raise `KeyboardInterrupt`, unless one is being handled already or the command has ended.

    The shell, the kernel and each write that fails all send SIGHUP for one closed terminal, and the
    later ones must not interrupt the clean-up.
    """
    error = sys.exception()
    while error and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    if error is None and not _is_exiting():
        raise KeyboardInterrupt


def _is_exiting() -> bool:
    """Return whether the command has ended, and only the interpreter's own clean-up is left."""
    return sys.is_finalizing() or not threading.main_thread().is_alive()


class _StoppingOutput(io.FileIO):
    """A file that, once its other end has gone, asks for a stop and drops what is written."""

    _is_lost = False

    def write(self, data: Any) -> int:
        if not self._is_lost:
            try:
                return super().write(data)
            except OSError as error:
                if error.errno not in (errno.EIO, errno.EPIPE, errno.ECONNRESET):
                    raise
            self._is_lost = True
            ask_to_stop(signal.SIGHUP)
        return len(data)
