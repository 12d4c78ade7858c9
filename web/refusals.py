"""What the server remembers of the posted events that it has refused."""

import time
from collections import deque
from collections.abc import Iterable

import msgspec

__all__: list[str] = []

KEPT_REFUSALS = 1000


class RefusedEvent(msgspec.Struct, frozen=True):
    """When an event was refused and why. The event itself is not kept."""

    ts: float
    reason: str


class RefusalLog:
    """One process's latest refusals. Such events never reach Kafka, so no worker counts them."""

    def __init__(self) -> None:
        self.count = 0
        self._latest: deque[RefusedEvent] = deque(maxlen=KEPT_REFUSALS)

    def add(self, reasons: Iterable[str]) -> None:
        """Remember some refusals."""
        now = time.time()
        for reason in reasons:
            self.count += 1
            self._latest.appendleft(RefusedEvent(now, reason))

    def latest(self, k: int) -> list[RefusedEvent]:
        """Return the last `k`, newest first."""
        return list(self._latest)[:k]
