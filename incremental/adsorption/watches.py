"""How kernels find a node's watches, and which of them have decayed too far to be read.

A watch decays against the newest watch of the node that the walk is at, and not against the clock.
The probabilities of steps are ratios, so the passing of time alone changes none of them.
"""

from ...store.graph.access import (
    GraphArrays,
    clamped_time,
    decay,
    degree_of,
    edge_at,
    kind_of,
    row_of,
    stream_time,
)
from ...store.graph.edge_kinds import LIKE
from ...store.graph.lookup import has_edge
from ...store.graph.schema import ITEM, UNWALKED, USER
from ...store.kernels.arrays import Record
from ...store.kernels.jit import helper, inlined
from ...store.views import LIKE_WEIGHT
from ..trend_mix import absence_range

FLOOR = 2.0**-6
"""A walk skips a watch once decay or recency leaves less than this share of its weight."""
ALWAYS_READ = 64
"""Decay alone never makes a walk skip one of a node's newest watches, up to this many."""


@inlined
def weight_for_user(graph: GraphArrays, watch: Record) -> float:
    """Return what a watch weighs in a walk from its user, before decay and recency."""
    if degree_of(graph, watch.a, UNWALKED) and has_edge(graph, watch.a, watch.b, LIKE):
        return LIKE_WEIGHT * max(float(watch.weight), 1.0)
    return float(watch.weight)


@inlined
def holds_watches(graph: GraphArrays, node: int, relation: int) -> bool:
    """Return whether a node's row is a user's items or an item's users. Only those edges decay."""
    return bool(kind_of(graph, node) + relation == USER + ITEM)


@inlined
def watches_of(graph: GraphArrays, node: int) -> Record:
    """Return the row that holds the watches of a user or an item."""
    return row_of(graph, node, ITEM if kind_of(graph, node) == USER else USER)


@inlined
def newest_watch(graph: GraphArrays, node: int) -> float:
    """Return the time against which a node's watches decay, or 0 if it has none."""
    row = watches_of(graph, node)
    return clamped_time(graph, edge_at(graph, row, row.size - 1).time) if row.size else 0.0


@helper
def absence(graph: GraphArrays, user: int) -> int:
    """Return the number of the range in `ABSENCES` for the time since a user's last watch."""
    seconds_away = stream_time(graph) - newest_watch(graph, user)
    return absence_range(seconds_away, degree_of(graph, user, ITEM) > 0)


@helper
def has_faded(by_time: float, rank: int) -> bool:
    """Return whether a watch has decayed so far that a walk skips it, and all older ones.

    Args:
        by_time: The share of its weight that decay has left.
        rank: The number of newer watches in its row.
    """
    return by_time < FLOOR and rank >= ALWAYS_READ


@helper
def count_unfaded(graph: GraphArrays, row: Record, count: int, newest: float) -> int:
    """Return how many of a row's newest watches have not faded, by binary search.

    Args:
        graph: The graph.
        row: A row of watches.
        count: How many of its newest watches to consider.
        newest: The time against which they decay.
    """
    low = 0
    high = count
    while low < high:
        rank = (low + high) // 2
        watch = edge_at(graph, row, row.size - 1 - rank)
        if has_faded(decay(graph, watch.time, newest), rank):
            high = rank
        else:
            low = rank + 1
    return low
