"""The kernels that find when an item's wide co-views are outdated, and queue it for counting."""

from ...store.graph.access import GraphArrays, edge_at, kind_of, row_of, viewers_of
from ...store.graph.schema import ITEM, USER
from ...store.kernels.arrays import Array, include
from ...store.kernels.jit import helper, kernel
from ..adsorption.remote import Remote, is_replica
from .counting import FALLOFF, MAX_VIEWERS, SUCCESSION_FALLOFF, WINDOW, sample_size
from .rows import CoviewRows

URGENT_DRIFT = 0.25
SETTLED_DRIFT = 0.04
"""A row is counted again with a batch, or in idle time, once these shares of it have changed."""
MAX_MARKED = 512
"""A change in a user's history is passed on to at most this many of their latest views."""


@kernel
def note_views(
    graph: GraphArrays,
    coviews: CoviewRows,
    remote: Remote,
    nodes: Array,
    churn: Array,
    since: float,
) -> None:
    """Add to the drift of the items that a batch's views belong to, or stand near.

    Args:
        graph: The graph, with the batch applied.
        coviews: The rows.
        remote: It says which items are replicas.
        nodes: The nodes that the batch has touched.
        churn: For each of `nodes` and each relation, the weight gained and lost.
        since: The time of the earliest of those views.
    """
    for i, node in enumerate(nodes):
        if kind_of(graph, node) == ITEM and churn[i, USER]:
            add_drift(graph, coviews, remote, node, churn[i, USER])
    for i, node in enumerate(nodes):
        if kind_of(graph, node) == USER and churn[i, ITEM]:
            _note_history(graph, coviews, remote, node, churn[i, ITEM], since)


@helper
def _note_history(
    graph: GraphArrays, coviews: CoviewRows, remote: Remote, user: int, changed: float, since: float
) -> None:
    """Add drift to a user's views from a time on, of which some have changed, and those before."""
    history = row_of(graph, user, ITEM)
    first = int(history.size)
    oldest = max(0, first - MAX_MARKED)
    while first > oldest and edge_at(graph, history, first - 1).time >= since:
        first -= 1
    for position in range(first, history.size - 1):
        share = min(1.0, changed / (history.size - first))
        add_drift(graph, coviews, remote, edge_at(graph, history, position).b, share)
    for distance in range(min(WINDOW, first)):
        drift = min(changed, WINDOW) * FALLOFF[distance] / WINDOW + SUCCESSION_FALLOFF[distance] / 4
        add_drift(graph, coviews, remote, edge_at(graph, history, first - 1 - distance).b, drift)


@helper
def add_drift(
    graph: GraphArrays, coviews: CoviewRows, remote: Remote, item: int, drift: float
) -> None:
    """Add some viewers' worth of change to an item's row, and queue it if that is enough."""
    row = coviews.states[item]
    row.drift += drift
    viewers = min(viewers_of(graph, item), MAX_VIEWERS)
    if is_replica(graph, remote, item):
        viewers = sample_size(graph, remote, item)
    if row.drift > URGENT_DRIFT * viewers:
        include(coviews.urgent, item)
    elif row.drift > SETTLED_DRIFT * viewers:
        include(coviews.outdated, item)
