"""A worker's Prometheus metrics, and its health and readiness, over HTTP."""

import logging
import re
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Counter,
    Histogram,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from ..store.errors import UnavailableError
from ..store.records.status import Status
from ..store.settings import Settings
from .problems import OUTAGES, STOP_PUBLISHING, Problem, Problems

__all__: list[str] = []

log = logging.getLogger(__name__)

STUCK_SECONDS = 120
DELAY_BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60, 600, 3600)
REASONS = {
    "too_large": r"the message has \d+ bytes",
    "not_json": r"the message is|JSON is malformed|Input data was truncated",
    "missing_field": r"Object missing required field",
    "unknown_type": r".*`\$\.type`$",
    "bad_time": r"`ts` is|the event has no `ts`|.*`\$\.ts`$",
}
"""How the reasons start. There are only these and `bad_field`, since a reason holds users' text."""


class Reading(NamedTuple):
    """What the applying thread last said of itself."""

    status: Status = Status()
    not_ready: str = "starting"
    """Why the worker does not publish, apart from its problems, or nothing if it does."""
    unsaved_since: float = 0.0
    exchanged_bytes: int = 0
    at: float = 0.0
    problems: Problems = {}  # noqa: RUF012


class Monitor:
    def __init__(self) -> None:
        self.reading = Reading()
        self.kafka_problem: Callable[[], str] = str
        """It is asked at each request, since the applying thread may be waiting for Kafka."""
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.registry.register(self)
        self._rejections = Counter(
            "ripplerec_rejections", "Messages set aside.", ["reason"], registry=self.registry
        )
        for reason in (*REASONS, "bad_field"):
            self._rejections.labels(reason)
        self.delays = Histogram(
            "ripplerec_publish_delay_seconds",
            "From when Kafka got a batch's oldest message until its lists were written.",
            buckets=DELAY_BUCKETS,
            registry=self.registry,
        )

    def count_rejections(self, reasons: Iterable[str]) -> None:
        for text in reasons:
            kinds = (kind for kind, pattern in REASONS.items() if re.match(pattern, text))
            self._rejections.labels(next(kinds, "bad_field")).inc()

    def collect(self) -> Iterator[Metric]:
        reading, status = self.reading, self.reading.status
        yield CounterMetricFamily("ripplerec_events", "Valid events read.", status.events)
        yield CounterMetricFamily(
            "ripplerec_exchanged_bytes", "Sent to other shards.", reading.exchanged_bytes
        )
        age = time.monotonic() - reading.unsaved_since if reading.unsaved_since else 0
        for name, text, value in (
            ("users", "Users in this shard.", status.users),
            ("items", "Items.", status.items),
            ("watches", "User-item edges in this shard.", status.watches),
            ("lag_messages", "Messages in Kafka that are not yet applied.", status.lag),
            ("pending", "Deferred work.", status.pending),
            ("publishing", "1 while this worker writes lists.", not self._not_ready()),
            ("checkpoint_age_seconds", "Of the oldest change that is in no checkpoint.", age),
        ):
            yield GaugeMetricFamily(f"ripplerec_{name}", text, value)
        problems = self._problems()
        kinds = GaugeMetricFamily("ripplerec_problem", "1 while it lasts.", labels=["kind"])
        outages = GaugeMetricFamily("ripplerec_outage", "With its cause.", labels=["kind", "cause"])
        for kind in Problem:
            kinds.add_metric([kind], kind in problems)
            if kind in problems and kind in OUTAGES:
                outages.add_metric([kind, problems[kind]], 1)
        yield from (kinds, outages)

    def answer(self, path: str) -> tuple[int, str, bytes]:
        """The status, the type and the body."""
        reading = self.reading
        if path == "/metrics":
            return 200, CONTENT_TYPE_LATEST, generate_latest(self.registry)
        if path not in ("/healthz", "/readyz"):
            return 404, "text/plain", b"try /metrics, /healthz or /readyz\n"
        fault = "stuck" if reading.at and time.monotonic() - reading.at > STUCK_SECONDS else ""
        fault = fault or (self._not_ready() if path == "/readyz" else "")
        return 503 if fault else 200, "text/plain", f"{fault or 'ok'}\n".encode()

    def _problems(self) -> Problems:
        kafka = self.kafka_problem()
        return {**self.reading.problems, Problem.KAFKA: kafka} if kafka else self.reading.problems

    def _not_ready(self) -> str:
        """Why the stored lists do not follow the events through this worker, or nothing."""
        problems, role = self._problems(), self.reading.not_ready
        causes = [
            f"{heading}: {problems[kind]}"
            for kind, heading in STOP_PUBLISHING.items()
            if kind in problems
        ]
        return "; ".join(causes if causes and role in ("", "catching up") else [role, *causes])


@contextmanager
def monitoring(settings: Settings) -> Iterator[Monitor]:
    """Several workers may share a machine, so it is no error that the default port is taken."""
    monitor, server = Monitor(), None

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def handle(self) -> None:
            with suppress(ConnectionError):  # A probe that has timed out does not wait.
                super().handle()

        def do_GET(self) -> None:
            code, kind, body = monitor.answer(self.path.partition("?")[0])
            self.send_response(code)
            self.send_header("Content-Type", kind)
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: object) -> None:
            pass

    if settings.monitor != "off":
        host, _, port = settings.monitor.rpartition(":")
        try:
            server = ThreadingHTTPServer((host or "127.0.0.1", int(port)), Handler)
        except OSError as error:
            cause = f"cannot serve metrics on {settings.monitor}: {error.strerror}"
            if settings.monitor != Settings().monitor:
                raise UnavailableError(cause) from None
            log.warning("%s; give --monitor another port, or `off`", cause)
        else:
            log.info("metrics are at http://%s:%d/metrics", *server.server_address[:2])
            threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        yield monitor
    finally:
        if server:
            server.shutdown()
            server.server_close()
