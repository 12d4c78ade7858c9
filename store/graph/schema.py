"""The arrays of the graph, and how kernels read them.

Users, items and tags share one space of dense node ids. Each fact is one *edge* in a table, found
through a hash index. An edge of weight 0 is a tombstone: it keeps the time of a removal, so that
an older event that arrives later loses.

Each node has five *rows*. The first three list the edges that a walk may follow to users, to items
and to tags. The fourth holds an item's co-views. The fifth, `UNWALKED`, lists the edges that
Adsorption does not follow: a user's short views, dislikes, taggings, tombstones and muted watches,
and an item's taggings by users.

Invariants:
- A row of edges is sorted by (time, edge id), whatever the order of arrival.
- A watch is muted while its user dislikes the item, and at the user's end while the item is hidden.
- A `PAIR` edge joins a tag to an item or a user, and weighs the number of live taggings.
- An `SIMILAR` edge joins two items with similar text. Like a pair, it is derived, and is no fact.

An edge takes 24 bytes in the table, 5 to 6 in the index, and 4 to 6 in each of its two rows.
Finding one is O(1) and appending amortised O(1). A late or removed edge is placed by binary search,
and shifts the newer ids in its row. One thread uses a graph at a time.
"""

from typing import NamedTuple

import numpy as np

from ..fingerprints import ITEM_KIND, TAG_KIND, USER_KIND
from ..kernels.arrays import Array, NodeSet, Pool, Record
from ..kernels.intrinsics import prefetch
from ..kernels.jit import helper, inlined

# Rows. The first three are also the kinds of node, and the first four are the relations.
USER, ITEM, TAG, COVIEWS, UNWALKED = USER_KIND, ITEM_KIND, TAG_KIND, 3, 4
RELATIONS = 4
NOWHERE = -1

# Kinds of edge. A tagging joins a user to an item, and has its tag's node in place of a kind.
WATCH, SHORT_VIEW, DISLIKE, LINK, PAIR, SIMILAR = range(-1, -7, -1)

NOBODY = 0
"""The node of taggings without a user. It has no name, and is never published."""

NODE = np.dtype(
    [
        ("fingerprint", "u8"),
        ("erased_at", "f8"),  # a user's events up to this time are refused
        ("coview_time", "f8"),  # the time to which the co-view weights are decayed
        ("facts", "i4"),  # live edges
        ("kind", "i1"),
        ("listed", "?"),  # has a catalogue entry
        ("hidden", "?"),
        ("present", "?"),  # has facts or is listed, and is not hidden, as of the last batch
        ("lost_edge", "?"),  # lost an edge of its walk in this batch
    ],
    align=True,
)
ROW = np.dtype([("start", "u4"), ("size", "i4"), ("churn", "f4")])
"""`churn` is the weight that the row has gained and lost in this batch."""
EDGE = np.dtype([("a", "i4"), ("b", "i4"), ("kind", "i4"), ("weight", "f4"), ("time", "f8")])
VIEW = np.dtype([("item", "i4"), ("weight", "f4"), ("time", "f8")])
HEADER = np.dtype(
    [
        ("edge_slots", "i8"),  # the highest edge id in use
        ("free_edge", "i8"),  # the first free edge, linked through `a`
        ("id_mask", "i8"),  # the bits of an entry of the index that hold an edge id
        ("watches", "i8"),
        ("views", "i8"),  # entries in `views`
        ("now", "f8"),
        ("horizon", "f8"),  # activity before this time has expired
        ("half_life", "f8"),  # infinite for no decay
        ("coview_window", "i8"),
        ("coview_width", "i8"),
        ("coview_falloff", "f8"),
        ("coview_backward", "f8"),
        ("coview_apart", "f8"),
    ]
)


class GraphArrays(NamedTuple):
    header: Array
    nodes: Array
    rows: Array
    edges: Array
    lookup: Array
    """Edge ids by hash. `lookup` describes it."""
    listed: Pool
    """The edge ids of all rows."""
    coviews: Pool
    touched: NodeSet
    """The nodes that this batch has changed."""
    stale_coviews: NodeSet
    """The items whose co-views wait to be rebuilt."""
    views: Array
    """The watches that items have gained in this batch, and with negative weight those lost."""

    @property
    def SAVED_AS(self) -> tuple[tuple[str, str], ...]:
        """The fields that a checkpoint stores under other names."""
        return (("stale_coviews", "unsound"),)


@inlined
def edge_at(graph: GraphArrays, row: Record, position: int) -> Record:
    return graph.edges[graph.listed.cells[row.start + position].id]


@inlined
def load_edges(graph: GraphArrays, row: Record, count: int) -> None:
    """Start to load a row's newest edges, so that their cache misses overlap."""
    for position in range(max(0, row.size - count), row.size):
        prefetch(graph.edges, graph.listed.cells[row.start + position].id)


@helper
def other_end(edge: Record, node: int) -> int:
    other: int = edge.a + edge.b - node
    return other


@helper
def position_of(graph: GraphArrays, row: Record, edge_id: int) -> int:
    """Where an edge stands in a row, or would stand."""
    time = graph.edges[edge_id].time
    low, high = 0, int(row.size)
    middle = high - 1  # most edges are the newest
    while low < high:
        listed = graph.listed.cells[row.start + middle].id
        if (graph.edges[listed].time, listed) < (time, edge_id):
            low = middle + 1
        else:
            high = middle
        middle = (low + high) // 2
    return low


@inlined
def clamped_time(graph: GraphArrays, time: float) -> float:
    """A time, held to one half-life past the stream's clock so that it cannot age the rest."""
    header = graph.header[0]
    return float(min(time, header.now + header.half_life))


@inlined
def decay(graph: GraphArrays, time: float, newest: float) -> float:
    """What is left at `newest` of a weight from `time`."""
    half_lives = (time - newest) / graph.header[0].half_life
    return float(np.exp2(half_lives)) if half_lives < 0 else 1.0
