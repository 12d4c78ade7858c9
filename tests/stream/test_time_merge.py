"""The merge of partitions by time, over a log in memory and with a clock that the test moves."""

import json
import math
import random
import time
from itertools import accumulate
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ripplerec.store import UnavailableError
from ripplerec.store.events import parse_event
from ripplerec.stream.kafka import time_merge
from ripplerec.stream.kafka.messages import Fetch, decode
from ripplerec.stream.kafka.record_times import STRIDE, RecordTimes
from ripplerec.stream.kafka.time_merge import TimeMerge
from tests.support.events import event, watch

NOW = time.time() - 1
BATCH = 50
PATIENCE = 2
TICK = 0.25
FETCHED = 100
"""A fetch brings this many records of a partition."""


@pytest.fixture(autouse=True)
def small_buffers(monkeypatch):
    monkeypatch.setattr(time_merge, "BUFFER_BYTES", 5000)


def watches(times):
    return [watch("u", "a", ts) for ts in times]


class Log:
    """Some partitions' messages, by their topics' names, and a merge that reads them."""

    def __init__(self, stream_time=-math.inf, record_times=None, **messages):
        self.records = {
            (topic, 0): [
                SimpleNamespace(
                    topic=topic,
                    partition=0,
                    offset=offset,
                    timestamp=int(NOW * 1000),
                    key=None,
                    value=json.dumps(each).encode() if isinstance(each, dict) else each,
                )
                for offset, each in enumerate(of_topic)
            ]
            for topic, of_topic in messages.items()
        }
        self.ends = {key: len(records) for key, records in self.records.items()}
        self.fetched = dict.fromkeys(self.records, 0)
        self.released = dict.fromkeys(self.records, 0)
        self.releases = []
        self.seconds = 0
        self.merge = TimeMerge(
            record_times or RecordTimes(),
            BATCH,
            PATIENCE,
            lambda: stream_time,
            lambda: self.seconds,
        )
        self.merge.start(self.fetched, self.ends)

    def step(self, silent=()):
        """Fetch what has room and take one release, which must go on from the last."""
        self.seconds += TICK
        records = {
            key: self.records[key][first : first + FETCHED]
            for key, first in self.fetched.items()
            if first < self.ends[key] and key not in self.merge.full and key[0] not in silent
        }
        reached = {key: each[-1].offset + 1 for key, each in records.items()}
        self.fetched |= reached
        self.merge.put(Fetch(records, reached, self.ends))
        assert all(self.fetched[key] - self.released[key] < 1000 for key in self.records)
        if due := self.merge.take():
            assert due.reached.keys() == due.records.keys()
            for key, each in due.records.items():
                assert each == self.records[key][self.released[key] : due.reached[key]]
            self.released |= due.reached
            self.releases.append(due.records)

    def seconds_until(self, topic, silent=()):
        """Step until all of a topic is released."""
        while self.released[topic, 0] < self.ends[topic, 0]:
            assert self.seconds < 1000
            self.step(silent)
        return self.seconds

    def late_by(self, *topics):
        """Read all, and return the most events of one topic that one release has out of order."""
        for topic, _ in self.records:
            self.seconds_until(topic)
        latest = -math.inf
        worst = 0
        for release in self.releases:
            times = [
                [each.ts for each in decode({key: records}).events if each.ts < NOW - 100]
                for key, records in release.items()
                if key[0] in topics
            ]
            worst = max([worst, *(sum(ts < latest for ts in each) for each in times)])
            latest = max([latest, *(ts for each in times for ts in each)])
        return worst


GAPS = st.lists(st.sampled_from([0, 1, 5, 1000]), max_size=6)


@settings(max_examples=25, deadline=None)
@given(st.lists(st.tuples(GAPS, st.integers(0, 120)), min_size=1, max_size=4))
def test_each_record_is_released_once_and_at_most_a_stride_of_them_late(partitions):
    times = {
        f"t{number}": watches(accumulate(gap + 0.01 for gap in gaps * repeats))
        for number, (gaps, repeats) in enumerate(partitions)
    }
    assert Log(**times).late_by(*times) < STRIDE


def test_a_partition_that_is_ahead_waits_for_as_long_as_the_others_move_on():
    log = Log(dense=watches(range(5000)), later=watches(range(5000, 6000)))
    assert log.late_by("dense", "later") == 0
    assert log.seconds > 3 * PATIENCE
    sizes = [sum(map(len, release.values())) for release in log.releases]
    assert all(size % BATCH == 0 for size in sizes[:-1])


