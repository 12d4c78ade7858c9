"""The queue between the consumer's event loop and the thread that applies events."""

import asyncio
import queue
from collections.abc import Collection, Mapping

from ..store.lineage import LastRecord
from .holds import InputHolds
from .kafka.log import compacted_parts
from .kafka.messages import Decoded, HeldMessageError, InputMapper, Partition, decode
from .kafka.transport import Fetch
from .position import Position, TopicLog

__all__: list[str] = []


class Inbox:
    """Holds about one batch of decoded messages. The event loop puts, and one thread takes.

    Any thread may read `positions`, `last` and `waiting`, which are replaced and never changed in
    place.

    Args:
        position: Where the state stands in the logs, which is where reading starts.
        logs: The topics that are read, by name, as they were at the start.
        routed_topics: The topics that hold the events which other shards have sent on.
        batch_size: The number of waiting messages at which the inbox is full.
        mappers: The mapper of each input, by its topic, which nothing else may use.
    """

    def __init__(
        self,
        position: Position,
        logs: Mapping[str, TopicLog],
        routed_topics: Collection[str],
        batch_size: int,
        mappers: Mapping[str, InputMapper],
    ) -> None:
        self.positions = position.by_partition()
        """The offset after the last message that has been put, by partition."""
        self.last: dict[Partition, LastRecord] = position.by_partition(position.lineage.last)
        """The last record that has been put, by partition."""
        self.waiting = 0
        """The number of messages that have been put, and not yet taken."""
        self.holds = InputHolds(mappers)
        self._mappers = mappers
        self._logs = logs
        self._routed_topics = routed_topics
        self._batch_size = batch_size
        self._queue: queue.SimpleQueue[Decoded] = queue.SimpleQueue()
        self._room = asyncio.Event()
        self._loop: asyncio.AbstractEventLoop | None = None
        self._is_closed = False

    @property
    def is_full(self) -> bool:
        """Whether a whole batch waits, so that the consumer should fetch no more."""
        return self.waiting >= self._batch_size

    async def wait_for_room(self) -> None:
        """Return once the inbox is not full, or is closed."""
        while self.is_full and not self._is_closed:
            self._room.clear()
            await self._room.wait()

    def put(self, fetch: Fetch) -> None:
        """Decode the records of a fetch, and queue them. Call it from the event loop.

        The records of a topic that is held back are dropped, and will be fetched again.
        """
        if self._is_closed:
            return
        self._loop = asyncio.get_running_loop()
        while True:
            fetch = fetch.without(self.holds.topics)
            try:
                decoded = decode(fetch.records, self._routed_topics, self._mappers)
                break
            except HeldMessageError as error:
                self.holds.hold(error)
        decoded.compacted.update(compacted_parts(fetch.records, self.positions, self._logs))
        decoded.offsets.update(fetch.reached)
        self.positions = self.positions | decoded.offsets
        self.last = self.last | decoded.last
        self.waiting += decoded.size
        self._queue.put(decoded)

    def close(self) -> None:
        """Drop all that is put from now on. Call it from the event loop."""
        self._is_closed = True
        self.holds.close()
        self._room.set()

    def take(self, timeout: float) -> Decoded | None:
        """Return all that waits as one batch, or None if nothing comes in `timeout` seconds."""
        try:
            decoded = self._queue.get(timeout=timeout)
        except queue.Empty:
            return None
        while not self._queue.empty():
            decoded.extend(self._queue.get())
        assert self._loop
        self._loop.call_soon_threadsafe(self._make_room, decoded.size)
        return decoded

    def _make_room(self, taken: int) -> None:
        self.waiting -= taken
        self._room.set()
