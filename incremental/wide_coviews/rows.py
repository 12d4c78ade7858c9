"""How each item's wide co-views are stored."""

from typing import NamedTuple, Self

import numpy as np

from ...store.kernels.arrays import Array, NodeSet, Pool, grown
from ...store.kernels.jit import inlined
from ...store.records import learned

ROW_STATE = np.dtype(
    [
        ("start", "u4"),  # with `size`, the item's slice of the pool
        ("size", "i4"),
        ("drift", "f4"),  # roughly how many viewers' worth has changed since it was counted
        ("tags", "u4"),  # this and the next are the fields of `ITEM_CELL`
        ("experience", "u1"),
    ],
    align=True,
)
COVIEW = np.dtype(
    [
        ("id", "u4"),
        ("viewers", "u1"),  # this and the rest are the fields of `ITEM_CELL`
        ("experience", "u1"),
        ("similarity", "u1"),
        ("succession", "u1"),
    ]
)

count_code = inlined(learned.count_code)
share_code = inlined(learned.share_code)


class CoviewRows(NamedTuple):
    """Each item's wide co-views as they were last counted. One takes 8 bytes, and a node 39."""

    states: Array
    """A `ROW_STATE` record for each node."""
    pool: Pool
    """The `COVIEW` records, the most similar first."""
    urgent: NodeSet
    """The items whose drift has passed `URGENT_DRIFT`."""
    outdated: NodeSet
    """The items that idle time must look at."""
    counted: NodeSet
    """The items that have been counted since this set was last emptied."""
    successions: Array
    """Scratch space by node, which holds zeros between calls."""

    @classmethod
    def empty(cls) -> Self:
        """Return the rows of a graph that has only node 0."""
        return cls(
            states=np.zeros(1, ROW_STATE),
            pool=Pool.of(COVIEW),
            urgent=NodeSet.empty(),
            outdated=NodeSet.empty(),
            counted=NodeSet.empty(),
            successions=np.zeros(1, np.float32),
        )

    def with_room(self, nodes: int) -> Self:
        """Return these rows, able to hold any node below `nodes`."""
        return self._replace(
            states=grown(self.states, nodes),
            urgent=self.urgent.with_room(nodes),
            outdated=self.outdated.with_room(nodes),
            counted=self.counted.with_room(nodes),
            successions=grown(self.successions, nodes),
        )
