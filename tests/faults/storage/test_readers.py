"""Readers of a Redis that stalls, and of records that change under their caches."""

import asyncio
import json
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import msgspec
import pytest

from ripplerec.store import AsyncReader, Reader, Settings, Status, UnavailableError
from ripplerec.store.events import parse_events
from ripplerec.store.fingerprints import ITEM, fingerprint
from tests.support.events import event, histories
from tests.support.faults import mixed_events, needs_apache_kafka
from tests.support.redis_servers import feed, work_until
from tests.support.web import api

TASTES = histories(ann="abc", bob="ab")
CALLERS = 150


@pytest.fixture(params=["node", pytest.param("cluster", marks=needs_apache_kafka)])
def nodes(request):
    servers = request.getfixturevalue(request.param)
    return servers if isinstance(servers, list) else [servers]


@contextmanager
def hanging(nodes):
    with ExitStack() as stack:
        for node in nodes:
            stack.enter_context(node.hanging())
        yield


def from_threads_and_tasks(pool, reader, url, timeout):
    """The futures of many look-ups by one `Reader`, and one of as many by an `AsyncReader`."""

    async def ask():
        async with AsyncReader(url, timeout=timeout) as shared:
            asked = (shared.recommend("bob") for _ in range(CALLERS))
            return await asyncio.gather(*asked, return_exceptions=True)

    threads = [pool.submit(reader.recommend, "bob") for _ in range(CALLERS)]
    return threads, pool.submit(asyncio.run, ask())


def test_many_callers_wait_through_a_stall(nodes, start):
    url = nodes[0].url
    feed(start(url), TASTES)
    with Reader(url, timeout=60) as reader, ThreadPoolExecutor(CALLERS + 1) as pool:
        expected = reader.recommend("bob")
        assert expected.items == ["c"]
        with hanging(nodes):
            threads, tasks = from_threads_and_tasks(pool, reader, url, 60)
            time.sleep(1.5)
        assert [thread.result() for thread in threads] == tasks.result() == [expected] * CALLERS


def test_all_callers_give_up_on_a_redis_that_hangs_and_go_on_afterwards(nodes, start):
    url = nodes[0].url
    feed(start(url), TASTES)
    with Reader(url, timeout=0.5) as reader, ThreadPoolExecutor(CALLERS + 1) as pool:
        expected = reader.recommend("bob")
        assert expected.items == ["c"]
        with hanging(nodes):
            threads, tasks = from_threads_and_tasks(pool, reader, url, 0.5)
            outcomes = [thread.exception(30) for thread in threads] + tasks.result(30)
        assert {type(outcome) for outcome in outcomes} == {UnavailableError}
        assert reader.recommend("bob") == expected


def test_a_publisher_gives_up_on_a_redis_that_hangs_and_goes_on_afterwards(
    nodes, start, monkeypatch
):
    """On a cluster, a wait for each of the batch's keys would outlast the test's own limit."""
    monkeypatch.setattr("ripplerec.store.redis.writer.TIMEOUT_SECONDS", 1)
    feed(pipeline := start(nodes[0].url, clustering="off"), TASTES)
    with next((node for node in nodes if not node.client.keys("*:lease")), nodes[0]).hanging():
        pipeline.apply(parse_events(histories(**{f"u{n}": "a" for n in range(600)})))
        assert "Timeout" in str(pipeline.publisher.failure)
    work_until(pipeline, lambda: not pipeline.pending)
    assert sum(len(node.client.keys("ripplerec:user:*")) for node in nodes) == 602


def in_language(**languages):
    return [event("item", item=item, attributes={"in": code}) for item, code in languages.items()]


def preferred(reader):
    return reader.recommend("bob", prefer={"in": "fr"}, bias=1).items[0]


def test_prefer_follows_an_attribute_that_changes_while_the_worker_is_busy(node, start):
    pipeline = start(node.url, budget=0)
    feed(pipeline, [*histories(ann="abcd", bob="ab"), *in_language(c="fr", d="en")])
    with Reader(node.url) as reader:
        reader._sample_seconds = 60  # so that a slow machine stays within them
        assert preferred(reader) == "c"
        pipeline.apply(parse_events([*mixed_events(200), *in_language(c="en", d="fr")]))
        assert pipeline.engine.core.pending
        assert preferred(reader) == "d"


def test_prefer_follows_facets_that_are_written_after_a_loss_or_a_takeover(node, start):
    others = in_language(**{f"i{n}": "en" for n in range(1500)})
    pipeline = start(node.url, state="state", clustering="off")
    feed(pipeline, [*others, *histories(ann="abcd", bob="ab"), *in_language(c="en", d="fr")])
    facets = f"ripplerec:v1:facets:{fingerprint(ITEM, 'd'):x}"
    with Reader(node.url) as reader:
        node.client.delete(facets)
        assert preferred(reader) == "c"
        work_until(pipeline, lambda: preferred(reader) == "d")
        pipeline.resign()
        pipeline.engine.apply(in_language(c="fr", d="en"))
        pipeline.checkpoint()
        pipeline.close()
        successor = start(node.url, state="state", clustering="off")
        work_until(successor, lambda: preferred(reader) and not successor.pending)
        assert preferred(reader) == "c"


def age(node, key="ripplerec:v1:status"):
    status = json.loads(node.client.get(key))
    node.client.set(key, json.dumps(status | {"ts": status["ts"] - 42}))


@pytest.mark.parametrize("ending", [None, "stand_by", "close"])
def test_a_status_that_no_worker_renews_is_a_problem(node, start, command, ending):
    """The worker hangs, or leaves its work to a successor that never writes."""
    feed(pipeline := start(node.url), TASTES)
    if ending:
        getattr(pipeline, ending)()
    with Reader(node.url) as reader, api(Settings.of(redis=node.url)) as client:
        assert reader.status().problems == ()
        age(node)
        for (problem,) in (reader.status().problems, client.get("/v1/status").json()["problems"]):
            assert problem.startswith("no worker has written for")
        assert "no worker has written for" in command("status", redis=node.url).stdout


def test_the_status_of_a_finished_replay_needs_no_renewing(node, command):
    Path("log.csv").write_text("user,item,ts\nann,a,1\n")
    command("replay", "log.csv", redis=node.url)
    with Reader(node.url) as reader:
        age(node)
        assert reader.status().problems == ()
        node.client.set("ripplerec:v1:status", msgspec.json.encode(Status(ts=1)))
        assert reader.status().problems == (), "a status of the first release, with its lease"


def test_a_status_that_is_lost_does_not_pass_for_an_empty_namespace(node, start, command):
    with Reader(node.url) as reader:
        assert reader.status() == Status()
        feed(start(node.url), TASTES)
        node.client.delete("ripplerec:v1:status")
        assert reader.status().pending
    assert "lost or evicted the worker's status" in command("status", redis=node.url).stdout


def test_the_problems_of_all_shards_are_named(node):
    for key, problems in (("status", ["one", "two"]), ("status:2", ["three"])):
        status = Status(ts=time.time(), shards=3, problems=problems)
        node.client.set(f"ripplerec:v1:{key}", msgspec.json.encode(status))
    with Reader(node.url) as reader:
        assert reader.status().problems == (
            "shard 0/3: one",
            "shard 0/3: two",
            "shard 1/3: no worker has written its status",
            "shard 2/3: three",
        )
