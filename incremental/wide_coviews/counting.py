"""The kernels that count an item's wide co-views from its edges.

Two views of one user that stand d places apart, up to `WINDOW`, count `FALLOFF` ** (d - 1) in both
directions, times the lesser of their weights and 1. Time plays no part. The *similarity* of items
with n and m viewers is their count, less `DISCOUNT`, over sqrt((n + `PRIOR`) * (m + `PRIOR`)). The
*succession* counts only the later view, falls faster, and is a share of the earlier item's viewers.

Among shards, each counts its own viewers of an item, and the item's owner adds those counts up.
"""

from typing import NamedTuple

import numpy as np

from ...store.graph.access import (
    GraphArrays,
    degree_of,
    edge_at,
    is_present,
    position_in_history,
    row_of,
    viewers_of,
)
from ...store.graph.schema import ITEM, USER
from ...store.kernels.accumulator import Accumulator, add, node_of, pack, select, sort_descending
from ...store.kernels.arrays import (
    Array,
    NodeSet,
    include,
    pop,
    resize,
    room,
    scaled_width,
    size_of,
)
from ...store.kernels.jit import helper, inlined, kernel
from ..adsorption.remote import WIDE_ROW, Remote, is_replica
from .rows import CoviewRows, count_code, share_code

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

LEAST_WIDTH = 6
MAX_WIDTH = 128
FULL_WIDTH_VIEWERS = 40
"""An item keeps `MAX_WIDTH` co-views with this many viewers, and about three for each till then."""

WORK_PER_ROW = 400
"""Beyond the edges that it reads, a row costs as much as this many, for it must be published."""
WORK_PER_PARTIAL_ROW = 50
"""A replica's counts are only sent, which costs this many."""
REMOTE_CELLS_PER_EDGE = 4
"""Adding this many of another shard's counts costs as much as reading an edge."""

PARTIAL_COUNT = np.dtype([("id", "u4"), ("succession", "u2"), ("count", "u2")])
"""One shard's sums for a pair of items, in `COUNT_STEPS`. The first cell of a row is the item's
own, and its `count` is the mean logarithm of its viewers' experience."""
COUNT_STEPS = 120
"""This many steps make 1. A shard counts at most half of `MAX_VIEWERS`, so any sum fits."""


class CoviewSums(NamedTuple):
    """Describes one item's counts in an accumulator, whose successions are in `CoviewRows`."""

    items: int
    """The number of items in the accumulator."""
    viewers: int
    """The number of viewers that were counted."""
    log_experience: float
    """The sum over those viewers of the logarithm of their earlier views."""
    edges_read: int


class RemoteCounts(NamedTuple):
    """How the counting is divided among shards."""

    remote: Remote
    cells: Array
    """The cells of `remote.pool`, as `PARTIAL_COUNT` records."""
    unsent: NodeSet
    """The replicas whose counts must be sent to their owners."""


@kernel
def count_queued(
    graph: GraphArrays,
    coviews: CoviewRows,
    shards: RemoteCounts,
    accumulator: Accumulator,
    queue: NodeSet,
    budget: int,
) -> int:
    """Count the rows of queued items while the pool has room, and return the budget that is left.

    Args:
        graph: The graph.
        coviews: The rows.
        shards: The other shards' counts. A replica is only handed on, to be counted as it is sent.
        accumulator: Scratch space, which is empty before and after.
        queue: `urgent` or `outdated`. An item in it that has no drift is skipped.
        budget: The work allowed, in edges read.
    """
    while budget > 0 and size_of(queue) and room(coviews.pool) >= 2 * MAX_WIDTH:
        item = pop(queue)
        if not coviews.states[item].drift:
            continue
        if is_replica(graph, shards.remote, item):
            include(shards.unsent, item)
            budget -= WINDOW * sample_size(graph, shards.remote, item) + WORK_PER_PARTIAL_ROW
            continue
        sums = sum_coviews(graph, coviews, shards.remote, accumulator, item)
        if shards.remote.slots[item] and is_present(graph, item):
            sums = _add_remote_counts(coviews, shards, accumulator, item, sums)
        _store_best(graph, coviews, accumulator, item, sums)
        coviews.states[item].drift = 0
        include(coviews.counted, item)
        budget -= sums.edges_read + WORK_PER_ROW
    return budget


