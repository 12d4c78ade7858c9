"""The topic of impressions, as producers write it and as a replay in this process reads it."""

import json
import math
import random
from contextlib import closing
from itertools import chain
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from kafka import KafkaProducer
from msgspec.structs import replace

from ripplerec.store import InvalidEventError, Settings, SettingsError, UnavailableError
from ripplerec.store.events import Impression, parse_events
from ripplerec.store.events.types import _Event
from ripplerec.store.graph.impression_columns import ColumnBuilder, ImpressionColumns
from ripplerec.store.lineage import EXPIRING
from ripplerec.store.records.lease import Lease
from ripplerec.stream import Producer
from ripplerec.stream.impressions import intake
from ripplerec.stream.impressions.buffer import ImpressionBuffer
from ripplerec.stream.impressions.chunks import ChunkDecoder
from ripplerec.stream.impressions.fields import FieldReader
from ripplerec.stream.kafka.bulk import send_in_bulk
from ripplerec.stream.kafka.election import group_of
from ripplerec.stream.kafka.impression_topic import impression_topic_of
from ripplerec.stream.kafka.inspector import Inspector
from ripplerec.stream.kafka.messages import decode
from ripplerec.stream.kafka.partition_fetcher import FetchedPartition
from ripplerec.stream.kafka.record_batches import RecordColumns
from ripplerec.stream.kafka.rejected import list_rejected
from ripplerec.stream.kafka.topic_creation import create_missing_topics
from ripplerec.stream.pipeline import Pipeline
from ripplerec.stream.replay import replay_topic
from ripplerec.stream.replay_window import Window
from tests.support.events import event, watch
from tests.support.faults import needs_apache_kafka
from tests.support.impression_topic import (
    START,
    assert_as_in_an_engine,
    expire,
    shown,
    topic_of,
    visits,
)
from tests.support.rejections import holds
from tests.support.topics import consume, delete_topic, partitions_of, produce
from tests.support.waiting import eventually


def replay(settings, window=Window()):  # noqa: B008
    """Replay the topics into the state folder, and return each batch's times and users."""
    batches = []
    with closing(Pipeline(settings, writer_group="replay")) as pipeline:
        pipeline.load()
        apply = pipeline.apply_batch

        def apply_and_note(events, impressions):
            shown_to = zip(impressions.times, impressions.names, strict=True)
            batches.append(sorted([*shown_to, *((each.ts, each.user) for each in events)]))
            apply(events, impressions)

        pipeline.apply_batch = apply_and_note
        replay_topic(pipeline, window, lambda *_: None)
    return [batch for batch in batches if batch]


def records_of(messages, timestamp=START * 1000):
    values = [json.dumps(each).encode() if isinstance(each, dict) else each for each in messages]
    place = {"topic": "t", "partition": 0, "key": None, "timestamp": timestamp}
    return [SimpleNamespace(offset=n, value=value, **place) for n, value in enumerate(values)]


def chunk_of(records):
    fetched = FetchedPartition(RecordColumns.of(records), lambda: records, len(records), 0)
    return ChunkDecoder().decode(("t", 0), fetched)


_ids = st.one_of(st.sampled_from(["a", "b", "", "é", "\ud800", "x" * 1024, "x" * 1025]), st.just(7))


@given(
    user=_ids,
    items=st.lists(_ids, min_size=1, max_size=3),
    list_id=st.none() | _ids,
    ts=st.sampled_from([None, 5.0, -5.0, 1.7e12, 4e9, "2020-01-01", math.nan]),
)
def test_the_short_cut_for_normal_impressions_changes_no_outcome(**fields):
    checked = Impression(user="u", items=["a"])
    for name, value in fields.items():
        setattr(checked, name, value)
    try:
        _Event.__post_init__(checked)
    except InvalidEventError:
        with pytest.raises(InvalidEventError):
            Impression(**fields)
    else:
        assert Impression(**fields) == checked


