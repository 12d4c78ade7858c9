"""Where a random walk goes from each node.

At a node the walk continues, takes the node's own label (injection, at items only), or is abandoned
(Baluja et al. 2008, section 2.4). As in HeterRank, each relation is normalised by itself and has a
share of the continuation. A node that lacks a relation passes that share to its others.

A node's *relations* are its edges to users, to items and to tags, and its co-views. A co-view is
directed, and a walk that follows one ends there, with the label of the item reached.
"""

from typing import NamedTuple, Self

import numpy as np

from ...store.graph.access import (
    GraphArrays,
    coview_at,
    coview_time_of,
    decay,
    degree_of,
    edge_at,
    is_hidden,
    kind_of,
    load_edges,
    other_end,
    row_of,
    stream_time,
    viewers_of,
)
from ...store.graph.schema import COVIEWS, ITEM, RELATIONS, TAG, USER
from ...store.kernels.arrays import SCORED_CELL, Array, Record, grown
from ...store.kernels.jit import helper, inlined
from ...store.settings.adsorption import AdsorptionSettings
from .remote import COVIEWS_ROW, VIEWERS_ROW, Remote, is_replica
from .watches import FLOOR, count_unfaded, has_faded, holds_watches, newest_watch, weight_for_user

MAX_EDGES = 4096
"""Of a row with more edges than this, a walk reads an evenly spaced sample."""
PREFETCHED_EDGES = 16
"""This many of a row's newest edges are prefetched, which is about what a walk reads by default."""
MIN_AUTHORITY = 1e-3
"""A lower authority counts as this, so that a new item keeps some injection."""

PARAMETERS = np.dtype(
    [
        ("injection", "f8"),
        ("recency", "f8"),
        ("viewer_window", "f8"),
        ("coview_prior", "f8"),
        ("popularity_damping", "f8"),
        ("freshness_half_life", "f8"),
        ("authority_boost", "f8"),
    ]
)
"""These are the settings of the same names, but a shard has only its part of `viewer_window`."""
RELATION = np.dtype([("total", "f4"), ("flow", "f4")])
"""For one relation of one node, `total` is the weight of its edges, and `flow` is the probability
of a step for each unit of weight."""


