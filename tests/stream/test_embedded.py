import subprocess
import sys
import time

import pytest

from ripplerec.store import UnavailableError
from ripplerec.stream.embedded import HOST, _is_listening, free_port, server

SERVING = """
import os, signal
from ripplerec.stream.embedded import embedded_redis

os.register_at_fork(after_in_parent=lambda: print("a fork hook ran, which can swallow Ctrl-C"))
with embedded_redis() as url:
    print(url, flush=True)
    os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux ends a process with its parent")
def test_a_server_starts_without_fork_hooks_and_ends_when_its_parent_is_killed():
    done = subprocess.run([sys.executable, "-c", SERVING], capture_output=True, text=True)
    url, _, port = done.stdout.rpartition(":")
    assert url == f"redis://{HOST}"
    while _is_listening(int(port)):
        time.sleep(0.01)


def test_a_server_that_ends_at_once_is_quoted():
    command = [sys.executable, "-c", "exit('no room')"]
    with (
        pytest.raises(UnavailableError, match="it did not start: no room"),
        server("it", command, free_port()),
    ):
        pass
