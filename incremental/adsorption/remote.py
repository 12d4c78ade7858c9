"""What a shard holds of the other shards' work on items.

Edges are divided by their users, and each item and tag has one *owner* among the shards, as in a
vertex cut (Gonzalez et al. 2012). In any other shard, its node is a *replica*.

A replica sends the owner its *partial sums*, which are three rows: the labels of its own viewers,
each times the weight of their watch, its co-views, and its counts of wide co-views. A walk that
takes a cell of the first two ends there. The owner computes the labels, and sends a copy to the
replicas that read them. Until a replica has a copy, it computes labels from its own edges.

A *remote user*, who belongs to another shard and has a friend in this one, is a replica too. A
worker that has no peers has neither rows nor replicas.
"""

from typing import NamedTuple, Self, TypeVar

import numpy as np

from ...store.graph.access import GraphArrays, fingerprint_of, is_hidden, kind_of
from ...store.graph.schema import USER
from ...store.kernels.arrays import SCORED_CELL, SPAN, Array, Pool, grown
from ...store.kernels.jit import inlined

VIEWERS_ROW, COVIEWS_ROW, WIDE_ROW = range(3)
ROWS_PER_SHARD = 3
PARTIAL = np.dtype(
    [
        ("start", "u4"),  # with `size`, the row's slice of the pool
        ("size", "i4"),
        ("weight", "f4"),  # the weight of the edges that the row sums, which is 0 for none
        ("version", "u4"),  # that of the sender's `SHARING`, for a sum of viewers' labels
        ("time", "f8"),  # the time to which the row is decayed
    ]
)
"""This describes one row from one shard."""
SHARING = np.dtype(
    [
        ("start", "u4"),  # with `size`, the slice of the pool with the owner's strongest co-views
        ("size", "i4"),
        ("unsent", "f4"),  # how far a replica's sums, or an owner's labels, have moved unsent
        ("version", "u4"),  # a random number, which is new whenever a replica sends moved sums
        ("is_edited", "?"),  # whether a replica's own edges have changed since it last sent
        ("is_resent", "?"),  # whether a replica's next sums are part of a resync
        ("has_labels", "?"),  # whether a replica's labels are a copy of the owner's
    ],
    align=True,
)
"""This is what one node has sent to other shards, and has from them."""
PLACE = np.dtype([("index", "u8"), ("count", "u8")])
"""This is a shard's index, and the number of shards."""

Keys = TypeVar("Keys", int, Array)


def owner_of_key(fingerprints: Keys, shards: int) -> Keys:
    """Return the index of the shard that owns the item or tag with each of some fingerprints."""
    return (fingerprints >> 2) % shards


_owner_of_key = inlined(owner_of_key)


class Remote(NamedTuple):
    """The rows that the other shards have sent."""

    place: Array
    """One `PLACE` record."""
    slots: Array
    """By node, its index in `rows`, or 0 if no shard has sent partial sums for it."""
    rows: Array
    """A `PARTIAL` record by slot, by shard, and by `VIEWERS_ROW`, `COVIEWS_ROW` or `WIDE_ROW`."""
    pool: Pool
    """The cells of all rows, each an item and its weight."""
    sharing: Array
    """A `SHARING` record for each node. It is empty in a worker that has no peers."""

    @classmethod
    def of(cls, shards: int, index: int | None = None) -> Self:
        """Return no rows, for one of some shards. Without its index, it exchanges nothing."""
        return cls(
            place=np.array([(index or 0, shards)], PLACE),
            slots=np.zeros(0, np.int32),
            rows=np.zeros((1, shards, ROWS_PER_SHARD), PARTIAL),
            pool=Pool.of(SCORED_CELL),
            sharing=np.zeros(int(shards > 1 or index is not None), SHARING),
        )

    def with_room(self, nodes: int) -> Self:
        """Return these rows, able to hold any node below `nodes`."""
        shared_nodes = nodes if len(self.sharing) else 0
        return self._replace(
            slots=grown(self.slots, nodes), sharing=grown(self.sharing, shared_nodes)
        )

    def compact(self, max_free: float) -> None:
        """Move the rows together, as `Pool.compact` does."""
        rows = self.rows.reshape(-1)
        spans = np.empty(len(rows) + len(self.sharing), SPAN)
        for field in ("start", "size"):
            spans[field] = np.concatenate([rows[field], self.sharing[field]])
        self.pool.compact(spans, max_free)
        rows["start"] = spans["start"][: len(rows)]
        self.sharing["start"] = spans["start"][len(rows) :]


@inlined
def has_peers(remote: Remote) -> bool:
    """Return whether there are other shards."""
    return bool(remote.rows.shape[1] > 1)


@inlined
def owner_of(graph: GraphArrays, remote: Remote, node: int) -> int:
    """Return the index of the shard that owns an item or a tag, as a uint64."""
    return _owner_of_key(fingerprint_of(graph, node), remote.place[0].count)


@inlined
def is_replica(graph: GraphArrays, remote: Remote, node: int) -> bool:
    """Return whether another shard computes a node's labels."""
    if not has_peers(remote):
        return False
    if kind_of(graph, node) == USER:
        return is_hidden(graph, node)
    return bool(owner_of(graph, remote, node) != remote.place[0].index)
