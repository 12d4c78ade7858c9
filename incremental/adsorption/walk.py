"""Where a random walk goes from each node.

At a node the walk continues, takes the node's own label (injection, at items only), or is abandoned
(Baluja et al. 2008, section 2.4). As in HeterRank, each relation is normalised by itself and has a
share of the continuation. A node that lacks a relation passes that share to its others.

A co-view is directed, and a walk that follows one ends there, with the label of the item reached.
"""

from typing import NamedTuple, Self

import numpy as np

from ...store.graph.schema import (
    COVIEWS,
    ITEM,
    RELATIONS,
    TAG,
    USER,
    GraphArrays,
    clamped_time,
    decay,
    edge_at,
    load_edges,
    other_end,
)
from ...store.kernels.arrays import SCORED_CELL, Array, Record, grown
from ...store.kernels.jit import helper, inlined
from ...store.settings import Settings
from ..trend_mix import absence_range
from .remote import COVIEWS_ROW, VIEWERS_ROW, Remote

FLOOR = 2.0**-6
"""A watch is skipped once decay or recency leaves this much of it..."""
ALWAYS_READ = 64
"""...though decay alone never skips a node's newest watches."""

MAX_EDGES = 4096
"""Of a longer row, an evenly spaced sample is read."""
LOADED_EDGES = 16
"""About as many as a walk reads of a row, by default."""
LEAST_AUTHORITY = 1e-3
"""So that a new item keeps some injection."""

RULES = np.dtype(
    [
        (name, "f8")
        for name in (
            "injection",
            "recency",
            "viewer_window",
            "coview_prior",
            "popularity_damping",
            "freshness_half_life",
            "authority_boost",
        )
    ]
)
LEG = np.dtype([("total", "f4"), ("flow", "f4")])
"""One relation of one node: the weight of its edges, and the probability per unit of weight."""


