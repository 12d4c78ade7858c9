"""The kernel that renders the records which tag suggestions and personalised PageRank walk on."""

from ...store.graph.schema import ITEM, UNWALKED, USER, GraphArrays, edge_at, other_end
from ...store.kernels.accumulator import Accumulator, add, node_of, pack, score_of, select
from ...store.kernels.arrays import Array
from ...store.kernels.jit import helper, kernel
from .buffer import Buffer, put

EDGES_READ = 8
"""For each neighbour kept, so that a hub costs no more than its newest edges."""
TAGGINGS = 4
"""Of a user, for each neighbour kept."""


@kernel
def list_neighbours(
    graph: GraphArrays, accumulator: Accumulator, nodes: Array, size: int, buffer: Buffer
) -> None:
    """Write up to `size` of the heaviest edges in each relation, and a user's latest taggings."""
    for i, node in enumerate(nodes):
        start = at = buffer.ends[i] + 1
        for relation in range(3):
            count = 0
            for other in accumulator.met[
                : _gather(graph, accumulator, node, relation, EDGES_READ * size)
            ]:
                accumulator.best[count] = pack(other, accumulator.sums[other])
                count += graph.nodes[other].present
                accumulator.sums[other] = 0
            for packed in accumulator.best[: select(accumulator.best, count, size)]:
                at = put(buffer, at, graph.nodes[node_of(packed)].fingerprint, score_of(packed))
        buffer.ends[i + 1] = _put_taggings(graph, buffer, at, node, TAGGINGS * size)
        put(buffer, start - 1, at - start, (buffer.ends[i + 1] - at) / 2)


@helper
def _gather(
    graph: GraphArrays, accumulator: Accumulator, node: int, relation: int, limit: int
) -> int:
    count, has_taggings = 0, graph.nodes[node].kind + relation == USER + ITEM
    for which in (relation, UNWALKED):
        row = graph.rows[node, which]
        for rank in range(min(row.size, limit) if which == relation or has_taggings else 0):
            edge = edge_at(graph, row, row.size - 1 - rank)
            if which == relation or (edge.kind >= 0 and edge.weight):
                count = add(accumulator, count, other_end(edge, node), edge.weight)
    return count


@helper
def _put_taggings(graph: GraphArrays, buffer: Buffer, at: int, node: int, limit: int) -> int:
    row = graph.rows[node, UNWALKED]
    for rank in range(min(row.size, limit) if graph.nodes[node].kind == USER else 0):
        edge = edge_at(graph, row, row.size - 1 - rank)
        if edge.kind >= 0 and edge.weight:
            at = put(buffer, at, graph.nodes[edge.b].fingerprint, 0.0)
            at = put(buffer, at, graph.nodes[edge.kind].fingerprint, 0.0)
    return at
