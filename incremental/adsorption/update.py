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

from ...store.graph.access import (
    GraphArrays,
    decay,
    degree_of,
    edge_at,
    kind_of,
    load_edges,
    other_end,
    prefetch_newest_edge_id,
    prefetch_node,
    prefetch_row,
    row_of,
)
from ...store.graph.schema import COVIEWS, ITEM, RELATIONS, TAG, USER
from ...store.kernels.accumulator import Accumulator, add
from ...store.kernels.arrays import Array, include, pop, resize, room
from ...store.kernels.intrinsics import prefetch
from ...store.kernels.jit import helper, inlined, kernel
from .labels import Labels, note_steps, recompute
from .queue import REQUIRED, DriftQueue, add_drift, most_urgent, promote, remove
from .remote import Remote, has_peers, is_replica
from .walk import Walk, list_steps, watch_weight
from .watches import ALWAYS_READ, FLOOR, holds_watches, newest_watch, watches_of

OVERHEAD = 20
"""This is the fixed cost of recomputing and publishing a node, in edges read."""
REPLICA_OVERHEAD = 10
"""This is the fixed cost of sending a replica's partial sums, beside the viewers that they read."""
PROMPT_EDGES = 8
"""A change is propagated at once along this many of the newest edges in each relation."""
SMALL_COMPONENT = 512
"""A connected component of up to this many edges is solved afresh after a removal."""
END_OF_ROW = 2**31
"""This position lies past the newest edge of any row."""


class LabelChange(NamedTuple):
    """A change in one node's labels, which is to be propagated along one of its relations."""

    node: int
    relation: int
    size: float
    """How much the labels have changed, in the L1 norm."""
    reach: int
    """For how many more hops the change is urgent."""


class Workspace(NamedTuple):
    """All of Adsorption's arrays, as one argument for kernels."""

    walk: Walk
    labels: Labels
    queue: DriftQueue
    accumulator: Accumulator
    """Scratch space that any kernel may use, and must leave empty."""


@inlined
def _prefetch_records(graph: GraphArrays, space: Workspace, node: int) -> None:
    """Start to load a node's records. In a large graph, waiting for memory is most of the work."""
    prefetch_row(graph, node, USER)
    prefetch_row(graph, node, COVIEWS)
    prefetch_node(graph, node)
    prefetch(space.labels.states, node)
    prefetch(space.labels.relations, node)
    prefetch(space.queue.entries, node)


@inlined
def load_ahead(graph: GraphArrays, space: Workspace, nodes: Array, at: int) -> None:
    """Prefetch what a loop over nodes will read in its next turns.

    It has three stages, and each reads what the one before has loaded two turns earlier.

    Args:
        graph: The graph.
        space: Adsorption's arrays.
        nodes: The nodes that the loop visits, in order.
        at: The index in `nodes` that the loop has reached.
    """
    last = len(nodes) - 1
    _prefetch_records(graph, space, nodes[min(at + 6, last)])
    prefetch_newest_edge_id(graph, watches_of(graph, nodes[min(at + 4, last)]))
    load_edges(graph, watches_of(graph, nodes[min(at + 2, last)]), 1)


@kernel
def queue_changes(graph: GraphArrays, space: Workspace, nodes: Array, churn: Array) -> None:
    """Turn the changed weight in each node's relations into drift, and queue the batch's users.

    Args:
        graph: The graph, with the batch applied.
        space: Adsorption's arrays.
        nodes: The nodes that the batch has changed.
        churn: For each of those and each relation, the weight that was gained and lost.
    """
    reach = space.queue.header[0].radius + 1
    for i, node in enumerate(nodes):
        load_ahead(graph, space, nodes, i)
        kind = kind_of(graph, node)
        state = space.labels.states[node]
        drift = 1.0 if kind != USER and not state.size else 0.0
        for relation in range(RELATIONS):
            if churn[i, relation] and space.walk.shares[kind, relation]:
                summary = space.labels.relations[node, relation]
                probability = summary.flow * summary.total if summary.total else 1.0
                old_weight = summary.total
                if relation == COVIEWS or holds_watches(graph, node, relation):
                    old_weight *= decay(graph, state.newest, newest_watch(graph, node))
                drift += probability / (1 + old_weight / churn[i, relation])
        space.queue.entries[node].edited = True
        add_drift(space.queue, node, drift, reach, kind != USER)
        if kind == USER:
            space.queue.entries[node].reach = reach
            promote(space.queue, node, REQUIRED)


