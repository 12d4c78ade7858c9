"""A variant's lift at earlier times."""

import numpy as np
import pytest

from ripplerec.incremental.durable import DurableEngine
from ripplerec.incremental.experiments.history import MAX_LOOKS
from tests.support.clocks import saved
from tests.support.experiments import settings_with, traffic
from tests.support.shards import Cluster

HOUR = 3600


def hourly(users, size):
    events = traffic(users, watching=(0.2, 0.4))
    return [
        [each | {"ts": each["ts"] + HOUR * start // size} for each in events[start : start + size]]
        for start in range(0, len(events), size)
    ]


def treated(ranker, **keywords):
    return ranker.experiments(**keywords)[0].variants[1]


def test_each_point_is_what_was_reported_then_and_they_thin_out_evenly():
    engine = DurableEngine(settings_with())
    reported = []
    for batch in hourly(4000, 20):
        engine.apply(batch)
        variant = treated(engine.ranker)
        reported.append((variant.lift, variant.lift_low, variant.lift_high))
    history = treated(engine.ranker, history=True).history
    assert treated(engine.ranker).history == []
    assert len(history) == MAX_LOOKS
    assert {(point.lift, point.low, point.high) for point in history} <= set(reported)
    steps = np.diff([point.ts for point in history])
    assert 0 < steps.max() < 2.5 * steps.mean()
    for recompute in (False, True):
        restored = DurableEngine(settings_with())
        restored.restore(saved(engine), recompute=recompute)
        assert treated(restored.ranker, history=True).history == history


def test_shards_add_their_histories_up():
    cluster = Cluster(settings_with(), 3)
    for batch in hourly(3000, 400):
        cluster.apply(batch)
    variant = treated(cluster.settle().reader, history=True)
    assert len(variant.history) >= 8
    assert variant.history[-1].low == pytest.approx(variant.lift_low, abs=0.05)
