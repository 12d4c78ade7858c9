"""The edge table's hash index and free list."""

import numpy as np

from ..jit import helper, kernel
from .schema import GraphArrays

MAX_LOAD = 0.75


@helper
def find_edge(graph: GraphArrays, a: int, b: int, kind: int) -> int:
    """The id of an edge, or 0."""
    return int(graph.lookup[_slot_of(graph, a, b, kind)])


@helper
def new_edge(graph: GraphArrays, a: int, b: int, kind: int) -> int:
    """The id of a new edge, which is older than any event and stands in no row."""
    header = graph.header[0]
    edge_id: int = header.free_edge
    if edge_id:
        header.free_edge = graph.edges[edge_id].a
    else:
        header.edge_slots += 1
        edge_id = header.edge_slots
    edge = graph.edges[edge_id]
    edge.a, edge.b, edge.kind, edge.weight, edge.time = a, b, kind, 0, -np.inf
    graph.lookup[_slot_of(graph, a, b, kind)] = edge_id
    return edge_id


@helper
def free_edge(graph: GraphArrays, edge_id: int) -> None:
    """Delete an edge that stands in no row."""
    edge, header, mask = graph.edges[edge_id], graph.header[0], len(graph.lookup) - 1
    hole = _slot_of(graph, edge.a, edge.b, edge.kind)
    slot = (hole + 1) & mask
    while graph.lookup[slot]:  # move back each entry that would be lost behind the hole
        moved = graph.edges[graph.lookup[slot]]
        if (slot - _hash(moved.a, moved.b, moved.kind)) & mask >= (slot - hole) & mask:
            graph.lookup[hole] = graph.lookup[slot]
            hole = slot
        slot = (slot + 1) & mask
    graph.lookup[hole] = 0
    edge.a, edge.b, edge.kind, edge.weight, edge.time = header.free_edge, 0, 0, 0, 0
    header.free_edge = edge_id


@kernel
def index_edges(graph: GraphArrays) -> None:
    """Fill an empty index from the table."""
    for edge_id in range(1, graph.header[0].edge_slots + 1):
        edge = graph.edges[edge_id]
        if edge.b:
            graph.lookup[_slot_of(graph, edge.a, edge.b, edge.kind)] = edge_id


@helper
def _slot_of(graph: GraphArrays, a: int, b: int, kind: int) -> int:
    mask = len(graph.lookup) - 1
    slot = _hash(a, b, kind) & mask
    while graph.lookup[slot]:
        edge = graph.edges[graph.lookup[slot]]
        if edge.a == a and edge.b == b and edge.kind == kind:
            break
        slot = (slot + 1) & mask
    return slot


@helper
def _hash(a: int, b: int, kind: int) -> int:
    mixed = (a * 0x1E3779B97F4A7C15 + b) * 0x3F58476D1CE4E5B9 + kind
    mixed = (mixed ^ (mixed >> 31)) * 0x14D049BB133111EB
    return mixed ^ (mixed >> 32)
