"""Keys that Redis loses, and what is written first when everything is written again."""

import json
import time
from collections import Counter

import pytest

from ripplerec.incremental.durable import DurableEngine
from ripplerec.incremental.publishing.outbox import RECENT_PER_DRAIN
from ripplerec.incremental.publishing.queues.catalogue import METADATA_PER_DRAIN
from ripplerec.store import Reader, Settings
from ripplerec.store.events import parse_events
from ripplerec.store.fingerprints import ITEM, USER, fingerprint
from ripplerec.store.records.table import RecordType
from tests.support import redis_servers
from tests.support.events import event, histories, watch
from tests.support.faults import mixed_events, needs_apache_kafka
from tests.support.redis_servers import feed, work_for, work_until
from tests.support.shards import Cluster

CATALOGUE = [event("item", item=f"i0-{n}", attributes={"age": str(n % 3)}) for n in range(9)]
EVENTS = [*mixed_events(400), *CATALOGUE]


def keys_in(*nodes):
    return {key for node in nodes for key in node.client.keys("*")}


def test_any_key_that_is_deleted_is_written_again_and_the_status_says_so(start):
    with redis_servers.node("--rename-command", "INFO", "") as node, Reader(node.url) as reader:
        feed(pipeline := start(node.url), EVENTS)
        keys = keys_in(node)
        kinds = {
            key.rstrip(b"0123456789abcdef-") if b":v1:" in key else key[:14]: key for key in keys
        }
        lost = [key for key in kinds.values() if b"lease" not in key and b"status" not in key]
        assert len(lost) > 15
        node.client.delete(*lost)
        seen = []
        work_until(pipeline, lambda: seen.append(reader.status()) or keys_in(node) == keys)
        work_until(pipeline, lambda: not pipeline.pending)
        assert any(status.problems and "has lost" in status.problems[0] for status in seen)
        assert all(status.pending for status in seen if status.problems)
        assert (reader.status().problems, reader.status().pending) == ((), 0)


def test_no_loss_is_reported_where_there_is_none(node, start):
    pipeline = start(node.url, retention=600)
    pipeline.publisher.waits = False
    events = mixed_events(1500)
    for at in range(0, len(events), 50):
        item = f"i0-{at // 100}"
        change = event("remove_item" if at % 100 else "item", item=item, ts=at, tags=[f"t{at}"])
        pipeline.apply(parse_events([*events[at : at + 50], change]))
        for _ in range(10):
            pipeline.publisher._audit._next_at = 0
            pipeline.work()
            assert not pipeline.publisher.problems
    assert node.client.info("commandstats")["cmdstat_exists"]["calls"] > 100


def test_each_stored_key_is_audited_by_exactly_one_shard():
    shards = Cluster(Settings(), 3)
    shards.apply([*EVENTS, event("remove_item", item="i0-1")])
    shards.settle()
    audited = Counter(
        key
        for engine in shards.engines
        for key in {
            (record_type, name)
            for some in engine.feed.expected()
            for record_type, names, _ in some
            for name in names
        }
    )
    assert audited == {
        (record_type, name): 1
        for record_type in RecordType
        for name in shards.mirror.names(record_type)
    }


@needs_apache_kafka
def test_a_flushed_node_that_does_not_hold_the_lease_is_filled_again(cluster, start):
    feed(pipeline := start(cluster[0].url), EVENTS)
    keys = keys_in(*cluster)
    next(node for node in cluster if not node.client.keys("*:lease")).client.flushall()
    work_until(pipeline, lambda: keys_in(*cluster) == keys)


@needs_apache_kafka
def test_a_node_that_goes_back_in_time_is_noticed(cluster, start):
    """As after a failover to a replica that was behind: no key is missing, and some are old."""
    users = [f"u{n}" for n in range(30)]
    feed(pipeline := start(cluster[0].url), [watch(user, "a") for user in users])
    behind = next(node for node in cluster if not node.client.keys("*:lease"))
    earlier = behind.contents()
    erasures = [event("erase_user", user=user) for user in users[15:]]
    feed(pipeline, [*(watch(user, "b") for user in users[:15]), *erasures])
    for key, value in earlier.items():
        behind.client.set(key, value)
    with Reader(cluster[0].url) as reader:
        expected = [["b", "a"]] * 15 + [[]] * 15
        assert list(map(reader.history, users)) != expected
        work_until(pipeline, lambda: list(map(reader.history, users)) == expected)


