"""Kernels that render many nodes' records at once. `store.serving.layout` gives the formats."""

from typing import NamedTuple

import numpy as np

from ...store.graph.schema import (
    DISLIKE,
    ITEM,
    SHORT_VIEW,
    TAG,
    UNWALKED,
    USER,
    GraphArrays,
    edge_at,
)
from ...store.kernels.accumulator import Accumulator, add, node_of, pack, score_of, sort_descending
from ...store.kernels.arrays import Array
from ...store.kernels.jit import helper, kernel
from ...store.records.formats import TIME_OFFSET
from ..adsorption.labels import gather, select_present, width_of
from ..adsorption.update import Workspace, load_ahead
from ..adsorption.walk import Walk, absence, injection_scale, list_steps, newest_watch
from ..trend_mix import mixed_score, trend_weight
from .buffer import Buffer, put

CURRENT_DRIFT = 0.005
"""Labels whose inputs have changed by less are current."""
FILLER = 1e-25
"""The least weight of the trend, which keeps it in order where it only fills a list up."""


class Lists(NamedTuple):
    """What `rank_nodes` needs and fills."""

    size: int
    trend: Array
    trend_weights: Array
    shares: Array
    """Scratch space for the trend, by node."""
    private: Buffer
    """Profiles of users, and related records of items and tags."""
    public: Buffer
    """Node ids and scores, with the trend mixed in for users."""


@kernel
def rank_nodes(graph: GraphArrays, space: Workspace, nodes: Array, lists: Lists) -> None:
    accumulator, private, public = space.accumulator, lists.private, lists.public
    for cell in lists.trend:
        lists.shares[cell.id] = cell.score
    for i, node in enumerate(nodes):
        load_ahead(graph, space, nodes, i)
        count, mass = _rank(graph, space, node, lists.size)
        is_user, at = graph.nodes[node].kind == USER, private.ends[i]
        at = put(private, at, graph.rows[node, ITEM].size if is_user else 0, mass)
        if is_user:
            list_steps(graph, space.walk, node)
            at = put(private, at, count, space.walk.legs[ITEM].total)
            at = put(private, at, int(newest_watch(graph, node) + TIME_OFFSET), 0.0)
        for packed in accumulator.best[:count]:
            at = put(private, at, graph.nodes[node_of(packed)].fingerprint, score_of(packed))
        if is_user:
            at = _put_history(graph, space.walk, private, at, node)
            learned_weight = lists.trend_weights[absence(graph, node)]
            weight = trend_weight(learned_weight, mass, graph.rows[node, ITEM].size > 0)
            count = _mix_in_trend(graph, accumulator, node, count, lists, max(FILLER, weight))
        for j in range(count):
            cell = public.cells[public.ends[i] + j]
            cell.id, cell.score = node_of(accumulator.best[j]), score_of(accumulator.best[j])
        private.ends[i + 1], public.ends[i + 1] = at, public.ends[i] + count
    for cell in lists.trend:
        lists.shares[cell.id] = 0


@helper
def _rank(graph: GraphArrays, space: Workspace, node: int, size: int) -> tuple[int, float]:
    """Put a node's list in `accumulator.best`, and return its length and the node's mass.

    Its own labels serve while they are current and hold a whole list. Else it is ranked from its
    neighbours' labels: a heavy user's own are all items that they have seen.
    """
    accumulator, state, rules = space.accumulator, space.labels.states[node], space.walk.rules[0]
    is_scaled = rules.popularity_damping or rules.freshness_half_life or rules.authority_boost
    entry = space.queue.entries[node]
    is_current = entry.drift < CURRENT_DRIFT and not entry.edited
    is_whole = state.size < width_of(graph, space.labels, node)
    if is_current and state.size and (is_whole or state.size >= size) and not is_scaled:
        count = 0
        for cell in space.labels.pool.cells[state.start : state.start + state.size]:
            count = add(accumulator, count, cell.id, cell.score)
        count = _best_unseen(graph, accumulator, node, count, size)
        if count == size or is_whole:
            return count, np.float64(state.mass)
    count, mass = gather(graph, space.walk, space.labels, accumulator, node), 0.0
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
    ranked: int,
    lists: Lists,
    weight: float,
) -> int:
    """Of the trend, only the head can enter the list: as much as a list and the seen items."""
    count = 0
    for packed in accumulator.best[:ranked]:
        item = node_of(packed)
        count = add(
            accumulator, count, item, mixed_score(score_of(packed), weight, lists.shares[item])
        )
    for cell in lists.trend[
        : lists.size + graph.rows[user, ITEM].size + graph.rows[user, UNWALKED].size
    ]:
        if not accumulator.sums[cell.id]:
            count = add(accumulator, count, cell.id, mixed_score(0.0, weight, cell.score))
    return _best_unseen(graph, accumulator, user, count, lists.size)


@helper
def _best_unseen(
    graph: GraphArrays, accumulator: Accumulator, node: int, count: int, size: int
) -> int:
    """Empty the tally into `accumulator.best`, sorted, without what the node may not be shown."""
    accumulator.sums[node] = 0
    if graph.nodes[node].kind == USER:
        for which in (ITEM, UNWALKED):
            row = graph.rows[node, which]
            for position in range(row.size):
                edge = edge_at(graph, row, position)
                if which == ITEM or _marks_as_seen(edge.kind, edge.weight):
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
def _marks_as_seen(kind: int, weight: float) -> bool:
    return weight > 0 and kind in (SHORT_VIEW, DISLIKE)


@helper
def _put_history(graph: GraphArrays, walk: Walk, buffer: Buffer, at: int, user: int) -> int:
    for which in (ITEM, UNWALKED):
        row = graph.rows[user, which]
        for rank in range(row.size):
            edge, step = edge_at(graph, row, row.size - 1 - rank), walk.stops[USER] + rank
            if which == ITEM or _marks_as_seen(edge.kind, edge.weight):
                is_step = which == ITEM and step < walk.stops[ITEM]
                probability = walk.steps[step].score if is_step else 0.0
                at = put(buffer, at, graph.nodes[edge.b].fingerprint, probability)
    for cell in walk.steps[walk.stops[ITEM] : walk.stops[TAG]]:
        at = put(buffer, at, graph.nodes[cell.id].fingerprint, cell.score)
    return at