@inlined
def sample_size(graph: GraphArrays, remote: Remote, item: int) -> int:
    """Return how many of an item's latest viewers in this shard are counted."""
    most = -(-MAX_VIEWERS // remote.rows.shape[1])  # rounded up
    return int(min(degree_of(graph, item, USER), most)) if is_present(graph, item) else 0


@helper
def sum_coviews(
    graph: GraphArrays, coviews: CoviewRows, remote: Remote, accumulator: Accumulator, item: int
) -> CoviewSums:
    """Sum an item's counts and successions over this shard's viewers."""
    viewers = row_of(graph, item, USER)
    sampled = sample_size(graph, remote, item)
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
    return CoviewSums(count, sampled, log_experience, edges_read)


@helper
def _add_remote_counts(
    coviews: CoviewRows, shards: RemoteCounts, accumulator: Accumulator, item: int, own: CoviewSums
) -> CoviewSums:
    """Add the other shards' counts and successions of an item to this shard's."""
    count, sampled, log_experience, edges_read = own
    for rows in shards.remote.rows[shards.remote.slots[item]]:
        row = rows[WIDE_ROW]
        if not row.size:
            continue
        sampled += int(row.weight)
        log_experience += row.weight * shards.cells[row.start].count / COUNT_STEPS
        edges_read += row.size // REMOTE_CELLS_PER_EDGE
        for cell in shards.cells[row.start + 1 : row.start + row.size]:
            if cell.count:
                count = add(accumulator, count, cell.id, cell.count / COUNT_STEPS)
                coviews.successions[cell.id] += cell.succession / COUNT_STEPS
    return CoviewSums(count, sampled, log_experience, edges_read)


@helper
def select_best(
    graph: GraphArrays,
    coviews: CoviewRows,
    accumulator: Accumulator,
    item: int,
    sums: CoviewSums,
    width: int,
) -> int:
    """Put the best of an item's sums in `accumulator.best`, in no order, and return their number.

    Half of the `width` places go to the most similar items. The rest go to those most likely to be
    watched, which leans towards popular ones. Each has its similarity as its score.
    """
    count = sums.items
    best = accumulator.best
    for i, other in enumerate(accumulator.met[:count]):
        best[i] = pack(other, _similarity(graph, accumulator, item, other, sums.viewers))
    if count > width:
        similar = select(best, count, width // 2)
        for i in range(similar, count):
            other = node_of(best[i])
            strength = _discounted(accumulator.sums[other]) + coviews.successions[other]
            damping = np.sqrt(np.sqrt(_viewers_of_other(graph, accumulator, other) + PRIOR))
            best[i] = pack(other, strength / damping)
        select(best[similar:], count - similar, width - similar)
        for i in range(similar, width):
            other = node_of(best[i])
            best[i] = pack(other, _similarity(graph, accumulator, item, other, sums.viewers))
    return min(count, width)


@inlined
def width_for(viewers: int) -> int:
    """Return how many wide co-views an item with some number of viewers keeps."""
    return scaled_width(viewers / FULL_WIDTH_VIEWERS, LEAST_WIDTH, MAX_WIDTH)


@helper
def _store_best(
    graph: GraphArrays, coviews: CoviewRows, accumulator: Accumulator, item: int, sums: CoviewSums
) -> None:
    """Make the best of an item's sums its row, and empty the scratch space."""
    width = width_for(max(viewers_of(graph, item), sums.viewers))
    kept = select_best(graph, coviews, accumulator, item, sums, width)
    sort_descending(accumulator.best, kept)

    row = coviews.states[item]
    row.experience = count_code(np.expm1(sums.log_experience / max(sums.viewers, 1)))
    resize(coviews.pool, row, kept)
    for i in range(kept):
        other = node_of(accumulator.best[i])
        cell = coviews.pool.cells[row.start + i]
        cell.id = other
        cell.viewers = count_code(_viewers_of_other(graph, accumulator, other))
        cell.experience = coviews.states[other].experience
        cell.similarity = share_code(_similarity(graph, accumulator, item, other, sums.viewers))
        cell.succession = share_code(coviews.successions[other] / (sums.viewers + SUCCESSION_PRIOR))
    clear_sums(coviews, accumulator, sums)


@inlined
def clear_sums(coviews: CoviewRows, accumulator: Accumulator, sums: CoviewSums) -> None:
    """Empty the scratch space that holds an item's sums."""
    for other in accumulator.met[: sums.items]:
        accumulator.sums[other] = 0
        coviews.successions[other] = 0


@inlined
def _viewers_of_other(graph: GraphArrays, accumulator: Accumulator, other: int) -> int:
    """Return the viewers of an item in the sums, which another shard's news of it may trail."""
    return max(viewers_of(graph, other), 1, int(accumulator.sums[other]))


@inlined
def _similarity(
    graph: GraphArrays, accumulator: Accumulator, item: int, other: int, sampled: int
) -> float:
    """Return the similarity of two items, whose count over `sampled` viewers is the other's sum."""
    viewers = max(viewers_of(graph, item), sampled)
    other_viewers = _viewers_of_other(graph, accumulator, other)
    counted = accumulator.sums[other]
    estimated = min(counted * (viewers / sampled), other_viewers)
    trusted = estimated * _discounted(counted) / counted
    return float(trusted / np.sqrt(float(viewers + PRIOR) * (other_viewers + PRIOR)))


@inlined
def _discounted(count: float) -> float:
    return count - DISCOUNT * min(count, 1.0)
