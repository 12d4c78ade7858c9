"""The kernel that renders the records which tag suggestions and personalised PageRank walk on."""

from ...store.graph.arrays import Array
from ...store.graph.schema import ITEM, MARKS, USER, GraphArrays, edge_at, other_end
from ...store.jit import helper, kernel
from ..tally import Tally, add, node_of, pack, score_of, select
from .sheets import Sheet, put

EDGES_READ = 8
"""For each neighbour kept, so that a hub costs no more than its newest edges."""
TAGGINGS = 4
"""Of a user, for each neighbour kept."""


@kernel
def list_neighbours(
    graph: GraphArrays, tally: Tally, nodes: Array, size: int, sheet: Sheet
) -> None:
    """Write up to `size` of the heaviest edges in each relation, and a user's latest taggings."""
    for i, node in enumerate(nodes):
        start = at = sheet.ends[i] + 1
        for relation in range(3):
            count = 0
            for other in tally.met[: _gather(graph, tally, node, relation, EDGES_READ * size)]:
                tally.best[count] = pack(other, tally.sums[other])
                count += graph.nodes[other].present
                tally.sums[other] = 0
            for packed in tally.best[: select(tally.best, count, size)]:
                at = put(sheet, at, graph.nodes[node_of(packed)].fingerprint, score_of(packed))
        sheet.ends[i + 1] = _put_taggings(graph, sheet, at, node, TAGGINGS * size)
        put(sheet, start - 1, at - start, (sheet.ends[i + 1] - at) / 2)


@helper
def _gather(graph: GraphArrays, tally: Tally, node: int, relation: int, limit: int) -> int:
    count, has_taggings = 0, graph.nodes[node].kind + relation == USER + ITEM
    for which in (relation, MARKS):
        row = graph.rows[node, which]
        for rank in range(min(row.size, limit) if which == relation or has_taggings else 0):
            edge = edge_at(graph, row, row.size - 1 - rank)
            if which == relation or (edge.kind >= 0 and edge.weight):
                count = add(tally, count, other_end(edge, node), edge.weight)
    return count


@helper
def _put_taggings(graph: GraphArrays, sheet: Sheet, at: int, node: int, limit: int) -> int:
    row = graph.rows[node, MARKS]
    for rank in range(min(row.size, limit) if graph.nodes[node].kind == USER else 0):
        edge = edge_at(graph, row, row.size - 1 - rank)
        if edge.kind >= 0 and edge.weight:
            at = put(sheet, at, graph.nodes[edge.b].fingerprint, 0.0)
            at = put(sheet, at, graph.nodes[edge.kind].fingerprint, 0.0)
    return at
