"""The nodes that wait to be recomputed, by urgency and drift.

A node's *drift* is how much its inputs have changed since it was computed. Nodes stand in buckets,
first in first out, and a bucket's drift is twice that of the one below. Every operation is O(1).
"""

from typing import NamedTuple, Self

import numpy as np

from ...store.kernels.arrays import Array, grown
from ...store.kernels.jit import helper
from ...store.settings import Settings

# The first bucket of each tier. A batch recomputes the urgent items and tags, because every list is
# made from their labels, then its own users, and then a few urgent others. Idle time does the rest.
IDLE, URGENT, URGENT_SHARED, REQUIRED = 1, 17, 25, 33

ENTRY = np.dtype(
    [
        *(("drift", "f4"), ("unsent", "f4"), ("next", "i4"), ("previous", "i4")),
        *(("bucket", "i1"), ("reach", "i1"), ("edited", "?")),
    ],
    align=True,
)
"""`unsent` is the drift that other shards have not heard of. `reach` is how many more hops an
urgent node's change stays urgent, plus 1. `edited` is whether its own edges have changed."""
HEADER = np.dtype([("size", "i8"), ("drift", "f8"), ("settled_drift", "f8"), ("radius", "i8")])


class Queue(NamedTuple):
    header: Array
    entries: Array
    heads: Array
    """The first node of each bucket's ring, or 0."""

    @classmethod
    def of(cls, settings: Settings) -> Self:
        header = np.array([(0, settings.drift, settings.settled_drift, settings.radius)], HEADER)
        return cls(header, np.zeros(0, ENTRY), np.zeros(REQUIRED + 1, np.int32))

    @property
    def size(self) -> int:
        return int(self.header.item()[0])

    def holds(self, lowest: int, highest: int) -> bool:
        """Whether any node waits in a range of buckets."""
        return any(self.heads[lowest : highest + 1].tolist())

    def with_room(self, nodes: int) -> Self:
        return self._replace(entries=grown(self.entries, nodes))


@helper
def disturb(queue: Queue, node: int, drift: float, reach: int, shared: bool) -> None:
    """Add to a node's drift, and queue it if that is now enough."""
    header, entry = queue.header[0], queue.entries[node]
    entry.drift += drift
    entry.unsent += drift
    if reach > 0 and entry.drift >= header.drift:
        entry.reach = max(entry.reach, reach)
        level = min(7, int(np.log2(entry.drift / header.drift)))
        promote(queue, node, (URGENT_SHARED if shared else URGENT) + level)
    elif entry.drift >= header.settled_drift:
        promote(queue, node, IDLE + min(15, int(np.log2(entry.drift / header.settled_drift))))


@helper
def promote(queue: Queue, node: int, bucket: int) -> None:
    """Move a node to a bucket, unless it stands at least as high."""
    entry = queue.entries[node]
    if bucket <= entry.bucket:
        return
    remove(queue, node)
    head = queue.heads[bucket]
    if head:
        entry.next, entry.previous = head, queue.entries[head].previous
        queue.entries[entry.previous].next = queue.entries[head].previous = node
    else:
        entry.next = entry.previous = queue.heads[bucket] = node
    entry.bucket = bucket
    queue.header[0].size += 1


@helper
def remove(queue: Queue, node: int) -> None:
    entry = queue.entries[node]
    if not entry.bucket:
        return
    queue.entries[entry.previous].next = entry.next
    queue.entries[entry.next].previous = entry.previous
    if queue.heads[entry.bucket] == node:
        queue.heads[entry.bucket] = 0 if entry.next == node else entry.next
    entry.bucket = 0
    queue.header[0].size -= 1


@helper
def first(queue: Queue, lowest: int, highest: int) -> int:
    """The most urgent node in a range of buckets, or 0."""
    for bucket in range(highest, lowest - 1, -1):
        if queue.heads[bucket]:
            return int(queue.heads[bucket])
    return 0
