"""The HTTP server's use of Kafka, kept apart so that an outage there holds up nothing else."""

import asyncio
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

from ..store import Settings, UnavailableError
from ..stream import Producer
from ..stream.kafka.clients import require_broker
from ..stream.kafka.failures import MissingRightError
from ..stream.kafka.rejected import RejectedMessage, list_rejected

__all__: list[str] = []

KAFKA_SECONDS = 5
"""This is the time-out for sending, and for a probe of the broker."""
SENDING_THREADS = 40
LISTING_THREADS = 4
PROBE_WAIT_SECONDS = 1.0
"""During an outage, a request waits this long for a probe to show that it is over."""
OUTAGE_SECONDS = 10.0
"""A failure counts as an outage for this long."""

Result = TypeVar("Result")


class Kafka:
    """Sends events and lists rejected messages for the server's routes.

    It connects at first use, so that lists are served while Kafka is down. Its calls run in threads
    of their own, behind a circuit breaker: after a failure, requests share one probe of the broker,
    and fail at once with `UnavailableError` until a probe succeeds.

    Args:
        settings: The brokers, their credentials and the topics.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._producer: Producer | None = None
        self._lock = threading.Lock()
        self._sending = ThreadPoolExecutor(SENDING_THREADS, "ripplerec-sending")
        self._listing = ThreadPoolExecutor(LISTING_THREADS, "ripplerec-listing")
        self._probing = ThreadPoolExecutor(1, "ripplerec-probing")
        self._probe: Future[None] | None = None
        self._failure = ""
        self._failed_at = 0.0

    async def deliver(self, events: list[Any]) -> dict[int, str]:
        """Send the valid events and wait for Kafka. Return why each other is refused, by index."""
        return await self._call(self._sending, lambda: self._connected().deliver(events))

    async def rejections(self, limit: int) -> list[RejectedMessage]:
        """Return the last `limit` messages that were set aside, oldest first."""
        return await self._call(self._listing, lambda: list_rejected(self._settings, limit))

    async def probed_failure(self) -> str | None:
        """Probe the broker, and return why it is down, "" if it is up, or None if it is slow."""
        if not self._probe or self._probe.done():
            self._probe = self._probing.submit(self._probe_broker)
        probe = self._probe
        await asyncio.wait([asyncio.wrap_future(probe)], timeout=PROBE_WAIT_SECONDS)
        if self.is_down:
            return self._failure
        return "" if probe.done() else None

    def close(self) -> None:
        """Close the producer, if one has connected."""
        with self._lock:
            producer = self._producer
            self._producer = None
        if producer:
            producer.close()

    @property
    def is_down(self) -> bool:
        """Whether a call or a probe has failed lately, and no probe has succeeded since."""
        return bool(self._failure) and time.monotonic() - self._failed_at < OUTAGE_SECONDS

    async def _call(self, threads: ThreadPoolExecutor, call: Callable[[], Result]) -> Result:
        """Run a blocking call in one of these threads, unless the circuit breaker is open."""

        def unless_down() -> Result:
            if self.is_down:  # it may have failed while this request waited for a thread
                raise UnavailableError(self._failure)
            return self._noting_failure(call)

        if self.is_down:
            await self.probed_failure()
            if self.is_down:
                raise UnavailableError(self._failure)
        return await asyncio.wrap_future(threads.submit(unless_down))

    def _noting_failure(self, call: Callable[[], Result]) -> Result:
        """Make a call, and open the circuit breaker if it cannot reach Kafka."""
        try:
            return call()
        except MissingRightError:  # the broker answers, and other calls may be allowed
            self._failure = ""
            raise
        except UnavailableError as error:
            self._failed_at = time.monotonic()
            self._failure = str(error)
            raise

    def _probe_broker(self) -> None:
        with suppress(UnavailableError):
            self._noting_failure(lambda: require_broker(self._settings, KAFKA_SECONDS))
            self._failure = ""

    def _connected(self) -> Producer:
        if producer := self._producer:
            return producer
        new_producer = Producer(settings=self._settings, timeout=KAFKA_SECONDS)
        with self._lock:  # others may have connected meanwhile, each within its own time-out
            producer = self._producer or new_producer
            self._producer = producer
        if new_producer is not producer:
            new_producer.close()
        return producer