_times = [None, START - 9, START + 0.0005, START + 60, START * 1000, "2020-01-01", "soon", 4e9, -1]
_odd_ids = [
    7,
    'a,"]',
    "\\",
    ["a"],
    ["a", "b", "c"],
    {"a": 1},
    "",
    "é",
    "\ud800",
    "x" * 1025,
    10**1100,
    1.5,
    True,
    None,
]
_changes = [
    *({"ts": ts} for ts in _times),
    *({name: odd} for name in ("user", "list_id", "ripplerec_export") for odd in _odd_ids),
    *({"items": items} for odd in _odd_ids for items in (["a", odd, "b"], odd)),
    *({"items": ["a"] * count + ["b"] * bool(count)} for count in (0, 150, 1000)),
    *({"type": "watch", "item": "a"}, {"type": None}, {"more": "x" * 10**6}),
]
_messages = [
    *(shown("u", ts=START - 5) | change for change in _changes),
    *({"user": "u", "items": ["a"]}, b"{", b"\xff", None),
    b'{"type": "impression", "user": "u", "items": [ "a" ,\n"\\u0061" ] , "items": ["b" ] }',
    b'{"type": "impression", "user": "u", "items": [""], "items": ["b"]}',
    b'{"type": "impression", "user": "u", "items": [true], "items": ["b"]}',
    b'{"type": "impression", "user": "u", "items": ["\xff"]}',
]


@pytest.mark.parametrize("timestamp", [START * 1000, 0])
def test_a_chunk_holds_what_any_other_reader_of_the_topic_finds(timestamp):
    for message in _messages:
        assert_decoded_alike(records_of([shown("v", ts=START - 7), message, message], timestamp))
    assert_decoded_alike(records_of(_messages, timestamp))


USUAL = (
    b' { "ts" : 1600000000.5,"type":"impression", "more": {"a": [1, "}"]}, "user":"\\u00e9\\"",'
    b'\n"items" :["a" , 7], "list_id": "l,1", "u": null}\n'
)


def test_a_usual_message_is_read_without_an_object_whatever_its_spaces_and_other_fields():
    fields = FieldReader().read(RecordColumns.of(records_of([USUAL, shown("v", "b", 5)])))
    assert fields[:3] == (['é"', "v"], ["l,1", None], [1600000000.5, 5])
    assert fields.item_text == b'["a" , 7]["b"]'


def test_a_message_with_some_bytes_changed_is_read_as_any_other_reader_reads_it():
    rng = random.Random(0)
    for _ in range(3000):
        message = bytearray(USUAL)
        for _ in range(rng.randint(1, 2)):
            place = rng.randrange(len(message))
            inserted = rng.choices(b'"\\:,{}[] \x00\xff1', k=rng.randint(0, 2))
            message[place : place + rng.choice([0, 1, 1, 6, 500])] = inserted
            message = message or bytearray(b" ")
        assert_decoded_alike(records_of([bytes(message), USUAL, bytes(message)]))


def test_of_two_lists_in_a_message_the_last_is_the_one_that_shards_send_on():
    message = b'{"type": "impression", "user": "u", "ts": 5, "items": [6], "items": [7]}'
    chunk = chunk_of(records_of([message]))
    assert chunk.impressions.events() == parse_events([shown("u", "7", 5)])


def assert_decoded_alike(records):
    chunk = chunk_of(records)
    decoded = decode({("t", 0): records}, impression_topic="t")
    assert chunk.impressions.events() == decoded.events
    expected = ColumnBuilder().of_events(decoded.events, [each.ts for each in decoded.events])
    for name in ("names", "users", "list_ids", "sizes", "items"):
        assert getattr(chunk.impressions, name).tolist() == getattr(expected, name).tolist()
    assert [(record.offset, reason) for record, reason in chunk.rejections] == [
        (record.offset, reason) for record, reason in decoded.rejections
    ]


@given(st.lists(st.sampled_from([1, 2, 3, None]), min_size=1), st.integers(1, 400))
def test_each_message_is_taken_once_and_the_offset_is_just_past_it(times, size):
    messages = [b"bad" if ts is None else shown(f"{n}", ts=ts) for n, ts in enumerate(times)]
    buffer = ImpressionBuffer("log", {})
    buffer.put(0, chunk_of(records_of(messages)), len(times), False)
    offsets = []
    for limit in (0, 1, 2, 3):
        while buffer.has_due(lambda _, limit=limit: limit):
            taken = buffer.take(lambda _, limit=limit: limit, size, patience=0)
            impressions = ImpressionColumns.joined(taken.parts)
            assert (impressions.times <= limit).all()
            offsets += map(int, impressions.names)
            offsets += [each.record.offset for each in taken.rejections]
            assert sorted(offsets) == list(range(taken.offsets[0]))
    assert (len(offsets), buffer.lag, buffer.size) == (len(times), 0, 0)