def test_evictions_are_warned_of_said_paced_and_repaired(start, caplog):
    with redis_servers.node("--maxmemory-policy", "allkeys-lru") as node:
        pipeline = start(node.url, clustering="off")
        feed(pipeline, [watch(f"u{n % 1500}", f"i{n % 61}") for n in range(3000)])
        keys = keys_in(node)
        node.client.config_set("maxmemory", node.client.info("memory")["used_memory"] - 500_000)
        assert keys_in(node) < keys
        assert "maxmemory-policy allkeys-lru" in caplog.text
        work_until(pipeline, lambda: "keeps losing" in str(pipeline.publisher.failure))
        node.client.config_resetstat()
        said = set()
        work_for(pipeline, 2, lambda: said.update([pipeline.status().problems]))
        assert len(said) == 1
        assert pipeline.status().pending
        assert node.client.info("stats")["evicted_keys"] < 3 * len(keys)
        node.make_room()
        work_until(pipeline, lambda: not pipeline.pending)
        assert keys_in(node) == keys
        assert not pipeline.status().problems
        assert (
            sum("keeps losing" in r.message for r in caplog.records if r.levelname != "INFO") == 1
        )


def test_a_user_whose_profile_is_lost_is_not_served_what_they_have_seen(node, start, caplog):
    feed(start(node.url), histories(ann="abc", bob="ab", cy="abd"))
    with Reader(node.url) as reader:
        node.client.delete(f"ripplerec:v1:profile:{fingerprint(USER, 'bob'):x}")
        assert sorted(reader.recommend("bob").items) == ["c", "d"]
        assert reader.recommend("bob", recent=["c"]).items == ["d"]
        bob, new = reader.recommend_many(["bob", "new"], exclude=["c"])
        assert (bob.items, sorted(new.items)) == (["d"], ["a", "b", "d"])
        node.client.delete("ripplerec:user:bob")
        assert reader.recommend("bob").items == []
    assert caplog.text.count("lost the history of a user") == 1


@pytest.fixture(scope="module")
def large():
    """An engine that has followed the log, and published nothing."""
    engine = DurableEngine(Settings.of(clustering="off", budget=0))
    engine.apply([event("item", item=f"i{n}", attributes={"n": "x"}) for n in range(30_000)])
    engine.apply([watch(f"u{n}", f"i{n}", ts=time.time()) for n in range(10_000)])
    return engine


def names_in(records, record_type, *, deleted=False):
    matching = (
        some
        for some in records
        if some.record_type is record_type and (some.values is None) == deleted
    )
    return {name for some in matching for name in some.names}


def test_the_first_write_after_a_takeover_is_bounded_and_has_the_latest_changes(large):
    large.apply([event("erase_user", user="u1"), event("dislike", user="u2", item="i5", ts=1)])
    large.feed.start()
    large.apply([watch("new", "i29999")])
    records = large.feed.drain()
    assert {"new", "u2"} <= names_in(records, RecordType.USER_LIST)
    assert names_in(records, RecordType.USER_LIST, deleted=True) == {"u1"}
    assert sum(len(some.names) for some in records) < 15_000
    assert large.feed.is_republishing


def test_the_first_write_after_a_takeover_has_the_metadata_of_the_items_that_it_lists(large):
    large.feed.start()
    large.apply(histories(a=["i29990", "i29991"], b=["i29990"]))
    records = large.feed.drain()
    lists = (
        some.values for some in records if some.record_type is RecordType.USER_LIST and some.values
    )
    listed = {item for values in lists for value in values for item in json.loads(value)["items"]}
    assert len(listed) > 10
    assert {fingerprint(ITEM, item) for item in listed} <= names_in(records, RecordType.METADATA)


def test_a_list_is_not_written_before_the_metadata_of_its_items():
    """The linked items are late in the backlog, and are neither trending nor lately changed."""
    engine = DurableEngine(Settings.of(clustering="off"))
    engine.apply([event("item", item=f"i{n}") for n in range(2 * METADATA_PER_DRAIN)])
    engine.apply([event("link", kind="item", source="i0", target=f"late{n}") for n in range(3)])
    engine.apply([watch("old", "trending")])
    engine.core.settle()
    engine.apply([event("dislike", user=f"u{n}", item="i1") for n in range(RECENT_PER_DRAIN)])
    engine.feed.start()
    engine.apply([watch("new", "i0")])
    described, listed = set(), set()
    for record_type, names, values in engine.feed.drain():
        if record_type is RecordType.METADATA:
            described.update(names)
        elif record_type.traits.is_public:
            listed.update(item for value in values for item in json.loads(value)["items"])
            assert {fingerprint(ITEM, item) for item in listed} <= described
    assert listed >= {"late0", "late1", "late2", "trending"}
    assert engine.feed.is_republishing
