"""A worker as its operator sees it: by its log, its probes and its metrics."""

import urllib.error
import urllib.request
from contextlib import contextmanager

from msgspec.structs import replace
from prometheus_client.parser import text_string_to_metric_families

from ripplerec.stream.embedded import HOST, free_port
from ripplerec.stream.launch import launch_worker
from tests.support.faults import said
from tests.support.waiting import PATIENCE_SECONDS, while_running


def get(port, path, timeout=10):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(f"http://{HOST}:{port}{path}", timeout=timeout) as answer:
            return answer.status, answer.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def metrics(port):
    families = text_string_to_metric_families(get(port, "/metrics")[1])
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def places_of(settings):
    """The flags of a command that works on the same servers and state."""
    names = ("kafka", "topic", "redis", "namespace", "state")
    return {name: getattr(settings, name) for name in names}


class Probed:
    def __init__(self, running, port):
        self.running = running
        self.process = running.process
        self.reader = running.reader
        self.port = port

    @property
    def log(self):
        return said(self.running)

    def readiness(self, timeout=10):
        """The code and the text of `/readyz`, or 0 before it is served."""
        try:
            return get(self.port, "/readyz", timeout)
        except OSError:
            return 0, ""

    def metric(self, name, *labels):
        try:
            return metrics(self.port).get((f"ripplerec_{name}", *labels))
        except OSError:
            return None

    def until(self, condition):
        """Wait, while the worker runs, for a condition to give something, and return that."""
        return while_running(self, condition)

    def says(self, text):
        """Wait for a line of the log that has some text, and return it."""
        return self.until(lambda: [line for line in self.log.splitlines() if text in line])[0]

    def applied(self, events):
        """Wait until this worker, elected or not, has applied so many events."""
        self.until(lambda: (self.metric("events_total") or 0) >= events)

    def published(self, events):
        """Wait until this worker has published so many events, and return the status."""

        def settled():
            is_ready = self.readiness()[0] == 200
            status = self.reader.status()
            return is_ready and status.events >= events and not status.pending and status

        return self.until(settled)

    def stop(self):
        self.process.terminate()
        assert self.process.wait(PATIENCE_SECONDS) == 0, self.log


@contextmanager
def probed(settings, *flags, **changes):
    """A worker with a monitor. `changes` are to its settings."""
    port = free_port()
    with launch_worker(replace(settings, monitor=str(port), **changes), *flags) as running:
        yield Probed(running, port)
