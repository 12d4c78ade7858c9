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
    """A worker that `launch_worker` has started.

    Attributes:
        process: The worker's process.
        output: A temporary file with its standard output and standard error.
        reader: A reader of the namespace that it writes.
    """

    process: "subprocess.Popen[bytes]"
    output: IO[bytes]
    reader: Reader

    def wait_until(self, reached: Callable[[Status], object]) -> Status:
        """Poll the published status until `reached` is true of it, and return that status.

        Raises:
            RipplerecError: The worker has ended first.
        """
        while not reached(status := self.reader.status()):
            if self.process.poll() is not None:
                raise RipplerecError(f"the worker stopped: {last_line(self.output)}")
            time.sleep(POLL_SECONDS)
        return status

    def settled(self, events: int) -> Status:
        """Wait until this many events are applied and nothing is pending, and return the status."""
        return self.wait_until(lambda status: status.events >= events and not status.pending)


@contextmanager
def launch_worker(settings: Settings, *flags: str) -> Iterator[RunningWorker]:
    """Run `ripplerec worker` in a child process for the length of the block.

    Args:
        settings: The worker's settings, which are passed as environment variables.
        *flags: More arguments for its command line, such as `--rebuild`.
    """
    fields = msgspec.structs.asdict(settings)
    fields["scenario"] = msgspec.json.encode(settings.scenarios).decode()
    fields["input"] = msgspec.json.encode(settings.inputs).decode()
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
