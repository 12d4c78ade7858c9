"""The two topics between shards. Each has a partition for each shard.

`routed` holds events on their way to the shards that must apply them, a line of JSON each. It is
part of the log, and is kept for ever. `partials` holds each shard's partial sums. It is read from
its end, outside any group, since a shard that misses some asks for them all again.
"""

import hashlib
import logging
import queue
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from itertools import chain
from typing import Any

from kafka import KafkaConsumer, TopicPartition
from kafka.errors import KafkaError

from ...store.events import Event, encode_event
from ...store.serving.shards import Shard
from ...store.settings import Settings
from .clients import client_options, create_missing_topics, new_producer, reaching

__all__: list[str] = []

log = logging.getLogger(__name__)

MAX_BYTES = 32 * 2**20
ROUTED_BYTES = 100_000
PARTIALS_RETENTION_MS = 600_000
MAX_UNHEARD = 64
"""Messages that wait for the engine, which bounds memory."""
FETCH_WAIT_MS = 50


class Exchange:
    """`identity` is that of the events' topic. It creates the two, and reads `partials` at once."""

    def __init__(self, settings: Settings, shard: Shard, identity: str) -> None:
        self._settings, self._shard = settings, shard
        names = settings.namespace, settings.group, settings.model(), identity, shard.division
        digest = hashlib.blake2b(repr(names).encode(), digest_size=4).hexdigest()
        self.routed, self.partials = (
            f"{settings.topics[0]}.{digest}.{kind}" for kind in ("routed", "partials")
        )
        self._create_topics()
        self._producer = new_producer(
            settings,
            linger_ms=0,
            max_request_size=MAX_BYTES,
            max_block_ms=5000,
            request_timeout_ms=5000,
            delivery_timeout_ms=10_000,
        )
        self.bytes_sent = 0
        self._unconfirmed: list[Any] = []
        self._heard: queue.Queue[bytes] = queue.Queue(MAX_UNHEARD)
        self._closing = threading.Event()
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def route(self, events: Mapping[int, Sequence[Event]]) -> dict[int, int]:
        """Return when Kafka has them all, with the offset after each shard's."""
        with reaching(self._settings):
            sent = [
                (shard, self._send(self.routed, shard, value))
                for shard, some in events.items()
                for value in _packed(some)
            ]
            return {shard: future.get().offset + 1 for shard, future in sent}

    @property
    def is_clogged(self) -> bool:
        """Whether so many partials wait for Kafka that no more should be made."""
        self._unconfirmed = [future for future in self._unconfirmed if not future.is_done]
        return len(self._unconfirmed) >= MAX_UNHEARD

    def tell(self, message: bytes) -> None:
        """It does not wait. The others notice a message that is lost."""
        with suppress(KafkaError):
            self._unconfirmed.append(self._send(self.partials, self._shard.index, message))

    def heard(self) -> list[bytes]:
        return [self._heard.get() for _ in range(self._heard.qsize())]

    def close(self) -> None:
        self._closing.set()
        self.heard()
        self._producer.close(timeout=1)
        self._listener.join(1)

    def _create_topics(self) -> None:
        def options(retention_ms: int) -> dict[str, object]:
            configs = {"retention.ms": str(retention_ms), "max.message.bytes": str(MAX_BYTES)}
            if retention_ms > 0:
                configs["segment.ms"] = str(retention_ms)
            return {"num_partitions": self._shard.count, "configs": configs}

        topics = {self.routed: options(-1), self.partials: options(PARTIALS_RETENTION_MS)}
        create_missing_topics(self._settings, topics)

    def _send(self, topic: str, partition: int, value: bytes) -> Any:
        self.bytes_sent += len(value)
        return self._producer.send(topic, value, partition=partition)

    def _listen(self) -> None:
        while not self._closing.is_set():
            try:
                for message in self._messages():
                    self._heard.put(message)
            except (KafkaError, OSError) as error:
                log.warning("cannot read %s yet: %s", self.partials, error)
                self._closing.wait(1)

    def _messages(self) -> Iterator[bytes]:
        options = {"fetch_max_wait_ms": FETCH_WAIT_MS, "max_partition_fetch_bytes": 4 * 2**20}
        options |= {"enable_auto_commit": False, "metrics_enabled": False}
        with closing(KafkaConsumer(**client_options(self._settings), **options)) as consumer:
            others = set(range(self._shard.count)) - {self._shard.index}
            consumer.assign([TopicPartition(self.partials, shard) for shard in others])
            while not self._closing.is_set():
                for record in chain.from_iterable(consumer.poll(500).values()):
                    yield record.value


def _packed(events: Sequence[Event]) -> Iterator[bytes]:
    lines, size = [], 0
    for line in map(encode_event, events):
        lines.append(line)
        if (size := size + len(line)) >= ROUTED_BYTES:
            yield b"\n".join(lines)
            lines, size = [], 0
    if lines:
        yield b"\n".join(lines)
