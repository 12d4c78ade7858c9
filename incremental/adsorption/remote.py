"""What the users of other shards add to each item: its *partial sums*.

An item has two rows for each other shard. One sums the labels of that shard's viewers, each times
the weight of their watch. The other holds that shard's co-views. A *remote user*, who belongs to
another shard and has a friend in this one, has their labels as their only row.

A walk that takes a cell of any of these ends there. A worker that has no peers has no rows.
"""

from typing import NamedTuple, Self

import numpy as np

from ...store.kernels.arrays import SCORED_CELL, Array, Pool, grown

VIEWERS_ROW, COVIEWS_ROW = range(2)
PARTIAL = np.dtype(
    [
        ("start", "u4"),  # with `size`, the row's slice of the pool
        ("size", "i4"),
        ("weight", "f8"),  # the weight of the edges that the row sums, which is 0 for none
        ("time", "f8"),  # the time to which the row is decayed
    ]
)
"""This describes one row from one shard."""


class Remote(NamedTuple):
    """The partial sums that the other shards have sent."""

    slots: Array
    """By node, its index in `rows`, or 0 if no shard has sent anything for it."""
    rows: Array
    """A `PARTIAL` record by slot, by shard, and by `VIEWERS_ROW` or `COVIEWS_ROW`."""
    pool: Pool
    """The cells of all rows, each an item and its weight."""

    @classmethod
    def of(cls, shards: int) -> Self:
        """Return empty partial sums for a deployment of `shards` shards, this one included."""
        return cls(np.zeros(0, np.int32), np.zeros((1, shards, 2), PARTIAL), Pool.of(SCORED_CELL))

    def with_room(self, nodes: int) -> Self:
        """Return these partial sums, able to give a slot to any node below `nodes`."""
        return self._replace(slots=grown(self.slots, nodes))
