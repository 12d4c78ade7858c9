"""A Redis that answers reads, and refuses writes."""

import json
import logging
import secrets
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from ripplerec.store import FencedError, Reader
from ripplerec.store.events import parse_events
from ripplerec.store.fingerprints import USER, fingerprint
from ripplerec.stream.embedded import HOST
from ripplerec.stream.position import Recovery
from tests.support import redis_servers
from tests.support.events import event, histories, watch
from tests.support.faults import needs_apache_kafka
from tests.support.redis_servers import feed, work_for, work_until

TASTES = [
    *histories(ann="abc", bob="ab", secret="bcd"),
    event("link", kind="user", source="ann", target="secret"),
    event("tag", user="secret", item="a", tag="t"),
]
ERASURE = event("erase_user", user="secret")


def traces(*nodes):
    key = fingerprint(USER, "secret")
    forms = [b"secret", key.to_bytes(8, "little"), b"%x" % key]
    stored = (pair for node in nodes for pair in node.contents().items())
    return [name for name, value in stored if any(form in name + value for form in forms)]


def fail(pipeline):
    pipeline.apply(parse_events([watch("late", "a")]))
    work_until(pipeline, lambda: pipeline.publisher.failure)


def test_a_full_redis_is_a_steady_failure_that_heals(node, start, caplog, command):
    caplog.set_level(logging.INFO, "ripplerec")
    feed(pipeline := start(node.url), TASTES)
    node.fill()
    fail(pipeline)
    node.client.config_resetstat()
    said = set()
    work_for(pipeline, 2, lambda: said.add(str(pipeline.publisher.failure)))
    assert "Redis is back" not in caplog.text
    assert len(said) == 1
    assert "is full" in said.pop()
    assert not pipeline.publisher.is_publishing
    assert node.client.info("commandstats")["cmdstat_multi"]["calls"] < 10

    def shown_status(*flags):
        """The pipeline works meanwhile, or its status would be overdue on a busy machine."""
        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(command, "status", *flags, redis=node.url)
            while not running.done():
                work_for(pipeline, 0.2)
        return running.result().stdout

    assert f"{pipeline.publisher.failure}\n" in shown_status()
    status = json.loads(shown_status("--json"))
    assert status["pending"]
    assert "is full" in status["problems"][0]

    node.make_room()
    work_until(pipeline, lambda: not pipeline.pending)
    assert caplog.text.count("Redis is back") == 1
    with Reader(node.url) as reader:
        assert reader.history("late") == ["a"]
        assert (reader.status().problems, reader.status().pending) == ((), 0)


def test_a_redis_with_room_for_only_some_lists_is_never_said_to_be_back(node, start):
    pipeline = start(node.url, clustering="off")
    pipeline.apply(parse_events(histories(ann="a")))
    node.client.config_set("maxmemory", node.client.info("memory")["used_memory"] + 700_000)
    pipeline.apply(parse_events([watch(f"u{n % 1500}", f"i{n % 61}") for n in range(3000)]))
    work_until(pipeline, lambda: pipeline.publisher.failure)
    node.client.delete(*node.client.keys("ripplerec:user:*"))
    said = set()
    work_for(pipeline, 2, lambda: said.add(str(pipeline.publisher.failure)))
    assert ["is full" in line for line in said] == [True]


@pytest.mark.parametrize("is_first", [True, False], ids=["as the first write", "later"])
def test_an_erasure_goes_through_while_redis_is_full(node, start, is_first):
    feed(pipeline := start(node.url), TASTES)
    assert len(traces(node)) > 6
    node.fill()
    if not is_first:
        fail(pipeline)
    pipeline.apply(parse_events([ERASURE]))
    work_until(pipeline, lambda: not traces(node))
    assert pipeline.publisher.failure
    with Reader(node.url) as reader:
        assert reader.recommend("bob").items[0] == "c"
        assert reader.recommend(None, recent=["b"]).source == "pixie"
        assert "ann" in reader.pagerank(users=["bob"]).users


def test_a_user_who_is_erased_and_comes_back_while_redis_is_full_loses_the_old_records(node, start):
    feed(pipeline := start(node.url), [watch("secret", "b", ts=1), watch("ann", "b", ts=1)])
    assert traces(node)
    node.fill()
    pipeline.apply(parse_events([ERASURE | {"ts": 2}, watch("secret", "a", ts=3)]))
    work_until(pipeline, lambda: not traces(node))


@pytest.mark.parametrize("options", [(), ("--rename-command", "EVAL", "")], ids=["", "no scripts"])
def test_a_worker_that_starts_while_redis_is_full_erases(start, options):
    with redis_servers.node(*options) as node:
        feed(first := start(node.url, state="state"), TASTES)
        first.resign()
        first.engine.apply([ERASURE])
        first.checkpoint()
        first.close()
        assert traces(node)
        node.fill()
        second = start(node.url, state="state")
        work_until(second, lambda: not traces(node))
        assert node.client.exists("ripplerec:user:ann")
        node.make_room()
        work_until(second, lambda: not second.pending)


