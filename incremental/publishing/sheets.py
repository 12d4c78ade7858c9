"""Kernels that render many nodes' records at once. `store.serving.layout` gives the formats."""

from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from ...store.graph.arrays import Array
from ...store.graph.schema import (
    DISLIKE,
    ITEM,
    MARKS,
    SHORT_VIEW,
    TAG,
    USER,
    GraphArrays,
    edge_at,
)
from ...store.jit import helper, kernel
from ...store.serving.layout import TIME_OFFSET, TREND_WITHOUT_VIEWS
from ..adsorption.labels import gather
from ..adsorption.tally import Tally, add, node_of, pack, score_of, select, sort_descending
from ..adsorption.update import Workspace
from ..adsorption.walk import Walk, absence, injection_scale, newest_watch

FILLER = 1e-25
"""The least weight of the trend, which keeps it in order where it only fills a list up."""


class Sheet(NamedTuple):
    """Values written one after another."""

    cells: Array
    ends: Array
    """Value i is `cells[ends[i]:ends[i + 1]]`."""

    @classmethod
    def of(cls, values: int, cells: int, cell: np.dtype[Any]) -> Self:
        return cls(np.empty(cells, cell), np.zeros(values + 1, np.int64))

    def values(self) -> list[bytes]:
        whole = self.cells[: self.ends[-1]].tobytes()
        return [whole[a:b] for a, b in pairwise((self.ends * self.cells.itemsize).tolist())]


class Lists(NamedTuple):
    """What `rank_nodes` needs and fills."""

    size: int
    trend: Array
    trend_weights: Array
    private: Sheet
    """Profiles of users, and related records of items and tags."""
    public: Sheet
    """Node ids and scores, with the trend mixed in for users."""


@kernel
def rank_nodes(graph: GraphArrays, space: Workspace, nodes: Array, lists: Lists) -> None:
    """Rank from each node's edges and its neighbours' labels.

    The node's own labels will not do: a heavy user's are all items that they have seen.
    """
    tally, private, public = space.tally, lists.private, lists.public
    for i, node in enumerate(nodes):
        count, mass = gather(graph, space.walk, space.labels, tally, node), 0.0
        for j in range(count):
            mass += tally.sums[tally.met[j]]
            tally.sums[tally.met[j]] *= injection_scale(graph, space.walk, tally.met[j])
        count = _best_unseen(graph, tally, node, count, lists.size)
        is_user, at = graph.nodes[node].kind == USER, private.ends[i]
        at = put(private, at, graph.rows[node, ITEM].size if is_user else 0, mass)
        if is_user:
            at = put(private, at, count, space.walk.legs[ITEM].total)
            at = put(private, at, int(newest_watch(graph, node) + TIME_OFFSET), 0.0)
        for packed in tally.best[:count]:
            at = put(private, at, graph.nodes[node_of(packed)].fingerprint, score_of(packed))
        if is_user:
            at = _put_history(graph, space.walk, private, at, node)
            weight = lists.trend_weights[absence(graph, node)] * (1 - mass)
            weight *= 1 if graph.rows[node, ITEM].size else TREND_WITHOUT_VIEWS
            count = _mix_in_trend(tally, count, lists, max(FILLER, weight))
            count = _best_unseen(graph, tally, node, count, lists.size)
        for j in range(count):
            cell = public.cells[public.ends[i] + j]
            cell.id, cell.score = node_of(tally.best[j]), score_of(tally.best[j])
        private.ends[i + 1], public.ends[i + 1] = at, public.ends[i] + count


@helper
def _mix_in_trend(tally: Tally, ranked: int, lists: Lists, weight: float) -> int:
    count = 0
    for packed in tally.best[:ranked]:
        count = add(tally, count, node_of(packed), score_of(packed))
    for cell in lists.trend:
        count = add(tally, count, cell.id, weight * cell.score)
    return count


@helper
def _best_unseen(graph: GraphArrays, tally: Tally, node: int, count: int, size: int) -> int:
    """Empty the tally into `tally.best`, sorted, without what the node may not be shown."""
    tally.sums[node] = 0
    if graph.nodes[node].kind == USER:
        for which in (ITEM, MARKS):
            row = graph.rows[node, which]
            for position in range(row.size):
                edge = edge_at(graph, row, position)
                if which == ITEM or _marks_as_seen(edge.kind, edge.weight):
                    tally.sums[edge.b] = 0
    kept = 0
    for item in tally.met[:count]:
        tally.best[kept] = pack(item, tally.sums[item])
        kept += (tally.sums[item] > 0) & graph.nodes[item].present
        tally.sums[item] = 0
    kept = select(tally.best, kept, size)
    sort_descending(tally.best, kept)
    return kept


@helper
def _marks_as_seen(kind: int, weight: float) -> bool:
    return weight > 0 and kind in (SHORT_VIEW, DISLIKE)


@helper
def _put_history(graph: GraphArrays, walk: Walk, sheet: Sheet, at: int, user: int) -> int:
    for which in (ITEM, MARKS):
        row = graph.rows[user, which]
        for rank in range(row.size):
            edge, step = edge_at(graph, row, row.size - 1 - rank), walk.stops[USER] + rank
            if which == ITEM or _marks_as_seen(edge.kind, edge.weight):
                is_step = which == ITEM and step < walk.stops[ITEM]
                probability = walk.steps[step].score if is_step else 0.0
                at = put(sheet, at, graph.nodes[edge.b].fingerprint, probability)
    for cell in walk.steps[walk.stops[ITEM] : walk.stops[TAG]]:
        at = put(sheet, at, graph.nodes[cell.id].fingerprint, cell.score)
    return at


@helper
def put(sheet: Sheet, at: int, key: int, score: float) -> int:
    cell = sheet.cells[at]
    cell.key, cell.score = key, score
    return at + 1
