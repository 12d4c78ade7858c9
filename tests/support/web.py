"""The HTTP server in this process, and `ripplerec up` as a process of its own."""

import re
from contextlib import contextmanager
from typing import NamedTuple

import httpx

from ripplerec.store import Reader
from ripplerec.stream.embedded import HOST
from ripplerec.web.server import listen, serving
from tests.support.commands import running
from tests.support.waiting import eventually

FREE_PORTS = (f"--kafka={HOST}:0", f"--redis=redis://{HOST}:0", "--port=0", "--set=monitor=off")


def http(url, **options):
    return httpx.Client(base_url=url, trust_env=False, timeout=60, **options)


@contextmanager
def api(settings, writes=False):
    with serving(settings, listen(HOST, 0), writes) as server, http(server.url) as client:
        yield client


class Up(NamedTuple):
    kafka: str
    redis: str
    url: str

    def wait_until(self, reached):
        with Reader(self.redis) as reader:
            eventually(lambda: reached(reader), 0.05, seconds=300)


@contextmanager
def started(*arguments, cwd=None):
    """A command that runs until it is stopped, which it must survive."""
    with running(*arguments, cwd=cwd) as process:
        yield process
        process.terminate()
    assert process.returncode == 0


@contextmanager
def up(folder, *arguments):
    with started("up", *FREE_PORTS, *arguments, cwd=folder) as process:
        said = process.stdout.readline() + process.stdout.readline()
        yield Up(*re.findall(r"(?:\w+://)?127\.0\.0\.1:\d+", said))
