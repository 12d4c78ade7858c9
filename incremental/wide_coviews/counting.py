"""The kernels that count an item's wide co-views from its edges, and find when they are outdated.

Two views of one user that stand d places apart, up to `WINDOW`, count `FALLOFF` ** (d - 1) in both
directions, times the lesser of their weights and 1. Time plays no part. The *similarity* of items
with n and m viewers is their count, less `DISCOUNT`, over sqrt((n + `PRIOR`) * (m + `PRIOR`)). The
*succession* counts only the later view, falls faster, and is a share of the earlier item's viewers.
"""

from typing import NamedTuple, Self

import numpy as np

from ...store.graph.access import (
    GraphArrays,
    degree_of,
    edge_at,
    is_present,
    kind_of,
    position_in_history,
    row_of,
)
from ...store.graph.schema import ITEM, USER
from ...store.kernels.accumulator import Accumulator, add, node_of, pack, select, sort_descending
from ...store.kernels.arrays import Array, NodeSet, Pool, grown, include, pop, resize, room, size_of
from ...store.kernels.jit import helper, inlined, kernel
from ...store.records import learned

WINDOW = 20
FALLOFF = 0.93 ** np.arange(WINDOW)
SUCCESSION_FALLOFF = 0.82 ** np.arange(WINDOW)
DISCOUNT = 0.8
"""This share of the first unit of a count is taken off, so that one viewer counts for little."""
PRIOR = 5
SUCCESSION_PRIOR = 2
"""This is added to the number of viewers that a succession is a share of."""
MAX_VIEWERS = 512
"""The counts of an item with more viewers are estimated from this many of its latest."""

LEAST_WIDTH = 4
WIDTH_PER_VIEWER = 3
MAX_WIDTH = 128
"""An item keeps `LEAST_WIDTH` co-views and `WIDTH_PER_VIEWER` for each viewer, up to this many."""

URGENT_DRIFT = 0.25
SETTLED_DRIFT = 0.04
"""A row is counted again with a batch, or in idle time, once these shares of it have changed."""
MAX_MARKED = 512
"""A change in a user's history is passed on to at most this many of their latest views."""
WORK_PER_ROW = 400
"""Beyond the edges that it reads, a row costs as much as this many, for it must be published."""

ROW_STATE = np.dtype(
    [
        ("start", "u4"),  # with `size`, the item's slice of the pool
        ("size", "i4"),
        ("drift", "f4"),  # roughly how many viewers' worth has changed since it was counted
        ("tags", "u4"),  # this and the next are the fields of `ITEM_CELL`
        ("experience", "u1"),
    ],
    align=True,
)
COVIEW = np.dtype(
    [
        ("id", "u4"),
        ("viewers", "u1"),  # this and the rest are the fields of `ITEM_CELL`
        ("experience", "u1"),
        ("similarity", "u1"),
        ("succession", "u1"),
    ]
)

count_code = inlined(learned.count_code)
share_code = inlined(learned.share_code)


class CoviewRows(NamedTuple):
    """Each item's wide co-views as they were last counted. One takes 8 bytes, and a node 39."""

    states: Array
    """A `ROW_STATE` record for each node."""
    pool: Pool
    """The `COVIEW` records, the most similar first."""
    urgent: NodeSet
    """The items whose drift has passed `URGENT_DRIFT`."""
    outdated: NodeSet
    """The items that idle time must look at."""
    counted: NodeSet
    """The items that have been counted since this set was last emptied."""
    successions: Array
    """Scratch space by node, which holds zeros between calls."""

    @classmethod
    def empty(cls) -> Self:
        """Return the rows of a graph that has only node 0."""
        return cls(
            states=np.zeros(1, ROW_STATE),
            pool=Pool.of(COVIEW),
            urgent=NodeSet.empty(),
            outdated=NodeSet.empty(),
            counted=NodeSet.empty(),
            successions=np.zeros(1, np.float32),
        )

    def with_room(self, nodes: int) -> Self:
        """Return these rows, able to hold any node below `nodes`."""
        return self._replace(
            states=grown(self.states, nodes),
            urgent=self.urgent.with_room(nodes),
            outdated=self.outdated.with_room(nodes),
            counted=self.counted.with_room(nodes),
            successions=grown(self.successions, nodes),
        )


@kernel
def note_views(
    graph: GraphArrays, coviews: CoviewRows, nodes: Array, churn: Array, since: float
) -> None:
    """Add to the drift of the items that a batch's views belong to, or stand near.

    Args:
        graph: The graph, with the batch applied.
        coviews: The rows.
        nodes: The nodes that the batch has touched.
        churn: For each of `nodes` and each relation, the weight gained and lost.
        since: The time of the earliest of those views.
    """
    for i, node in enumerate(nodes):
        if kind_of(graph, node) == ITEM and churn[i, USER]:
            _add_drift(graph, coviews, node, churn[i, USER])
    for i, node in enumerate(nodes):
        if kind_of(graph, node) == USER and churn[i, ITEM]:
            _note_history(graph, coviews, node, churn[i, ITEM], since)


@helper
def _note_history(
    graph: GraphArrays, coviews: CoviewRows, user: int, changed: float, since: float
) -> None:
    """Add drift to a user's views from a time on, of which some have changed, and those before."""
    history = row_of(graph, user, ITEM)
    first = int(history.size)
    oldest = max(0, first - MAX_MARKED)
    while first > oldest and edge_at(graph, history, first - 1).time >= since:
        first -= 1
    for position in range(first, history.size - 1):
        share = min(1.0, changed / (history.size - first))
        _add_drift(graph, coviews, edge_at(graph, history, position).b, share)
    for distance in range(min(WINDOW, first)):
        drift = min(changed, WINDOW) * FALLOFF[distance] / WINDOW + SUCCESSION_FALLOFF[distance] / 4
        _add_drift(graph, coviews, edge_at(graph, history, first - 1 - distance).b, drift)


