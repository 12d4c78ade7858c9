"""The kernel that renders the records which tag suggestions and personalised PageRank walk on."""

from ...store.graph.access import (
    GraphArrays,
    edge_at,
    fingerprint_of,
    is_present,
    kind_of,
    other_end,
    row_of,
)
from ...store.graph.schema import COVIEWS, ITEM, UNWALKED, USER
from ...store.kernels.accumulator import Accumulator, add, node_of, pack, score_of, select
from ...store.kernels.arrays import Array
from ...store.kernels.jit import helper, kernel
from .buffer import Buffer, put

EDGES_READ_PER_NEIGHBOUR = 8
"""This many edges are read for each neighbour kept, so a hub costs no more than its newest ones."""
TAGGINGS_PER_NEIGHBOUR = 4
"""A user's record has up to this many taggings for each neighbour that a relation may keep."""


@kernel
def list_neighbours(
    graph: GraphArrays, accumulator: Accumulator, nodes: Array, size: int, buffer: Buffer
) -> None:
    """Write the cells of each node's `NEIGHBOURS` record.

    Args:
        graph: The graph.
        accumulator: Scratch space.
        nodes: Present nodes of any kind.
        size: How many of the heaviest edges to keep to users, to items, and to tags.
        buffer: Takes a value for each node.
    """
    most_edges_read = EDGES_READ_PER_NEIGHBOUR * size
    for i, node in enumerate(nodes):
        header = buffer.ends[i]
        at = header + 1
        for relation in range(COVIEWS):
            neighbours = _sum_edges(graph, accumulator, node, relation, most_edges_read)
            count = 0
            for other in accumulator.met[:neighbours]:
                accumulator.best[count] = pack(other, accumulator.sums[other])
                count += is_present(graph, other)
                accumulator.sums[other] = 0
            kept = select(accumulator.best, count, size)
            for packed in accumulator.best[:kept]:
                at = put(buffer, at, fingerprint_of(graph, node_of(packed)), score_of(packed))
        end = _put_taggings(graph, buffer, at, node, TAGGINGS_PER_NEIGHBOUR * size)
        put(buffer, header, at - header - 1, (end - at) / 2)
        buffer.ends[i + 1] = end


@helper
def _sum_edges(
    graph: GraphArrays, accumulator: Accumulator, node: int, relation: int, limit: int
) -> int:
    """Add up the weights of a node's newest edges by neighbour, and return how many there are.

    Between a user and an item, taggings count as edges too.
    """
    count = 0
    has_taggings = kind_of(graph, node) + relation == USER + ITEM
    for which in (relation, UNWALKED):
        row = row_of(graph, node, which)
        edges_read = min(row.size, limit) if which == relation or has_taggings else 0
        for rank in range(edges_read):
            edge = edge_at(graph, row, row.size - 1 - rank)
            if which == relation or (edge.kind >= 0 and edge.weight):
                count = add(accumulator, count, other_end(edge, node), edge.weight)
    return count


@helper
def _put_taggings(graph: GraphArrays, buffer: Buffer, at: int, node: int, limit: int) -> int:
    """Write the item and the tag of a user's latest taggings, and return the next position."""
    row = row_of(graph, node, UNWALKED)
    edges_read = min(row.size, limit) if kind_of(graph, node) == USER else 0
    for rank in range(edges_read):
        edge = edge_at(graph, row, row.size - 1 - rank)
        if edge.kind >= 0 and edge.weight:  # A tagging has its tag in place of a kind.
            at = put(buffer, at, fingerprint_of(graph, edge.b), 0.0)
            at = put(buffer, at, fingerprint_of(graph, edge.kind), 0.0)
    return at
