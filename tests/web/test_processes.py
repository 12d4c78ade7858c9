"""`serve --workers`, as real processes."""

import os
import re
import signal
import socket
import subprocess
from contextlib import closing, contextmanager, suppress

import httpx
import pytest

from ripplerec.store import UnavailableError
from ripplerec.stream.embedded import HOST
from ripplerec.web.guard import MAX_BODY_BYTES
from ripplerec.web.server import listen
from tests.support.commands import running
from tests.support.events import histories, watch
from tests.support.terminal import assert_ended, descendants
from tests.support.topics import consume
from tests.support.waiting import eventually
from tests.support.web import http

PLACES = ("kafka", "topic", "redis", "namespace")
JSON = b"Host: localhost\r\nContent-Type: application/json\r\n"


@contextmanager
def two_processes(*flags):
    """The command, its address, and its children. It has a process group of its own."""
    options = {"stderr": subprocess.PIPE, "start_new_session": True}
    with running("serve", "--port=0", "--workers=2", *flags, **options) as serve:
        try:
            url = re.match(r"ready: (\S+) in 2 processes", serve.stdout.readline())[1]
            children = descendants(serve)
            assert len(children) == 2
            yield serve, url, children
        except BaseException:
            with suppress(ProcessLookupError):
                os.killpg(serve.pid, signal.SIGKILL)
            raise


def port_in(url):
    return int(re.search(r":(\d+)/", url)[1])


def is_closed(url):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port_in(url))) != 0


@contextmanager
def client_of_other_than(paused, url):
    """A client whose connection the other process has accepted, since this one stood still."""
    os.kill(paused, signal.SIGSTOP)

    def answered():
        client = http(url)
        with suppress(httpx.TimeoutException):
            client.get("/healthz", timeout=0.2)
            return client
        client.close()
        return None

    try:
        client = eventually(answered, 0)
    finally:
        os.kill(paused, signal.SIGCONT)
    with closing(client):
        yield client


def test_each_process_serves_everything_and_one_that_ends_is_replaced(settings, publish, reader):
    publish(histories(ann="abc", bob="ab"))
    places = [f"--{name}={getattr(settings, name)}" for name in PLACES]
    token = {"Authorization": "Bearer s3cret"}
    with two_processes(*places, "--set=token=s3cret") as (serve, url, children):
        crashed, other = children
        os.kill(crashed, signal.SIGKILL)
        (replacement,) = eventually(lambda: descendants(serve).keys() - children.keys())
        for paused in (other, replacement):
            with client_of_other_than(paused, url) as web:
                assert "<title>" in web.get("/").text
                assert web.get("/v1/recommendations?user=bob").status_code == 401
                listed = web.get("/v1/recommendations?user=bob", headers=token).json()
                assert listed["items"] == reader.recommend("bob").items == ["c"]
                sent = web.post("/v1/events", json=watch(f"u{paused}", "a"), headers=token)
                assert sent.json()["accepted"] == 1
                assert web.get("/v1/trending?k=1001", headers=token).status_code == 422
                large = {"exclude": ["a" * MAX_BODY_BYTES]}
                assert web.post("/v1/trending", json=large, headers=token).status_code == 413
        assert len(consume(settings.kafka, settings.topic, 2)) == 2
        children = descendants(serve)
        serve.terminate()
        said = serve.communicate(timeout=60)
    assert said == ("", f"process {crashed} was ended by signal 9, and is replaced\n")
    assert serve.returncode == 0
    assert_ended(children)


@pytest.mark.parametrize(
    ("send", "number", "status"),
    [(os.killpg, signal.SIGINT, 0), (os.kill, signal.SIGKILL, -signal.SIGKILL)],
    ids=["Ctrl-C", "a killed parent"],
)
def test_a_stop_finishes_the_requests_under_way_and_leaves_no_process(
    redis_url, namespace, send, number, status
):
    with two_processes(f"--redis={redis_url}", f"--namespace={namespace}") as started:
        serve, url, children = started
        with http(url) as web:
            assert web.post("/v1/events", json=watch("ann", "a")).status_code == 403
        with pytest.raises(UnavailableError, match="already in use"):
            listen(HOST, port_in(url))
        with socket.create_connection((HOST, port_in(url)), timeout=60) as slow:
            head = b"POST /v1/trending HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 2\r\n"
            slow.sendall(head + JSON + b"\r\n")
            assert slow.recv(1000).startswith(b"HTTP/1.1 100")
            send(serve.pid, number)
            eventually(lambda: is_closed(url))
            slow.sendall(b"{}")
            assert slow.recv(1000).startswith(b"HTTP/1.1 200")
        assert serve.communicate(timeout=60) == ("", "")
    assert serve.returncode == status
    assert_ended(children)


def test_a_port_that_other_processes_share_counts_as_taken(command):
    with listen(HOST, 0, shares_port=True) as taken:
        port = taken.getsockname()[1]
        (line,) = command("serve", status=1, workers=2, port=port).stderr.splitlines()
    assert f"cannot listen on {HOST}:{port}" in line