class Walk(NamedTuple):
    rules: Array
    continuation: Array
    """By kind of node."""
    shares: Array
    """By kind of node and relation."""
    steps: Array
    """What `list_steps` found: each neighbour and its probability, relation by relation."""
    legs: Array
    stops: Array
    """Where each relation ends in `steps`."""
    authority: Array
    """By node, as a share of the greatest, for as many nodes as have been scored."""
    remote: Remote

    @classmethod
    def of(cls, s: Settings, shards: int = 1) -> Self:
        rules = np.array([tuple(getattr(s, name) for name in RULES.names or ())], RULES)
        rules["viewer_window"] = -(-s.viewer_window // shards)
        shares = np.zeros((3, RELATIONS))
        shares[USER] = s.link_share, s.watch_share, s.tag_share, 0
        shares[ITEM] = s.viewer_share, s.link_share, s.tag_share, s.coview_share
        shares[TAG] = (0, 1, s.link_share, 0) if s.tag_share else 0
        return cls(
            rules=rules,
            continuation=np.array([s.user_continuation, s.item_continuation, s.tag_continuation]),
            shares=shares,
            steps=np.zeros(0, SCORED_CELL),
            legs=np.zeros(RELATIONS, LEG),
            stops=np.zeros(RELATIONS, np.int64),
            authority=np.zeros(0, np.float32),
            remote=Remote.of(shards),
        )

    def with_room(self, nodes: int) -> Self:
        longest = (1 + 2 * self.remote.rows.shape[1]) * nodes
        return self._replace(
            steps=grown(self.steps, longest, 0), remote=self.remote.with_room(nodes)
        )


@helper
def list_steps(graph: GraphArrays, walk: Walk, node: int) -> None:
    """Fill `walk.steps`, `walk.legs` and `walk.stops` for a node."""
    kind, count, shared = graph.nodes[node].kind, 0, 0.0
    is_joined = walk.remote.slots[node] and kind == ITEM and not graph.nodes[node].hidden
    for relation in range(RELATIONS):
        start, leg = count, walk.legs[relation]
        leg.total = 0
        if is_walked(graph, walk, node, relation):
            count = list_weights(graph, walk, node, relation, count)
        if is_joined and relation in (USER, COVIEWS) and walk.shares[kind, relation]:
            count = _join(graph, walk, node, relation, start, count)
        shared += walk.shares[kind, relation] if count > start or leg.total else 0.0
        walk.stops[relation] = count
    start = 0
    for relation in range(RELATIONS):
        stop, leg = walk.stops[relation], walk.legs[relation]
        total = walk.rules[0].coview_prior if relation == COVIEWS and stop > start else leg.total
        for i in range(start, stop):
            total += walk.steps[i].score
        share = walk.continuation[kind] * walk.shares[kind, relation]
        leg.total, leg.flow = total, share / shared / total if total > 0 else 0.0
        for i in range(start, stop):
            walk.steps[i].score *= leg.flow
        start = stop
    if walk.remote.slots[node]:
        flow = walk.legs[USER].flow if kind == ITEM else 1.0
        walk.stops[COVIEWS] = _list_remote(graph, walk, node, USER, flow, count)


@helper
def _join(graph: GraphArrays, walk: Walk, item: int, relation: int, start: int, stop: int) -> int:
    """Weigh a relation's steps against the other shards' edges. Add their co-views as steps, and
    their viewers' weight to its total."""
    own, newest = _times(graph, walk, item, relation)
    fading = decay(graph, own, newest)
    for step in walk.steps[start:stop]:
        step.score *= fading
    if relation == COVIEWS:
        return _list_remote(graph, walk, item, relation, 1.0, stop)
    for rows in walk.remote.rows[walk.remote.slots[item]]:
        row = rows[VIEWERS_ROW]
        walk.legs[USER].total += row.weight * decay(graph, row.time, newest)
    return stop


@helper
def _list_remote(
    graph: GraphArrays, walk: Walk, node: int, relation: int, flow: float, count: int
) -> int:
    _, newest = _times(graph, walk, node, relation)
    for rows in walk.remote.rows[walk.remote.slots[node]]:
        row = rows[COVIEWS_ROW if relation == COVIEWS else VIEWERS_ROW]
        scale = flow * decay(graph, row.time, newest)
        for cell in walk.remote.pool.cells[row.start : row.start + (row.size if scale else 0)]:
            walk.steps[count].id, walk.steps[count].score = cell.id, scale * cell.score
            count += 1
    return count


@helper
def _times(graph: GraphArrays, walk: Walk, node: int, relation: int) -> tuple[float, float]:
    """To which a node's own viewers or co-views are decayed, and the latest of any shard's."""
    own = graph.nodes[node].coview_time if relation == COVIEWS else newest_watch(graph, node)
    newest = own if graph.rows[node, relation].size and graph.nodes[node].kind == ITEM else -np.inf
    for rows in walk.remote.rows[walk.remote.slots[node]]:
        row = rows[COVIEWS_ROW if relation == COVIEWS else VIEWERS_ROW]
        newest = max(newest, row.time) if row.weight else newest
    return own, newest


@helper
def list_coviews(graph: GraphArrays, walk: Walk, item: int) -> int:
    """Put an item's co-views in `walk.steps`. Several shards' may lead to the same item."""
    count = list_weights(graph, walk, item, COVIEWS, 0)
    return _join(graph, walk, item, COVIEWS, 0, count) if walk.remote.slots[item] else count


@inlined
def is_walked(graph: GraphArrays, walk: Walk, node: int, relation: int) -> bool:
    record = graph.nodes[node]
    has_edges = graph.rows[node, relation].size > 0
    return bool(has_edges and walk.shares[record.kind, relation] > 0 and not record.hidden)


@helper
def list_weights(graph: GraphArrays, walk: Walk, node: int, relation: int, count: int) -> int:
    row = graph.rows[node, relation]
    if relation == COVIEWS:
        for i in range(row.size):
            walk.steps[count + i] = graph.coviews.cells[row.start + i]
        return count + int(row.size)
    load_edges(graph, row, LOADED_EDGES)
    decays = holds_watches(graph, node, relation)
    newest = newest_watch(graph, node)
    recency = walk.rules[0].recency if decays and relation == ITEM else 1.0
    by_rank, read = 1.0, edges_read(graph, walk, node, relation)
    if read > MAX_EDGES and decays:
        read = _unfaded(graph, row, read, newest)
    stride = 1 if recency < 1 else max(1, -(-read // MAX_EDGES))
    for rank in range(0, read, stride):
        edge = edge_at(graph, row, row.size - 1 - rank)
        by_time = decay(graph, edge.time, newest) if decays else 1.0
        if by_rank < FLOOR or has_faded(by_time, rank):
            break
        step = walk.steps[count]
        step.id, step.score = other_end(edge, node), edge.weight * by_time * by_rank * stride
        by_rank *= recency
        count += 1
    return count


@inlined
def edges_read(graph: GraphArrays, walk: Walk, node: int, relation: int) -> int:
    """How many of the newest edges in a row a walk may follow."""
    size, window = np.int64(graph.rows[node, relation].size), np.int64(walk.rules[0].viewer_window)
    is_windowed = window and relation == USER and graph.nodes[node].kind == ITEM
    return int(min(size, window) if is_windowed else size)


@helper
def _unfaded(graph: GraphArrays, row: Record, count: int, newest: float) -> int:
    """How many of a row's `count` newest watches have not faded."""
    low, high = 0, count
    while low < high:
        rank = (low + high) // 2
        if has_faded(decay(graph, edge_at(graph, row, row.size - 1 - rank).time, newest), rank):
            high = rank
        else:
            low = rank + 1
    return low


@helper
def has_faded(by_time: float, rank: int) -> bool:
    return by_time < FLOOR and rank >= ALWAYS_READ


@inlined
def holds_watches(graph: GraphArrays, node: int, relation: int) -> bool:
    """Whether a row is a user's items or an item's users. Only those edges decay."""
    return bool(graph.nodes[node].kind + relation == USER + ITEM)


@inlined
def watches_of(graph: GraphArrays, node: int) -> Record:
    return graph.rows[node, ITEM if graph.nodes[node].kind == USER else USER]


@inlined
def newest_watch(graph: GraphArrays, node: int) -> float:
    """The time against which a node's watches decay."""
    row = watches_of(graph, node)
    return clamped_time(graph, edge_at(graph, row, row.size - 1).time) if row.size else 0.0


@helper
def absence(graph: GraphArrays, user: int) -> int:
    """Which of the ranges between `ABSENCES` the time since a user's last watch is in."""
    away = graph.header[0].now - newest_watch(graph, user)
    return absence_range(away, graph.rows[user, ITEM].size > 0)


@inlined
def watch_weight(graph: GraphArrays, walk: Walk, node: int, watch: Record, newest: float) -> float:
    """The weight that `list_steps` gives a watch at one of its ends."""
    weight: float = watch.weight * decay(graph, watch.time, newest)
    recency = walk.rules[0].recency
    if node == watch.b or recency == 1:
        return weight
    row, by_rank = graph.rows[node, ITEM], 1.0
    load_edges(graph, row, LOADED_EDGES)
    for position in range(row.size - 1, -1, -1):
        if by_rank < FLOOR:
            break
        if edge_at(graph, row, position).b == watch.b:
            return weight * by_rank
        by_rank *= recency
    return 0.0


@helper
def injection_scale(graph: GraphArrays, walk: Walk, item: int) -> float:
    """The share of the full injection that an item's popularity, age and authority leave it.

    The rest is abandoned, so it only scales the item's label wherever that is found. It is thus
    applied when a list is ranked, and a change in it costs no recomputation.
    """
    rules, viewers = walk.rules[0], graph.rows[item, USER]
    scale = 1.0
    if rules.popularity_damping and viewers.size:
        scale *= float(viewers.size) ** -rules.popularity_damping
    if rules.freshness_half_life and viewers.size:
        age = max(0.0, graph.header[0].now - edge_at(graph, viewers, 0).time)
        scale *= np.exp2(-age / rules.freshness_half_life)
    if rules.authority_boost:
        authority = walk.authority[item] if item < len(walk.authority) else 0.0
        scale *= max(authority, LEAST_AUTHORITY) ** rules.authority_boost
    return scale
