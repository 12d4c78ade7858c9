import json
import socket
import sys
import time

import pytest
from msgspec.structs import replace

from ripplerec.store import Settings, UnavailableError
from ripplerec.store.records.shards import Shard
from ripplerec.stream import watcher
from ripplerec.stream.embedded import HOST, free_port
from ripplerec.stream.kafka.messages import decode
from ripplerec.stream.launch import launch_worker
from ripplerec.stream.monitor import STUCK_SECONDS, Monitor, WorkerReport, monitoring
from tests.support.commands import running
from tests.support.events import histories
from tests.support.faults import said
from tests.support.probes import get, metrics
from tests.support.rejection_writer import Record
from tests.support.topics import produce

REJECTION_LABELS = (
    "too_large",
    "not_json",
    "missing_field",
    "unknown_type",
    "bad_time",
    "bad_field",
)


def test_a_worker_serves_metrics_health_and_readiness_and_logs_json(settings):
    port = free_port()
    with launch_worker(replace(settings, monitor=str(port), log_format="json")) as worker:
        worker.wait_until(lambda status: status.ts and not status.pending)
        produce(settings, [*histories(ann="abc"), b"not json"])
        worker.wait_until(lambda status: status.rejected and status.events == 3)
        worker.wait_until(lambda _: metrics(port)[("ripplerec_events_total",)] == 3)
        found = metrics(port)
        assert get(port, "/healthz") == get(port, "/readyz") == (200, "ok\n")
        lines = [json.loads(line) for line in said(worker).splitlines()]
    assert found["ripplerec_rejections_total", "not_json"] == 1
    assert found[("ripplerec_publish_delay_seconds_count",)] >= 1
    assert found[("ripplerec_checkpoint_age_seconds",)] > 0
    assert found[("ripplerec_watches",)] == 3
    assert found[("process_resident_memory_bytes",)] > 0 or sys.platform != "linux"
    assert any(line["level"] == "warning" and "rejected 1" in line["message"] for line in lines)


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (b"", "not_json"),
        (b'{"type": ', "not_json"),
        (b" " * 1_000_001, "too_large"),
        (b'{"type": "watch", "user": "u"}', "missing_field"),
        (b'{"type": "wash"}', "unknown_type"),
        (b'{"type": "erase_user", "user": "u", "ts": "soon"}', "bad_time"),
        (b'{"type": "watch", "user": "u", "item": "a", "fraction": 3}', "bad_field"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_rejections_are_counted_by_a_few_kinds_of_reason(message, reason):
    decoded = decode({("t", 0): [Record("t", 0, 0, 0, None, message)]})
    monitor = Monitor()
    monitor.count_rejections(rejection.reason for rejection in decoded.rejections)
    counts = {
        label: monitor.registry.get_sample_value("ripplerec_rejections_total", {"reason": label})
        for label in REJECTION_LABELS
    }
    assert counts == dict.fromkeys(REJECTION_LABELS, 0) | {reason: 1}


def test_a_standby_is_healthy_and_not_ready_and_a_stuck_worker_is_neither(monkeypatch):
    monitor = Monitor()
    monitor.reading = WorkerReport(not_ready="standing by", at=1)
    monkeypatch.setattr("time.monotonic", lambda: 2)
    assert (monitor.answer("/healthz")[0], monitor.answer("/readyz")[0]) == (200, 503)
    monkeypatch.setattr("time.monotonic", lambda: 2 + STUCK_SECONDS)
    assert monitor.answer("/healthz") == (503, "text/plain", b"stuck\n")


def test_a_worker_that_wakes_from_a_pause_is_not_ready_before_it_has_written(monkeypatch):
    monitor = Monitor()
    monitor.reading = WorkerReport(not_ready="", at=1, ready_until=7)
    monkeypatch.setattr("time.monotonic", lambda: 6)
    assert monitor.answer("/readyz")[0] == 200
    monkeypatch.setattr("time.monotonic", lambda: 8)
    assert monitor.answer("/readyz") == (503, "text/plain", b"no recent write to Redis\n")


def test_a_chosen_port_that_is_taken_is_an_error():
    with socket.create_server((HOST, 0)) as taken:
        chosen = Settings.of(monitor=str(taken.getsockname()[1]))
        with pytest.raises(UnavailableError, match="cannot serve metrics"), monitoring(chosen):
            pass


def test_status_can_be_watched(publish, redis_url, namespace):
    publish(histories(ann="a"))
    places = f"--redis={redis_url}", f"--namespace={namespace}"
    with running("status", "--watch", "--json", *places) as watching:
        assert json.loads(watching.stdout.readline())["users"] == 1
        publish(histories(bob="a"))
        while json.loads(watching.stdout.readline())["users"] != 2:
            pass
        watching.terminate()
    assert watching.returncode == 0


def test_end_offsets_that_are_old_are_a_problem_whatever_holds_the_next_look_up(monkeypatch):
    monkeypatch.setattr(watcher.Watcher, "_run", lambda _: None)
    monkeypatch.setattr(time, "monotonic", lambda: 100)
    watching = watcher.Watcher(Settings.of(), {}, (), Shard(), inbox=None)
    assert not watching.problem
    monkeypatch.setattr(time, "monotonic", lambda: 101 + watcher.STALE_SECONDS)
    assert "has not been heard from" in watching.problem