@kernel
def queue_removals(graph: GraphArrays, space: Workspace, lost_edge: Array) -> None:
    """Queue the nodes that have lost an edge, however small its share of their walk was.

    Labels from across a removed edge circulate between the nodes that are left, and only fade. In
    a large component other labels outweigh them. In a small one they would be served, so all of
    its labels are cleared.

    Args:
        graph: The graph, with the batch applied.
        space: Adsorption's arrays.
        lost_edge: The nodes that have lost an edge in the batch.
    """
    reach = space.queue.header[0].radius + 1
    for node in lost_edge:
        add_drift(space.queue, node, 1.0, reach, kind_of(graph, node) != USER)
        for i in range(_small_component(graph, space, node)):
            member = space.accumulator.met[i]
            if _has_copy(space.walk.remote, member):
                continue
            resize(space.labels.pool, space.labels.states[member], 0)
            space.queue.entries[member].edited = True
            add_drift(space.queue, member, 1.0, reach, kind_of(graph, member) != USER)


@helper
def _small_component(graph: GraphArrays, space: Workspace, node: int) -> int:
    """List a node's component in `accumulator.met` and return its size, or 0 if it is not small."""
    accumulator = space.accumulator
    shares = space.walk.shares
    max_ends = 2 * SMALL_COMPONENT  # each edge is met from both its ends
    count = add(accumulator, 0, node, 1.0)
    visited = 0
    ends = 0
    while visited < count and ends <= max_ends:
        member = accumulator.met[visited]
        kind = kind_of(graph, member)
        for relation in range(COVIEWS):
            if shares[kind, relation] or shares[relation, kind]:
                row = row_of(graph, member, relation)
                ends += row.size
                for position in range(row.size if ends <= max_ends else 0):
                    neighbour = other_end(edge_at(graph, row, position), member)
                    count = add(accumulator, count, neighbour, 1.0)
        visited += 1
    for i in range(count):
        accumulator.sums[accumulator.met[i]] = 0
    return count if ends <= max_ends else 0


@kernel
def recompute_queued(
    graph: GraphArrays, space: Workspace, lowest: int, highest: int, budget: int
) -> int:
    """Recompute queued nodes, the most urgent first, and propagate the changes that this makes.

    It stops when the buckets are empty, the budget is spent, or the pool of labels is nearly full.

    Args:
        graph: The graph.
        space: Adsorption's arrays.
        lowest: The lowest bucket to take nodes from.
        highest: The highest bucket to take nodes from.
        budget: The work allowed, in edges read.

    Returns:
        What is left of the budget. It is negative if the last node cost more than was left.
    """
    labels = space.labels
    queue = space.queue
    while budget > 0 and room(labels.pool) >= 2 * labels.header[0].width:
        node = most_urgent(queue, lowest, highest)
        if not node:
            break
        entry = queue.entries[node]
        drift = entry.drift
        reach = entry.reach
        _prefetch_records(graph, space, entry.next)
        remove(queue, node)
        change = 0.0
        if _has_copy(space.walk.remote, node):
            _weigh_own_edges(graph, space, node)
            budget -= REPLICA_OVERHEAD + space.walk.stops[USER]
        else:
            change = recompute(graph, space.walk, labels, space.accumulator, node)
            budget -= OVERHEAD + space.walk.stops[COVIEWS]
        # Truncation can swap labels that nearly tie, back and forth between neighbours for ever.
        # Propagating no more change than came in ends that.
        change = change if entry.edited else min(change, drift)
        if has_peers(space.walk.remote):
            sharing = space.walk.remote.sharing[node]
            sharing.unsent += drift if is_replica(graph, space.walk.remote, node) else change
            sharing.is_edited |= entry.edited
        entry.drift = 0
        entry.reach = 0
        entry.edited = False
        if change:
            propagate(graph, space, node, change, reach - 1)
        include(labels.recomputed, node)
        labels.header[0].recomputations += 1
    return budget


@inlined
def _has_copy(remote: Remote, node: int) -> bool:
    """Return whether a node is a replica whose labels have come from its owner."""
    return bool(has_peers(remote) and remote.sharing[node].has_labels)


