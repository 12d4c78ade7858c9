"""The queue between the consumer's event loop and the thread that applies events."""

import asyncio
import math
import queue
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress

from ..store.lineage import LastRecord
from .holds import InputHolds
from .kafka.log import compacted_parts
from .kafka.messages import Decoded, Fetch, HeldMessageError, InputMapper, Partition, decode
from .kafka.record_times import RecordTimes
from .kafka.time_merge import TimeMerge
from .pipeline import Pipeline

__all__: list[str] = []

PATIENCE_SECONDS = 2.0
"""Records wait this long for a partition that does not move the stream's time on."""
RETRY_SECONDS = 0.1
"""While they wait, the merge is asked again this often."""
STEADY_MESSAGES = 3
"""After a batch of this many, more have very likely come while it was applied."""
ANSWER_SECONDS = 0.01
"""The next batch then waits this long for the fetch that brings them."""


class Inbox:
    """Merges fetches by time, and holds a few batches of decoded messages.

    The event loop puts, and one thread takes. Any thread may read `positions`, `ahead`, `last` and
    `waiting`, which are replaced and never changed in place.

    Args:
        pipeline: A pipeline that has been attached to its logs. Reading starts at its position.
        mappers: The mapper of each input, by its topic, which nothing else may use.
    """

    def __init__(self, pipeline: Pipeline, mappers: Mapping[str, InputMapper]) -> None:
        position = pipeline.position
        self.positions = position.by_partition()
        """The offset after the last message that has been queued, by partition."""
        self.ahead: dict[Partition, int] = {}
        """Where later messages wait for their turn in the merge, this has the offset after them."""
        self.last: dict[Partition, LastRecord] = position.by_partition(position.lineage.last)
        """The last record that has been queued, by partition."""
        self.waiting = 0
        """The number of messages that have been queued, and not yet taken."""
        self.holds = InputHolds(mappers)
        self._mappers = mappers
        self._logs = pipeline.logs
        self._routed_topics = pipeline.routed_topics
        self._batch_size = pipeline.settings.batch_size
        self._ends = {
            (topic, number): end
            for topic, topic_log in self._logs.items()
            for number, end in topic_log.of_shard(pipeline.shard).ends.items()
        }
        """How far each of our partitions is known to be readable."""
        clock = pipeline.engine.core.graph.clock
        self._merge = TimeMerge(
            RecordTimes(self._routed_topics, mappers),
            self._batch_size,
            PATIENCE_SECONDS,
            stream_time=lambda: clock.now or -math.inf,
        )
        self._queue: queue.SimpleQueue[Decoded] = queue.SimpleQueue()
        self._room = asyncio.Event()
        self._retry: asyncio.TimerHandle | None = None
        self._is_closed = False
        self._awaited_parts = 0
        """The next batch waits briefly until it has this many of the queue's entries."""

    @property
    def is_full(self) -> bool:
        """Whether a whole batch is queued."""
        return self.waiting >= self._batch_size

    @property
    def full(self) -> Collection[Partition]:
        """The partitions that the consumer should not fetch for now."""
        return self._merge.full

    def open(self, on_error: Callable[[BaseException], None], resume: Callable[[], bool]) -> None:
        """Begin to work on the running event loop.

        Args:
            on_error: It is given any error in decoding, after which the inbox is closed.
            resume: From any thread, it has a consumer that pauses after live events fetch again.
                It returns whether the consumer is one that does.
        """
        self._loop = asyncio.get_running_loop()
        self._on_error = on_error
        self._resume = resume

    async def wait_for_room(self) -> None:
        """Return once another fetch is of use, or the inbox is closed."""
        while self.is_full and not (self._merge.wants_more or self._is_closed):
            self._room.clear()
            await self._room.wait()

    def rewind(self) -> Collection[str]:
        """Drop all that is not queued, for a seek to `positions`. Return the topics to pause."""
        paused = self.holds.topics_to_pause()
        ends = {key: end for key, end in self._ends.items() if key[0] not in paused}
        self._merge.start(self.positions, ends)
        self.ahead = {}
        return paused

    def put(self, fetch: Fetch) -> None:
        """Take the records of a fetch, and queue those that are due. Call it from the event loop.

        The records of a topic that is held back are dropped, and will be fetched again.
        """
        if not self._is_closed:
            self._ends.update(fetch.ends)
            self._merge.put(fetch.without(self.holds.topics))
            self._queue_due()

    def close(self) -> None:
        """Queue nothing from now on. Call it from the event loop."""
        self._is_closed = True
        self.holds.close()
        self._room.set()

    def take(self, timeout: float) -> Decoded | None:
        """Return all that is queued as one batch, or None if nothing comes in `timeout` seconds."""
        parts: list[Decoded] = []
        with suppress(queue.Empty):
            while len(parts) < self._awaited_parts:
                parts.append(self._queue.get(timeout=ANSWER_SECONDS))
            if not parts:
                parts.append(self._queue.get(timeout=timeout))
            while True:
                parts.append(self._queue.get_nowait())
        self._awaited_parts = 0
        if not parts:
            return None
        decoded = parts[0]
        for later in parts[1:]:
            decoded.extend(later)
        self._loop.call_soon_threadsafe(self._make_room, decoded.size)
        return decoded

    def ask_for_more(self, applied: Decoded) -> None:
        """Have what has come since a batch was taken fetched now, and put into the next batch."""
        queued_parts = self._queue.qsize()
        if self._resume() and applied.size >= STEADY_MESSAGES and not self.is_full:
            self._awaited_parts = queued_parts + 1

    def _make_room(self, taken: int) -> None:
        self.waiting -= taken
        if self.ahead:
            self._queue_due()
        self._room.set()

    def _queue_due(self) -> None:
        """Queue what the merge releases, until the inbox is full."""
        if self._retry:
            self._retry.cancel()
        try:
            while not (self.is_full or self._is_closed) and (due := self._merge.take(self.waiting)):
                self._decode(due)
        except Exception as error:  # The merge has moved on, so nothing after this may be queued.
            self.close()
            self._on_error(error)
        self.ahead = self._merge.fetched_to
        if self.ahead and not (self.is_full or self._is_closed):
            self._retry = self._loop.call_later(RETRY_SECONDS, self._make_room, 0)

    def _decode(self, fetch: Fetch) -> None:
        """Decode and queue some records, but none of a topic whose schema cannot be had."""
        while True:
            fetch = fetch.without(self.holds.topics)
            try:
                decoded = decode(fetch.records, self._routed_topics, self._mappers)
                break
            except HeldMessageError as error:
                self._merge.drop(error.record.topic)
                self.holds.hold(error)
        decoded.compacted.update(compacted_parts(fetch.records, self.positions, self._logs))
        decoded.offsets.update(fetch.reached)
        self.positions = self.positions | decoded.offsets
        self.last = self.last | decoded.last
        self.waiting += decoded.size
        self._queue.put(decoded)
