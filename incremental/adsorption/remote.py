"""What the users of other shards add to each item: its *partial sums*.

An item has two rows for each other shard. One sums the labels of that shard's viewers, each times
the weight of their watch. The other holds that shard's co-views. A *ghost*, which is another
shard's user with a friend in this one, has their labels as its only row.

A walk that takes a cell of any of these ends there. A worker that has no peers has no rows.
"""

from typing import NamedTuple, Self

import numpy as np

from ...store.kernels.arrays import SCORED_CELL, Array, Pool, grown

VIEWERS_ROW, COVIEWS_ROW = range(2)
PARTIAL = np.dtype([("start", "u4"), ("size", "i4"), ("weight", "f8"), ("time", "f8")])
"""`weight` is that of the row's edges, which is 0 for none. The row is decayed to `time`."""


class Remote(NamedTuple):
    slots: Array
    """By node, its place in `rows`, or 0."""
    rows: Array
    """By slot, shard and row."""
    pool: Pool

    @classmethod
    def of(cls, shards: int) -> Self:
        return cls(np.zeros(0, np.int32), np.zeros((1, shards, 2), PARTIAL), Pool.of(SCORED_CELL))

    def with_room(self, nodes: int) -> Self:
        return self._replace(slots=grown(self.slots, nodes))
