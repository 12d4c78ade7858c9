"""Writes a checkpoint from a forked copy of the process, as Redis does, while events go on.

The two share their memory until either changes it. The copy gives up each array once it is written,
so the extra memory is what the original changes in the arrays that are still to be written.
"""

import errno
import gc
import os
import signal
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, BinaryIO, NoReturn

import numpy as np

from ..kernels.memory import give_up, give_up_all_but
from .format import Values, write_pairs, write_values

__all__: list[str] = []

NICENESS = 5


def write_synced(file: BinaryIO, values: Mapping[str, Any]) -> None:
    write_values(file, values)
    file.flush()
    os.fsync(file.fileno())


class ForkedWriter:
    """Where the process cannot fork, the file is written at once."""

    def __init__(self, file: BinaryIO, values: Callable[[], Values]) -> None:
        self._exit: int | None = None
        try:
            with warnings.catch_warnings(action="ignore"):  # the copy uses no other thread's locks
                self._process = os.fork()
        except OSError:
            write_synced(file, values())
            self._exit = 0
            return
        if not self._process:
            _write_and_exit(file, values)

    def has_ended(self) -> bool:
        if self._exit is None:
            process, status = os.waitpid(self._process, os.WNOHANG)
            self._exit = os.waitstatus_to_exitcode(status) if process else None
        return self._exit is not None

    def check(self) -> None:
        """Raise the `OSError` that the copy ended with."""
        if self._exit and self._exit > 0:
            raise OSError(self._exit, os.strerror(self._exit))
        if self._exit:
            raise OSError(errno.EINTR, f"its writer was ended by signal {-self._exit}")

    def stop(self) -> None:
        if not self.has_ended():
            os.kill(self._process, signal.SIGKILL)
            os.waitpid(self._process, 0)


def _write_and_exit(file: BinaryIO, values: Callable[[], Values]) -> NoReturn:
    code = errno.EIO
    try:
        gc.disable()
        signal.set_wakeup_fd(-1)
        # Else the folder's lock and the connections would outlive a worker that is killed.
        os.closerange(0, file.fileno())
        os.closerange(file.fileno() + 1, os.sysconf("SC_OPEN_MAX"))
        os.nice(NICENESS)
        write_pairs(file, _given_up(values()))
        file.flush()
        os.fsync(file.fileno())
        code = 0
    except OSError as error:
        code = error.errno or code
    finally:
        os._exit(code)


def _given_up(values: Values) -> Iterator[tuple[str, Any]]:
    """Small arrays first, as they change fastest. Encoding the other values copies their pages."""
    arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
    give_up_all_but(arrays.values())
    for name, array in sorted(arrays.items(), key=lambda pair: pair[1].nbytes):
        yield name, array
        give_up(array)
    yield from ((name, value) for name, value in values.items() if name not in arrays)
