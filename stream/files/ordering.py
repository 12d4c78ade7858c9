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
from typing import IO, Self

import msgspec

from ...store.errors import FileError
from ...store.events import REMOVALS, Event

__all__: list[str] = []

RUN = 500_000
"""Events sorted in memory at a time. More go to temporary files, which are then merged."""
BLOCK = 2000

Timed = tuple[float, Event]
_time = itemgetter(0)
_decode_block = msgspec.msgpack.Decoder(list[Timed]).decode


class Ordered:
    """All the events, read to their end and sorted. Ties keep their order.

    An event with no time stays after the one before it, and a removal after all those before it.
    """

    def __init__(self, events: Iterable[Event]) -> None:
        self.count = 0
        self._hash = hashlib.blake2b(digest_size=16)
        self._files = ExitStack()
        self._spilled: list[IO[bytes]] = []
        self._last: list[Timed] = []
        timed = _timed(events)
        try:
            while run := sorted(islice(timed, RUN), key=_time):
                self.count += len(run)
                self._hash.update(msgspec.msgpack.encode(run))
                if len(run) == RUN:
                    self._spill(run)
                else:
                    self._last = run
        except BaseException:
            self._files.close()
            raise

    def __iter__(self) -> Iterator[Event]:
        runs = [*map(_read_run, self._spilled), self._last]
        return map(itemgetter(1), heapq.merge(*runs, key=_time))

    def digest(self) -> str:
        """The same for the same events in the same order."""
        return self._hash.hexdigest()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()

    def _spill(self, run: list[Timed]) -> None:
        try:
            file = self._files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            for start in range(0, len(run), BLOCK):
                block = msgspec.msgpack.encode(run[start : start + BLOCK])
                file.write(len(block).to_bytes(8, "little") + block)
            file.flush()
        except OSError as error:
            raise FileError(
                f"cannot sort the events in {tempfile.gettempdir()}: {error.strerror} "
                "(set TMPDIR to a folder with more room)"
            ) from None
        self._spilled.append(file)


def paced(events: Iterable[Event], speed: float) -> Iterator[Event]:
    """Each event when it is due, at a multiple of the pace of their times."""
    origin = None
    for event in events:
        if event.ts is not None:
            origin = origin or (event.ts, time.monotonic())
            if (wait := (event.ts - origin[0]) / speed - (time.monotonic() - origin[1])) > 0:
                time.sleep(wait)
        yield event


def _timed(events: Iterable[Event]) -> Iterator[Timed]:
    previous = latest = -math.inf
    for event in events:
        if event.ts is not None:
            previous = event.ts
            latest = max(latest, previous)
        elif isinstance(event, REMOVALS):
            previous = latest
        yield previous, event


def _read_run(file: IO[bytes]) -> Iterator[Timed]:
    file.seek(0)
    while size := file.read(8):
        yield from _decode_block(file.read(int.from_bytes(size, "little")))