def test_a_partition_that_never_answers_is_waited_for_only_once():
    buffer = ImpressionBuffer("log", {})
    buffer.put(0, None, 5, is_behind=True)
    assert buffer.has_due(lambda _: 1)
    assert not buffer.take(lambda _: 1, 100, patience=0.01).offsets
    assert (buffer.has_due(lambda _: 1), buffer.lag) == (False, 5)


def test_the_topic_has_a_name_that_changes_no_group_and_takes_no_topic_of_events():
    assert impression_topic_of(Settings.of(topic="a,b")) == "a.impressions"
    assert impression_topic_of(Settings.of(impression_topic="shown")) == "shown"
    assert impression_topic_of(Settings.of(impression_topic="off")) == ""
    assert impression_topic_of(Settings.of(topic="a,a.impressions")) == ""
    assert group_of(Settings.of(impression_topic="shown")) == group_of(Settings())
    for name in ("a b", "ripplerec.events.rejected"):
        with pytest.raises(SettingsError, match="topic"):
            Settings.of(impression_topic=name)


def test_no_writer_waits_to_catch_up_in_the_topic_of_impressions():
    lease = Lease(1, "", {"events": {0: 5}, f"{EXPIRING}shown": {0: 5}}, 0)
    assert not lease.is_ahead_of({"events": {0: 5}, f"{EXPIRING}shown": {0: 1}})
    assert lease.is_ahead_of({"events": {0: 4}, f"{EXPIRING}shown": {0: 5}})


def test_both_producers_put_a_users_impressions_in_the_partition_of_their_watches(settings):
    create_missing_topics(settings, {settings.topic: {"num_partitions": 5}})
    events = [shown("ann"), shown("bob"), watch("ann", "a"), watch("bob", "a")]
    assert send_in_bulk(settings, parse_events(events)) == {settings.topic, topic_of(settings)}
    with Producer(settings=settings) as producer:
        producer.deliver(events)
    watches, impressions = (
        sorted((record.key, record.partition) for record in consume(settings.kafka, topic, 4))
        for topic in (settings.topic, topic_of(settings))
    )
    assert watches == impressions
    assert len(partitions_of(settings.kafka, topic_of(settings))) == 5
    with closing(Inspector(settings)) as inspector:
        assert inspector.configs(topic_of(settings))["retention.ms"] == str(7 * 86_400_000)


@needs_apache_kafka
def test_a_producer_creates_the_topic_again_once_it_has_found_it_deleted(settings):
    create_missing_topics(settings, {settings.topic: {"num_partitions": 1}})
    with Producer(settings=settings, timeout=10) as producer:
        producer.deliver([shown("ann")])
        delete_topic(settings, topic_of(settings))
        with pytest.raises(UnavailableError):
            producer.deliver([shown("bob")])
        producer.deliver([shown("bob"), watch("bob", "a")])
    assert consume(settings.kafka, topic_of(settings), 1)[0].key == b"bob"


def test_without_their_own_topic_impressions_count_in_the_first(settings, reader):
    settings = replace(settings, impression_topic="off")
    with Producer(settings=settings) as producer:
        producer.impression("ann", ["a"])
    assert producer.topics == {settings.topic}
    replay(settings)
    assert reader.status().impressions == 1


def test_a_replay_merges_both_topics_by_time_and_the_next_goes_on_from_its_window(settings, reader):
    settings = replace(settings, batch_size=20)
    create_missing_topics(settings, {settings.topic: {"num_partitions": 1}})
    events = visits(200)
    send_in_bulk(settings, parse_events(events))
    expected = [(fields["ts"], fields["user"]) for fields in events]
    batches = replay(settings, Window(until=events[402]["ts"]))
    assert list(chain(*batches)) == expected[:402]
    assert max(map(len, batches)) == 4 * 20
    assert list(chain(*replay(settings))) == expected[402:]
    assert_as_in_an_engine(reader, events, settings)


