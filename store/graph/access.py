"""How kernels outside this package read the graph.

A kernel is given `Graph.for_kernels`, and only passes it on to these functions. Each becomes part
of its caller, so it costs what the array access costs, and it returns a value in the type in which
that is stored. Python code uses the methods of `GraphQueries`.

Three kinds of record are returned by reference, and may be read by field but not written:

- A *row* has `size`, the number of its entries.
- An *edge* has `a`, `b`, `kind`, `weight` and `time`, which `schema.EDGE` describes.
- A *co-view* has `id`, which is the other item, and `score`, which is its weight.
"""

from ..kernels.arrays import Pool, Record, resize
from ..kernels.intrinsics import prefetch
from ..kernels.jit import helper, inlined
from .schema import COVIEWS, ITEM, USER, position_of
from .schema import GraphArrays as GraphArrays
from .schema import clamped_time as clamped_time
from .schema import decay as decay
from .schema import edge_at as edge_at
from .schema import load_edges as load_edges
from .schema import other_end as other_end


@inlined
def kind_of(graph: GraphArrays, node: int) -> int:
    """Return whether a node is a `USER`, an `ITEM` or a `TAG`, as an int8."""
    kind: int = graph.nodes[node].kind
    return kind


@inlined
def fingerprint_of(graph: GraphArrays, node: int) -> int:
    """Return the fingerprint of a node's name as a uint64, or 0 if the node has been released."""
    fingerprint: int = graph.nodes[node].fingerprint
    return fingerprint


@inlined
def is_present(graph: GraphArrays, node: int) -> bool:
    """Return whether a node had facts or metadata, and was not hidden, after the last batch."""
    present: bool = graph.nodes[node].present
    return present


@inlined
def is_hidden(graph: GraphArrays, node: int) -> bool:
    """Return whether a node is a removed item, another shard's user, or a stand-in."""
    hidden: bool = graph.nodes[node].hidden
    return hidden


@inlined
def coview_time_of(graph: GraphArrays, item: int) -> float:
    """Return the time to which the weights of an item's co-views have been decayed."""
    time: float = graph.nodes[item].coview_time
    return time


@inlined
def row_of(graph: GraphArrays, node: int, which: int) -> Record:
    """Return a node's `USER`, `ITEM`, `TAG`, `COVIEWS` or `UNWALKED` row.

    Read the `COVIEWS` row with `coview_at`, and the others with `edge_at`.
    """
    return graph.rows[node, which]


@inlined
def degree_of(graph: GraphArrays, node: int, which: int) -> int:
    """Return the number of entries in the row that `row_of` gives, as an int32."""
    size: int = graph.rows[node, which].size
    return size


@inlined
def viewers_of(graph: GraphArrays, item: int) -> int:
    """Return an item's number of viewers, with those in other shards, as an int64."""
    remote = graph.remote_viewers[item] if item < len(graph.remote_viewers) else 0
    count: int = graph.rows[item, USER].size + remote
    return count


@inlined
def position_in_history(graph: GraphArrays, viewers: Record, position: int) -> int:
    """Return where the watch at a position in an item's `USER` row stands in its user's row."""
    edge_id = graph.listed.cells[viewers.start + position].id
    return position_of(graph, graph.rows[graph.edges[edge_id].a, ITEM], edge_id)


@inlined
def coview_at(graph: GraphArrays, row: Record, position: int) -> Record:
    """Return the co-view at a position in an item's `COVIEWS` row, which is in no order."""
    return graph.coviews.cells[row.start + position]


@inlined
def edge_by_id(graph: GraphArrays, edge_id: int) -> Record:
    """Return the edge with an id up to `highest_edge_id`. An id that is unused has weight 0."""
    return graph.edges[edge_id]


@inlined
def highest_edge_id(graph: GraphArrays) -> int:
    """Return the highest id that any edge has had. Ids start at 1."""
    edge_id: int = graph.header[0].edge_slots
    return edge_id


@inlined
def stream_time(graph: GraphArrays) -> float:
    """Return the time of the stream's clock, in seconds since the epoch."""
    now: float = graph.header[0].now
    return now


@inlined
def prefetch_node(graph: GraphArrays, node: int) -> None:
    """Start to load a node's kind, fingerprint and flags into the processor's cache."""
    prefetch(graph.nodes, node)


@inlined
def prefetch_row(graph: GraphArrays, node: int, which: int) -> None:
    """Start to load the record that `row_of` gives into the processor's cache."""
    prefetch(graph.rows[:, which], node)


@inlined
def prefetch_newest_edge_id(graph: GraphArrays, row: Record) -> None:
    """Start to load the id of a row's newest edge, which `load_edges` and `edge_at` must read."""
    prefetch(graph.listed.cells, row.start + row.size - 1)


@helper
def drop_absent(graph: GraphArrays, pool: Pool, span: Record, keep_any: bool) -> None:
    """Remove from a slice of a pool the cells whose `id` is a node that is not present.

    Args:
        graph: The graph that the nodes belong to.
        pool: The pool, which needs room for a copy of the slice.
        span: The slice. The cells that stay keep their order.
        keep_any: If false, the slice is emptied.
    """
    cells = pool.cells[span.start : span.start + span.size]
    kept = 0
    for i in range(len(cells) if keep_any else 0):
        cells[kept] = cells[i]
        kept += graph.nodes[cells[kept].id].present
    resize(pool, span, kept)


@inlined
def drop_absent_coviews(graph: GraphArrays, node: int) -> None:
    """Remove a node's co-views of absent items, or all of them if the node itself is absent.

    Call `Graph.reserve_edits` first, with one edit for each node.
    """
    drop_absent(graph, graph.coviews, graph.rows[node, COVIEWS], graph.nodes[node].present)
