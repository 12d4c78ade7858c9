"""Kernels that rank many nodes at once. `store.records.formats` describes what they write."""

from typing import NamedTuple

import numpy as np

from ...store.graph.access import GraphArrays, degree_of, edge_at, fingerprint_of, kind_of, row_of
from ...store.graph.edge_kinds import DISLIKE, SHORT_VIEW
from ...store.graph.lookup import has_edge
from ...store.graph.schema import ITEM, TAG, UNWALKED, USER
from ...store.kernels.accumulator import Accumulator, add, node_of, pack, score_of, sort_descending
from ...store.kernels.arrays import Array, Record
from ...store.kernels.jit import helper, kernel
from ...store.records.formats import (
    LATEST_SHORT_VIEWS,
    NOT_DISLIKED,
    PROFILE_HEADER_CELLS,
    TIME_OFFSET,
)
from ..adsorption.labels import gather, is_untruncated, select_present
from ..adsorption.update import Workspace, load_ahead
from ..adsorption.walk import Walk, injection_scale, list_steps
from ..adsorption.watches import absence, newest_watch
from ..trend_mix import mixed_score, trend_weight
from .buffer import Buffer, put

CURRENT_DRIFT = 0.005
"""Labels whose inputs have changed by less than this are current."""
MIN_TREND_WEIGHT = 1e-25
"""The trend has at least this weight, which keeps it in order where it only fills a list up."""


class ListBuffers(NamedTuple):
    """What `rank_nodes` reads beside the graph and the labels, and the buffers that it fills."""

    size: int
    """The most items that a list holds."""
    trend: Array
    """The trending items and their shares, best first."""
    trend_weights: Array
    """The trend's weight for each range of absence."""
    trend_shares: Array
    """Scratch space by node, which holds zeros between calls."""
    private: Buffer
    """Takes the `PROFILE` of each user, and the `RELATED` record of each item and tag."""
    labels: Buffer
    """Takes the list in each of those records, as nodes and scores."""
    public: Buffer
    """Takes each list as nodes and scores. A user's has the trend mixed in."""


@kernel
def rank_nodes(graph: GraphArrays, space: Workspace, nodes: Array, lists: ListBuffers) -> None:
    """Write the private record and the public list of each node.

    Args:
        graph: The graph.
        space: Adsorption's labels and scratch space.
        nodes: Present nodes of any kind.
        lists: The trend, and the buffers that take a value for each node.
    """
    accumulator = space.accumulator
    private = lists.private
    for cell in lists.trend:
        lists.trend_shares[cell.id] = cell.score
    for i, node in enumerate(nodes):
        load_ahead(graph, space, nodes, i)
        count, mass = _rank(graph, space, node, lists.size)
        is_user = kind_of(graph, node) == USER
        views = degree_of(graph, node, ITEM) if is_user else 0
        at = put(private, private.ends[i], views, mass)
        if is_user:
            list_steps(graph, space.walk, node)
            at = put(private, at, count, space.walk.relations[ITEM].total)
            at = put(private, at, int(newest_watch(graph, node) + TIME_OFFSET), 0.0)
        for packed in accumulator.best[:count]:
            at = put(private, at, fingerprint_of(graph, node_of(packed)), score_of(packed))
        put_best(accumulator, count, lists.labels, i)
        if is_user:
            at, short_views = _put_history(graph, space.walk, private, at, node)
            private.cells[private.ends[i] + PROFILE_HEADER_CELLS - 1].score = short_views
            learned_weight = lists.trend_weights[absence(graph, node)]
            weight = max(MIN_TREND_WEIGHT, trend_weight(learned_weight, 1 - mass, views > 0))
            count = _mix_in_trend(graph, accumulator, node, count, lists, weight)
        put_best(accumulator, count, lists.public, i)
        private.ends[i + 1] = at
    for cell in lists.trend:
        lists.trend_shares[cell.id] = 0


@helper
def put_best(accumulator: Accumulator, count: int, lists: Buffer, i: int) -> None:
    """Write the first `count` of `accumulator.best` as the list `i` of a buffer."""
    for j in range(count):
        cell = lists.cells[lists.ends[i] + j]
        cell.id = node_of(accumulator.best[j])
        cell.score = score_of(accumulator.best[j])
    lists.ends[i + 1] = lists.ends[i] + count


