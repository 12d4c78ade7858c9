"""The two topics between shards. Each has a partition for each shard, which that shard reads.

`routed` holds events on their way to the shards that must apply them, a line of JSON each. It is
part of the log, and is kept for ever. `partials` holds the counts and rows for each shard. It is
read from its end, outside any group, since a shard that misses some asks for them all again.
"""

import gzip
import hashlib
import logging
import queue
import threading
import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from itertools import chain
from typing import Any

from kafka import KafkaConsumer, TopicPartition
from kafka.errors import MessageSizeTooLargeError

from ...incremental.sharding.messages import FORMAT
from ...store.errors import UnavailableError
from ...store.events import MAX_MESSAGE_BYTES, Event, encode_event
from ...store.records.shards import Shard
from ...store.settings import Settings
from .clients import client_options, confirmed, discard_producer, new_producer
from .failures import reaching
from .first_model import model_of_first_release
from .topic_creation import UNLIMITED_RETENTION, create_missing_topics

__all__: list[str] = []

log = logging.getLogger(__name__)

MAX_BYTES = 32 * 2**20
"""Both topics take messages up to this size."""
ROUTED_BYTES = 100_000
"""Routed events are packed into messages of up to this size."""
PARTIALS_RETENTION_MS = 600_000
MAX_WAITING = 16
"""This many messages of partial sums, and one more for each shard, may wait for the engine or for
Kafka. That bounds memory."""
FETCH_WAIT_MS = 400
"""The broker holds a fetch for this long, but answers as soon as a message comes."""
REQUEST_SECONDS = 5
DELIVERY_SECONDS = 10
RETRY_SECONDS = 1


def _topic_name(
    settings: Settings, model: Mapping[str, object], shard: Shard, identity: str, kind: str
) -> str:
    """Return a name that is common to shards of the same model, division and events' topic."""
    names = settings.namespace, settings.group, model, identity, shard.partitioning
    digest = hashlib.blake2b(repr(names).encode(), digest_size=4).hexdigest()
    return f"{settings.topics[0]}.{digest}.{kind}"


def _new_producer(settings: Settings) -> Any:
    return new_producer(
        settings,
        REQUEST_SECONDS,
        linger_ms=0,
        max_request_size=MAX_BYTES,
        delivery_timeout_ms=DELIVERY_SECONDS * 1000,
    )


class Router:
    """Sends events on to the shards that must apply them, through a topic that it creates.

    The topic's name does not change with a release's defaults.

    Args:
        settings: The brokers, the topics of events, and the settings that go into the topic's name.
        shard: This shard's place among all.
        identity: The identity of the events' topic, so that a new log gets a new topic.
    """

    def __init__(self, settings: Settings, shard: Shard, identity: str) -> None:
        self._settings = settings
        model = model_of_first_release(settings)
        self.topic = _topic_name(settings, model, shard, identity, "routed")
        self.bytes_sent = 0
        configs = UNLIMITED_RETENTION | {"max.message.bytes": str(MAX_BYTES)}
        options = {"num_partitions": shard.count, "configs": configs}
        create_missing_topics(settings, {self.topic: options})
        self._producer: Any = _new_producer(settings)

    def route(self, events: Mapping[int, Sequence[Event]]) -> dict[int, int]:
        """Send events to shards, and return when Kafka has them all.

        Args:
            events: The events for each shard, by its index.

        Returns:
            The offset after each shard's events, by its index.

        Raises:
            UnavailableError: Kafka has not confirmed them all. The call may be repeated.
        """
        if not events:
            return {}
        self._producer = self._producer or _new_producer(self._settings)
        try:
            with reaching(self._settings, right="WRITE", topic=self.topic):
                sent = [
                    (shard, value, self._send(shard, value))
                    for shard, shard_events in events.items()
                    for value in _packed(shard_events)
                ]
            offsets = ((shard, self._offset_of(value, future)) for shard, value, future in sent)
            return {shard: offset + 1 for shard, offset in offsets if offset is not None}
        except UnavailableError:
            self.close()  # After some errors, a producer refuses everything.
            raise

    def close(self) -> None:
        """Close the producer. A later `route` connects again."""
        producer = self._producer
        self._producer = None
        if producer:
            discard_producer(producer)

    def _send(self, shard: int, value: bytes) -> Any:
        self.bytes_sent += len(value)
        return self._producer.send(self.topic, value, partition=shard)

    def _offset_of(self, value: bytes, future: Any) -> int | None:
        """Wait for a message's offset. Return None, and log it, for one event that is too large."""
        try:
            return int(confirmed(future, DELIVERY_SECONDS + 1).offset)
        except UnavailableError as error:
            if len(value) <= ROUTED_BYTES or type(error.__cause__) is not MessageSizeTooLargeError:
                raise
        log.error(
            "an event of %d bytes is too large for %s, so other shards do not get it: raise the "
            "topic's max.message.bytes, and send it again",
            len(value),
            self.topic,
        )
        return None