class Walk(NamedTuple):
    """The parameters of the walk, and the steps from the node that `list_steps` was last given."""

    parameters: Array
    """One `PARAMETERS` record."""
    continuation: Array
    """By kind of node, the probability that the walk continues."""
    shares: Array
    """By kind of node and relation, that relation's share of the continuation, unnormalised."""
    steps: Array
    """Each neighbour and the probability of a step to it, relation by relation."""
    relations: Array
    """A `RELATION` record for each relation of the node."""
    stops: Array
    """Where each relation ends in `steps`. Other shards' partial sums stand with the co-views."""
    authority: Array
    """By node, its HITS authority as a share of the greatest, for the nodes that have one."""
    remote: Remote
    """What the users of other shards add to each node."""

    @classmethod
    def of(cls, settings: AdsorptionSettings, shards: int = 1) -> Self:
        """Return the walk that `settings` describes, for one of `shards` shards."""
        values = tuple(getattr(settings, name) for name in PARAMETERS.names or ())
        parameters = np.array([values], PARAMETERS)
        parameters["viewer_window"] = -(-settings.viewer_window // shards)  # rounded up
        links = settings.link_share
        tags = settings.tag_share
        shares = np.zeros((3, RELATIONS))
        shares[USER] = (links, settings.watch_share, tags, 0)
        shares[ITEM] = (settings.viewer_share, links, tags, settings.coview_share)
        shares[TAG] = (0, 1, links, 0) if tags else 0
        continuation = np.array(
            [settings.user_continuation, settings.item_continuation, settings.tag_continuation]
        )
        return cls(
            parameters=parameters,
            continuation=continuation,
            shares=shares,
            steps=np.zeros(0, SCORED_CELL),
            relations=np.zeros(RELATIONS, RELATION),
            stops=np.zeros(RELATIONS, np.int64),
            authority=np.zeros(0, np.float32),
            remote=Remote.of(shards),
        )

    def with_room(self, nodes: int) -> Self:
        """Return this walk, able to list the steps from any node of a graph of `nodes` nodes."""
        shards = self.remote.rows.shape[1]
        most_steps = (1 + 2 * shards) * nodes
        return self._replace(
            steps=grown(self.steps, most_steps, 0), remote=self.remote.with_room(nodes)
        )


@helper
def list_steps(graph: GraphArrays, walk: Walk, node: int) -> None:
    """Write the steps from a node into `walk.steps`, `walk.relations` and `walk.stops`."""
    kind = kind_of(graph, node)
    has_remote_edges = walk.remote.slots[node] and kind == ITEM and not is_hidden(graph, node)

    # List the weights of the edges, and add up the shares of the relations that have any.
    count = 0
    total_share = 0.0
    for relation in range(RELATIONS):
        start = count
        summary = walk.relations[relation]
        summary.total = 0
        if is_walked(graph, walk, node, relation):
            count = list_weights(graph, walk, node, relation, count)
        if has_remote_edges and relation in (USER, COVIEWS) and walk.shares[kind, relation]:
            count = _merge_remote(graph, walk, node, relation, start, count)
        if count > start or summary.total:
            total_share += walk.shares[kind, relation]
        walk.stops[relation] = count

    # Turn the weights into probabilities.
    start = 0
    for relation in range(RELATIONS):
        stop = walk.stops[relation]
        summary = walk.relations[relation]
        has_prior = relation == COVIEWS and stop > start
        total = walk.parameters[0].coview_prior if has_prior else summary.total
        for i in range(start, stop):
            total += walk.steps[i].score
        share = walk.continuation[kind] * walk.shares[kind, relation]
        summary.total = total
        summary.flow = share / total_share / total if total > 0 else 0.0
        for i in range(start, stop):
            walk.steps[i].score *= summary.flow
        start = stop

    if has_remote_edges:
        flow = walk.relations[USER].flow
        walk.stops[COVIEWS] = _list_remote(graph, walk, node, USER, flow, count)


@helper
def _merge_remote(
    graph: GraphArrays, walk: Walk, item: int, relation: int, start: int, stop: int
) -> int:
    """Decay an item's own weights to the newest time of any shard, and add the other shards'.

    Their co-views become steps. Their viewers only add their weight to the relation's total.

    Args:
        graph: The graph.
        walk: The walk, whose steps hold weights and not yet probabilities.
        item: An item that has partial sums.
        relation: `USER` or `COVIEWS`.
        start: Where this shard's edges of that relation start in `walk.steps`.
        stop: Where they end, which is the number of steps so far.

    Returns:
        The new number of steps.
    """
    own_time, newest = _decay_times(graph, walk, item, relation)
    by_time = decay(graph, own_time, newest)
    for step in walk.steps[start:stop]:
        step.score *= by_time
    if relation == COVIEWS:
        return _list_remote(graph, walk, item, relation, 1.0, stop)
    for rows in walk.remote.rows[walk.remote.slots[item]]:
        row = rows[VIEWERS_ROW]
        walk.relations[USER].total += row.weight * decay(graph, row.time, newest)
    return stop


@helper
def _list_remote(
    graph: GraphArrays, walk: Walk, node: int, relation: int, flow: float, count: int
) -> int:
    """Append the cells of an item's partial sums to `walk.steps`.

    Args:
        graph: The graph.
        walk: The walk.
        node: An item that has partial sums.
        relation: `USER` for the labels of the other shards' users, or `COVIEWS`.
        flow: The factor by which each cell is scaled, beside its decay.
        count: The number of steps so far.

    Returns:
        The new number of steps.
    """
    _, newest = _decay_times(graph, walk, node, relation)
    for rows in walk.remote.rows[walk.remote.slots[node]]:
        row = rows[COVIEWS_ROW if relation == COVIEWS else VIEWERS_ROW]
        scale = flow * decay(graph, row.time, newest)
        size = row.size if scale else 0
        for cell in walk.remote.pool.cells[row.start : row.start + size]:
            walk.steps[count].id = cell.id
            walk.steps[count].score = scale * cell.score
            count += 1
    return count


@helper
def _decay_times(graph: GraphArrays, walk: Walk, node: int, relation: int) -> tuple[float, float]:
    """Return the time to which a relation is decayed here, and the latest such of any shard."""
    own_time = coview_time_of(graph, node) if relation == COVIEWS else newest_watch(graph, node)
    newest = own_time if degree_of(graph, node, relation) else -np.inf
    for rows in walk.remote.rows[walk.remote.slots[node]]:
        row = rows[COVIEWS_ROW if relation == COVIEWS else VIEWERS_ROW]
        if row.weight:
            newest = max(newest, row.time)
    return own_time, newest


@helper
def list_coviews(graph: GraphArrays, walk: Walk, item: int) -> int:
    """Write the weights of an item's co-views into `walk.steps`, and return their number.

    An owner lists those of all shards, so several may lead to the same item. A replica lists the
    strongest ones that the owner has sent.
    """
    if is_replica(graph, walk.remote, item):
        sent = walk.remote.sharing[item]
        for i in range(sent.size):
            walk.steps[i] = walk.remote.pool.cells[sent.start + i]
        return int(np.int64(sent.size))
    count = list_weights(graph, walk, item, COVIEWS, 0)
    if walk.remote.slots[item]:
        return _merge_remote(graph, walk, item, COVIEWS, 0, count)
    return count


@inlined
def is_walked(graph: GraphArrays, walk: Walk, node: int, relation: int) -> bool:
    """Return whether a walk may leave a node by one of this shard's edges in a relation."""
    has_edges = degree_of(graph, node, relation) > 0
    has_share = walk.shares[kind_of(graph, node), relation] > 0
    return bool(has_edges and has_share and not is_hidden(graph, node))


@helper
def list_weights(graph: GraphArrays, walk: Walk, node: int, relation: int, count: int) -> int:
    """Append a node's neighbours in one relation to `walk.steps`, with weights as their scores.

    Edges are listed newest first, and watches are weighed by their decay and recency.

    Args:
        graph: The graph.
        walk: The walk.
        node: The node that the steps leave.
        relation: `USER`, `ITEM`, `TAG` or `COVIEWS`.
        count: The number of steps so far.

    Returns:
        The new number of steps.
    """
    row = row_of(graph, node, relation)
    if relation == COVIEWS:
        for i in range(row.size):
            walk.steps[count + i] = coview_at(graph, row, i)
        return count + int(row.size)
    load_edges(graph, row, PREFETCHED_EDGES)
    decays = holds_watches(graph, node, relation)
    newest = newest_watch(graph, node)
    is_history = decays and relation == ITEM
    recency = walk.parameters[0].recency if is_history else 1.0
    readable = edges_read(graph, walk, node, relation)
    if readable > MAX_EDGES and decays:
        readable = count_unfaded(graph, row, readable, newest)
    stride = 1 if recency < 1 else max(1, -(-readable // MAX_EDGES))
    by_rank = 1.0
    for rank in range(0, readable, stride):
        edge = edge_at(graph, row, row.size - 1 - rank)
        by_time = decay(graph, edge.time, newest) if decays else 1.0
        if by_rank < FLOOR or has_faded(by_time, rank):
            break
        step = walk.steps[count]
        step.id = other_end(edge, node)
        weight = weight_for_user(graph, edge) if is_history else float(edge.weight)
        step.score = weight * by_time * by_rank * stride
        by_rank *= recency
        count += 1
    return count


@inlined
def edges_read(graph: GraphArrays, walk: Walk, node: int, relation: int) -> int:
    """Return how many of a node's newest edges in a relation a walk may follow."""
    degree = np.int64(degree_of(graph, node, relation))
    window = np.int64(walk.parameters[0].viewer_window)
    is_windowed = window and relation == USER and kind_of(graph, node) == ITEM
    return int(min(degree, window) if is_windowed else degree)


@inlined
def watch_weight(graph: GraphArrays, walk: Walk, node: int, watch: Record, newest: float) -> float:
    """Return the weight that `list_weights` gives one watch, or 0 if recency leaves it out.

    Args:
        graph: The graph.
        walk: The walk, which is only read.
        node: The end of the watch that the walk leaves, which is its user or its item.
        watch: The edge.
        newest: The time against which that node's watches decay.
    """
    weight = float(watch.weight) if node == watch.b else weight_for_user(graph, watch)
    weight *= decay(graph, watch.time, newest)
    recency = walk.parameters[0].recency
    if node == watch.b or recency == 1:
        return weight
    row = row_of(graph, node, ITEM)
    load_edges(graph, row, PREFETCHED_EDGES)
    by_rank = 1.0
    for position in range(row.size - 1, -1, -1):
        if by_rank < FLOOR:
            break
        if edge_at(graph, row, position).b == watch.b:
            return weight * by_rank
        by_rank *= recency
    return 0.0


@helper
def injection_scale(graph: GraphArrays, walk: Walk, item: int) -> float:
    """Return the share of the full injection that an item's popularity, age and authority leave it.

    The rest is abandoned, so it only scales the item's label wherever that is found. It is thus
    applied when a list is ranked, and a change in it costs no recomputation.
    """
    parameters = walk.parameters[0]
    viewers = row_of(graph, item, USER)
    scale = 1.0
    if parameters.popularity_damping and viewers_of(graph, item):
        scale *= float(viewers_of(graph, item)) ** -parameters.popularity_damping
    if parameters.freshness_half_life and viewers.size:
        age = max(0.0, stream_time(graph) - edge_at(graph, viewers, 0).time)
        scale *= np.exp2(-age / parameters.freshness_half_life)
    if parameters.authority_boost:
        authority = walk.authority[item] if item < len(walk.authority) else 0.0
        scale *= max(authority, MIN_AUTHORITY) ** parameters.authority_boost
    return scale