@helper
def _add_drift(graph: GraphArrays, coviews: CoviewRows, item: int, drift: float) -> None:
    row = coviews.states[item]
    row.drift += drift
    viewers = min(degree_of(graph, item, USER), MAX_VIEWERS)
    if row.drift > URGENT_DRIFT * viewers:
        include(coviews.urgent, item)
    elif row.drift > SETTLED_DRIFT * viewers:
        include(coviews.outdated, item)


@kernel
def count_queued(
    graph: GraphArrays, coviews: CoviewRows, accumulator: Accumulator, queue: NodeSet, budget: int
) -> int:
    """Count the rows of queued items while the pool has room, and return the budget that is left.

    Args:
        graph: The graph.
        coviews: The rows.
        accumulator: Scratch space, which is empty before and after.
        queue: `urgent` or `outdated`. An item in it that has no drift is skipped.
        budget: The work allowed, in edges read.
    """
    while budget > 0 and size_of(queue) and room(coviews.pool) >= 2 * MAX_WIDTH:
        item = pop(queue)
        if coviews.states[item].drift:
            count, edges_read = _sum_coviews(graph, coviews, accumulator, item)
            _store_best(graph, coviews, accumulator, item, count)
            coviews.states[item].drift = 0
            include(coviews.counted, item)
            budget -= edges_read + WORK_PER_ROW
    return budget


@helper
def _sum_coviews(
    graph: GraphArrays, coviews: CoviewRows, accumulator: Accumulator, item: int
) -> tuple[int, int]:
    """Sum an item's counts and successions, and return how many items and edges were met."""
    viewers = row_of(graph, item, USER)
    sampled = min(viewers.size, MAX_VIEWERS) if is_present(graph, item) else 0
    count = 0
    edges_read = 0
    log_experience = 0.0
    for place in range(viewers.size - sampled, viewers.size):
        view = edge_at(graph, viewers, place)
        history = row_of(graph, view.a, ITEM)
        own = position_in_history(graph, viewers, place)
        log_experience += np.log1p(own)
        for position in range(max(0, own - WINDOW), min(history.size, own + WINDOW + 1)):
            other = edge_at(graph, history, position)
            if position != own:
                weight = min(view.weight, other.weight, np.float32(1))
                count = add(accumulator, count, other.b, weight * FALLOFF[abs(position - own) - 1])
                if position > own:
                    coviews.successions[other.b] += weight * SUCCESSION_FALLOFF[position - own - 1]
            edges_read += 1
    coviews.states[item].experience = count_code(np.expm1(log_experience / max(sampled, 1)))
    return count, edges_read


@helper
def _store_best(
    graph: GraphArrays, coviews: CoviewRows, accumulator: Accumulator, item: int, count: int
) -> None:
    """Make the best of `count` sums an item's row, and empty the scratch space.

    Half of the places go to the most similar items. The rest go to those most likely to be watched,
    which leans towards popular ones.
    """
    viewers = degree_of(graph, item, USER)
    width = min(MAX_WIDTH, LEAST_WIDTH + WIDTH_PER_VIEWER * viewers)
    best = accumulator.best
    for i, other in enumerate(accumulator.met[:count]):
        best[i] = pack(other, _similarity(graph, accumulator, item, other))
    if count > width:
        similar = select(best, count, width // 2)
        for i in range(similar, count):
            other = node_of(best[i])
            strength = _discounted(accumulator.sums[other]) + coviews.successions[other]
            damping = np.sqrt(np.sqrt(degree_of(graph, other, USER) + PRIOR))
            best[i] = pack(other, strength / damping)
        select(best[similar:], count - similar, width - similar)
        for i in range(similar, width):
            best[i] = pack(
                node_of(best[i]), _similarity(graph, accumulator, item, node_of(best[i]))
            )
    kept = min(count, width)
    sort_descending(best, kept)

    row = coviews.states[item]
    resize(coviews.pool, row, kept)
    sampled = min(viewers, MAX_VIEWERS)
    for i in range(kept):
        other = node_of(best[i])
        cell = coviews.pool.cells[row.start + i]
        cell.id = other
        cell.viewers = count_code(degree_of(graph, other, USER))
        cell.experience = coviews.states[other].experience
        cell.similarity = share_code(_similarity(graph, accumulator, item, other))
        cell.succession = share_code(coviews.successions[other] / (sampled + SUCCESSION_PRIOR))
    for other in accumulator.met[:count]:
        accumulator.sums[other] = 0
        coviews.successions[other] = 0


@inlined
def _similarity(graph: GraphArrays, accumulator: Accumulator, item: int, other: int) -> float:
    """Return the similarity of two items, whose count is the other's sum in the accumulator."""
    viewers = degree_of(graph, item, USER)
    other_viewers = degree_of(graph, other, USER)
    counted = accumulator.sums[other]
    estimated = min(counted * max(1.0, viewers / MAX_VIEWERS), other_viewers)
    trusted = estimated * _discounted(counted) / counted
    return float(trusted / np.sqrt(float(viewers + PRIOR) * (other_viewers + PRIOR)))


@inlined
def _discounted(count: float) -> float:
    return count - DISCOUNT * min(count, 1.0)
