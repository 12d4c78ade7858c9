"""Incremental Adsorption: which nodes a change reaches, and recomputing those.

1. A changed edge adds its share of the walk to the drift of both its ends.
2. A node that has drifted enough is recomputed from its neighbours.
3. The change that this made, times each neighbour's probability of stepping to the node, is added
   to that neighbour's drift.

A hub with d live edges is thus recomputed once in about `drift` * d events, so that the amortised
cost of an event does not grow with the graph.
"""

from typing import NamedTuple

from ...store.graph.arrays import Array, include, resize, room
from ...store.graph.schema import (
    COVIEWS,
    RELATIONS,
    USER,
    GraphArrays,
    decay,
    edge_at,
    other_end,
)
from ...store.jit import helper, kernel
from .labels import Labels, recompute
from .queue import REQUIRED, Queue, disturb, first, promote, remove
from .tally import Tally, add
from .walk import Walk, has_faded, holds_watches, newest_watch, watch_weight

OVERHEAD = 20
"""The fixed cost of recomputing and publishing a node, in edges read."""
SMALL_COMPONENT = 512
"""A component of up to this many edges is solved afresh after a removal."""


class Workspace(NamedTuple):
    walk: Walk
    labels: Labels
    queue: Queue
    tally: Tally


@kernel
def queue_changes(graph: GraphArrays, space: Workspace, nodes: Array, churn: Array) -> None:
    """Turn the changed weight in each node's relations into drift."""
    reach = space.queue.header[0].radius + 1
    for i, node in enumerate(nodes):
        kind, state = graph.nodes[node].kind, space.labels.states[node]
        drift = 1.0 if kind != USER and not state.size else 0.0
        for relation in range(RELATIONS):
            if churn[i, relation] and space.walk.shares[kind, relation]:
                leg = space.labels.legs[node, relation]
                share, total = leg.flow * leg.total if leg.total else 1.0, leg.total
                if relation == COVIEWS or holds_watches(graph, node, relation):
                    total *= decay(graph, state.newest, newest_watch(graph, node))
                drift += share / (1 + total / churn[i, relation])
        state.edited = True
        disturb(space.queue, node, drift, reach, kind != USER)
        if kind == USER:
            space.queue.entries[node].reach = reach
            promote(space.queue, node, REQUIRED)


@kernel
def queue_removals(graph: GraphArrays, space: Workspace, severed: Array) -> None:
    """Queue the nodes that lost an edge, however small its share.

    Labels from across a removed edge echo between the nodes that are left, and only fade. In a
    large component they drown, but in a small one they would be served, so that is cleared.
    """
    reach = space.queue.header[0].radius + 1
    for node in severed:
        disturb(space.queue, node, 1.0, reach, graph.nodes[node].kind != USER)
        for i in range(_small_component(graph, space, node)):
            member = space.tally.met[i]
            resize(space.labels.pool, space.labels.states[member], 0)
            space.labels.states[member].edited = True
            disturb(space.queue, member, 1.0, reach, graph.nodes[member].kind != USER)


@helper
def _small_component(graph: GraphArrays, space: Workspace, node: int) -> int:
    """List a node's component in `tally.met` and return its size, or 0 if it is not small."""
    tally, shares = space.tally, space.walk.shares
    count, done, edges = add(tally, 0, node, 1.0), 0, 0
    while done < count and edges <= 2 * SMALL_COMPONENT:
        member = tally.met[done]
        kind = graph.nodes[member].kind
        for relation in range(COVIEWS):
            if shares[kind, relation] or shares[relation, kind]:
                row = graph.rows[member, relation]
                edges += row.size
                for i in range(row.size if edges <= 2 * SMALL_COMPONENT else 0):
                    count = add(tally, count, other_end(edge_at(graph, row, i), member), 1.0)
        done += 1
    for i in range(count):
        tally.sums[tally.met[i]] = 0
    return count if edges <= 2 * SMALL_COMPONENT else 0


@kernel
def work_off(graph: GraphArrays, space: Workspace, tier: int, budget: int) -> int:
    """Recompute the required nodes, then others down to `tier`. Return what is left of `budget`.

    It also returns when the pool of labels is nearly full.
    """
    labels, queue = space.labels, space.queue
    while room(labels.pool) >= 2 * labels.header[0].width:
        node = first(queue, tier if budget > 0 else REQUIRED)
        if not node:
            break
        entry, state = queue.entries[node], labels.states[node]
        required, drift, reach = entry.bucket == REQUIRED, entry.drift, entry.reach
        remove(queue, node)
        change = recompute(graph, space.walk, labels, space.tally, node)
        # Truncation can swap labels that nearly tie. Passing on no more than came in ends the echo.
        change = change if state.edited else min(change, drift)
        entry.drift, entry.reach, state.edited = 0, 0, False
        if change:
            _spread(graph, space, node, change, reach - 1)
        include(labels.recomputed, node)
        labels.header[0].recomputations += 1
        budget -= 0 if required else OVERHEAD + space.walk.stops[COVIEWS]
    return budget


@helper
def _spread(graph: GraphArrays, space: Workspace, node: int, change: float, reach: int) -> None:
    kind, labels = graph.nodes[node].kind, space.labels
    for relation in range(COVIEWS):
        row, watches = graph.rows[node, relation], holds_watches(graph, node, relation)
        for rank in range(row.size if space.walk.shares[relation, kind] else 0):
            edge = edge_at(graph, row, row.size - 1 - rank)
            neighbour, weight = other_end(edge, node), edge.weight
            if watches:
                if has_faded(decay(graph, edge.time, labels.states[node].newest), rank):
                    break
                newest = labels.states[neighbour].newest
                weight = watch_weight(graph, space.walk, neighbour, edge, newest)
            probability = min(1.0, labels.legs[neighbour, kind].flow * weight)
            if probability:
                disturb(space.queue, neighbour, change * probability, reach, relation != USER)
