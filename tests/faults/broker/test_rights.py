"""Each command runs with exactly the rights that the manual gives it."""

import json
import re
from pathlib import Path

import pytest
from msgspec.structs import replace

from ripplerec.stream import Producer
from ripplerec.stream.kafka.topic_creation import create_missing_topics
from ripplerec.stream.launch import launch_worker
from tests.support.events import event, histories, watch
from tests.support.faults import needs_apache_kafka, said
from tests.support.rejections import bad, holds, listed
from tests.support.shards import launch_shards
from tests.support.their_topics import segment_message
from tests.support.topics import consume, produce
from tests.support.waiting import eventually
from tests.support.web import api

pytestmark = needs_apache_kafka

MANUAL = Path(__file__).parents[3] / "docs" / "kafka.md"
ERASING = [bad("ann-x"), bad("bob"), event("erase_user", user="ann-x")]


def documented_rights():
    """For each command, its (operation, kind of resource, name)."""
    section = MANUAL.read_text().partition("## Rights")[2]
    header, _, *rows = (line.split("|")[1:-1] for line in re.findall(r"(?m)^\|.*", section))
    resources = [re.fullmatch(r" (\w+) `(.*)` ", cell).groups() for cell in header[1:]]
    return {
        re.search("`(.*?)`", command)[1]: [
            (operation, *resource)
            for resource, cell in zip(resources, cells, strict=True)
            for operation in re.findall(r"\w+", cell)
        ]
        for command, *cells in rows
    }


@pytest.fixture
def allowed(broker, settings, monkeypatch):
    """Grants a command's rights, on topics that exist, and gives the settings to run it with."""
    create_missing_topics(settings, {settings.topic: {}, f"{settings.topic}.rejected": {}})
    limited = replace(broker.as_user("app", settings), group=f"group-{settings.topic}")
    for name in ("kafka", "kafka_sasl", "kafka_user", "kafka_password", "topic"):
        monkeypatch.setenv(f"RIPPLEREC_{name.upper()}", getattr(limited, name))

    def allow(command, kinds=("Topic", "Group")):
        for operation, kind, name in documented_rights()[command]:
            if kind in kinds:
                name = name.replace("TOPIC", limited.topic).replace("GROUP", limited.group)
                broker.grant("app", operation, kind, name)
        return limited

    return allow


def test_every_command_in_the_table_has_a_test_here():
    tested = set(re.findall(r'allowed\("(.*?)"', Path(__file__).read_text()))
    assert set(documented_rights()) == tested


def test_send_and_a_producer(allowed, settings, command):
    with Producer(settings=allowed("send")) as producer:
        producer.watch("ann", "a")
    Path("log.csv").write_text("user,item\nbob,b\n")
    command("send", "log.csv")
    assert len(consume(settings.kafka, settings.topic, 2)) == 2


def set_aside(settings, value):
    headers = [("reason", b"?"), ("partition", b"0"), ("offset", b"0")]
    produce(settings, [value], f"{settings.topic}.rejected", headers=headers)


def test_serve(allowed, settings):
    set_aside(settings, b"bad")
    with api(allowed("serve --kafka"), writes=True) as web:
        assert web.post("/v1/events", json=watch("ann", "a")).json()["accepted"] == 1
        assert [message["value"] for message in web.get("/v1/rejections").json()] == ["bad"]


def test_rejected(allowed, settings, command):
    set_aside(settings, b"bad")
    allowed("rejected")
    assert [m["value"] for m in json.loads(command("rejected", "--json").stdout)] == ["bad"]


def test_peek(allowed, settings, command):
    produce(settings, [watch("ann", "a")])
    allowed("peek")
    assert json.loads(command("peek", "--json").stdout)["messages"][0]["outcome"] == "applied"


def test_the_topic_of_an_input_needs_only_to_be_read(allowed, broker, settings):
    theirs = f"web-{settings.topic}"
    rejected = f"{settings.topic}.web.rejected"
    create_missing_topics(settings, {rejected: {}})
    produce(settings, [segment_message("ann", "a", 10**9), b"bad"], theirs)
    limited = replace(
        allowed("worker"), input=[{"name": "web", "topic": theirs, "preset": "segment"}]
    )
    broker.grant("app", "READ", "Topic", theirs)
    for operation in ("READ", "WRITE", "DELETE"):
        broker.grant("app", operation, "Topic", rejected)
    with launch_worker(limited) as worker:
        status = worker.wait_until(lambda s: s.watches and s.rejected and not s.pending)
    assert status.problems == ()
    assert consume(settings.kafka, rejected, 1)[0].value == b"bad"


def test_replay(allowed, settings, command, reader):
    set_aside(settings, bad("ann-x"))
    produce(settings, [*ERASING, watch("bob", "a")], partition=0)
    allowed("replay")
    command("replay", redis=settings.redis, namespace=settings.namespace, state=settings.state)
    assert (reader.status().watches, listed(settings)) == (1, [bad("bob")])
    assert not holds(settings, b"ann-x")


def test_a_worker_names_the_right_on_its_group_and_goes_on_once_it_has_it(allowed, settings):
    set_aside(settings, bad("ann-x"))
    produce(settings, [*ERASING, watch("bob", "a")], partition=0)
    limited = allowed("worker", kinds=["Topic"])
    lacking = f"the right READ on the group {limited.group}"
    with launch_worker(limited) as worker:
        eventually(lambda: lacking in said(worker))
        allowed("worker")
        assert worker.settled(2).watches == 1
        eventually(lambda: not holds(settings, b"ann-x"))
        worker.process.terminate()
        assert worker.process.wait(60) == 0
        log = said(worker)
    assert listed(settings) == [bad("bob")]
    assert log.count("we lack") == log.count("DESCRIBE_CONFIGS") == 1


def test_shards(allowed, settings):
    """The events have no key, so the shards must route them."""
    set_aside(settings, bad("ann-x"))
    produce(settings, ERASING, partition=0)
    produce(settings, histories(ann="abc", bob="ab", cy="bc", di="ac"), partition=1)
    with launch_shards(allowed("worker --shard"), 2) as workers:
        workers[0].wait_until(lambda status: status.watches == 9 and not status.pending)
        eventually(lambda: not holds(settings, b"ann-x"))
        assert workers[0].reader.recommend("bob").items[0] == "c"
        assert not any("we lack" in said(worker) for worker in workers)
