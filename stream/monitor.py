"""Serves a worker's Prometheus metrics, and its health and readiness, over HTTP."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple, get_args

from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Counter,
    Histogram,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from ..store.errors import InvalidEventCode, UnavailableError
from ..store.records.status import Status, hit_rates
from ..store.settings import Settings
from .kafka.messages import RejectionReason
from .problems import OUTAGES, STOP_PUBLISHING, ProblemKind, Problems

__all__: list[str] = []

log = logging.getLogger(__name__)

STUCK_SECONDS = 120
"""A worker whose applying thread has not reported for this long is not healthy."""
DELAY_BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60, 600, 3600)


class WorkerReport(NamedTuple):
    """What the thread that applies events last reported of itself."""

    status: Status = Status()
    not_ready: str = "starting"
    """This says why the worker does not publish, apart from its problems, or is empty."""
    unsaved_since: float = 0.0
    """This is the monotonic time of the oldest change that is in no checkpoint, or 0 if there is
    none."""
    exchanged_bytes: int = 0
    """This many bytes have been sent to other shards."""
    at: float = 0.0
    """This is the monotonic time of the report, or 0 before the first."""
    problems: Problems = {}  # noqa: RUF012
    ready_until: float = math.inf
    """After this monotonic time, its last write to Redis is too old to show that it publishes."""


class Monitor:
    """Holds a worker's metrics, and answers for its health from the last `WorkerReport`.

    The applying thread replaces `reading` as a whole, so the server's threads need no lock.
    """

    def __init__(self) -> None:
        self.reading = WorkerReport()
        self.kafka_problem: Callable[[], str] = str
        """This returns why Kafka cannot be used, or an empty text. It is asked at each request,
        since the applying thread may be waiting for Kafka."""
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.registry.register(self)
        self._rejections = Counter(
            "ripplerec_rejections", "Messages set aside.", ["reason"], registry=self.registry
        )
        for code in get_args(InvalidEventCode):
            self._rejections.labels(code)
        self.delays = Histogram(
            "ripplerec_publish_delay_seconds",
            "From when Kafka got a batch's oldest message until its lists were written.",
            buckets=DELAY_BUCKETS,
            registry=self.registry,
        )

    def count_rejections(self, reasons: Iterable[RejectionReason]) -> None:
        """Count rejected messages by their codes, since their texts hold users' data."""
        for reason in reasons:
            self._rejections.labels(reason.code).inc()

    def collect(self) -> Iterator[Metric]:
        """Yield the metrics that come from the last report. Each scrape calls this."""
        report = self.reading
        status = report.status
        events = status.events + status.held_events
        yield CounterMetricFamily("ripplerec_events", "Valid events read.", events)
        yield CounterMetricFamily(
            "ripplerec_exchanged_bytes", "Sent to other shards.", report.exchanged_bytes
        )
        age = time.monotonic() - report.unsaved_since if report.unsaved_since else 0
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
        yield from _catch_up_metrics(status)
        yield from _input_metrics(status)
        yield from _list_metrics(status)
        problems = self._problems()
        kinds = GaugeMetricFamily("ripplerec_problem", "1 while it lasts.", labels=["kind"])
        outages = GaugeMetricFamily("ripplerec_outage", "With its cause.", labels=["kind", "cause"])
        for kind in ProblemKind:
            kinds.add_metric([kind], kind in problems)
            if kind in problems and kind in OUTAGES:
                outages.add_metric([kind, problems[kind]], 1)
        yield from (kinds, outages)

    def answer(self, path: str) -> tuple[int, str, bytes]:
        """Return the HTTP status, the content type and the body for a GET of this path."""
        reported_at = self.reading.at
        if path == "/metrics":
            return 200, CONTENT_TYPE_LATEST, generate_latest(self.registry)
        if path not in ("/healthz", "/readyz"):
            return 404, "text/plain", b"try /metrics, /healthz or /readyz\n"
        if reported_at and time.monotonic() - reported_at > STUCK_SECONDS:
            return 503, "text/plain", b"stuck\n"
        if path == "/readyz" and (cause := self._not_ready()):
            return 503, "text/plain", f"{cause}\n".encode()
        return 200, "text/plain", b"ok\n"

    def _problems(self) -> Problems:
        kafka = self.kafka_problem()
        problems = self.reading.problems
        return {**problems, ProblemKind.KAFKA: kafka} if kafka else problems

    def _not_ready(self) -> str:
        """Return why the stored lists do not follow the events through this worker, or ""."""
        problems = self._problems()
        role = self.reading.not_ready
        causes = [
            f"{heading}: {problems[kind]}"
            for kind, heading in STOP_PUBLISHING.items()
            if kind in problems
        ]
        if not (role or causes) and time.monotonic() > self.reading.ready_until:
            return "no recent write to Redis"
        if causes and role in ("", "catching up"):
            return "; ".join(causes)
        return "; ".join([role, *causes])


def _catch_up_metrics(status: Status) -> Iterator[Metric]:
    """Yield whether the worker is catching up, and how far it has come."""
    steps = GaugeMetricFamily("ripplerec_catching_up", "1 for the step it is at.", labels=["step"])
    for step in ("applying", "exchanging", "publishing"):
        steps.add_metric([step], step == status.catching_up)
    share = GaugeMetricFamily("ripplerec_catch_up_ratio", "Share of that step that is done.")
    left = GaugeMetricFamily(
        "ripplerec_catch_up_left_seconds", "Until that step is expected to end."
    )
    if status.catching_up:
        share.add_metric([], status.catch_up_share)
    if status.seconds_left is not None:
        left.add_metric([], status.seconds_left)
    yield from (steps, share, left)


def _input_metrics(status: Status) -> Iterator[Metric]:
    """Yield the counts of impressions, and of each input's messages."""
    yield CounterMetricFamily("ripplerec_impressions", "Impression events.", status.impressions)
    messages = CounterMetricFamily(
        "ripplerec_input_messages",
        "Messages that an input has read, and those of them that were applied, skipped, rejected.",
        labels=["input", "outcome"],
    )
    for name, counts in status.inputs.items():
        for outcome, count in counts.items():
            messages.add_metric([name, outcome], count)
    yield messages


def _list_metrics(status: Status) -> Iterator[Metric]:
    """Yield how well the lists predict the next watch, and what ranks them."""
    yield CounterMetricFamily(
        "ripplerec_scored_watches", "Watches that the lists were scored on.", status.scored_watches
    )
    rates = GaugeMetricFamily(
        "ripplerec_hit_rate", "Share of the latest watches in the top 10.", labels=["list"]
    )
    if status.scored_watches:
        for name, rate in hit_rates(status).items():
            rates.add_metric([name], rate)
    serving = GaugeMetricFamily("ripplerec_serving", "1 for what ranks now.", labels=["ranker"])
    for name in ("learned", "formula"):
        serving.add_metric([name], name == status.serving)
    yield from (rates, serving)


@contextmanager
def monitoring(settings: Settings) -> Iterator[Monitor]:
    """Give a `Monitor`, and serve it at the address `settings.monitor` unless that is `off`.

    Several workers may share a machine, so it is only a warning that the default port is taken.

    Raises:
        UnavailableError: An address other than the default cannot be listened on.
    """
    monitor = Monitor()
    server = None

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def handle(self) -> None:
            with suppress(ConnectionError):  # A probe that has timed out does not wait.
                super().handle()

        def do_GET(self) -> None:
            code, content_type, body = monitor.answer(self.path.partition("?")[0])
            self.send_response(code)
            self.send_header("Content-Type", content_type)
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
