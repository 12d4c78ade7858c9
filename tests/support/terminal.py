"""`ripplerec` on a real terminal that a test can close, and the processes that it has started."""

import os
import re
import select
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

from tests.support.waiting import eventually
from tests.support.web import Up

WAIT_SECONDS = 120
TAKING_THE_TERMINAL = """
import fcntl, os, sys, termios
fcntl.ioctl(0, termios.TIOCSCTTY, 0)
os.execv(sys.argv[1], sys.argv[1:])
"""


class Attached:
    """A command, and our end of the terminal or pipe that it writes to."""

    def __init__(self, process, descriptor):
        self.process = process
        self.said = ""
        self._descriptor = descriptor

    def read_until(self, pattern):
        deadline = time.monotonic() + WAIT_SECONDS
        while not (match := re.search(pattern, self.said)):
            assert time.monotonic() < deadline, self.said
            if select.select([self._descriptor], [], [], 0.1)[0]:
                text = b""
                with suppress(OSError):  # how a terminal says that the other end is closed
                    text = os.read(self._descriptor, 65536)
                assert text, f"it ended, having said: {self.said}"
                self.said += text.decode(errors="replace")
        return match

    def close(self):
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None


@contextmanager
def attached(output, *arguments, before=(), env=None):
    """`output` is "terminal", "pipe", or "other terminal": one that sends the command no signal."""
    line = [*before, sys.executable, "-m", "ripplerec.cli", *arguments]
    if output == "terminal":
        line = [sys.executable, "-c", TAKING_THE_TERMINAL, *line]
    ours, theirs = os.pipe() if output == "pipe" else os.openpty()
    with subprocess.Popen(
        line,
        stdin=subprocess.DEVNULL if output == "pipe" else theirs,
        stdout=theirs,
        stderr=theirs,
        start_new_session=True,
        env=os.environ | (env or {}),
    ) as process:
        os.close(theirs)
        command = Attached(process, ours)
        try:
            yield command
        finally:
            process.kill()
            command.close()


def servers_of(up):
    """Wait until `up` is ready, and tell where its servers are."""
    ready = up.read_until(r"ready: .*\s+console: \S+\s")[0]
    return Up(*re.findall(r"(?:\w+://)?127\.0\.0\.1:\d+", ready))


def wait_until(reached):
    eventually(reached, 0.01, WAIT_SECONDS)


def living_processes():
    """The parent and the command line of each process that has not ended, by its id."""
    columns = ["-o", "pid=", "-o", "ppid=", "-o", "stat=", "-o", "args="]
    listed = subprocess.run(["ps", "-A", "-ww", *columns], capture_output=True, check=True)
    rows = (line.split(None, 3) for line in listed.stdout.decode(errors="replace").splitlines())
    return {int(row[0]): (int(row[1]), row[-1]) for row in rows if not row[2].startswith("Z")}


def descendants(process):
    """The command line of each, by its id."""
    living, found = living_processes(), {}
    parents = {process.pid}
    while parents := {pid for pid, (parent, _) in living.items() if parent in parents}:
        found |= {pid: living[pid][1] for pid in parents}
    return found


def assert_ended(processes):
    assert processes

    def left():
        return [processes[pid] for pid in processes.keys() & living_processes().keys()]

    eventually(lambda: not left(), 0.05, 30, left)
