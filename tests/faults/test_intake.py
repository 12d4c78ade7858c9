"""Odd messages, clocks and surroundings, which must neither stop a worker nor mislead it."""

import json
import os
import time
from contextlib import closing
from pathlib import Path

import pytest
from kafka import KafkaAdminClient, KafkaProducer, TopicPartition

from ripplerec.stream.kafka.topic_creation import create_missing_topics
from tests.support.events import event, histories, watch
from tests.support.faults import assert_lists_undisturbed, mixed_events, needs_apache_kafka
from tests.support.probes import places_of, probed
from tests.support.rejections import held, listed
from tests.support.shards import of_shard
from tests.support.topics import produce

HOUR = 3600
FAULTY_CONSUMERS = """
import asyncio
from aiokafka import AIOKafkaConsumer
from aiokafka.consumer.fetcher import Fetcher
from ripplerec.stream import watcher

watcher.STALL_SECONDS = 3
fetchers, fetch = {}, Fetcher.fetched_records

async def faulty(self, *arguments, **options):
    number = fetchers.setdefault(self, len(fetchers))
    if number == 0:
        raise RuntimeError("a fault of the library's")
    return await (asyncio.sleep(0.1, {}) if number == 1 else fetch(self, *arguments, **options))

async def failing_once(self):
    AIOKafkaConsumer.start = start
    raise OSError("no broker answered")

start, AIOKafkaConsumer.start = AIOKafkaConsumer.start, failing_once
Fetcher.fetched_records = faulty
"""


def transactional(settings):
    create_missing_topics(settings, {settings.topic: {"num_partitions": 1}})
    producer = KafkaProducer(bootstrap_servers=settings.kafka, transactional_id=settings.topic)
    producer.init_transactions()
    producer.begin_transaction()
    return closing(producer)


@pytest.mark.long
def test_fast_clocks_move_nothing_and_the_later_message_wins(settings, stored):
    now = time.time()
    present = [watch(f"u{n}", f"i{n % 4}", ts=now - 60) for n in range(40)]
    fast = [watch(f"fast{n}", "hyped", ts=now + 23 * HOUR) for n in range(5)]
    ahead = [watch("leaver", "i0", ts=now + 300), event("remove_item", item="i1", ts=now + HOUR)]
    later = [event("erase_user", user="leaver"), event("item", item="i1", title="Back")]
    produce(settings, [*present, *fast, *ahead, *later], partition=0)
    with probed(settings, retention=6 * HOUR) as worker:
        status = worker.published(49)
        assert (status.watches, stored("user:leaver")) == (45, None)
        assert set(worker.reader.trending().items[:4]) == {"i0", "i1", "i2", "i3"}


@pytest.mark.long
def test_erasures_of_users_with_no_bad_message_leave_the_rejected_topic_as_it_is(settings):
    erasures = [event("erase_user", user=f"gone-{n}") for n in range(20)]
    produce(settings, [*erasures, b"bad"])
    with probed(settings) as worker:
        worker.published(20)
        produce(settings, [b"worse"])
        worker.until(lambda: len(listed(settings)) == 2)
    assert [record.split()[0] for record in held(settings)] == [b"bad", b"worse"]


def test_fausts_own_variables_have_no_effect(settings, monkeypatch):
    monkeypatch.setenv("APP_VERSION", "1.4.2")
    monkeypatch.setenv("BROKER_URL", "amqp://127.0.0.1:1")
    produce(settings, histories(ann="ab"))
    with probed(settings) as worker:
        assert worker.published(2).watches == 2


@pytest.mark.long
def test_a_header_whose_name_is_not_utf_8_holds_nothing_up(settings, command):
    class Latin(str):
        def encode(self, *_):
            return b"r\xe9gion"

    produce(settings, histories(ann="abc"), partition=0, headers=[(Latin(), b"r\xe9gion")])
    with probed(settings) as worker:
        assert worker.published(3).watches == 3
    replayed = command("replay", "--rebuild", "--json", **places_of(settings))
    assert json.loads(replayed.stdout)["watches"] == 3


