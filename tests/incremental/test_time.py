"""Times in the future, wrong clocks in an old log, and history that comes late."""

import gc
import time
import weakref
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings

from ripplerec.incremental import Engine
from ripplerec.incremental.durable import DurableEngine
from ripplerec.incremental.trend import replays
from ripplerec.store import Settings
from tests.support.clocks import HOUR, crowd, in_batches, news, saved, wall_clock_moved
from tests.support.events import deliveries, event, watch
from tests.support.inspect import stored_facts
from tests.support.reference import Facts
from tests.support.shards import Cluster

PAST = 1.5e9
LOG = news(8000, PAST)
QUICK = {"clustering": "off"}


def fed(*parts, size=200, **overrides):
    engine = Engine(**QUICK, **overrides)
    for part in parts:
        in_batches(engine, part, size)
    return engine


@cache
def in_order(size=200, **overrides):
    engine = fed(LOG, size=size, **overrides)
    engine.settle()
    return engine


def assert_learnt_alike(status, expected):
    assert expected.trend_half_life < HOUR
    assert max(expected.trend_weights) >= 2
    assert status.trend_half_life == pytest.approx(expected.trend_half_life, rel=0.1)
    # From 8 up the trend alone orders these lists, so chance picks among those weights.
    weights = np.minimum([status.trend_weights, expected.trend_weights], 8)
    assert np.abs(np.log2(weights[0] / weights[1])).mean() <= 0.5, weights


def assert_same_trend(engine, expected):
    assert len(set(engine.trending(10).items) & set(expected.trending(10).items)) >= 8
    assert "spam" not in engine.trending(10).items


def test_times_in_the_future_count_as_now_in_the_order_of_their_arrival():
    engine = Engine()
    start = time.time()
    engine.apply([watch("ann", item, start + ahead) for item, ahead in [("a", 900), ("b", 60)]])
    engine.apply([watch("ann", "c", start + 30), *crowd("d", start + 23 * HOUR, users=50)])
    watches = stored_facts(engine._core.graph)["watches"]
    a, b, c = (watches["ann", item][1] for item in "abc")
    assert start < a < b < c < time.time() + 0.001
    assert start <= engine._core.graph.clock.now <= time.time()


def test_a_later_event_wins_over_one_from_the_future():
    engine = Engine()
    engine.apply([watch("ann", "a", time.time() + 300), watch("bob", "b")])
    engine.apply([event("remove_item", item="b", ts=time.time() + HOUR)])
    engine.apply([event("erase_user", user="ann", ts=time.time())])
    engine.apply([event("item", item="b", ts=time.time())])
    assert set(stored_facts(engine._core.graph)["watches"]) == {("bob", "b")}


def test_a_time_just_past_the_wall_clock_is_kept_and_does_not_take_the_clock_there():
    engine = Engine()
    ts = time.time() + 0.9
    engine.apply(crowd("a", ts, users=9))
    assert {at for _, at in stored_facts(engine._core.graph)["watches"].values()} == {ts}
    assert engine._core.graph.clock.now <= time.time()


@settings(max_examples=60)
@given(deliveries())
def test_a_wall_clock_that_is_behind_gives_the_same_facts_for_events_in_order(batches):
    events = sorted((fields for batch in batches for fields in batch), key=lambda e: e["ts"])
    start = time.time()
    events = [fields | {"ts": start + 0.1 * n} for n, fields in enumerate(events)]
    with wall_clock_moved(-0.5):
        stored = stored_facts(fed(events, size=len(batches[0]))._core.graph)
    model = Facts(events)
    assert {name: set(facts) for name, facts in stored.items()} == {
        name: set(getattr(model, name)) for name in stored
    }


@pytest.mark.parametrize(
    ("every", "users", "error", "size"),
    [
        (1000, 1, 3 * HOUR, 200),
        (1000, 1, 3 * HOUR, 25),
        (50, 30, 9 * HOUR, 200),
        (50, 30, -3 * HOUR, 200),
    ],
)
def test_some_wrong_clocks_in_an_old_log_change_nothing_that_is_learnt(every, users, error, size):
    events = []
    for n, fields in enumerate(LOG, 1):
        events.append(fields)
        if n % every == 0:
            events.append(watch(f"wrong{n // every % users}", fields["item"], fields["ts"] + error))
    engine = fed(events, size=size)
    assert_learnt_alike(engine.status(), in_order(size).status())
    assert_same_trend(engine, in_order(size))


@pytest.mark.parametrize("ahead", [3 * HOUR, 300 * 24 * HOUR])
def test_a_burst_far_ahead_in_an_old_log_is_undone_when_the_log_goes_on(ahead):
    engine = fed(LOG[:6000], crowd("spam", LOG[6000]["ts"] + ahead, users=80), retention=2 * HOUR)
    engine.settle()
    in_batches(engine, LOG[6000:]).settle()
    expected = in_order(retention=2 * HOUR)
    assert engine._core.graph.clock.now == expected._core.graph.clock.now
    assert engine.status().watches == pytest.approx(expected.status().watches + 80, rel=0.07)
    assert engine.status().trend_half_life == pytest.approx(
        expected.status().trend_half_life, rel=0.5
    )
    assert_same_trend(engine, expected)


def test_the_clock_reaches_the_end_of_a_batch_that_is_in_no_order():
    engine = fed(sorted(LOG[:2000], key=lambda fields: fields["user"]), size=2000)
    assert engine._core.graph.clock.now == fed(LOG[:2000])._core.graph.clock.now


