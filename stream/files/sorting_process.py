"""Reads and sorts events in a second process, while the first one starts and then applies them.

The copy reads to the end, and reports its progress meanwhile. It then merges its sorted runs, and
sends the events through a pipe a block at a time. So the first process holds only two blocks.
"""

import os
import pickle
import signal
import struct
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from itertools import chain, islice
from typing import Any, BinaryIO, Generic, NoReturn, Self, TypeVar

import msgspec

from ...store.errors import FileError, RipplerecError
from ...store.events import Event
from ..read_ahead import read_ahead
from .ordering import EVENTS_PER_BLOCK, Ordered, OrderSummary

__all__: list[str] = []

EVENTS_PER_NOTE = 20_000
"""The progress of reading is reported after this many events."""
_LENGTH = struct.Struct("<Q")
_decode_events = msgspec.msgpack.Decoder(list[Event]).decode

Note = TypeVar("Note")


class SortingProcess(Generic[Note]):
    """Events in the order that `Ordered` gives. Call `wait`, and then iterate over it once.

    Make it before any thread is started or any lock is taken, since it forks. If that fails, this
    process does the work in `wait`. Use it as a context manager, which ends the copy.

    Args:
        events: The events. Only the copy iterates over them.
        note: Returns how far their reading has come, as something that can be pickled.
    """

    def __init__(self, events: Iterable[Event], note: Callable[[], Note]) -> None:
        self._events = events
        self._note = note
        self._resources = ExitStack()
        self._ordered: Iterable[Event] = ()
        read_end, write_end = os.pipe()
        self._pipe = self._resources.enter_context(os.fdopen(read_end, "rb"))
        self._pid: int | None = None
        with os.fdopen(write_end, "wb") as pipe:
            with suppress(OSError), warnings.catch_warnings(action="ignore"):
                self._pid = os.fork()
            if self._pid == 0:
                self._serve_and_exit(pipe)

    def wait(self, on_note: Callable[[Note], None]) -> OrderSummary:
        """Wait until all events are read, and return what is then known of them.

        Args:
            on_note: Is given what `note` returns: now and then, and when the reading has ended.

        Raises:
            FileError: The events cannot be read or sorted.
        """
        if self._pid is None:
            self._ordered = self._resources.enter_context(ordered := self._sorted(on_note))
            return ordered.summary()
        while True:
            message = pickle.loads(self._receive())
            if isinstance(message, BaseException):
                raise message
            if isinstance(message, OrderSummary):
                blocks = (_decode_events(block) for block in iter(self._receive, b""))
                self._ordered = chain.from_iterable(
                    self._resources.enter_context(closing(read_ahead(blocks)))
                )
                return message
            on_note(message)

    def __iter__(self) -> Iterator[Event]:
        return iter(self._ordered)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pid:
            os.kill(self._pid, signal.SIGKILL)
            os.waitpid(self._pid, 0)
        self._resources.close()

    def _sorted(self, on_note: Callable[[Note], None]) -> Ordered:
        def parts() -> Iterator[list[Event]]:
            events = iter(self._events)
            while part := list(islice(events, EVENTS_PER_NOTE)):
                yield part
                on_note(self._note())

        try:
            return Ordered(chain.from_iterable(parts()))
        finally:
            on_note(self._note())

    def _receive(self) -> bytes:
        header = self._pipe.read(_LENGTH.size)
        if len(header) == _LENGTH.size:
            (length,) = _LENGTH.unpack(header)
            if len(message := self._pipe.read(length)) == length:
                return message
        raise FileError("the process that reads the files has ended early: is memory short?")

    def _serve_and_exit(self, pipe: BinaryIO) -> NoReturn:
        """Do the copy's work. It ends when it is killed, or finds that the pipe is closed."""

        def send(message: bytes) -> None:
            pipe.write(_LENGTH.pack(len(message)) + message)
            pipe.flush()

        def send_object(value: Any) -> None:
            send(pickle.dumps(value))

        try:
            self._pipe.close()
            # A signal to the whole group must leave the original time to save its state.
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                signal.signal(number, signal.SIG_IGN)
            try:
                ordered = self._sorted(send_object)
            except RipplerecError as error:
                send_object(error)
            else:
                send_object(ordered.summary())
                events = iter(ordered)
                while block := list(islice(events, EVENTS_PER_BLOCK)):
                    send(msgspec.msgpack.encode(block))
                send(b"")
        except BrokenPipeError:
            pass
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(0)
