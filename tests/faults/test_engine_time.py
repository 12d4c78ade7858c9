"""Wrong clocks and late history, from the pipeline to what a reader is served."""

import json
import time
from contextlib import closing
from pathlib import Path

import pytest

from ripplerec.incremental import Engine
from ripplerec.store import Settings
from ripplerec.store.events import parse_event
from ripplerec.stream.pipeline import Pipeline
from tests.support.clocks import HOUR, crowd, in_batches, news, wall_clock_moved
from tests.support.events import event, settle, watch

LOG = news(6000, end=1.5e9)


def in_order():
    """The status after the log in order, which must have moved the half-life from its start."""
    engine = Engine(clustering="off")
    at_start = engine.status().trend_half_life
    status = in_batches(engine, LOG).status()
    assert status.trend_half_life != pytest.approx(at_start, rel=0.5)
    return status


@pytest.fixture
def run(redis_url, namespace, client):
    """Starts on the state, applies some events, publishes and saves."""

    def run(*parts, **overrides):
        chosen = {"redis": redis_url, "namespace": namespace, "state": "state", **overrides}
        with closing(Pipeline(Settings.of(**chosen, batch_size=200, clustering="off"))) as pipeline:
            pipeline.load()
            for part in parts:
                pipeline.apply(list(map(parse_event, part)))
            settle(pipeline)
            pipeline.checkpoint()
            return pipeline.status()

    return run


def test_replayed_times_in_the_future_move_neither_retention_nor_the_trend(
    command, redis_url, namespace, reader
):
    log = news(2000, time.time())
    events = [*log, *crowd("spam", time.time() + 23 * HOUR)]
    Path("log.jsonl").write_text("\n".join(map(json.dumps, events)))
    places = {"redis": redis_url, "namespace": namespace, "state": "state"}
    command("replay", "log.jsonl", "--set=retention=21600", **places)
    assert reader.status().watches == len(events)
    (top,) = reader.trending(1).items
    assert top != "spam"


def test_a_state_that_is_ahead_heals_at_the_next_start(run, reader, stored):
    log = news(2000, time.time() - 60)
    with wall_clock_moved(23 * HOUR):
        run(log, [event("remove_item", item="i0", ts=time.time())], crowd("spam", time.time()))
    assert stored("trending")["items"][0] == "spam"
    now = time.time()
    later = [event("item", item="i0", title="Back", ts=now), watch("ann", "i1", now)]
    run([*later, event("erase_user", user="spam-fan0", ts=now)], retention=6 * HOUR)
    assert stored("trending")["items"][0] != "spam"
    assert reader.status().watches == len(log) + 5
    assert reader.titles(["i0"]) == {"i0": "Back"}
    assert stored("user:ann")
    assert not stored("user:spam-fan0")


def test_one_fast_clock_in_an_old_log_leaves_the_half_life_as_it_would_be(run):
    events = list(LOG)
    for at in range(100, len(LOG), 1000):
        events.insert(at, watch("fast", LOG[at]["item"], LOG[at]["ts"] + 3 * HOUR))
    assert run(events).trend_half_life == pytest.approx(in_order().trend_half_life, rel=0.1)


def test_history_after_live_events_teaches_what_it_would_have_in_order(run, reader):
    run(LOG[-200:], LOG[:-200])
    status, expected = reader.status(), in_order()
    assert status.trend_half_life == pytest.approx(expected.trend_half_life, rel=0.1)
    assert max(status.trend_weights) >= max(expected.trend_weights) / 2 >= 1
