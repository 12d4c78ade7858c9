"""A write-ahead journal of the deletions that the checkpoints do not yet hold.

1. The HTTP API writes a deletion here before it sends it to the broker, and so before it answers.
2. The worker writes any other before it applies it, and so before Redis or the status shows it.
3. The next start applies what is here.
4. An entry goes once both kept checkpoints hold it, because it names a user.
"""

import fcntl
import logging
import math
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from ...store.checkpoint.folder import checkpoints_in
from ...store.errors import InvalidEventError, StateError
from ...store.events import REMOVALS, Event, decode_event, encode_event, parse_event
from .erased import ErasedUsers
from .lines import SyncedLines

__all__: list[str] = []

log = logging.getLogger(__name__)

FILE_NAME = "deletions"
CHECKPOINT_POLL_SECONDS = 1.0
"""The folder's checkpoints are listed at most once in this time."""
RECORD_TIME_SECONDS = 0.002
"""The worker may move an event back to its record's time, which Kafka keeps in milliseconds."""

_DELETION_TYPES = frozenset(REMOVALS)


class DeletionJournal:
    """The worker's `Journal` under `up`. The API's threads and the worker's may use it at once.

    A deletion is any event with the trait `is_removal`. A failure to write raises `StateError`.

    Args:
        folder: The state folder, which holds the journal's file beside the checkpoints.
        erased: Where erasures of users are also noted, to stay after they have left the journal.
        replays: Whether `pending` returns what an earlier run left.
    """

    def __init__(self, folder: Path, erased: ErasedUsers, *, replays: bool = True) -> None:
        self._folder = folder
        self._file = SyncedLines(folder / FILE_NAME)
        self._erased = erased
        self._lock = threading.Lock()
        self._replays = replays
        self._left_over = self._read()
        """This holds what an earlier run left, until the worker takes it."""
        self._in_flight: dict[bytes, Event] = {}
        """This holds what the API has written and the worker has not yet applied, by `_subject`."""
        self._applied: dict[int, list[Event]] = {}
        """This holds the rest, by the number of the first checkpoint that is sure to have them."""
        self._polled_at = -math.inf
        self._last_stamp_us = 0

    def admit(self, batch: list[Any]) -> list[Any]:
        """Write the deletions in a request's batch, and return the batch to send in its index.

        The journal needs a deletion's final time. To keep their order, all valid events of such a
        batch get theirs here. The others are left as they are, for the producer to refuse.
        """
        events: dict[int, Event] = {}
        for index, fields in enumerate(batch):
            with suppress(InvalidEventError):
                events[index] = parse_event(fields)
        if _DELETION_TYPES.isdisjoint(map(type, events.values())):
            return batch
        with self._lock:
            events = {index: self._timed(event) for index, event in events.items()}
            deletions = [event for event in events.values() if type(event) in _DELETION_TYPES]
            self._write(deletions)
            for event in deletions:
                known = self._in_flight.get(_subject(event), event)
                self._in_flight[_subject(event)] = max(known, event, key=_time_of)
        return [events.get(index, fields) for index, fields in enumerate(batch)]

    def pending(self) -> list[Event]:
        """Return the deletions that an earlier run left, which the caller must now apply.

        Without `replays` there are none, but they stay on the disk as long as its checkpoints do.
        """
        with self._lock:
            left_over = self._left_over
            self._left_over = []
            self._note_applied(left_over)
        if not (left_over and self._replays):
            return []
        log.info("applying %s deletions from %s", f"{len(left_over):,}", self._file.path)
        return left_over

    def record(self, events: Sequence[Event]) -> None:
        """Write the deletions in a batch that the worker is about to apply."""
        if self._applied and time.monotonic() - self._polled_at > CHECKPOINT_POLL_SECONDS:
            # Under steady traffic the checkpoints never hold everything, so `saved` is not called.
            self._polled_at = time.monotonic()
            self._drop_up_to(min(self._checkpoint_numbers(), default=0))
        if _DELETION_TYPES.isdisjoint(map(type, events)):
            return
        deletions = [event for event in events if type(event) in _DELETION_TYPES]
        with self._lock:
            self._write([event for event in deletions if not self._is_written(event)])
            self._note_applied(deletions)
            for event in deletions:
                sent = self._in_flight.get(_subject(event))
                if sent and _time_of(sent) <= _time_of(event) + RECORD_TIME_SECONDS:
                    del self._in_flight[_subject(event)]

    def saved(self) -> None:
        """Drop all that the worker has applied, as both checkpoints hold it."""
        self._drop_up_to(math.inf)

    def _note_applied(self, deletions: list[Event]) -> None:
        """Keep these for two more checkpoints, since the next may have been begun without them."""
        if deletions:
            checkpoint = max(self._checkpoint_numbers(), default=0) + 2
            self._applied.setdefault(checkpoint, []).extend(deletions)

    def _drop_up_to(self, oldest_checkpoint: float) -> None:
        """Rewrite the file without the deletions that the checkpoint of this number holds."""
        with self._lock:
            kept = {
                checkpoint: deletions
                for checkpoint, deletions in self._applied.items()
                if checkpoint > oldest_checkpoint
            }
            if len(kept) == len(self._applied):
                return
            entries = chain(self._left_over, *kept.values(), self._in_flight.values())
            try:
                self._file.replace(list(map(encode_event, entries)))
            except StateError as error:
                log.warning("%s", error)
            else:
                self._applied = kept

    def _checkpoint_numbers(self) -> list[int]:
        return [int(path.suffix[1:]) for path in checkpoints_in(self._folder)]

    def _read(self) -> list[Event]:
        events = []
        for line in self._file.read():
            try:
                events.append(decode_event(line))
            except InvalidEventError as error:
                log.warning("a line of %s is not used: %s", self._file.path, error)
        return events

    def _write(self, deletions: list[Event]) -> None:
        if deletions:
            self._erased.add(deletions)
            self._file.append(map(encode_event, deletions))

    def _is_written(self, event: Event) -> bool:
        sent = self._in_flight.get(_subject(event))
        return sent is not None and _time_of(sent) >= _time_of(event)

    def _timed(self, event: Event) -> Event:
        """Return the event, dated now if it has no time or a later one. No two get the same now."""
        self._last_stamp_us = max(self._last_stamp_us + 1, time.time_ns() // 1000)
        now = self._last_stamp_us / 1e6
        return event if event.ts is not None and event.ts <= now else replace(event, ts=now)


@contextmanager
def open_journal(folder: Path, erased: ErasedUsers, *, replays: bool) -> Iterator[DeletionJournal]:
    """Give the journal of a state folder, and lock the folder against a second `up`.

    The worker's own lock comes too late for that, since `up` takes events before its worker starts.
    The arguments are those of `DeletionJournal`.

    Raises:
        StateError: The folder cannot be made, or another `up` has locked it.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        lock = (folder / f"{FILE_NAME}.lock").open("a")
    except OSError as error:
        raise StateError(f"cannot use the state folder {folder}: {error.strerror}") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StateError(
                f"the state folder {folder} is locked by another `up`: "
                "stop that one, or give this one its own --state"
            ) from None
        yield DeletionJournal(folder, erased, replays=replays)


def _subject(event: Event) -> bytes:
    """Return a key shared by deletions of the same thing, of which only the latest matters."""
    return encode_event(replace(event, ts=None))


def _time_of(event: Event) -> float:
    return event.ts or 0.0
