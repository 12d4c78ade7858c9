"""Incremental Adsorption: which nodes a change reaches, and recomputing those.

1. A changed edge adds its share of the walk to the drift of both its ends.
2. A node that has drifted enough is recomputed from its neighbours.
3. The change that this made, times each neighbour's probability of stepping to the node, is added
   to that neighbour's drift: at once along its newest edges, and along the others in idle time.

A hub with d live edges is thus recomputed once in about `drift` * d events, so that the amortised
cost of an event does not grow with the graph.
"""

from typing import NamedTuple

import numpy as np

from ...store.graph.schema import (
    COVIEWS,
    RELATIONS,
    USER,
    GraphArrays,
    decay,
    edge_at,
    load_edges,
    other_end,
)
from ...store.kernels.accumulator import Accumulator, add
from ...store.kernels.arrays import Array, include, pop, resize, room
from ...store.kernels.intrinsics import prefetch
from ...store.kernels.jit import helper, inlined, kernel
from .labels import Labels, recompute
from .queue import REQUIRED, Queue, disturb, first, promote, remove
from .walk import ALWAYS_READ, FLOOR, Walk, holds_watches, newest_watch, watch_weight, watches_of

OVERHEAD = 20
"""The fixed cost of recomputing and publishing a node, in edges read."""
PROMPT_EDGES = 8
"""How many of the newest neighbours in each relation hear of a change at once."""
SMALL_COMPONENT = 512
"""A component of up to this many edges is solved afresh after a removal."""


class Change(NamedTuple):
    """How much a node's labels have changed, on its way along one relation."""

    node: int
    relation: int
    size: float
    reach: int


class Workspace(NamedTuple):
    walk: Walk
    labels: Labels
    queue: Queue
    accumulator: Accumulator


@inlined
def load_node(graph: GraphArrays, space: Workspace, node: int) -> None:
    """Start to load a node's records. In a large graph, waiting for memory is most of the work."""
    prefetch(graph.rows, node)
    prefetch(graph.rows[:, COVIEWS], node)
    prefetch(graph.nodes, node)
    prefetch(space.labels.states, node)
    prefetch(space.labels.legs, node)
    prefetch(space.queue.entries, node)


@inlined
def load_ahead(graph: GraphArrays, space: Workspace, nodes: Array, at: int) -> None:
    """For a loop over nodes. Each stage reads what the one before has loaded."""
    last, cells = len(nodes) - 1, graph.listed.cells
    load_node(graph, space, nodes[min(at + 6, last)])
    row = watches_of(graph, nodes[min(at + 4, last)])
    prefetch(cells, row.start + row.size - 1)
    load_edges(graph, watches_of(graph, nodes[min(at + 2, last)]), 1)


@kernel
def queue_changes(graph: GraphArrays, space: Workspace, nodes: Array, churn: Array) -> None:
    """Turn the changed weight in each node's relations into drift."""
    reach = space.queue.header[0].radius + 1
    for i, node in enumerate(nodes):
        load_ahead(graph, space, nodes, i)
        kind, state = graph.nodes[node].kind, space.labels.states[node]
        drift = 1.0 if kind != USER and not state.size else 0.0
        for relation in range(RELATIONS):
            if churn[i, relation] and space.walk.shares[kind, relation]:
                leg = space.labels.legs[node, relation]
                share, total = leg.flow * leg.total if leg.total else 1.0, leg.total
                if relation == COVIEWS or holds_watches(graph, node, relation):
                    total *= decay(graph, state.newest, newest_watch(graph, node))
                drift += share / (1 + total / churn[i, relation])
        space.queue.entries[node].edited = True
        disturb(space.queue, node, drift, reach, kind != USER)
        if kind == USER:
            space.queue.entries[node].reach = reach
            promote(space.queue, node, REQUIRED)


@kernel
def queue_removals(graph: GraphArrays, space: Workspace, lost_edge: Array) -> None:
    """Queue the nodes that lost an edge, however small its share.

    Labels from across a removed edge echo between the nodes that are left, and only fade. In a
    large component they drown, but in a small one they would be served, so that is cleared.
    """
    reach = space.queue.header[0].radius + 1
    for node in lost_edge:
        disturb(space.queue, node, 1.0, reach, graph.nodes[node].kind != USER)
        for i in range(_small_component(graph, space, node)):
            member = space.accumulator.met[i]
            resize(space.labels.pool, space.labels.states[member], 0)
            space.queue.entries[member].edited = True
            disturb(space.queue, member, 1.0, reach, graph.nodes[member].kind != USER)


