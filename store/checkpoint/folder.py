"""A worker's state folder: its lock, and its last two checkpoints."""

import fcntl
import logging
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import StateError
from .background import ForkedWriter, write_synced
from .format import DamagedError, Values, read_values

__all__: list[str] = []

log = logging.getLogger(__name__)


class _BackgroundSave(NamedTuple):
    writer: ForkedWriter
    irreplaceable: bool


class StateFolder:
    """The folder in which a worker keeps its checkpoints.

    It holds the folder's lock until it is closed, or the process ends.

    Args:
        path: The folder, which is made if it does not exist.

    Raises:
        StateError: The folder cannot be used, or another process has its lock.
    """

    def __init__(self, path: str) -> None:
        self.path = Path(path)
        self._partial = self.path / "checkpoint.partial"
        self._irreplaceable_marker = self.path / "not-only-from-the-log"
        self._last_good: Path | None = None
        self._saving: _BackgroundSave | None = None
        try:
            self.path.mkdir(parents=True, exist_ok=True, mode=0o700)
            self._lock = (self.path / "lock").open("a")
        except OSError as error:
            raise StateError(f"cannot use the state folder {path}: {error.strerror}") from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            self._lock.close()
            raise StateError(
                f"the state folder {path} is locked by another worker or replay: "
                "stop that one, or give this one its own --state"
            ) from None
        self._partial.unlink(missing_ok=True)

    def load(self) -> Values | None:
        """Return the newest checkpoint that is whole, or None to start from the log.

        Raises:
            StateError: A file cannot be read or has a newer format, or no checkpoint is whole and
                they held events that the log does not.
        """
        if newest := _newest_whole(self.path):
            self._last_good, values = newest
            return values
        if self._irreplaceable_marker.exists():
            raise StateError(
                f"no checkpoint in {self.path} can be read, and they held events that the log does "
                "not: restore the folder, or give up those events with --rebuild"
            )
        if checkpoints_in(self.path):
            log.warning("no checkpoint can be read: rebuilding from the log")
        return None

    @property
    def is_saving(self) -> bool:
        """Whether a checkpoint has been begun with `begin_saving`, and has not been finished."""
        return self._saving is not None

    def save(self, values: Mapping[str, Any], *, irreplaceable: bool) -> None:
        """Write a checkpoint now, in place of any that is being written in the background.

        1. Write and sync under a temporary name, so that a failure leaves the others as they are.
        2. Rename, and sync the folder.
        3. Delete all others but the last good one.

        Args:
            values: The state, by name.
            irreplaceable: Whether the state holds events that are not in the log.

        Raises:
            StateError: The checkpoint cannot be written.
        """
        self._abandon()
        with self._writing():
            with self._partial.open("wb") as file:
                write_synced(file, values)
            self._install(irreplaceable)

    def begin_saving(self, values: Callable[[], Values], *, irreplaceable: bool) -> None:
        """Start step 1 of `save` in a copy of this process. `end_saving` does the rest.

        Args:
            values: A function that returns the state. The copy calls it.
            irreplaceable: Whether the state holds events that are not in the log.
        """
        with self._writing(), self._partial.open("wb") as file:
            self._saving = _BackgroundSave(ForkedWriter(file, values), irreplaceable)

    def wait_for_saving(self, seconds: float) -> bool:
        """Wait up to some seconds until no writer shares our memory, and return whether none does.

        The file may then still be on its way to the disk.
        """
        deadline = time.monotonic() + seconds
        while self._saving and self._saving.writer.shares_memory():
            left = deadline - time.monotonic()
            if left <= 0:
                return False
            time.sleep(min(left, 0.005))
        return True

    def end_saving(self) -> bool:
        """Finish the checkpoint that was begun, if it has been written. It does not wait.

        Returns:
            Whether this call has finished a checkpoint.

        Raises:
            StateError: The checkpoint could not be written.
        """
        if self._saving is None or not self._saving.writer.has_ended():
            return False
        writer, irreplaceable = self._saving
        self._saving = None
        with self._writing():
            writer.check()
            self._install(irreplaceable)
        return True

    def close(self) -> None:
        """Give up any checkpoint that is being written, and release the lock."""
        self._abandon()
        self._lock.close()

    def _abandon(self) -> None:
        if self._saving:
            self._saving.writer.stop()
            self._saving = None
            self._partial.unlink(missing_ok=True)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Turn a failure to write into a `StateError`, and delete the partial file."""
        try:
            yield
        except OSError as error:
            with suppress(OSError):
                self._partial.unlink()
            raise StateError(
                f"cannot write a checkpoint to {self.path}: {error.strerror}"
            ) from None

    def _install(self, irreplaceable: bool) -> None:
        """Do steps 2 and 3 of `save`."""
        others = checkpoints_in(self.path)
        number = int(others[-1].suffix[1:]) + 1 if others else 1
        path = self._partial.rename(self.path / f"checkpoint.{number:09}")
        if irreplaceable:
            self._irreplaceable_marker.touch()
        else:
            self._irreplaceable_marker.unlink(missing_ok=True)
        self._sync()
        for other in others:
            if other != self._last_good:
                _delete(other)
        self._last_good = path

    def _sync(self) -> None:
        descriptor = os.open(self.path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def last_checkpoint(folder: str) -> Values:
    """Return the newest whole checkpoint of a folder. It takes no lock, so a worker may be running.

    Raises:
        StateError: The folder cannot be read, or has no such checkpoint.
    """
    try:
        os.scandir(folder).close()
    except OSError as error:
        raise StateError(f"cannot read the state folder {folder}: {error.strerror}") from None
    newest = _newest_whole(Path(folder))
    if newest is None:
        raise StateError(
            f"{folder} has no checkpoint that can be read: a worker writes one each "
            "`checkpoint_interval`, and when it stops"
        )
    _, values = newest
    return values


def _newest_whole(folder: Path) -> tuple[Path, Values] | None:
    """Return the path and the values of the newest checkpoint that is not damaged."""
    checkpoints = checkpoints_in(folder)
    for path in reversed(checkpoints):
        try:
            with path.open("rb") as file:
                return path, read_values(file)
        except DamagedError as error:
            log.warning("the checkpoint %s is damaged, and is not used: %s", path, error)
        except OSError as error:
            if checkpoints_in(folder) != checkpoints:  # Its worker has just replaced it.
                return _newest_whole(folder)
            raise StateError(f"cannot read {path}: {error.strerror}") from None
    return None


def checkpoints_in(folder: Path) -> list[Path]:
    """Return a folder's checkpoints, the oldest first. Each name ends in a number that rises."""
    return sorted(folder.glob("checkpoint." + "[0-9]" * 9))


def _delete(path: Path) -> None:
    """Delete a file. Closing a large one frees it, which is slow, so another thread does that."""
    file = path.open("rb")
    path.unlink()
    threading.Thread(target=file.close).start()
