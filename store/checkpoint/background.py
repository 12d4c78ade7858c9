"""Writes a checkpoint from a forked copy of the process, as Redis does, while events go on.

The two share their memory until either changes it. The copy gives up each array once it is written,
so the extra memory is what the original changes in the arrays that are still to be written.
"""

import errno
import gc
import mmap
import os
import signal
import warnings
from collections.abc import Callable, Mapping
from typing import Any, BinaryIO, NoReturn

import numpy as np

from ..kernels.memory import Array, give_up, give_up_all_but
from .format import Values, write_pairs, write_values

__all__: list[str] = []

NICENESS = 5
"""The copy lowers its priority by this much, so that the original's events come first."""
EDGES = "graph.adjacency.arrays.edges"


def write_synced(file: BinaryIO, values: Mapping[str, Any]) -> None:
    """Write a checkpoint's values to a file, and wait until they are on the disk."""
    write_values(file, values)
    file.flush()
    os.fsync(file.fileno())


class ForkedWriter:
    """A copy of this process that writes one checkpoint, and then exits.

    Where the process cannot fork, the constructor writes the file itself.

    Args:
        file: The open file to write to. The caller may close it as soon as this returns.
        values: A function that returns the state. The copy calls it.
    """

    def __init__(self, file: BinaryIO, values: Callable[[], Values]) -> None:
        self._exit_code: int | None = None
        self._is_written = mmap.mmap(-1, 1)
        """Both processes see this byte. The copy sets it before it waits for the disk."""
        try:
            with warnings.catch_warnings(action="ignore"):  # the copy uses no other thread's locks
                self._pid = os.fork()
        except OSError:
            write_synced(file, values())
            self._exit_code = 0
            return
        if not self._pid:
            _write_and_exit(file, values, self._is_written)

    def shares_memory(self) -> bool:
        """Return whether the copy still holds arrays, so that changing them costs memory."""
        return not (self._is_written[0] or self.has_ended())

    def has_ended(self) -> bool:
        """Return whether the writing has ended, well or not. It does not wait."""
        if self._exit_code is None:
            ended_pid, status = os.waitpid(self._pid, os.WNOHANG)
            self._exit_code = os.waitstatus_to_exitcode(status) if ended_pid else None
        return self._exit_code is not None

    def check(self) -> None:
        """Raise an `OSError` if the copy has failed. Call it once `has_ended` is true."""
        if self._exit_code and self._exit_code > 0:
            raise OSError(self._exit_code, os.strerror(self._exit_code))
        if self._exit_code:
            raise OSError(errno.EINTR, f"its writer was ended by signal {-self._exit_code}")

    def stop(self) -> None:
        """Kill the copy if it is still writing, and wait until it has gone."""
        if not self.has_ended():
            os.kill(self._pid, signal.SIGKILL)
            os.waitpid(self._pid, 0)


def _write_and_exit(
    file: BinaryIO, values: Callable[[], Values], is_written: mmap.mmap
) -> NoReturn:
    """Do the copy's work. Its exit code is 0, or the `errno` of its failure."""
    code = errno.EIO
    try:
        gc.disable()
        signal.set_wakeup_fd(-1)
        # Else the folder's lock and the connections would outlive a worker that is killed.
        os.closerange(0, file.fileno())
        os.closerange(file.fileno() + 1, os.sysconf("SC_OPEN_MAX"))
        os.nice(NICENESS)
        _write_and_give_up(file, values())
        is_written[0] = True
        file.flush()
        os.fsync(file.fileno())
        code = 0
    except OSError as error:
        code = error.errno or code
    finally:
        os._exit(code)


def _write_and_give_up(file: BinaryIO, values: Values) -> None:
    """Write a checkpoint, and free the memory of each piece of an array once it has been written.

    Small arrays come first, as they change fastest. The edges follow the other arrays, as nearly
    all their changes are at the end. Values that are no arrays come last, as encoding them copies
    their pages.
    """
    arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
    give_up_all_but(arrays.values())
    names = sorted(arrays, key=lambda name: (name == EDGES, arrays[name].nbytes))
    overlapping = {
        name
        for place, name in enumerate(names)
        if any(np.may_share_memory(arrays[name], arrays[later]) for later in names[place + 1 :])
    }

    def free(name: str, piece: Array) -> None:
        if name not in overlapping:
            give_up(piece)

    names += [name for name in values if name not in arrays]
    write_pairs(file, ((name, values[name]) for name in names), on_written=free)
