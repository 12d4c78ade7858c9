"""A worker in a process of its own, for the demo, tests and benchmarks."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, NamedTuple

import msgspec

from ..store import Reader, RipplerecError, Settings, Status
from ..store.settings import VARIABLE_PREFIX
from .embedded import child, last_line

__all__: list[str] = []

POLL_SECONDS = 0.005


class RunningWorker(NamedTuple):
    process: "subprocess.Popen[bytes]"
    output: IO[bytes]
    reader: Reader

    def wait_until(self, reached: Callable[[Status], object]) -> Status:
        """Poll the status. Raise `RipplerecError` if the worker ends first."""
        while not reached(status := self.reader.status()):
            if self.process.poll() is not None:
                raise RipplerecError(f"the worker stopped: {last_line(self.output)}")
            time.sleep(POLL_SECONDS)
        return status

    def settled(self, events: int) -> Status:
        """Wait until this many events are applied, and nothing is pending."""
        return self.wait_until(lambda status: status.events >= events and not status.pending)


@contextmanager
def launch_worker(settings: Settings, *flags: str) -> Iterator[RunningWorker]:
    fields = msgspec.structs.asdict(settings)
    variables = {
        VARIABLE_PREFIX + name.upper(): str(value)
        for name, value in fields.items()
        if value is not None
    }
    command = [sys.executable, "-P", "-m", "ripplerec.cli", "worker", *flags]
    with (
        tempfile.TemporaryFile() as output,
        child(command, output, env=variables) as process,
        Reader.from_settings(settings) as reader,
    ):
        yield RunningWorker(process, output, reader)