def test_live_events_wait_for_no_idle_partition_and_are_not_decoded_twice():
    log = Log(record_times=object(), live=watches([NOW]), idle=[])
    assert log.seconds_until("live") == TICK


def test_an_open_transaction_holds_nothing_up_and_markers_move_the_offset():
    log = Log(live=watches([NOW]), open=watches([1, 2]))
    log.ends["open", 0] = 0
    assert log.seconds_until("live") == TICK
    log.merge.put(Fetch({}, {("open", 0): 3}))
    assert log.merge.take() == Fetch({}, {("open", 0): 3})


def test_an_unavailable_partition_is_waited_for_once_and_then_catches_up():
    log = Log(up=watches(range(0, 40_000, 10)), down=watches(range(0, 40_000, 20)))
    while not log.releases:
        log.step(silent=["down"])
    assert PATIENCE <= log.seconds <= PATIENCE + 3 * TICK
    for _ in range(3):
        before = log.released["up", 0]
        log.step(silent=["down"])
        assert log.released["up", 0] > before
    for _ in range(15):
        log.step()
    log.releases.clear()
    assert log.late_by("up", "down") < STRIDE


@pytest.mark.parametrize(
    "messages",
    [
        [b"not json", None] * 4000,
        [event("item", item="a", ts=1)] * 8000,
        watches([7] * 8000),
        watches(random.Random(0).sample(range(10**6), 8000)),
        watches([None] * 8000),
        watches([NOW + 3600] * 8000),
        watches([NOW * 2] * 8000),
    ],
    ids=["garbage", "catalogue", "stuck", "unordered", "missing", "future", "far future"],
)
def test_a_partition_without_usable_times_stalls_the_others_briefly(messages):
    log = Log(good=watches(range(10**6, 10**6 + 100)), bad=messages)
    assert log.seconds_until("good") <= 4 * PATIENCE
    assert log.released["bad", 0] < 4000
    log.seconds_until("bad")


def test_live_events_do_not_wait_for_all_of_a_late_history():
    log = Log(stream_time=NOW - 5, live=watches([NOW - 2]), history=watches(range(8000)))
    assert log.seconds_until("live") <= PATIENCE + 2 * TICK


@pytest.mark.parametrize("wrong", [0, None, NOW + 3600], ids=["zero", "none", "ahead"])
def test_stray_times_do_not_move_a_partition(wrong):
    rng = random.Random(0)
    noisy = [wrong if rng.random() < 0.05 else ts for ts in range(1000, 4000)]
    log = Log(noisy=watches(noisy), plain=watches(range(1000, 4000, 3)))
    while log.released != log.ends:
        log.step()
        assert abs(log.released["noisy", 0] - 3 * log.released["plain", 0]) <= 6 * STRIDE


def test_a_catalogue_that_is_dated_today_holds_back_no_history():
    catalogue = [event("item", item="a", ts=NOW - 1)]
    log = Log(a=catalogue * 300 + watches(range(1000)), b=catalogue + watches(range(0, 1000, 2)))
    assert log.late_by("a", "b") < STRIDE
    for release in log.releases:
        times = [each.ts for each in decode(release).events if each.ts < 1000]
        assert times == sorted(times)


def test_inputs_and_routed_events_are_merged_by_their_events_times():
    mapper = SimpleNamespace(events_in=lambda value, _: [parse_event(watch("u", "a", int(value)))])
    lines = [json.dumps(each).encode() for each in watches(range(3000))]
    log = Log(
        record_times=RecordTimes(["routed"], {"theirs": mapper}),
        ours=watches(range(3000)),
        theirs=[b"%d" % ts for ts in range(0, 3000, 4)],
        routed=[b"\n".join(lines[first : first + 3]) for first in range(0, 3000, 3)],
    )
    while log.released != log.ends:
        log.step()
        ours, theirs, routed = log.released.values()
        assert max(abs(ours - 4 * theirs), abs(ours - 3 * routed)) <= 4 * STRIDE


def test_a_registry_that_is_away_is_asked_once_for_a_release():
    asked = []

    def events_in(*message):
        asked.append(message)
        raise UnavailableError("it is away")

    mappers = {"theirs": SimpleNamespace(events_in=events_in)}
    log = Log(record_times=RecordTimes(mappers=mappers), theirs=[b"1"] * 500, ours=watches([1]))
    log.step()
    assert len(asked) == 1
    log.merge.drop("theirs")
    assert log.merge.take().reached == {("ours", 0): 1}
