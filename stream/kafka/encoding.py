"""From events to the keys, values and partitions of messages."""

import functools
import threading
import time
from collections.abc import Mapping

import msgspec
from kafka.partitioner.default import murmur2

from ...store.errors import InvalidEventError
from ...store.events import MAX_MESSAGE_BYTES, Event, encode_event, parse_event, partition_key

__all__: list[str] = []


class Encoder:
    """Gives an event without `ts` the present time, later than the one before it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._last_stamp = 0

    def message(self, fields: Mapping[str, object] | Event) -> tuple[bytes, bytes]:
        event = parse_event(fields)
        if event.ts is None:
            event = msgspec.structs.replace(event, ts=self._stamp())
        value = encode_event(event)
        if len(value) > MAX_MESSAGE_BYTES:
            raise InvalidEventError(f"the event has {len(value)} bytes, over {MAX_MESSAGE_BYTES}")
        return partition_key(event).encode(), value

    def _stamp(self) -> float:
        with self._lock:
            self._last_stamp = max(self._last_stamp + 1, time.time_ns() // 1000)
            return self._last_stamp / 1e6


@functools.lru_cache(maxsize=1 << 15)
def partition_of(key: bytes, partitions: int) -> int:
    """As Kafka's own clients choose it."""
    return int(murmur2(key) & 0x7FFF_FFFF) % partitions