def test_a_flood_of_impressions_falls_behind_and_the_watches_do_not(settings, monkeypatch):
    monkeypatch.setattr(intake, "MIN_BYTES", 10_000)
    flood = [shown(f"u{number}", ts=START + number) for number in range(2000)]
    send_in_bulk(settings, parse_events([*flood, watch("ann", "a", START + 9999)]))
    first, *later = replay(settings)
    assert first[-1] == (START + 9999, "ann")
    assert 1 < len(first) < 200
    assert sum(map(len, [first, *later])) == 2001


def test_a_fact_in_the_topic_is_set_aside_with_the_other_bad_messages(settings, reader, command):
    produce(settings, [watch("bob", "a")])
    messages = [shown("ann"), watch("ann", "a"), b"no JSON", shown("bob")]
    produce(settings, messages, topic_of(settings), partition=3)
    replay(settings)
    status = reader.status()
    assert (status.impressions, status.watches, status.rejected) == (2, 1, 2)
    fact, broken = list_rejected(settings, 10)
    assert (fact.topic, fact.partition, fact.offset) == (topic_of(settings), 3, 1)
    assert "send `watch` events to the topic of events" in fact.reason
    assert broken.value == "no JSON"
    peeked = command(
        "peek", topic_of(settings), "--json", kafka=settings.kafka, topic=settings.topic
    )
    reasons = [message["reason"] for message in json.loads(peeked.stdout)["messages"]]
    assert reasons == ["", fact.reason, broken.reason, ""]


@needs_apache_kafka
def test_an_erasure_takes_a_users_bad_impressions_whichever_is_read_first(settings):
    unread = replace(settings, impression_topic="off")
    produce(settings, [watch("cy", "a")])
    produce(settings, [shown("ann-x", ""), shown("cy", "")], topic_of(settings))
    replay(settings)
    assert holds(settings, b"ann-x")
    produce(settings, [shown("bob-x", "")], topic_of(settings))
    produce(settings, [event("erase_user", user=user) for user in ("ann-x", "bob-x")], partition=0)
    replay(unread)
    replay(settings)
    assert not holds(settings, b"ann-x")
    assert not holds(settings, b"bob-x")
    assert [json.loads(each.value)["user"] for each in list_rejected(settings, 10)] == ["cy"]


@needs_apache_kafka
def test_what_has_expired_is_named_once_and_is_no_history(settings, reader, caplog, tmp_path):
    produce(settings, [watch("ann", "a")])
    produce(settings, [shown("ann", ts=ts) for ts in (1, 2)], topic_of(settings), partition=0)
    replay(settings)
    produce(settings, [shown("ann", ts=ts) for ts in (3, 4)], topic_of(settings), partition=0)
    expire(settings, 0, 3)
    for _ in range(2):
        replay(settings)
    assert reader.status().impressions == 3
    replay(replace(settings, state=str(tmp_path / "empty")))
    assert reader.status().impressions == 1
    missed = [line.split()[0] for line in caplog.messages if "expired before" in line]
    assert missed == ["1", "3"]


@needs_apache_kafka
def test_aborted_impressions_and_odd_headers_hold_nothing_up(settings, reader):
    create_missing_topics(settings, {settings.topic: {}, topic_of(settings): {}})
    options = {"bootstrap_servers": settings.kafka, "transactional_id": settings.topic}
    with closing(KafkaProducer(**options)) as producer:
        producer.init_transactions()
        for user, end in ("ann", producer.abort_transaction), ("bob", producer.commit_transaction):
            producer.begin_transaction()
            producer.send(topic_of(settings), json.dumps(shown(user)).encode(), partition=0).get()
            end()

    class BadName(str):
        def encode(self, *_):
            return b"\xff"

    produce(settings, [shown("cy")], topic_of(settings), partition=0, headers=[(BadName("x"), b"")])
    with closing(Inspector(settings)) as inspector:
        first = (topic_of(settings), 0)
        eventually(lambda: inspector.stable_ends([first])[first] == 5)
    assert [user for _, user in chain(*replay(settings))] == ["bob", "cy"]
    assert reader.status().lag == 0
