"""Puts events in time order, in bounded memory, and plays them at their pace."""

import hashlib
import heapq
import math
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import islice
from operator import itemgetter
from typing import IO, NamedTuple, Self

import msgspec

from ...store.errors import FileError
from ...store.events import Event
from ..playbacks import count_playbacks

__all__: list[str] = []

EVENTS_PER_RUN = 500_000
"""How many events are sorted in memory at a time. More go to temporary files, to be merged."""
EVENTS_PER_BLOCK = 2000
"""How many events of a temporary file are in memory at a time during the merge."""
EVENTS_PER_SAMPLE = 100
"""One in this many events is looked at, to estimate how many watches a span of time has."""

TimedEvent = tuple[float, Event]
"""The time that an event is sorted by, and the event."""
_time = itemgetter(0)
_decode_block = msgspec.msgpack.Decoder(list[TimedEvent]).decode


class OrderSummary(NamedTuple):
    """What is known of some events once they have all been read."""

    events: int
    digest: str
    """It is the same for the same events in the same order."""
    playback_times: list[float]
    """The times that the watches among one in `EVENTS_PER_SAMPLE` events are sorted by."""

    def playbacks_between(self, since: float, until: float) -> int:
        """Return about what `count_playbacks` would for the events in a span of time."""
        times = self.playback_times
        return EVENTS_PER_SAMPLE * sum(since <= ts < until or ts == -math.inf for ts in times)


class Ordered:
    """Events in order of time, by an external merge sort. Ties keep their order.

    An event with no time stays after the one before it, and a removal with no time after all those
    before it. Use it as a context manager, which deletes its temporary files.

    Args:
        events: The events, which are read to their end at once.

    Raises:
        FileError: The temporary files cannot be written.
    """

    def __init__(self, events: Iterable[Event]) -> None:
        self.count = 0
        """The number of events."""
        self._hash = hashlib.blake2b(digest_size=16)
        self._files = ExitStack()
        self._spilled: list[IO[bytes]] = []
        self._last_run: list[TimedEvent] = []
        self._playback_times: list[float] = []
        timed = _with_sort_times(events)
        try:
            while run := sorted(islice(timed, EVENTS_PER_RUN), key=_time):
                self.count += len(run)
                self._hash.update(msgspec.msgpack.encode(run))
                sample = run[::EVENTS_PER_SAMPLE]
                self._playback_times += [ts for ts, event in sample if count_playbacks([event])]
                if len(run) == EVENTS_PER_RUN:
                    self._spill(run)
                else:
                    self._last_run = run
        except BaseException:
            self._files.close()
            raise

    def __iter__(self) -> Iterator[Event]:
        runs = [*map(_read_run, self._spilled), self._last_run]
        return map(itemgetter(1), heapq.merge(*runs, key=_time))

    def digest(self) -> str:
        """Return a hash that is the same for the same events in the same order."""
        return self._hash.hexdigest()

    def summary(self) -> OrderSummary:
        """Return what a replay must know before it applies the first event."""
        return OrderSummary(self.count, self.digest(), self._playback_times)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()

    def _spill(self, run: list[TimedEvent]) -> None:
        """Write a sorted run to a temporary file, as blocks that each start with their length."""
        try:
            file = self._files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            for start in range(0, len(run), EVENTS_PER_BLOCK):
                block = msgspec.msgpack.encode(run[start : start + EVENTS_PER_BLOCK])
                file.write(len(block).to_bytes(8, "little") + block)
            file.flush()
        except OSError as error:
            raise FileError(
                f"cannot sort the events in {tempfile.gettempdir()}: {error.strerror} "
                "(set TMPDIR to a folder with more room)"
            ) from None
        self._spilled.append(file)


def paced(events: Iterable[Event], speed: float) -> Iterator[Event]:
    """Yield each event when it is due, and sleep in between.

    Args:
        events: Events in order of time. One with no time is due at once.
        speed: How many seconds of the events' time pass in one real second.
    """
    first_ts = None
    started_at = 0.0
    for event in events:
        if event.ts is not None:
            if first_ts is None:
                first_ts = event.ts
                started_at = time.monotonic()
            wait = (event.ts - first_ts) / speed - (time.monotonic() - started_at)
            if wait > 0:
                time.sleep(wait)
        yield event


def _with_sort_times(events: Iterable[Event]) -> Iterator[TimedEvent]:
    previous = -math.inf
    latest = -math.inf
    for event in events:
        if event.ts is not None:
            previous = event.ts
            if previous > latest:
                latest = previous
        elif event.traits.is_removal:
            previous = latest
        yield previous, event


def _read_run(file: IO[bytes]) -> Iterator[TimedEvent]:
    file.seek(0)
    while size := file.read(8):
        yield from _decode_block(file.read(int.from_bytes(size, "little")))