def _packed(events: Sequence[Event]) -> Iterator[bytes]:
    """Yield the events as messages with a line of JSON for each.

    An event that has grown past the size of a message goes alone, and compressed.
    """
    lines: list[bytes] = []
    size = 0
    for line in map(encode_event, events):
        if lines and size + len(line) > ROUTED_BYTES:
            yield b"\n".join(lines)
            lines = []
            size = 0
        if len(line) > MAX_MESSAGE_BYTES:
            yield gzip.compress(line)
        else:
            lines.append(line)
            size += len(line) + 1
    if lines:
        yield b"\n".join(lines)


class Partials:
    """Sends this shard's partial sums and receives the others', each in a thread.

    No method waits for Kafka. Sums fit only the settings and the format that they were made under,
    so those are in the name of the topic, which is created if it is missing.

    Args:
        settings: The brokers, the topics of events, and the settings that go into the topic's name.
        shard: This shard's place among all.
        identity: The identity of the events' topic, so that a new log gets a new topic.
    """

    def __init__(self, settings: Settings, shard: Shard, identity: str) -> None:
        self._settings = settings
        self._shard = shard
        model = settings.model() | {"format": FORMAT}
        self.topic = _topic_name(settings, model, shard, identity, "partials")
        self._max_waiting = MAX_WAITING + shard.count
        self.bytes_sent = 0
        self._create_topic()
        self._outgoing: queue.SimpleQueue[tuple[int, bytes]] = queue.SimpleQueue()
        self._unconfirmed: deque[Any] = deque()
        self._received: queue.Queue[bytes] = queue.Queue(self._max_waiting)
        self._failures = {"send": "", "read": ""}
        self._closing = threading.Event()
        self._threads = [
            threading.Thread(target=self._run_with_retries, args=(verb,), daemon=True)
            for verb in self._failures
        ]
        for thread in self._threads:
            thread.start()

    @property
    def problem(self) -> str:
        """Why sums cannot be exchanged now, or an empty text."""
        return self._failures["send"] or self._failures["read"]

    @property
    def is_clogged(self) -> bool:
        """Whether so many partials wait for Kafka that no more should be made."""
        return self._outgoing.qsize() + len(self._unconfirmed) >= self._max_waiting

    def send(self, shard: int, message: bytes) -> None:
        """Queue a message for a shard. It may be lost, which that shard notices."""
        self.bytes_sent += len(message)
        self._outgoing.put((shard, message))

    def take_received(self) -> list[bytes]:
        """Return the messages that have come from the other shards since the last call."""
        return [self._received.get() for _ in range(self._received.qsize())]

    def close(self) -> None:
        """Stop both threads, and drop what they have not yet passed on."""
        self._closing.set()
        self.take_received()  # The reading thread may be waiting for room.
        for thread in self._threads:
            thread.join(RETRY_SECONDS)

    def _create_topic(self) -> None:
        configs = {
            "retention.ms": str(PARTIALS_RETENTION_MS),
            "segment.ms": str(PARTIALS_RETENTION_MS),
            "max.message.bytes": str(MAX_BYTES),
        }
        options = {"num_partitions": self._shard.count, "configs": configs}
        create_missing_topics(self._settings, {self.topic: options})

    def _run_with_retries(self, verb: str) -> None:
        """Send or read, as `verb` says, until `close`. After a failure, connect again."""
        work = self._keep_sending if verb == "send" else self._keep_reading
        right = "WRITE" if verb == "send" else "READ"
        while not self._closing.is_set():
            try:
                with reaching(self._settings, Exception, right=right, topic=self.topic):
                    work()
            except UnavailableError as error:
                self._failures[verb] = f"cannot {verb} the shards' partial sums: {error}"
                if not self._closing.wait(RETRY_SECONDS):
                    with suppress(UnavailableError):
                        self._create_topic()

    def _keep_sending(self) -> None:
        producer = _new_producer(self._settings)
        busy_at = time.monotonic()
        try:
            while not self._closing.is_set():
                if self._unconfirmed:
                    busy_at = time.monotonic()
                elif time.monotonic() - busy_at > REQUEST_SECONDS:
                    self._failures["send"] = ""  # A standby may have nothing more to send.
                with suppress(queue.Empty):
                    shard, message = self._outgoing.get(timeout=0.1)
                    future = producer.send(self.topic, message, partition=shard)
                    self._unconfirmed.append(future)
                while self._unconfirmed and self._unconfirmed[0].is_done:
                    confirmed(self._unconfirmed.popleft(), 0)
                    self._failures["send"] = ""
        finally:
            self._unconfirmed.clear()
            discard_producer(producer)

    def _keep_reading(self) -> None:
        options = {
            "allow_auto_create_topics": False,
            "enable_auto_commit": False,
            "fetch_max_wait_ms": FETCH_WAIT_MS,
            "max_partition_fetch_bytes": 4 * 2**20,
            "metrics_enabled": False,
        }
        with closing(KafkaConsumer(**client_options(self._settings), **options)) as consumer:
            consumer.assign([TopicPartition(self.topic, self._shard.index)])
            silent_polls = 0
            while not self._closing.is_set():
                fetched = consumer.poll(500)
                silent_polls += not fetched
                if fetched or silent_polls > 2 * REQUEST_SECONDS:
                    self._failures["read"] = ""
                for record in chain.from_iterable(fetched.values()):
                    self._received.put(record.value or b"")