@helper
def _rank(graph: GraphArrays, space: Workspace, node: int, size: int) -> tuple[int, float]:
    """Put a node's list in `accumulator.best`, and return its length and the node's mass.

    Its own labels serve while they are current and hold a whole list. Else it is ranked from its
    neighbours' labels: a heavy user's own are all items that they have seen.
    """
    accumulator = space.accumulator
    state = space.labels.states[node]
    parameters = space.walk.parameters[0]
    entry = space.queue.entries[node]
    is_scaled = (
        parameters.popularity_damping
        or parameters.freshness_half_life
        or parameters.authority_boost
    )
    is_current = entry.drift < CURRENT_DRIFT and not entry.edited
    is_whole = is_untruncated(graph, space.labels, node)
    if is_current and state.size and (is_whole or state.size >= size) and not is_scaled:
        count = 0
        for cell in space.labels.pool.cells[state.start : state.start + state.size]:
            count = add(accumulator, count, cell.id, cell.score)
        count = _best_unseen(graph, accumulator, node, count, size)
        if count == size or is_whole:
            return count, np.float64(state.mass)
    count = gather(graph, space.walk, space.labels, accumulator, node)
    mass = 0.0
    for item in accumulator.met[:count]:
        mass += accumulator.sums[item]
        if is_scaled:
            accumulator.sums[item] *= injection_scale(graph, space.walk, item)
    return _best_unseen(graph, accumulator, node, count, size), mass


@helper
def _mix_in_trend(
    graph: GraphArrays,
    accumulator: Accumulator,
    user: int,
    length: int,
    lists: ListBuffers,
    weight: float,
) -> int:
    """Mix the trend into the user's list in `accumulator.best`, and return its new length.

    Only the top of the trend can enter the list: as many items as a list has and the user has seen.
    """
    count = 0
    for packed in accumulator.best[:length]:
        item = node_of(packed)
        score = mixed_score(score_of(packed), weight, lists.trend_shares[item])
        count = add(accumulator, count, item, score)
    depth = lists.size + degree_of(graph, user, ITEM) + degree_of(graph, user, UNWALKED)
    for cell in lists.trend[:depth]:
        if not accumulator.sums[cell.id]:
            count = add(accumulator, count, cell.id, mixed_score(0.0, weight, cell.score))
    return _best_unseen(graph, accumulator, user, count, lists.size)


@helper
def _best_unseen(
    graph: GraphArrays, accumulator: Accumulator, node: int, count: int, size: int
) -> int:
    """Move the best of `count` sums to `accumulator.best` in order, and return how many there are.

    The node itself, the items that a user has seen, and absent items are left out.
    """
    accumulator.sums[node] = 0
    if kind_of(graph, node) == USER:
        for which in (ITEM, UNWALKED):
            row = row_of(graph, node, which)
            for position in range(row.size):
                edge = edge_at(graph, row, position)
                if which == ITEM or marks_as_seen(edge.kind, edge.weight):
                    accumulator.sums[edge.b] = 0
    kept = 0
    for item in accumulator.met[:count]:
        accumulator.best[np.uint32(kept)] = pack(item, accumulator.sums[item])
        kept += accumulator.sums[item] > 0
        accumulator.sums[item] = 0
    kept = select_present(graph, accumulator.best, kept, size)
    sort_descending(accumulator.best, kept)
    return kept


@helper
def marks_as_seen(kind: int, weight: float) -> bool:
    """Return whether an edge of the `UNWALKED` row keeps its item out of the user's lists."""
    return weight > 0 and kind in (SHORT_VIEW, DISLIKE)


@helper
def is_short_view(graph: GraphArrays, edge: Record) -> bool:
    """Return whether an edge of the `UNWALKED` row is a short view, and its item not disliked."""
    is_short = edge.kind == SHORT_VIEW and edge.weight > 0
    return bool(is_short and not has_edge(graph, edge.a, edge.b, DISLIKE))


@helper
def _put_history(
    graph: GraphArrays, walk: Walk, buffer: Buffer, at: int, user: int
) -> tuple[int, int]:
    """Write the history of the user whose steps `walk` holds.

    Returns:
        The next position, and how many of the latest short views follow the views.
    """
    views = row_of(graph, user, ITEM)
    for rank in range(views.size):
        step = walk.stops[USER] + rank
        probability = walk.steps[step].score if step < walk.stops[ITEM] else 0.0
        item = edge_at(graph, views, views.size - 1 - rank).b
        at = put(buffer, at, fingerprint_of(graph, item), probability)

    others = row_of(graph, user, UNWALKED)
    short_views = 0
    unread = int(others.size)
    while unread and short_views < LATEST_SHORT_VIEWS:
        unread -= 1
        edge = edge_at(graph, others, unread)
        if is_short_view(graph, edge):
            at = put(buffer, at, fingerprint_of(graph, edge.b), NOT_DISLIKED)
            short_views += 1
    for position in range(others.size - 1, -1, -1):
        edge = edge_at(graph, others, position)
        is_short = is_short_view(graph, edge)
        if marks_as_seen(edge.kind, edge.weight) and not (is_short and position >= unread):
            at = put(buffer, at, fingerprint_of(graph, edge.b), NOT_DISLIKED if is_short else 0.0)

    for cell in walk.steps[walk.stops[ITEM] : walk.stops[TAG]]:
        at = put(buffer, at, fingerprint_of(graph, cell.id), cell.score)
    return at, short_views
