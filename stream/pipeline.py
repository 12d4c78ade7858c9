"""The one path from events to Redis, shared by the worker and by replay."""

import logging
import time
from collections.abc import Sequence

from msgspec.structs import replace

from ..incremental.engine import PublishingEngine, compile_kernels
from ..store.events import Event
from ..store.jit import is_cached
from ..store.serving.layout import Status
from ..store.serving.writer import Writer
from ..store.settings import Settings

__all__: list[str] = []

log = logging.getLogger(__name__)

HEARTBEAT_SECONDS = 0.5


class Pipeline:
    """An engine, and the Redis that it publishes to. Use it from one thread at a time.

    Building one connects to Redis. Every method raises `UnavailableError` when Redis cannot be
    written.
    """

    def __init__(self, settings: Settings) -> None:
        self._writer = Writer(settings.redis, settings.namespace)
        self.engine = PublishingEngine(settings)
        self._batch_size = settings.batch_size
        self._rejected = 0
        self._published_at = 0.0

    @property
    def pending(self) -> int:
        return self.engine.pending + self.engine.unwritten

    def status(self) -> Status:
        return replace(self.engine.status(), rejected=self._rejected, pending=self.pending)

    def compile(self) -> None:
        """Compile the kernels now, and not in the middle of a batch."""
        if not is_cached():
            log.info("compiling the kernels: this takes about half a minute, once")
        compile_kernels()

    def apply(self, events: Sequence[Event], rejected: int = 0) -> None:
        """Apply events in batches, and publish what each changed. `rejected` counts bad ones."""
        self._rejected += rejected
        for start in range(0, len(events) or 1, self._batch_size):
            self.engine.apply(events[start : start + self._batch_size])
            self._publish()

    def work(self) -> bool:
        """Do a few milliseconds of deferred work, and say whether more is left.

        Call it several times a second even when none is left: it keeps the status fresh.
        """
        if self.pending or time.monotonic() - self._published_at > HEARTBEAT_SECONDS:
            self.engine.work()
            self._publish()
        return self.pending > 0

    def settle(self) -> None:
        """Finish and publish all deferred work."""
        while self.work():
            pass

    def close(self) -> None:
        self._writer.close()

    def _publish(self) -> None:
        records = self.engine.drain()
        self._writer.write(records, self.status())
        self._published_at = time.monotonic()
