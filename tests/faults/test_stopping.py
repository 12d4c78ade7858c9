"""Commands stop in order when their terminal, their pipe or one of their parts goes away."""

import os
import re
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from ripplerec.store import Reader, Settings
from ripplerec.stream.embedded import HOST
from tests.support.events import watch
from tests.support.faults import saved_engine
from tests.support.terminal import assert_ended, attached, descendants, servers_of, wait_until
from tests.support.topics import produce
from tests.support.web import FREE_PORTS, http

pytestmark = pytest.mark.long


def send_a_watch(servers):
    with http(servers.url) as client, Reader(servers.redis) as reader:
        assert client.post("/v1/events", json=watch("ann", "a")).status_code == 200
        wait_until(lambda: reader.status().events)


def saved_watches(state=".ripplerec"):
    return saved_engine(Settings(state=state)).core.status().watches


def assert_closed(addresses):
    assert addresses
    for address in addresses:
        with socket.socket() as probe:
            assert probe.connect_ex((HOST, int(address.rpartition(":")[2])))


def kill_child(command, program):
    """End one of the servers that the command has started."""
    children = descendants(command.process).items()
    (pid,) = [pid for pid, line in children if re.match(rf"\S*({program})", line)]
    os.kill(pid, signal.SIGKILL)


def flags_of(settings):
    names = ("kafka", "topic", "redis", "namespace", "state", "monitor")
    return [f"--{name}={getattr(settings, name)}" for name in names]


@pytest.mark.parametrize("output", ["terminal", "other terminal", "pipe"])
def test_up_saves_and_ends_its_servers_when_its_output_is_closed(output):
    with attached(output, "up", *FREE_PORTS) as up:
        servers = servers_of(up)
        send_a_watch(servers)
        children = descendants(up.process)
        up.close()
        if output == "pipe":  # a pipe is found closed when something is logged
            produce(Settings(kafka=servers.kafka), [b"no event"])
        assert up.process.wait(60) == 0
    assert_closed(servers)
    assert_ended(children)
    assert saved_watches() == 1


def test_the_demo_cleans_up_however_often_it_is_told_that_its_terminal_is_closed(tmp_path):
    with attached("terminal", "demo", env={"TMPDIR": str(tmp_path)}) as demo:
        demo.read_until("Kafka → worker")
        children = descendants(demo.process)
        assert list(tmp_path.glob("ripplerec-*"))
        demo.close()
        deadline = time.monotonic() + 60
        while list(tmp_path.glob("ripplerec-*")) and demo.process.poll() is None:
            assert time.monotonic() < deadline
            demo.process.send_signal(signal.SIGHUP)
            time.sleep(0.01)
        demo.process.wait(60)
    assert not list(tmp_path.glob("ripplerec-*"))
    assert_ended(children)


def test_serve_ends_with_its_terminal(redis_url):
    with attached("terminal", "serve", "--port=0", f"--redis={redis_url}") as serve:
        address = serve.read_until(r"(127\.0\.0\.1:\d+)/")[1]
        serve.close()
        assert serve.process.wait(60) == 0
    assert_closed([address])


@pytest.mark.parametrize(("output", "log_format"), [("terminal", "text"), ("pipe", "json")])
def test_a_worker_saves_when_its_output_is_closed(settings, reader, output, log_format):
    produce(settings, [watch("ann", "a")])
    with attached(
        output, "worker", *flags_of(settings), f"--set=log_format={log_format}"
    ) as worker:
        wait_until(lambda: reader.status().events)
        worker.close()
        produce(settings, [b"no event"])
        assert worker.process.wait(60) == 0
    assert saved_watches(settings.state) == 1


def test_a_worker_that_ignores_hang_ups_outlives_its_terminal(settings, reader):
    produce(settings, [watch("ann", "a")])
    ignoring = ["/bin/sh", "-c", 'trap "" HUP; exec "$@"', "sh"]
    with attached("terminal", "worker", *flags_of(settings), before=ignoring) as worker:
        wait_until(lambda: reader.status().events)
        worker.close()
        produce(settings, [b"no event, which is logged"])
        wait_until(lambda: reader.status().rejected or worker.process.poll() is not None)
        produce(settings, [watch("bob", "a")])
        wait_until(lambda: reader.status().events == 2 or worker.process.poll() is not None)
        assert worker.process.poll() is None


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_log_on_a_full_disk_does_not_stop_the_work():
    code = (
        "import logging; from ripplerec.cli.output import log_to_terminal; log_to_terminal();"
        "logging.getLogger('ripplerec').warning('lost'); print('went on')"
    )
    with Path("/dev/full").open("w") as full:
        done = subprocess.run([sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=full)
    assert done.stdout == b"went on\n"


@pytest.mark.parametrize(
    ("program", "name"), [("tansu", "the broker"), ("redis|valkey", "(Redis|Valkey)")]
)
def test_up_saves_and_stops_with_the_cause_when_a_server_dies(program, name):
    with attached("pipe", "up", *FREE_PORTS) as up:
        servers = servers_of(up)
        send_a_watch(servers)
        kill_child(up, program)
        up.read_until(rf"ripplerec: {name} at \S+ was ended by signal 9")
        assert up.process.wait(60) == 1
        assert "Traceback" not in up.said
    assert_closed(servers)
    assert saved_watches() == 1


def test_the_demo_stops_with_the_cause_when_its_broker_dies():
    with attached("pipe", "demo") as demo:
        demo.read_until("Starting the worker")
        kill_child(demo, "tansu")
        demo.read_until(r"ripplerec: the broker at \S+ was ended by signal 9")
        assert demo.process.wait(60) == 1


def test_up_ends_when_its_worker_does(command):
    Path("log.csv").write_text("user,item,ts\nbob,b,1\n")
    with attached("pipe", "up", *FREE_PORTS) as up:
        servers = servers_of(up)
        send_a_watch(servers)
        command("replay", "log.csv", "--rebuild", redis=servers.redis, state="b")
        up.read_until("ripplerec: another process has taken over")
        assert up.process.wait(60) == 1
    assert_closed(servers)


def test_nothing_outlives_a_killed_up(tmp_path):
    with attached("pipe", "up", "--sample", *FREE_PORTS, env={"TMPDIR": str(tmp_path)}) as up:
        servers = servers_of(up)
        assert list(tmp_path.glob("ripplerec-*"))
        children = descendants(up.process)
        up.process.kill()
        assert_ended(children)
    assert_closed(servers)
    assert not list(tmp_path.glob("ripplerec-*"))
