"""Turns events into the keys and values of Kafka messages, and keys into partitions."""

import functools
import threading
import time
from collections.abc import Mapping

import msgspec
from kafka.partitioner.default import murmur2

from ...store.errors import InvalidEventError
from ...store.events import MAX_MESSAGE_BYTES, Event, encode_event, parse_event

__all__: list[str] = []


class Encoder:
    """Encodes events as messages. Threads may share one.

    An event without `ts` gets the present time, and always a later one than the event before it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._last_microseconds = 0

    def message(self, fields: Mapping[str, object] | Event) -> tuple[bytes, bytes]:
        """Return the key and the value of the message for an event, or for a mapping of its fields.

        Raises:
            InvalidEventError: The event is invalid, or too large for a message.
        """
        event = parse_event(fields)
        if event.ts is None:
            event = msgspec.structs.replace(event, ts=self._next_time())
        value = encode_event(event)
        if len(value) > MAX_MESSAGE_BYTES:
            raise InvalidEventError(
                f"the event has {len(value)} bytes, over {MAX_MESSAGE_BYTES}", code="too_large"
            )
        return event.message_key().encode(), value

    def _next_time(self) -> float:
        with self._lock:
            self._last_microseconds = max(self._last_microseconds + 1, time.time_ns() // 1000)
            return self._last_microseconds / 1e6


@functools.lru_cache(maxsize=1 << 15)
def partition_of(key: bytes, partitions: int) -> int:
    """Return the partition, of so many, that Kafka's own clients choose for a message's key."""
    return int(murmur2(key) & 0x7FFF_FFFF) % partitions
