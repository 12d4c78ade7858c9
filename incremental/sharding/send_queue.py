"""The nodes of which something has yet to be sent, each with the shards that it is owed to."""

import numpy as np

from ...store.graph.graph import Graph
from ...store.kernels.arrays import Array, NodeSet, grown

MIN_DEFERRED = 64
"""Each message takes this many of the nodes that can wait, so that they are sent under any load."""
ALL_SHARDS = 2**64 - 1
"""A set of shards is a mask with a bit for each index. This one has them all."""


def masks_of(shards: Array) -> Array:
    """Return for each of some indexes the mask with only that shard."""
    return np.left_shift(np.uint64(1), shards.astype(np.uint64))


def includes(masks: Array, shard: int) -> Array:
    """Return whether each of some masks has a shard."""
    has_shard: Array = masks & np.uint64(1 << shard) != 0
    return has_shard


class SendQueue:
    """A node is *due* if it goes with its batch, and *deferred* if it goes as there is room.

    Args:
        graph: The graph that the nodes belong to.
        shards: The number of shards.
    """

    def __init__(self, graph: Graph, shards: int) -> None:
        self._graph = graph
        self._due = NodeSet.empty()
        self._deferred = NodeSet.empty()
        self._owed = np.zeros(0, np.min_scalar_type(2**shards - 1))
        """By node, the mask of the shards that have yet to be sent it."""
        self.resync_backlog = 0
        """This many deferred nodes must be taken before everything has been sent again."""

    @property
    def due(self) -> int:
        """The number of nodes that must be sent with the current batch."""
        return self._due.size

    @property
    def pending(self) -> int:
        """The number of nodes that wait, due or not."""
        return self._due.size + self._deferred.size

    def add(self, nodes: Array, shards: int = ALL_SHARDS, *, is_due: bool = True) -> None:
        """Queue some nodes for a mask of shards."""
        if not len(nodes):
            return
        capacity = self._graph.capacity
        self._due = self._due.with_room(capacity)
        self._deferred = self._deferred.with_room(capacity)
        self._owed = grown(self._owed, capacity)
        self._owed[nodes] |= np.uint64(shards).astype(self._owed.dtype)
        (self._due if is_due else self._deferred).update(nodes)

    def resend(self, nodes: Array, shards: int) -> None:
        """Queue the nodes of a resync, which is complete when `resync_backlog` has fallen to 0."""
        self.add(nodes, shards, is_due=False)
        self.resync_backlog = self._deferred.size

    def take(self, limit: int, is_idle: bool) -> tuple[Array, Array]:
        """Remove up to about `limit` nodes, and return them in ascending order, with their masks.

        Args:
            limit: How many nodes fill a message.
            is_idle: Whether no events are coming, so that deferred nodes may fill it up.
        """
        due = self._due.take(limit)
        # A shard that has requested a resync publishes nothing until it ends, so that cannot wait.
        room = limit - len(due) if is_idle or self.resync_backlog else 0
        deferred = self._deferred.take(max(min(MIN_DEFERRED, limit), room))
        self.resync_backlog = max(0, self.resync_backlog - len(deferred))
        nodes = np.union1d(due, deferred)
        masks = self._owed[nodes].astype(np.uint64)
        self._owed[nodes] = 0
        is_named = self._graph.fingerprints(nodes) != 0  # It may have been released since.
        is_owed = is_named & (masks != 0)
        return nodes[is_owed], masks[is_owed]
