"""The arrays of the graph, and what holds for them.

Users, items and tags share one space of dense node ids. Each fact is one *edge* in a table, found
through a hash index. An edge of weight 0 is a tombstone: it keeps the time of a removal, so that
an older event that arrives later loses.

Each node has five *rows*. The first three list the edges that a walk may follow to users, to items
and to tags. The fourth holds an item's co-views. The fifth, `UNWALKED`, lists the edges that
Adsorption does not follow: a user's short views, likes, dislikes, taggings, tombstones and muted
watches, and an item's taggings by users.

Invariants:
- A row of edges is sorted by (time, edge id), whatever the order of arrival.
- A watch is muted while its user dislikes the item, and at the user's end while the item is hidden.
- A `PAIR` edge joins a tag to an item or a user, and weighs the number of live taggings.
- A `SIMILAR` edge joins two items with similar text. Like a pair, it is derived, and is no fact.

An edge takes 24 bytes in the table, 5 to 6 in the index, and 4 to 6 in each of its two rows.
Finding one is O(1) and appending amortised O(1). A late or removed edge is placed by binary search,
and shifts the newer ids in its row. The removals from a hub share one shift (`long_rows`).
One thread uses a graph at a time.
"""

from typing import NamedTuple

import numpy as np

from ..fingerprints import ITEM as ITEM
from ..fingerprints import TAG as TAG
from ..fingerprints import USER as USER
from ..kernels.arrays import Array, NodeSet, Pool, Record
from ..kernels.intrinsics import prefetch
from ..kernels.jit import helper, inlined

# The row that leads to the nodes of a kind has that kind's number: `USER`, `ITEM` or `TAG`.
COVIEWS = 3
UNWALKED = 4
RELATIONS = 4
"""The rows below this number, which are all but `UNWALKED`, are the relations of a walk."""
NOWHERE = -1
"""This stands for the row of an edge that is in no row at one of its ends."""

NOBODY = 0
"""Taggings without a user start at this node. It has no name, and is never published."""

NODE = np.dtype(
    [
        ("fingerprint", "u8"),  # 0 once the node has been released
        ("erased_at", "f8"),  # a user's events up to this time are refused
        ("coview_time", "f8"),  # the time to which the co-view weights are decayed
        ("facts", "i4"),  # the number of live edges
        ("kind", "i1"),
        ("listed", "?"),  # has a catalogue entry
        ("hidden", "?"),  # is a removed or blocked item, another shard's user, or a stand-in
        ("present", "?"),  # has facts or is listed, and is not hidden, as of the last batch
        ("lost_edge", "?"),  # lost an edge of its walk in this batch
    ],
    align=True,
)
ROW = np.dtype([("start", "u4"), ("size", "i4"), ("churn", "f4")])
"""A row is a span of a pool. `churn` is the weight that it has gained and lost in this batch."""
EDGE = np.dtype([("a", "i4"), ("b", "i4"), ("kind", "i4"), ("weight", "f4"), ("time", "f8")])
"""An edge joins the nodes `a` and `b`. In a watch, a short view, a like, a dislike and a tagging,
`a` is the user and `b` the item. In a pair, `b` is the tag. Otherwise `a` is the lower id. `b` is 0
only in a slot of the table that is free."""
VIEW = np.dtype([("item", "i4"), ("weight", "f4"), ("time", "f8")])
"""A view is a watch that an item has gained, or with a negative weight one that it has lost."""
HEADER = np.dtype(
    [
        ("edge_slots", "i8"),  # the highest edge id in use
        ("free_edge", "i8"),  # the first free edge, linked through `a`
        ("id_mask", "i8"),  # the bits of an entry of the index that hold an edge id
        ("watches", "i8"),  # the number of watches that are not muted
        ("views", "i8"),  # the number of entries in `views`
        ("now", "f8"),  # the stream's clock
        ("horizon", "f8"),  # activity before this time has expired
        ("half_life", "f8"),  # in seconds, and infinite for no decay
        ("coview_window", "i8"),  # this and the rest are the settings of those names
        ("coview_width", "i8"),
        ("coview_falloff", "f8"),
        ("coview_backward", "f8"),
        ("coview_apart", "f8"),
    ]
)


class GraphArrays(NamedTuple):
    """All arrays of the graph, as one argument for kernels. Only this package reads its fields."""

    header: Array
    """One `HEADER` record."""
    nodes: Array
    """The `NODE` record of each node."""
    rows: Array
    """The `ROW` records, by node and row."""
    edges: Array
    """The table of `EDGE` records, by edge id. Id 0 is never used."""
    lookup: Array
    """The hash index of the edges, which the module `lookup` describes."""
    listed: Pool
    """The edge ids that the rows list."""
    coviews: Pool
    """The items and weights that the `COVIEWS` rows list."""
    touched: NodeSet
    """The nodes that this batch has changed."""
    stale_coviews: NodeSet
    """The items whose co-views wait to be rebuilt."""
    views: Array
    """The `VIEW` records of this batch."""
    remote_viewers: Array
    """By node, an item's viewers in other shards. A node past its end has none."""

    @property
    def SAVED_AS(self) -> tuple[tuple[str, str], ...]:
        """The fields that a checkpoint stores under other names."""
        return (("stale_coviews", "unsound"),)


@inlined
def edge_at(graph: GraphArrays, row: Record, position: int) -> Record:
    """Return the edge at a position in a row, where 0 is the oldest."""
    return graph.edges[graph.listed.cells[row.start + position].id]


@inlined
def load_edges(graph: GraphArrays, row: Record, count: int) -> None:
    """Start to load a row's `count` newest edges, so that their cache misses overlap."""
    for position in range(max(0, row.size - count), row.size):
        prefetch(graph.edges, graph.listed.cells[row.start + position].id)


@helper
def other_end(edge: Record, node: int) -> int:
    """Return the node that an edge leads to from `node`, which is one of its ends."""
    other: int = edge.a + edge.b - node
    return other


@helper
def position_of(graph: GraphArrays, row: Record, edge_id: int) -> int:
    """Return the position at which an edge stands in a row, or would stand."""
    time = graph.edges[edge_id].time
    low = 0
    high = int(row.size)
    middle = high - 1  # most edges are the newest
    while low < high:
        middle_id = graph.listed.cells[row.start + middle].id
        if (graph.edges[middle_id].time, middle_id) < (time, edge_id):
            low = middle + 1
        else:
            high = middle
        middle = (low + high) // 2
    return low


@helper
def count_until(graph: GraphArrays, row: Record, time: float) -> int:
    """Return how many of a row's edges are from a time or before."""
    low = 0
    high = int(row.size)
    while low < high:
        middle = (low + high) // 2
        if edge_at(graph, row, middle).time <= time:
            low = middle + 1
        else:
            high = middle
    return low


@inlined
def clamped_time(graph: GraphArrays, time: float) -> float:
    """Return a time, held to one half-life past the stream's clock so as not to age the rest."""
    header = graph.header[0]
    return float(min(time, header.now + header.half_life))


@inlined
def decay(graph: GraphArrays, time: float, newest: float) -> float:
    """Return the share of a weight from `time` that is left at `newest`. It is at most 1."""
    half_lives = (time - newest) / graph.header[0].half_life
    return float(np.exp2(half_lives)) if half_lives < 0 else 1.0
