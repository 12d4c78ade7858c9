"""Merges the topic of impressions into a pipeline's batches, by time.

A batch of events takes along the impressions up to its own time, so that a backlog is applied in
the order in which it happened. Impressions that are later than all unread events come in batches
of their own. Both have a bound in bytes, so a flood of impressions falls behind, and events do not.
"""

import math
import time
from collections.abc import Callable, Mapping, Sequence

from ...store.errors import UnavailableError
from ...store.events import Event
from ...store.fingerprints import USER, fingerprint
from ...store.graph.impression_columns import NO_IMPRESSIONS, ImpressionColumns
from ..kafka.impression_topic import impression_topic_of
from ..kafka.mentions import users_in
from ..kafka.messages import Decoded, Partition, Record
from ..pipeline import Pipeline
from .buffer import ImpressionBuffer, Limits, TakenImpressions
from .reader import ImpressionReader

__all__: list[str] = []

BYTES_PER_EVENT = 4096
"""Each event of a batch takes along up to this many bytes: some twenty impressions of ten items."""
MIN_BYTES = 512 * 1024
"""A batch with few events, or none, may still take this many."""
PATIENCE_SECONDS = 2.0
"""A worker's batch waits at most this long for impressions that Kafka is known to have."""
RETRY_SECONDS = 5.0
"""Impressions that could not be sent on to other shards are tried again after this long."""


class ImpressionIntake:
    """Gives a pipeline the impressions of their own topic. Use it from the pipeline's thread.

    Args:
        pipeline: A pipeline that has been attached to its logs.
        ends: Returns the end offset of each partition of the other topics that is being read.
        on_rejections: Is given each part of the topic that has bad messages, before it is applied.
        creates: Whether to create the topic if it is missing.
        patience: How many seconds a batch may wait for its impressions.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        ends: Callable[[], Mapping[Partition, int]],
        on_rejections: Callable[[Decoded], None],
        creates: bool,
        patience: float = PATIENCE_SECONDS,
    ) -> None:
        self._pipeline = pipeline
        self._ends = ends
        self._on_rejections = on_rejections
        self._patience = patience
        self._topic = impression_topic_of(pipeline.settings)
        self._buffer = ImpressionBuffer(*pipeline.position.in_expiring_log(self._topic))
        self._reader = (
            ImpressionReader(pipeline.settings, pipeline.shard, self._buffer, creates)
            if self._topic
            else None
        )
        self.until = math.inf
        """Impressions after this time stay unread."""
        self.since = -math.inf
        """Impressions from before this time are read, and left out."""
        self._newest: dict[Partition, float] = {}
        """For each partition of the other topics, this is the time that it has been read up to."""
        self._unrouted: TakenImpressions | None = None
        self._routing_problem = ""
        self._route_at = 0.0

    @property
    def lag(self) -> int:
        """The number of messages in the topic that are not yet applied."""
        return self._buffer.lag + (sum(map(len, self._unrouted.parts)) if self._unrouted else 0)

    @property
    def is_behind(self) -> bool:
        """Whether more impressions wait than a batch without events takes."""
        return self._buffer.is_behind or self._buffer.size > MIN_BYTES

    @property
    def problem(self) -> str:
        """Why impressions are not applied now, or an empty text."""
        return self._routing_problem or (self._reader.problem if self._reader else "")

    @property
    def failure(self) -> str:
        """Why the topic cannot be read at this moment, which need not be a `problem` yet."""
        return self._reader.failure if self._reader else ""

    @property
    def has_due(self) -> bool:
        """Whether a batch without events would take some impressions."""
        if self._unrouted:
            return time.monotonic() >= self._route_at
        return not self._buffer.is_empty and self._buffer.has_due(self._limits(math.inf, {}))

    def wait_for_first_look(self) -> None:
        """Wait, within the patience, until it is known whether the topic has unread impressions."""
        if self._reader:
            self._reader.has_looked.wait(self._patience)

    def note_events(self, decoded: Decoded) -> None:
        """Take note of a fetch of the other topics, before its events are applied.

        The fetches are merged by time, so a partition that gives nothing has nothing this early.
        """
        reached = max(decoded.newest.values(), default=-math.inf)
        for partition in self._ends().keys() - decoded.newest.keys():
            self._newest[partition] = max(reached, self._newest.get(partition, -math.inf))
        self._newest |= decoded.newest

    def take(self, batch: Sequence[Event], offsets: Mapping[Partition, int]) -> ImpressionColumns:
        """Return the impressions to apply with a batch, and move the position past them.

        Args:
            batch: The events that are about to be applied.
            offsets: The offsets after the fetch that the batch is a part of.
        """
        if self._unrouted:
            is_time = time.monotonic() >= self._route_at
            return self._accept(self._unrouted) if is_time else NO_IMPRESSIONS
        if self._buffer.is_empty:
            return NO_IMPRESSIONS
        until = max([event.ts or 0 for event in batch], default=math.inf)
        size = max(MIN_BYTES, BYTES_PER_EVENT * len(batch))
        taken = self._buffer.take(self._limits(until, offsets), size, self._patience)
        return self._accept(taken) if taken.offsets else NO_IMPRESSIONS

    def close(self) -> None:
        """Stop reading."""
        if self._reader:
            self._reader.close()

    def _limits(self, until: float, offsets: Mapping[Partition, int]) -> Limits:
        """Return the time up to which each partition is due.

        Partitions of the same number hold the same users, and a fetch takes some further in time
        than others. So none goes past the last event of its counterpart, while that has more.
        """
        latest = min(until, self.until)
        read_to = self._pipeline.position.by_partition() | dict(offsets)
        limits: dict[int, float] = {}
        for partition, end in self._ends().items():
            topic, number = partition
            if read_to.get(partition, 0) < end and topic not in self._pipeline.routed_topics:
                newest = self._newest.get(partition, -math.inf)
                limits[number] = min(newest, limits.get(number, latest))
        return lambda number: limits.get(number, latest)

    def _accept(self, taken: TakenImpressions) -> ImpressionColumns:
        """Send on what other shards need and hand over the bad messages. Return our impressions."""
        pipeline = self._pipeline
        try:
            ours = pipeline.route_impressions(ImpressionColumns.joined(taken.parts))
        except UnavailableError as error:
            self._unrouted = taken
            self._routing_problem = f"cannot send impressions on to the other shards: {error}"
            self._route_at = time.monotonic() + RETRY_SECONDS
            return NO_IMPRESSIONS
        self._unrouted = None
        self._routing_problem = ""
        position = pipeline.position
        position.move_in_expiring_log(
            self._topic, taken.identity, taken.offsets, pipeline.is_standby
        )
        if taken.rejections:
            position.rejected += len(taken.rejections)
            kept = [each for each in taken.rejections if not self._is_erased(each.record)]
            self._on_rejections(Decoded.empty()._replace(rejections=kept))
        return ours.where(ours.times >= self.since)

    def _is_erased(self, record: Record) -> bool:
        """Return whether a bad message is from before an erasure of a user whom it names.

        The erasure came in another topic, and may have been dealt with long before.
        """
        graph = self._pipeline.engine.core.graph
        sent_at = min((record.timestamp or 0) / 1000, time.time())
        users = users_in(record.key, record.value)
        return any(graph.erased_at(fingerprint(USER, user)) >= sent_at for user in users)