def test_watches_ahead_of_the_clock_keep_their_order_and_count_as_under_two():
    ahead = [*crowd("many", PAST, users=20), *crowd("one", PAST, users=1)]
    present = crowd("present", 0, users=100)
    engine = fed([*present[:90], *ahead, *present[90:]], trend_half_life=HOUR)
    views = np.array([100, 2 * (2 - 1 / 20), 2])  # the horizon is one half-life ahead
    assert engine.trending().scores == pytest.approx(views / views.sum())


def test_a_backfill_does_not_take_the_clock_back_from_live_events():
    engine = fed(news(3000, time.time() - 10 * HOUR), crowd("live", time.time(), users=9))
    in_batches(engine, news(3000, time.time() - 5 * HOUR, seed=1))
    assert engine.trending(1).items == ["live"]


def test_partitions_that_drift_apart_do_not_take_the_clock_back():
    engine = fed()
    times = []
    leading = LOG[::2]
    lagging = LOG[1::2]
    for start in range(0, len(lagging), 50):
        for part in (leading[start + 100 : start + 150], lagging[start : start + 50]):
            engine.apply(part)
            times.append(engine._core.graph.clock.now)
    assert times == sorted(times)
    assert times[-1] == pytest.approx(LOG[-1]["ts"], abs=60)


@pytest.mark.parametrize(
    "parts",
    [
        pytest.param([LOG[-200:], LOG[:-200]], id="live events first"),
        pytest.param([LOG[4000:], LOG[:4000]], id="older history later"),
        pytest.param([LOG[:2000], LOG[-1000:], LOG[2000:-1000]], id="a gap filled"),
        pytest.param([LOG[::-1]], id="newest first"),
    ],
)
def test_late_history_is_learnt_from_as_if_it_had_come_in_order(parts):
    engine = fed(*parts)
    engine.settle()
    assert_learnt_alike(engine.status(), in_order().status())
    assert_same_trend(engine, in_order())


def test_late_history_is_learnt_from_with_no_idle_time():
    # Each later watch is by a new user, so that only the history can teach the weight.
    later = news(2000, PAST + HOUR, hours=1, seed=1)
    later = [fields | {"user": f"newcomer{n}"} for n, fields in enumerate(later)]
    engine = fed(LOG[-200:], LOG[:-200])
    assert engine.status().trend_half_life < HOUR
    in_batches(engine, later, size=20)
    assert not engine._core.relearning.pending
    assert max(engine.status().trend_weights) >= 2


def test_the_graph_of_a_replay_is_freed_when_the_replay_ends():
    engine = DurableEngine(Settings.of(**QUICK))
    in_batches(in_batches(engine, LOG[-200:]), LOG[:-200])
    relearning = engine.core.relearning
    while not relearning._weight_replay:
        engine.core.work()
    names = weakref.ref(relearning._weight_replay._learner._core.graph.names)
    gc.collect()  # It is now in the oldest generation, as after a long replay.
    engine.core.settle()
    assert names() is None


def test_relearning_that_a_restart_interrupts_is_done_again():
    engine = DurableEngine(Settings.of(**QUICK))
    in_batches(in_batches(engine, LOG[-200:]), LOG[:-200])
    while not engine.core.relearning._weight_replay:
        engine.core.work()
    copy = DurableEngine(engine.core.settings)
    copy.restore(saved(engine), recompute=False)
    copy.core.settle()
    assert_learnt_alike(copy.core.status(), in_order().status())


def test_the_weight_is_learnt_from_the_newest_part_of_a_long_history(monkeypatch):
    monkeypatch.setattr(replays, "MAX_REPLAYED", 5000)
    engine = fed(LOG[-200:], LOG[:-200])
    engine.settle()
    assert engine.status().trend_half_life == pytest.approx(
        in_order().status().trend_half_life, rel=0.1
    )
    assert max(engine.status().trend_weights) >= 2


def test_history_from_before_the_replayed_part_does_not_teach_the_weight(monkeypatch):
    monkeypatch.setattr(replays, "MAX_REPLAYED", 5000)
    picks = np.random.default_rng(0).integers([400, 30], size=(8000, 2)).tolist()
    loyal = [
        watch(f"loyal{user}", f"own{user % 20}-{item}", PAST - 10 * HOUR + 2 * n)
        for n, (user, item) in enumerate(picks)
    ]
    engine = fed(LOG[-200:], loyal, LOG[:-200], trend_half_life=700)
    engine.settle()
    assert max(engine.status().trend_weights) >= 2


@pytest.mark.parametrize("fixed", [{"trend_share": 3}, {"trend_half_life": 700}])
def test_relearning_leaves_a_given_setting_alone(fixed):
    engine = fed(LOG[-200:], LOG[:-200], **fixed)
    engine.settle()
    status = engine.status()
    expected = in_order(**fixed).status()
    assert_learnt_alike(status, expected)
    assert set(status.trend_weights) == {3} or status.trend_half_life == 700


def test_shards_learn_from_late_history_and_agree_on_the_half_life():
    cluster = Cluster(Settings.of(**QUICK), 2)
    in_batches(in_batches(cluster, LOG[-200:]), LOG[:-200], 400).settle()
    first, second = (engine.core.status() for engine in cluster.engines)
    assert first.trend_half_life == second.trend_half_life < HOUR
    assert min(max(first.trend_weights), max(second.trend_weights)) >= 2
