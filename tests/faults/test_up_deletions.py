"""`up` loses no deletion that it has confirmed, though its broker's log dies with it."""

from contextlib import contextmanager
from pathlib import Path

import pytest

from ripplerec.store import Reader
from ripplerec.stream import Producer
from tests.support.events import event, histories, watch
from tests.support.terminal import attached, servers_of, wait_until
from tests.support.web import FREE_PORTS, http

pytestmark = pytest.mark.long

OFTEN = "--set=checkpoint_interval=0.2"


class Session:
    def __init__(self, process, servers, client, reader):
        self.process = process
        self.servers = servers
        self.client = client
        self.reader = reader

    def post(self, *events):
        assert self.client.post("/v1/events", json=events).status_code == 200


@contextmanager
def up(*arguments):
    """It is killed at the end of the block."""
    with attached("pipe", "up", *FREE_PORTS, *arguments) as command:
        servers = servers_of(command)
        with http(servers.url) as client, Reader(servers.redis, timeout=30) as reader:
            yield Session(command.process, servers, client, reader)


def files_that_name(user):
    names = []
    for path in Path(".ripplerec").iterdir():
        try:
            names += [path.name] * (user.encode() in path.read_bytes())
        except FileNotFoundError:  # a checkpoint has just been replaced
            return [path.name]
    return names


def test_deletions_outlive_kills_and_their_ids_then_leave_the_folder():
    with up() as first:
        first.post(*histories(annabel="ab", benedict="ab", cy="abc"))
        wait_until(lambda: first.reader.status().watches == 7)
        first.process.terminate()
        assert first.process.wait(60) == 0

    with up() as second:
        with Producer(second.servers.kafka) as producer:
            producer.erase_user("benedict")
        wait_until(lambda: second.reader.status().users == 2)
        second.post(
            event("remove_item", item="c"),
            event("unwatch", user="cy", item="b"),
            event("erase_user", user="annabel"),
        )
        second.process.kill()

    with up():  # killed again before any checkpoint
        pass

    with up(OFTEN) as last:
        wait_until(lambda: last.reader.history("cy") and not last.reader.status().pending)
        assert last.reader.history("annabel") == last.reader.history("benedict") == []
        assert last.reader.history("cy") == ["a"]
        assert last.reader.status().users == 1

        def has_left_under_traffic():
            last.post(watch("dee", "a"))
            return not files_that_name("annabel") and not files_that_name("benedict")

        wait_until(has_left_under_traffic)


@pytest.mark.parametrize("state", [[], ["--state=kept"]], ids=["no state", "state"])
def test_the_sample_and_files_do_not_bring_an_erased_user_back(state):
    """The erasure is dated before the sample's events, as it is at a start some days later."""
    Path("log.csv").write_text("user,item\nann,v1\nann,v2\nbob,v1\n")
    arguments = ["log.csv", "--sample", *state]
    with up(*arguments) as first:
        first.post(event("erase_user", user="u1", ts=1), event("erase_user", user="ann"))
        first.process.kill()

    with up(*arguments) as second:
        wait_until(lambda: second.reader.history("u2") and second.reader.history("bob"))
        wait_until(lambda: second.reader.status().users >= 1500 and not second.reader.status().lag)
        assert second.reader.history("u1") == second.reader.history("ann") == []


def test_an_erasure_that_cannot_be_written_is_not_confirmed(command):
    with up() as running:
        second = command("up", *FREE_PORTS, status=1)
        assert "is locked by another" in second.stderr

        Path(".ripplerec/deletions").mkdir()
        refusal = running.client.post("/v1/events", json=event("erase_user", user="ann"))
        assert refusal.status_code == 503
        assert "cannot write .ripplerec/deletions" in refusal.text
        running.post(watch("bob", "a"))
        wait_until(lambda: running.reader.history("bob"))