def test_a_removed_item_is_not_served_while_redis_is_full(node, start):
    feed(pipeline := start(node.url), TASTES)
    with Reader(node.url) as reader:
        assert reader.recommend("bob").items[0] == "c"
        node.fill()
        pipeline.apply(parse_events([event("remove_item", item="c")]))
        work_until(pipeline, lambda: "c" not in reader.recommend("bob").items)

    def lists():
        stored = node.contents()
        return [json.loads(value) for key, value in stored.items() if b":v1:" not in key]

    work_until(pipeline, lambda: not any("c" in each["items"] for each in lists()))
    assert all(len(each["items"]) == len(each["scores"]) for each in lists())
    assert json.loads(node.client.get("ripplerec:user:bob"))["items"] == ["d"]


def test_a_writer_that_is_replaced_while_redis_is_full_deletes_nothing(node, start):
    feed(old := start(node.url), TASTES)
    node.fill()
    fail(old)
    work_for(old, 0.1)
    new = start(node.url, Recovery(takeover=True), "other")
    new.apply(parse_events(TASTES))
    work_until(new, lambda: json.loads(node.client.get("ripplerec:v1:lease"))["line"] == "other")
    with pytest.raises(FencedError):
        feed(old, [ERASURE])
    assert node.client.exists("ripplerec:user:secret")


@needs_apache_kafka
def test_an_erasure_goes_through_a_full_cluster(cluster, start):
    feed(pipeline := start(cluster[0].url), TASTES)
    for node in cluster:
        node.fill()
    pipeline.apply(parse_events([ERASURE]))
    work_until(pipeline, lambda: not traces(*cluster))
    for node in cluster[1:]:
        node.make_room()
    said = set()
    work_for(pipeline, 1, lambda: said.add(str(pipeline.publisher.failure)))
    with Reader(cluster[0].url) as reader:
        assert said == set(reader.status().problems)
    cluster[0].make_room()
    work_until(pipeline, lambda: not pipeline.pending)


def test_a_redis_that_cannot_save_is_a_steady_failure(node, start):
    feed(pipeline := start(node.url), TASTES)
    in_the_way = Path(node.client.config_get("dir")["dir"], "dump.rdb")
    in_the_way.mkdir()
    node.client.config_set("save", "3600 1")
    node.client.bgsave()
    work_until(pipeline, lambda: pipeline.publisher.failure)
    said = set()
    work_for(pipeline, 0.6, lambda: said.add(str(pipeline.publisher.failure)))
    assert ["MISCONF" in line for line in said] == [True]
    node.client.config_set("save", "")
    work_until(pipeline, lambda: not pipeline.pending)


def test_a_worker_waits_for_a_redis_that_is_loading(node, start, caplog):
    node.client.mset({f"other:{n}": secrets.token_bytes(1000) for n in range(100)})
    node.client.save()
    slowly = ["--key-load-delay", "20000", "--loading-process-events-interval-bytes", "1024"]
    with redis_servers.node("--dir", node.client.config_get("dir")["dir"], *slowly) as loading:
        feed(start(loading.url), TASTES)
        assert loading.client.exists("ripplerec:user:ann")
    assert caplog.text.count("is loading") == 1


REFUSALS = {
    # Nothing can listen on port 0, so this replica never finds its primary.
    "read only replica": (["REPLICAOF", HOST, 0], ["REPLICAOF", "NO", "ONE"]),
    "NOREPLICAS": tuple(["CONFIG", "SET", "min-replicas-to-write", n] for n in (1, 0)),
    "+mset": tuple(["ACL", "SETUSER", "default", f"{sign}mset"] for sign in "-+"),
    "+scan": tuple(["ACL", "SETUSER", "default", f"{sign}scan"] for sign in "-+"),
    "~ripplerec:*": (
        ["ACL", "SETUSER", "default", "resetkeys", "~ripplerec:v1:*"],
        ["ACL", "SETUSER", "default", "allkeys"],
    ),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_refusal_is_said_once_and_stands_until_its_cause_is_gone(node, start, caplog, cause):
    caplog.set_level(logging.INFO, "ripplerec")
    pipeline = start(node.url)
    node.client.execute_command(*REFUSALS[cause][0])
    fail(pipeline)
    said = set()
    work_for(pipeline, 0.6, lambda: said.add(str(pipeline.publisher.failure)))
    assert [cause in line for line in said] == [True]
    assert caplog.text.count(cause) == 1
    assert "Redis is back" not in caplog.text
    node.client.execute_command(*REFUSALS[cause][1])
    work_until(pipeline, lambda: not pipeline.pending)
    assert node.client.exists("ripplerec:user:late")
    assert not pipeline.publisher.problems
