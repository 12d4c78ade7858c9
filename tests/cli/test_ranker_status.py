"""What an operator is shown of the learned ranker, from a real Redis."""

import json
import re
from contextlib import closing

import pytest

from ripplerec.store import Settings
from ripplerec.store.records.status import hit_rates
from ripplerec.stream.monitor import Monitor, WorkerReport
from ripplerec.stream.pipeline import Pipeline
from tests.support.events import settle
from tests.support.tastes import BATCH, catalogue, watches


@pytest.mark.long
def test_the_status_the_metrics_and_explain_show_the_model_at_work(
    redis_url, namespace, reader, command
):
    events = catalogue() + watches(6000)
    settings = Settings.of(redis=redis_url, namespace=namespace, clustering="off")
    with closing(Pipeline(settings)) as pipeline:
        for start in range(0, len(events), BATCH):
            pipeline.apply(events[start : start + BATCH])
        settle(pipeline)
    place = {"redis": redis_url, "namespace": namespace}

    status = reader.status()
    shown = command("status", **place).stdout
    assert re.search(r"serving +learned: the model beats the formula", shown)
    assert f"learned {status.learned_hit_rate:.3f}, formula {status.formula_hit_rate:.3f}" in shown
    assert json.loads(command("status", "--json", **place).stdout)["hit_rate"] == status.hit_rate

    monitor = Monitor()
    monitor.reading = WorkerReport(status)
    value = monitor.registry.get_sample_value
    for name, rate in hit_rates(status).items():
        assert value("ripplerec_hit_rate", {"list": name}) == rate > 0
    assert value("ripplerec_serving", {"ranker": "learned"}) == 1
    assert value("ripplerec_serving", {"ranker": "formula"}) == 0

    best = reader.recommend("u0-290").items[0]
    explained = command("explain", "u0-290", best, **place).stdout
    assert "tags like those of the latest views" in explained
    assert "0%" not in explained.split()
