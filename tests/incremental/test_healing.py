"""States that hold times in the future, as a wrong clock or an earlier version has left them."""

import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ripplerec.incremental.durable import DurableEngine
from ripplerec.store import Settings
from ripplerec.store.errors import StateError
from tests.support.clocks import HOUR, crowd, in_batches, news, saved, wall_clock_moved
from tests.support.events import deliveries, event, scored, watch
from tests.support.inspect import stored_facts
from tests.support.reference import Facts
from tests.support.shards import Cluster

both_ways = pytest.mark.parametrize("recompute", [False, True])


def healed(events, recompute=False, **overrides):
    with wall_clock_moved(24 * HOUR):
        engine = in_batches(DurableEngine(Settings.of(clustering="off", **overrides)), events)
    copy = DurableEngine(engine.core.settings)
    copy.restore(saved(engine), recompute=recompute)
    return copy


def watchers(engine):
    return {user for user, _ in stored_facts(engine.core.graph)["watches"]}


@settings(max_examples=100)
@given(deliveries(), st.booleans())
def test_healing_keeps_the_facts_and_leaves_none_in_the_future(batches, recompute):
    now = time.time()
    events = [e | {"ts": now + (e["ts"] - 3.5) * HOUR} for batch in batches for e in batch]
    events = [e for e in events if e["type"] != "erase_user" or e["ts"] > now]
    engine = healed(events, recompute)
    model, stored = Facts(events), stored_facts(engine.core.graph)
    assert all(set(stored[name]) == set(getattr(model, name)) for name in stored)
    assert engine.core.graph.edge_table()["time"].max() < time.time()
    engine.apply([event("erase_user", user=user, ts=time.time()) for user in "uvw"])
    engine.apply([event("item", item=item, title="back", ts=time.time()) for item in "abcde"])
    engine.apply([event("unblock_item", item=item, ts=time.time()) for item in "abcde"])
    assert not watchers(engine)
    engine.apply([watch("u", "a", time.time())])
    assert watchers(engine) == {"u"}
    assert engine.ranker.titles(list("abcde")) == dict.fromkeys("abcde", "back")


@both_ways
def test_the_clock_the_trend_and_the_half_life_heal(recompute, caplog):
    log = news(6000, time.time() - 60)
    wrong = crowd("spam", time.time() + 23 * HOUR)
    # More traffic follows the wrong clocks, which a clock that is ahead takes for late.
    with wall_clock_moved(23 * HOUR):
        engine = DurableEngine(Settings.of(clustering="off"))
        for part in (log[:800], wrong, log[800:]):
            in_batches(engine, part)
    assert engine.ranker.trending(1).items == ["spam"]
    copy = DurableEngine(engine.core.settings)
    copy.restore(saved(engine), recompute=recompute)
    assert "s in the future" in caplog.text
    assert copy.core.graph.clock.now == pytest.approx(log[-1]["ts"], abs=60)
    assert copy.ranker.trending(1).items != ["spam"]
    copy.core.settle()
    expected = in_batches(DurableEngine(engine.core.settings), log).core.status().trend_half_life
    assert copy.core.status().trend_half_life == pytest.approx(expected, rel=0.5)
    assert max(copy.core.status().trend_weights) >= 2


def test_coviews_that_the_future_had_decayed_come_back():
    now = time.time()
    pairs = [watch(f"u{n}", item, now - 99 + at) for n in range(20) for at, item in enumerate("ab")]
    wrong = [watch(f"wrong{n}", item, now + 23 * HOUR) for item in "ac" for n in range(9)]
    engine = healed(pairs + wrong, half_life=HOUR)
    engine.core.settle()
    assert scored(engine.ranker.similar("a")) == ["b", "c"]


def test_retention_takes_present_events_again_and_lets_them_expire(caplog):
    with wall_clock_moved(23 * HOUR):
        engine = DurableEngine(Settings.of(retention=HOUR))
        engine.apply(crowd("spam", time.time(), users=9))
        engine.core.settle()
    copy = DurableEngine(engine.core.settings)
    copy.restore(saved(engine), recompute=False)
    assert "--rebuild" in caplog.text
    copy.apply(crowd("present", time.time(), users=9))
    assert "present-fan0" in watchers(copy)
    with wall_clock_moved(2 * HOUR):
        copy.apply(crowd("later", time.time(), users=9))
        copy.core.settle()
    assert copy.core.status().watches == 9


@both_ways
def test_an_erasure_from_while_the_worker_was_down_wins(recompute):
    now = time.time()
    engine = healed([watch("bob", "a", now - 600), watch("ann", "a", now + HOUR)], recompute)
    engine.apply([event("erase_user", user="ann", ts=now - 300)])
    assert watchers(engine) == {"bob"}


@both_ways
def test_an_erasure_that_a_future_watch_outlived_is_completed(recompute):
    now = time.time()
    events = [watch(user, "a", now + 300) for user in ("ann", "bob", "returned")]
    events += [event("erase_user", user="ann", ts=now)]
    events += [event("erase_user", user="returned", ts=now - 48 * HOUR)]
    assert watchers(healed(events, recompute)) == {"bob", "returned"}


def test_a_machine_whose_clock_is_far_behind_changes_no_time():
    values = saved(in_batches(DurableEngine(Settings()), news(100, time.time())))
    refused = pytest.raises(StateError, match=r"30\.0 days past this machine's clock")
    with wall_clock_moved(-30 * 24 * HOUR), refused:
        DurableEngine(Settings()).restore(values, recompute=False)


def test_repeated_reviews_in_a_checkpoint_are_dropped():
    engine = DurableEngine(Settings())
    engine.apply([*crowd("hub", 1, users=1000), event("remove_item", item="hub")])
    values, name = saved(engine), "graph.adjacency.unreviewed"
    assert len(values[name]) > 0
    values[name] = np.tile(values[name], (100, 1))
    copy = DurableEngine(Settings())
    copy.restore(values, recompute=False)
    assert copy.core.graph.unreviewed_count == engine.core.graph.unreviewed_count
    assert copy.core.pending == engine.core.pending


def test_each_shard_heals_its_own_times_and_those_that_it_has_heard():
    log = news(2000, time.time() - 60)
    with wall_clock_moved(23 * HOUR):
        cluster = in_batches(Cluster(Settings.of(clustering="off", trend_half_life=HOUR), 2), log)
        wrong = crowd("spam", time.time(), users=20)
        ownership = cluster.engines[0].ownership
        cluster.apply([fields for fields in wrong if ownership.has_user(fields["user"])][:5])
        cluster.settle()
        assert cluster.reader.trending(1).items == ["spam"]
        unhealed = cluster.engines[0]
        unhealed.sends_results = False
        unhealed.begin_to_send_results()  # It sends everything again.
        late_messages = [message for _, message in unhealed.take_messages(is_idle=True)]
        assert late_messages
    for index, values in enumerate(map(saved, cluster.engines)):
        engine = cluster.engines[index] = cluster.new_engine(index)
        engine.restore(values, recompute=False)
        engine.feed.start()
        assert "spam" not in engine.ranker.trending(5).items
    cluster.engines[1].receive(late_messages)
    assert "spam" not in cluster.engines[1].ranker.trending(5).items
    assert "spam" not in cluster.settle().reader.trending(5).items
    assert sum(engine.core.status().watches for engine in cluster.engines) == len(log) + 5
