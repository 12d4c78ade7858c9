"""Takes many edges from an erased user at once, and leaves their deletion for later.

Deleting a watch changes its item, and all that is computed from that. So the edges are first handed
to a *stand-in*: a hidden user with a random name. The erased user is then as if they had been
deleted. A stand-in's edges are no facts, and it is released like any user once they have gone.
"""

import secrets

from ..kernels.arrays import resize
from ..kernels.intrinsics import prefetch, shift
from ..kernels.jit import helper
from .coviews import count_coviews, mark_coviews_stale
from .lookup import LOOKAHEAD, home_of, index_edge, unindex_edge
from .schema import ITEM, UNWALKED, GraphArrays, count_until, edge_at

HANDED_ROWS = (ITEM, UNWALKED)
"""A stand-in takes the edges in these rows. They must have no link among them."""


def stand_in_name() -> str:
    """Return a name that no user has, and that says nothing of the erased one."""
    return f"erased-{secrets.token_hex(16)}"


@helper
def hand_over(graph: GraphArrays, user: int, stand_in: int, time: float) -> None:
    """Give a stand-in that has no edges those of a user up to a time. It does not move pairs."""
    history = graph.rows[user, ITEM]
    erased = count_until(graph, history, time)
    if 0 < erased < history.size:
        mark_coviews_stale(graph, user, erased)
        count_coviews(graph, user, erased - 1, erased, -1)
    for which in HANDED_ROWS:
        row = graph.rows[user, which]
        taken = graph.rows[stand_in, which]
        count = count_until(graph, row, time)
        resize(graph.listed, taken, count)
        shift(graph.listed.cells, row.start, row.start + count, taken.start - row.start)
        shift(graph.listed.cells, row.start + count, row.start + row.size, -count)
        resize(graph.listed, row, row.size - count)
        _change_user(graph, user, stand_in, which)
    graph.nodes[user].lost_edge = True


@helper
def _change_user(graph: GraphArrays, user: int, stand_in: int, which: int) -> None:
    """Make the edges in one of a stand-in's rows start at it, and no longer at the user."""
    row = graph.rows[stand_in, which]
    for position in range(row.size):
        later = edge_at(graph, row, min(position + LOOKAHEAD, row.size - 1))
        prefetch(graph.lookup, home_of(graph, user, later.b, later.kind))
        prefetch(graph.lookup, home_of(graph, stand_in, later.b, later.kind))
        edge_id = graph.listed.cells[row.start + position].id
        edge = graph.edges[edge_id]
        unindex_edge(graph, edge_id)
        edge.a = stand_in
        index_edge(graph, edge_id)
        graph.rows[user, which].churn += edge.weight
        graph.nodes[user].facts -= edge.weight > 0
        graph.nodes[stand_in].facts += edge.weight > 0
