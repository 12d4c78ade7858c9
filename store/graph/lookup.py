"""The edge table's hash index and free list. `index_growth` says how the index grows.

The index probes linearly. An entry is an edge id in the bits of `header.id_mask`, and in the bits
above those a part of the edge's hash, so that a probe seldom has to read the table.
"""

import numpy as np

from ..kernels.arrays import Array
from ..kernels.jit import helper, inlined, kernel
from .schema import GraphArrays

LOOKAHEAD = 16
"""A loop starts to load the memory that it will need this many turns later."""
ENTRY_BITS = 2**32 - 1
"""This mask selects all bits of an entry of the index."""


@helper
def find_edge(graph: GraphArrays, a: int, b: int, kind: int) -> int:
    """Return the id of the edge of a kind from node `a` to node `b`, or 0 if there is none."""
    return int(graph.lookup[_slot_of(graph, a, b, kind)] & graph.header[0].id_mask)


@helper
def has_edge(graph: GraphArrays, a: int, b: int, kind: int) -> bool:
    """Return whether there is an edge of a kind from node `a` to node `b` that is no tombstone."""
    return bool(graph.edges[find_edge(graph, a, b, kind)].weight > 0)


@kernel
def have_edges(graph: GraphArrays, a: Array, b: Array, kind: int, found: Array) -> None:
    """Fill `found` with `has_edge` for each pair of a node in `a` and the one beside it in `b`."""
    for i in range(len(found)):
        found[i] = has_edge(graph, a[i], b[i], kind)


@inlined
def find_or_add_edge(graph: GraphArrays, a: int, b: int, kind: int) -> int:
    """Return the id of the edge of a kind from node `a` to node `b`, and add it if it is missing.

    A new edge has weight 0, is older than any event, and stands in no row.
    """
    header = graph.header[0]
    slot = _slot_of(graph, a, b, kind)
    if graph.lookup[slot]:
        return int(graph.lookup[slot] & header.id_mask)
    edge_id: int = header.free_edge
    if edge_id:
        header.free_edge = graph.edges[edge_id].a
    else:
        header.edge_slots += 1
        edge_id = header.edge_slots
    edge = graph.edges[edge_id]
    edge.a = a
    edge.b = b
    edge.kind = kind
    edge.weight = 0
    edge.time = -np.inf
    graph.lookup[slot] = edge_id | (_hash(a, b, kind) & ~header.id_mask)
    return edge_id


@helper
def free_edge(graph: GraphArrays, edge_id: int) -> None:
    """Delete an edge that stands in no row, and let a later edge take its id."""
    unindex_edge(graph, edge_id)
    edge = graph.edges[edge_id]
    header = graph.header[0]
    edge.a = header.free_edge
    edge.b = 0
    edge.kind = 0
    edge.weight = 0
    edge.time = 0
    header.free_edge = edge_id


@inlined
def index_edge(graph: GraphArrays, edge_id: int) -> None:
    """Enter an edge of the table in the index, unless it is there."""
    edge = graph.edges[edge_id]
    entry = edge_id | (_hash(edge.a, edge.b, edge.kind) & ~graph.header[0].id_mask)
    graph.lookup[_slot_of(graph, edge.a, edge.b, edge.kind)] = entry


@helper
def unindex_edge(graph: GraphArrays, edge_id: int) -> None:
    """Take an edge out of the index."""
    edge = graph.edges[edge_id]
    size = len(graph.lookup)
    hole = _slot_of(graph, edge.a, edge.b, edge.kind)
    slot = _next_slot(graph, hole)
    while graph.lookup[slot]:  # move back each entry that would be lost behind the hole
        moved = graph.edges[graph.lookup[slot] & graph.header[0].id_mask]
        home = home_of(graph, moved.a, moved.b, moved.kind)
        if (slot - home) % size >= (slot - hole) % size:
            graph.lookup[hole] = graph.lookup[slot]
            hole = slot
        slot = _next_slot(graph, slot)
    graph.lookup[hole] = 0


@inlined
def home_of(graph: GraphArrays, a: int, b: int, kind: int) -> int:
    """Return the slot of the index at which the search for an edge starts."""
    top_31_bits = (_hash(a, b, kind) >> 33) & (ENTRY_BITS >> 1)
    return (top_31_bits * len(graph.lookup)) >> 31


@inlined
def _slot_of(graph: GraphArrays, a: int, b: int, kind: int) -> int:
    """Return the slot of the index that holds an edge, or the empty one that it would take."""
    mask = graph.header[0].id_mask
    slot = home_of(graph, a, b, kind)
    expected = _hash(a, b, kind) & ENTRY_BITS
    while graph.lookup[slot]:
        if (graph.lookup[slot] ^ expected) <= mask:  # the bits above the id agree
            edge = graph.edges[graph.lookup[slot] & mask]
            if edge.a == a and edge.b == b and edge.kind == kind:
                break
        slot = _next_slot(graph, slot)
    return slot


@inlined
def _next_slot(graph: GraphArrays, slot: int) -> int:
    return slot + 1 if slot + 1 < len(graph.lookup) else 0


@helper
def _hash(a: int, b: int, kind: int) -> int:
    mixed = (a * 0x1E3779B97F4A7C15 + b) * 0x3F58476D1CE4E5B9 + kind
    return (mixed ^ (mixed >> 31)) * 0x14D049BB133111EB
