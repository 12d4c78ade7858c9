"""A request to stop interrupts a running command, and leaves alone one that is exiting."""

import os
import subprocess
import sys

import pytest

SET_UP = """
import atexit, gc, os, signal, sys, time
from ripplerec.cli import terminal

terminal.stop_on_signals()
terminal.redeliver_dropped_interrupts()
terminal.stop_on_lost_output()

class Interrupted:
    def __del__(self):
        raise KeyboardInterrupt
"""


def run_with_closed_output(code):
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "w") as output:
        line = [sys.executable, "-c", SET_UP + code]
        return subprocess.run(line, stdout=output, stderr=subprocess.PIPE, timeout=60)


@pytest.mark.parametrize("cause", ["print('lost')", "Interrupted()"])
def test_a_running_command_is_interrupted(cause):
    code = f"try: {cause}; time.sleep(30)\nexcept KeyboardInterrupt: sys.exit(7)"
    assert run_with_closed_output(code).returncode == 7


@pytest.mark.parametrize(
    "code",
    [
        "sys.stdout.write('still in the buffer')",
        # A collection in the interpreter's own clean-up finds this cycle.
        "gc.disable(); cycle = Interrupted(); cycle.itself = cycle; del cycle; gc.enable()",
    ],
    ids=["unwritten output", "an interrupt in a finalizer"],
)
def test_an_exiting_command_ends_quietly(code):
    done = run_with_closed_output(code)
    assert (done.returncode, done.stderr) == (0, b"")


def test_a_late_hang_up_lets_an_exit_handler_finish():
    code = "atexit.register(lambda: [signal.raise_signal(signal.SIGHUP), os.write(2, b'done')])"
    assert run_with_closed_output(code).stderr == b"done"