@helper
def _small_component(graph: GraphArrays, space: Workspace, node: int) -> int:
    """List a node's component in `accumulator.met` and return its size, or 0 if it is not small."""
    accumulator, shares = space.accumulator, space.walk.shares
    count, done, edges = add(accumulator, 0, node, 1.0), 0, 0
    while done < count and edges <= 2 * SMALL_COMPONENT:
        member = accumulator.met[done]
        kind = graph.nodes[member].kind
        for relation in range(COVIEWS):
            if shares[kind, relation] or shares[relation, kind]:
                row = graph.rows[member, relation]
                edges += row.size
                for i in range(row.size if edges <= 2 * SMALL_COMPONENT else 0):
                    count = add(accumulator, count, other_end(edge_at(graph, row, i), member), 1.0)
        done += 1
    for i in range(count):
        accumulator.sums[accumulator.met[i]] = 0
    return count if edges <= 2 * SMALL_COMPONENT else 0


@kernel
def work_off(graph: GraphArrays, space: Workspace, lowest: int, highest: int, budget: int) -> int:
    """Recompute the nodes in some buckets, the highest first. Return what is left of `budget`.

    It also returns when the pool of labels is nearly full.
    """
    labels, queue = space.labels, space.queue
    while budget > 0 and room(labels.pool) >= 2 * labels.header[0].width:
        node = first(queue, lowest, highest)
        if not node:
            break
        entry = queue.entries[node]
        drift, reach = entry.drift, entry.reach
        load_node(graph, space, entry.next)
        remove(queue, node)
        change = recompute(graph, space.walk, labels, space.accumulator, node)
        # Truncation can swap labels that nearly tie. Passing on no more than came in ends the echo.
        change = change if entry.edited else min(change, drift)
        entry.drift, entry.reach, entry.edited = 0, 0, False
        if change:
            _spread(graph, space, node, change, reach - 1)
        include(labels.recomputed, node)
        labels.header[0].recomputations += 1
        budget -= OVERHEAD + space.walk.stops[COVIEWS]
    return budget


@kernel
def pay_debts(graph: GraphArrays, space: Workspace, budget: int) -> int:
    """Pass changes on along the older edges of large nodes. Return what is left of `budget`."""
    labels, job = space.labels, space.labels.header[0]
    while budget > 0 and (job.debtor or labels.debtors.members[0]):
        if not job.debtor:
            job.debtor, job.relation, job.position = pop(labels.debtors), USER, 2**31
            job.debt, labels.states[job.debtor].owed = labels.states[job.debtor].owed, 0
        stop = max(0, min(job.position, graph.rows[job.debtor, job.relation].size - PROMPT_EDGES))
        start = max(0, stop - budget)
        job.position = _tell(
            graph, space, Change(job.debtor, job.relation, job.debt, 0), start, stop
        )
        budget -= 1 + stop - max(start, job.position)
        if job.position > start or not start:
            job.relation, job.position = job.relation + 1, 2**31
            job.debtor = job.debtor if job.relation < COVIEWS else 0
    return budget


@inlined
def _spread(graph: GraphArrays, space: Workspace, node: int, change: float, reach: int) -> None:
    """Tell a node's newest neighbours of its change, and owe it to the others."""
    is_owed = False
    for relation in range(COVIEWS):
        size = int(np.int64(graph.rows[node, relation].size))
        if size and space.walk.shares[relation, graph.nodes[node].kind]:
            start = max(0, size - PROMPT_EDGES)
            for position in range(start, size):
                edge = edge_at(graph, graph.rows[node, relation], position)
                load_node(graph, space, other_end(edge, node))
            _tell(graph, space, Change(node, relation, change, reach), start, size)
            is_owed |= start > 0
    if is_owed:
        space.labels.states[node].owed += change
        include(space.labels.debtors, node)


@helper
def _tell(graph: GraphArrays, space: Workspace, change: Change, start: int, stop: int) -> int:
    """Add to the drift along a part of a row, newest first. Return where the edges have faded."""
    node, relation, labels = change.node, change.relation, space.labels
    kind, row = graph.nodes[node].kind, graph.rows[node, relation]
    if not space.walk.shares[relation, kind]:
        return stop
    for position in range(stop - 1, start - 1, -1):
        edge = edge_at(graph, row, position)
        neighbour, weight = other_end(edge, node), float(np.float64(edge.weight))
        if holds_watches(graph, node, relation):
            rank, state = row.size - 1 - position, labels.states[neighbour]
            if rank >= ALWAYS_READ and decay(graph, edge.time, labels.states[node].newest) < FLOOR:
                return position + 1
            if kind == USER and edge.time < state.oldest:
                continue
            weight = watch_weight(graph, space.walk, neighbour, edge, state.newest)
        probability = min(1.0, labels.legs[neighbour, kind].flow * weight)
        if probability:
            disturb(
                space.queue, neighbour, change.size * probability, change.reach, relation != USER
            )
    return start