@helper
def _weigh_own_edges(graph: GraphArrays, space: Workspace, replica: int) -> None:
    """Renew what a replica's later drift is measured against, which is its own edges alone.

    Only its viewers can move its partial sums, so no change reaches it from items or tags.
    """
    list_steps(graph, space.walk, replica)
    note_steps(graph, space.walk, space.labels, replica)
    space.labels.relations[replica, ITEM].flow = 0
    space.labels.relations[replica, TAG].flow = 0


@kernel
def propagate_deferred(graph: GraphArrays, space: Workspace, budget: int) -> int:
    """Propagate changes along the older edges of large nodes, from where the last call stopped.

    Args:
        graph: The graph.
        space: Adsorption's arrays.
        budget: The work allowed, in edges read.

    Returns:
        What is left of the budget, which may be negative.
    """
    labels = space.labels
    progress = labels.header[0]
    while budget > 0 and (progress.source or labels.deferred.members[0]):
        if not progress.source:
            progress.source = pop(labels.deferred)
            progress.relation = USER
            progress.position = END_OF_ROW
            progress.change = labels.states[progress.source].deferred_change
            labels.states[progress.source].deferred_change = 0
        older_edges = degree_of(graph, progress.source, progress.relation) - PROMPT_EDGES
        stop = max(0, min(progress.position, older_edges))
        start = max(0, stop - budget)
        change = LabelChange(progress.source, progress.relation, progress.change, 0)
        progress.position = _propagate_along(graph, space, change, start, stop)
        budget -= 1 + stop - max(start, progress.position)
        is_row_done = progress.position > start or not start
        if is_row_done:
            progress.relation += 1
            progress.position = END_OF_ROW
            if progress.relation >= COVIEWS:
                progress.source = 0
    return budget


@inlined
def propagate(graph: GraphArrays, space: Workspace, node: int, change: float, reach: int) -> None:
    """Propagate a node's change to its newest neighbours, and defer it for the others."""
    has_older_edges = False
    for relation in range(COVIEWS):
        degree = int(np.int64(degree_of(graph, node, relation)))
        if degree and space.walk.shares[relation, kind_of(graph, node)]:
            start = max(0, degree - PROMPT_EDGES)
            for position in range(start, degree):
                edge = edge_at(graph, row_of(graph, node, relation), position)
                _prefetch_records(graph, space, other_end(edge, node))
            label_change = LabelChange(node, relation, change, reach)
            _propagate_along(graph, space, label_change, start, degree)
            has_older_edges |= start > 0
    if has_older_edges:
        space.labels.states[node].deferred_change += change
        include(space.labels.deferred, node)


@helper
def _propagate_along(
    graph: GraphArrays, space: Workspace, change: LabelChange, start: int, stop: int
) -> int:
    """Add a change to the drift of the neighbours in a part of a row, newest first.

    Args:
        graph: The graph.
        space: Adsorption's arrays.
        change: The change, with the node and the relation whose row is read.
        start: The position of the oldest edge to follow.
        stop: The position after the newest edge to follow.

    Returns:
        The lowest position that is done. It is above `start` if the change need go no further,
        because the older watches have faded or no neighbour's walk leads to the node.
    """
    node = change.node
    relation = change.relation
    labels = space.labels
    kind = kind_of(graph, node)
    row = row_of(graph, node, relation)
    if not space.walk.shares[relation, kind]:
        return stop
    for position in range(stop - 1, start - 1, -1):
        edge = edge_at(graph, row, position)
        neighbour = other_end(edge, node)
        weight = float(np.float64(edge.weight))
        if holds_watches(graph, node, relation):
            rank = row.size - 1 - position
            if rank >= ALWAYS_READ and decay(graph, edge.time, labels.states[node].newest) < FLOOR:
                return position + 1
            neighbour_state = labels.states[neighbour]
            if kind == USER and edge.time < neighbour_state.oldest:
                continue  # the user is outside the item's `viewer_window`
            weight = watch_weight(graph, space.walk, neighbour, edge, neighbour_state.newest)
        probability = min(1.0, labels.relations[neighbour, kind].flow * weight)
        if probability:
            drift = change.size * probability
            add_drift(space.queue, neighbour, drift, change.reach, relation != USER)
    return start
