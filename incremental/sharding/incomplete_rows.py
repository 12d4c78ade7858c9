"""Finds the rows that came before the news of an item in them, once that news has come too.

A replica's row goes straight to its item's owner. That a new item exists goes by way of that item's
owner, and so comes later. Labels and records leave out an item that is not present, so what was
made from such a row must be made again.
"""

import numpy as np

from ...store.kernels.arrays import Array, NodeSet, grown
from ..core import EngineCore
from .messages import Rows
from .storing import count_absent

NODES_PER_CHECK = 4096
"""One call looks at the rows of this many nodes."""


class IncompleteRows:
    """The nodes whose rows from other shards name items that are absent here.

    None of this is saved, since a restored shard is sent all rows again.

    Args:
        core: This shard's core.
        in_wide_counts: Whether the rows are wide counts, or else what labels come from.
    """

    def __init__(self, core: EngineCore, in_wide_counts: bool) -> None:
        self._graph = core.graph
        self._adsorption = core.adsorption
        self._in_wide_counts = in_wide_counts
        self._nodes = NodeSet.empty()
        self._absent = np.zeros(0, np.int32)
        """By node, at least the number of cells that named an absent item."""
        self.pending = 0
        """This many of the nodes have not been looked at since an item last appeared."""

    def note_rows(self, rows: Rows) -> None:
        """Remember those of some rows that have just been stored which name absent items."""
        graph = self._graph
        places = np.flatnonzero(~graph.are_present(rows.items))
        items = rows.items[places]
        # An item with facts is present from the next update on.
        places = places[(graph.fact_counts(items) == 0) & ~graph.are_hidden(items)]
        if len(places):
            nodes = rows.nodes[rows.headers["size"].cumsum().searchsorted(places, side="right")]
            self._nodes = self._nodes.with_room(graph.capacity)
            self._absent = grown(self._absent, graph.capacity)
            np.add.at(self._absent, nodes, 1)
            self._nodes.update(nodes)

    def note_new_items(self) -> None:
        """Have every node looked at again, because some items have appeared."""
        self.pending = self._nodes.size

    def take_completed(self) -> Array:
        """Look at some nodes, and return those whose rows name fewer absent items than before."""
        nodes = self._nodes.take(min(self.pending, NODES_PER_CHECK))
        if not len(nodes):
            return nodes
        self.pending -= len(nodes)
        counts = np.empty(len(nodes), np.int32)
        space = self._adsorption.space
        count_absent(self._graph.for_kernels, space, nodes, self._in_wide_counts, counts)
        completed: Array = nodes[counts < self._absent[nodes]]
        self._absent[nodes] = counts
        self._nodes.update(nodes[counts > 0])
        return completed
