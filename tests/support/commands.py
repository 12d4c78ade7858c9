"""`ripplerec` as a process that runs beside the test."""

import subprocess
import sys
from contextlib import contextmanager

STOP_SECONDS = 60


@contextmanager
def running(*arguments, **options):
    """The command must end with the block. One that does not is killed, and fails the test."""
    line = [sys.executable, "-m", "ripplerec.cli", *arguments]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            yield process
            process.wait(STOP_SECONDS)
        finally:
            process.kill()