@needs_apache_kafka
def test_a_consumer_that_crashes_or_stalls_is_replaced(settings, monkeypatch):
    Path("sitecustomize.py").write_text(FAULTY_CONSUMERS)
    monkeypatch.setenv("PYTHONPATH", str(Path.cwd()), prepend=os.pathsep)
    produce(settings, histories(ann="ab"))
    with probed(settings) as worker:
        worker.says("no broker answered")
        worker.until(lambda: "a fault of the library's" in worker.readiness()[1])
        worker.until(lambda: "sent nothing" in worker.readiness()[1])
        assert worker.published(2).events == 2
        assert "Traceback" not in worker.log


@needs_apache_kafka
def test_an_entry_that_outgrows_a_message_reaches_the_other_shard(settings):
    long = event("item", item="long", title="")
    long["title"] = "x" * (999_990 - len(json.dumps(long)))
    growing = event("item", item="growing", tags=[f"{n}" + "\ufdfa" * 40 for n in range(900)])
    messages = [long, json.dumps(growing, ensure_ascii=False).encode(), *histories(ann="ab")]
    produce(settings, messages, partition=0)
    with probed(of_shard(settings, 0, 2)) as first, probed(of_shard(settings, 1, 2)) as second:
        first.published(4)
        second.published(4)
        assert first.metric("items") == second.metric("items") == 4


@needs_apache_kafka
def test_a_shards_standby_sends_on_what_it_read_while_nobody_was_elected(settings):
    """All events come to shard 1, and half of them belong to the other."""
    events = mixed_events(1500)
    produce(settings, events[:1000], partition=1)
    with probed(of_shard(settings, 0, 2)) as first, probed(of_shard(settings, 1, 2)) as second:
        second.published(1000)
        with probed(of_shard(settings, 1, 2), state="standby") as standby:
            standby.applied(1000)
            second.process.kill()
            produce(settings, events[1000:], partition=1)
            assert standby.published(1500).events == first.published(1500).events == 1500
    assert_lists_undisturbed(settings, events, least=0.95)


@needs_apache_kafka
def test_a_deleted_marker_of_a_transaction_is_no_lost_event(settings):
    with transactional(settings) as producer:
        producer.send(settings.topic, json.dumps(watch("ann", "a")).encode())
        producer.commit_transaction()
    with probed(settings) as worker:
        worker.published(1)
        worker.until(lambda: not worker.reader.status().lag)
    with closing(KafkaAdminClient(bootstrap_servers=settings.kafka)) as admin:
        admin.delete_records({TopicPartition(settings.topic, 0): 2})
    produce(settings, [watch("ann", "b")])
    with probed(settings) as worker:
        assert worker.published(2).watches == 2


@needs_apache_kafka
def test_lag_counts_the_messages_behind_an_open_transaction(settings):
    with transactional(settings) as producer, probed(settings) as worker:
        worker.published(0)
        producer.send(settings.topic, json.dumps(watch("ann", "a")).encode()).get(60)
        produce(settings, histories(bob="abcdefghi"))
        worker.until(lambda: worker.reader.status().lag == worker.metric("lag_messages") == 10)
        producer.commit_transaction()
        worker.published(10)
        worker.until(lambda: not worker.reader.status().lag)


@needs_apache_kafka
def test_every_status_of_a_worker_that_starts_behind_counts_all_that_waits(settings):
    count = 20_000
    produce(settings, [watch(f"u{n % 500}", f"i{n % 97}", ts=n) for n in range(count)])
    totals = set()

    def has_caught_up():
        if (status := worker.reader.status()).ts:
            totals.add(status.events + status.lag)
        return status.events == count

    with probed(settings, batch_size=100) as worker:
        worker.until(has_caught_up)
    assert totals == {count}
