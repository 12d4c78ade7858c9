"""The nodes that wait to be recomputed, by urgency and drift.

A node's *drift* is how much its inputs have changed since it was computed. Nodes stand in buckets,
first in first out, and a bucket's drift is twice that of the one below. Every operation is O(1).

The buckets form four tiers. A batch recomputes the urgent items and tags, because every list is
made from their labels, then its own users, and then a few urgent others. Idle time does the rest.
"""

from typing import NamedTuple, Self

import numpy as np

from ...store.kernels.arrays import Array, grown
from ...store.kernels.jit import helper
from ...store.settings.adsorption import AdsorptionSettings

IDLE_BUCKETS = 16
URGENT_BUCKETS = 8

IDLE = 1
"""This is the first bucket of the nodes that wait for idle time."""
URGENT = IDLE + IDLE_BUCKETS
"""This is the first bucket of the urgent users."""
URGENT_SHARED = URGENT + URGENT_BUCKETS
"""This is the first bucket of the urgent items and tags."""
REQUIRED = URGENT_SHARED + URGENT_BUCKETS
"""This is the only bucket of a batch's own users, who are recomputed whatever the budget."""

ENTRY = np.dtype(
    [
        ("drift", "f4"),
        ("unsent", "f4"),  # the drift since the node was last sent to the other shards
        ("next", "i4"),  # with `previous`, the node's neighbours in its bucket's circular list
        ("previous", "i4"),
        ("bucket", "i1"),  # 0 for a node that is not queued
        ("reach", "i1"),  # for how many more hops an urgent node's change stays urgent, plus 1
        ("edited", "?"),  # whether its own edges have changed since it was computed
    ],
    align=True,
)
HEADER = np.dtype([("size", "i8"), ("drift", "f8"), ("settled_drift", "f8"), ("radius", "i8")])
"""This holds the number of queued nodes, and the three settings of the other names."""


class DriftQueue(NamedTuple):
    """A bucket queue of nodes, which also holds the drift of the nodes that are not queued."""

    header: Array
    """One `HEADER` record."""
    entries: Array
    """An `ENTRY` record for each node."""
    heads: Array
    """The first node of each bucket, or 0."""

    @classmethod
    def of(cls, settings: AdsorptionSettings) -> Self:
        """Return an empty queue with the thresholds and the radius that `settings` gives."""
        header = np.array([(0, settings.drift, settings.settled_drift, settings.radius)], HEADER)
        return cls(header, np.zeros(0, ENTRY), np.zeros(REQUIRED + 1, np.int32))

    @property
    def size(self) -> int:
        """The number of queued nodes."""
        return int(self.header.item()[0])

    def holds(self, lowest: int, highest: int) -> bool:
        """Return whether any node waits in the buckets from `lowest` to `highest` inclusive."""
        return any(self.heads[lowest : highest + 1].tolist())

    def with_room(self, nodes: int) -> Self:
        """Return this queue, able to hold any node below `nodes`."""
        return self._replace(entries=grown(self.entries, nodes))


@helper
def add_drift(queue: DriftQueue, node: int, drift: float, reach: int, is_shared: bool) -> None:
    """Add to a node's drift, and queue the node if its drift has reached a threshold.

    Args:
        queue: The queue.
        node: The node whose inputs have changed.
        drift: How much they have changed, in the L1 norm.
        reach: For how many hops the change is urgent, this one included. With 0 or less, the
            change alone queues the node only for idle time.
        is_shared: Whether the node is an item or a tag.
    """
    header = queue.header[0]
    entry = queue.entries[node]
    entry.drift += drift
    entry.unsent += drift
    if reach > 0 and entry.drift >= header.drift:
        entry.reach = max(entry.reach, reach)
        doublings = int(np.log2(entry.drift / header.drift))
        tier = URGENT_SHARED if is_shared else URGENT
        promote(queue, node, tier + min(URGENT_BUCKETS - 1, doublings))
    elif entry.drift >= header.settled_drift:
        doublings = int(np.log2(entry.drift / header.settled_drift))
        promote(queue, node, IDLE + min(IDLE_BUCKETS - 1, doublings))


@helper
def promote(queue: DriftQueue, node: int, bucket: int) -> None:
    """Move a node to the end of a bucket, unless it already stands in that one or a higher one."""
    entry = queue.entries[node]
    if bucket <= entry.bucket:
        return
    remove(queue, node)
    head = queue.heads[bucket]
    if head:
        entry.next = head
        entry.previous = queue.entries[head].previous
        queue.entries[entry.previous].next = node
        queue.entries[head].previous = node
    else:
        entry.next = node
        entry.previous = node
        queue.heads[bucket] = node
    entry.bucket = bucket
    queue.header[0].size += 1


@helper
def remove(queue: DriftQueue, node: int) -> None:
    """Take a node out of its bucket, if it stands in one. It keeps its drift."""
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
def most_urgent(queue: DriftQueue, lowest: int, highest: int) -> int:
    """Return the most urgent node in the buckets from `lowest` to `highest` inclusive, or 0."""
    for bucket in range(highest, lowest - 1, -1):
        if queue.heads[bucket]:
            return int(queue.heads[bucket])
    return 0
