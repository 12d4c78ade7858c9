import json
import time
from typing import NamedTuple

import pytest

from ripplerec.store.events import encode_event, parse_event
from ripplerec.store.records.shards import Shard
from ripplerec.store.settings import Settings
from ripplerec.stream.kafka.exchange import _packed, _topic_name
from ripplerec.stream.kafka.first_model import model_of_first_release
from ripplerec.stream.kafka.log import compacted_parts, warn_of_cleanup
from ripplerec.stream.kafka.messages import decode, is_routed_topic
from ripplerec.stream.position import TopicLog
from tests.support.events import event, watch

NOW = 1_700_000_000.0


class Record(NamedTuple):
    offset: int
    timestamp: int
    value: bytes
    topic: str = "t"
    partition: int = 0
    key: None = None


@pytest.fixture(autouse=True)
def _clock(monkeypatch):
    monkeypatch.setattr(time, "time", lambda: NOW)


def times_of(*messages):
    """Each message is a pair of seconds from now: its record's time, and its `ts` or None."""
    records = [
        Record(
            n, round((NOW + at) * 1000), json.dumps(watch("u", f"{n}", ts and NOW + ts)).encode()
        )
        for n, (at, ts) in enumerate(messages)
    ]
    events = sorted(decode({("t", 0): records}).events, key=lambda found: int(found.item))
    return [round(found.ts - NOW, 6) for found in events]


@pytest.mark.parametrize(
    ("messages", "times"),
    [
        ([(-10, -500), (-10, -9.9996), (-10, None)], [-500, -9.9996, -10]),
        ([(-10, 3600), (-8, -5)], [-10, -8]),
        ([(3600, None)], [0]),
        ([(-NOW, -5), (NOW / 1000 - NOW, 60)], [-5, 0]),
        ([(3 * 86_400, None), (3600, -7)], [0, -7]),
        ([(-10, 3600), (-10, None), (-10, 60)], [-10, -9.999999, -9.999998]),
        ([(-10, -9.9996), (-10, 60)], [-9.9996, -9.999599]),
        ([(60, 60), (60, 60), (60, None)], [0, 0.000001, 0.000002]),
        ([(3600, 3600), (-10, None)], [-10.001, -10]),
        ([(3600, 3600), (-10 * 86_400, None)], [0, -10 * 86_400]),
    ],
)
def test_no_event_is_later_than_its_arrival_and_corrected_ones_keep_their_order(messages, times):
    assert times_of(*messages) == times


def test_partitions_are_interleaved_by_time_and_each_keeps_its_own_order():
    def records(partition, **ages):
        values = [json.dumps(watch("u", item, NOW - age)).encode() for item, age in ages.items()]
        return [Record(n, int(NOW * 1000), value, "t", partition) for n, value in enumerate(values)]

    decoded = decode({("t", 0): records(0, a=9, c=5, d=8, f=1), ("t", 1): records(1, b=7, e=3)})
    assert [watched.item for watched in decoded.events] == list("abcdef")
    assert decoded.offsets == {("t", 0): 4, ("t", 1): 2}


def test_routed_events_of_any_size_come_back_whole_and_garbage_is_skipped():
    large = event("item", item="large", title="x" * 2_000_000, ts=NOW - 1)
    events = list(map(parse_event, [watch("u", "a", NOW - 2), large, watch("u", "b", NOW)]))
    values = [b"garbage", *_packed(events), encode_event(parse_event(watch("u", "c", NOW + 500)))]
    assert max(map(len, values)) < 100_000
    records = [Record(n, int(NOW * 1000), value, "routed") for n, value in enumerate(values)]
    *routed, ahead = decode({("routed", 0): records}, {"routed"}).routed
    assert routed == events
    assert ahead.ts == pytest.approx(NOW, abs=0.01)


@pytest.mark.parametrize(
    ("settings", "digest"),
    [(Settings.of(), "eece9280"), (Settings.of("adsorption-d", labels=7), "06585ffb")],
)
def test_the_topic_of_routed_events_keeps_the_name_that_the_first_release_gave(settings, digest):
    name = _topic_name(settings, model_of_first_release(settings), Shard(0, 2, 12), "log", "routed")
    assert name == f"ripplerec.events.{digest}.routed"
    assert is_routed_topic(name)


def test_only_gaps_in_the_old_part_of_a_compacted_topic_count_as_compaction():
    fetched = {("t", 0): [Record(offset, 0, b"") for offset in (12, 15)]}
    log = TopicLog("id", {0: 0}, {0: 20}, True, is_compacted=True)
    assert compacted_parts(fetched, {("t", 0): 12}, {"t": log}) == {("t", 0): 16}
    without_gaps = {("t", 0): [Record(offset, 0, b"") for offset in (12, 13)]}
    assert not compacted_parts(without_gaps, {("t", 0): 12}, {"t": log})
    assert not compacted_parts(fetched, {("t", 0): 12}, {"t": log._replace(ends={0: 12})})
    assert not compacted_parts(fetched, {("t", 0): 12}, {"t": log._replace(is_compacted=False)})


@pytest.mark.parametrize(
    ("policy", "milliseconds", "size", "warnings"),
    [
        ("delete", -1, -1, []),
        ("delete", 2**63 - 1, -1, []),
        ("delete", -1, 1000, ["retention.bytes=1000"]),
        ("compact", 5, -1, ["is compacted"]),
        ("compact, delete", 5, -1, ["is compacted", "retention.ms=5"]),
    ],
)
def test_each_way_for_a_topic_to_lose_events_is_named(policy, milliseconds, size, warnings, caplog):
    configs = {"retention.ms": str(milliseconds), "retention.bytes": str(size)}
    assert warn_of_cleanup("t", configs | {"cleanup.policy": policy}) == ("compact" in policy)
    assert all(text in line for text, line in zip(warnings, caplog.messages, strict=True))
