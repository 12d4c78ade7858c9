"""Kernels that compute the rows which a shard sends. Each fills in the `Rows` that it is given."""

from typing import Any, NamedTuple

import numpy as np

from ...store.graph.access import GraphArrays, coview_at, coview_time_of, row_of, viewers_of
from ...store.graph.schema import COVIEWS, USER
from ...store.kernels.accumulator import Accumulator, add, node_of, pack, score_of, select
from ...store.kernels.arrays import SCORED_CELL, Array
from ...store.kernels.jit import helper, kernel
from ..adsorption.update import Workspace, load_ahead
from ..adsorption.walk import is_walked, list_weights
from ..adsorption.watches import newest_watch
from ..topics.likeness import CoviewSource, find_alike
from ..wide_coviews.counting import (
    COUNT_STEPS,
    MAX_WIDTH,
    clear_sums,
    select_best,
    sum_coviews,
    width_for,
)
from ..wide_coviews.rows import CoviewRows
from .messages import Rows

PARTIAL_WIDTHS = 2
"""A replica sends this many times as many wide counts as the item keeps co-views. A pair that is
weak in each shard can be strong in all of them together."""
MAX_WIDE_COUNTS = 1 + PARTIAL_WIDTHS * MAX_WIDTH
"""A row of wide counts has at most this many cells."""


class RowBuffer(NamedTuple):
    """`Rows` as a kernel takes them."""

    nodes: Array
    headers: Array
    cells: Array
    """They have the type of their section."""


def buffer_of(rows: Rows, cell: np.dtype[Any] = SCORED_CELL) -> RowBuffer:
    """Return some rows for a kernel, with their cells as records of a type."""
    return RowBuffer(rows.nodes, rows.headers, rows.cells.view(cell))


@kernel
def sum_viewers(graph: GraphArrays, space: Workspace, rows: RowBuffer) -> None:
    """Write the best of the summed labels of each item's viewers in this shard."""
    walk, labels, _, accumulator = space
    at = 0
    for place, item in enumerate(rows.nodes):
        load_ahead(graph, space, rows.nodes, place)
        is_viewed = is_walked(graph, walk, item, USER)
        viewers = list_weights(graph, walk, item, USER, 0) if is_viewed else 0
        header = rows.headers[place]
        count = 0
        for step in walk.steps[:viewers]:
            header.weight += step.score
            state = labels.states[step.id]
            for cell in labels.pool.cells[state.start : state.start + state.size]:
                count = add(accumulator, count, cell.id, np.float64(step.score) * cell.score)
        for i, other in enumerate(accumulator.met[:count]):
            accumulator.best[i] = pack(other, accumulator.sums[other])
            accumulator.sums[other] = 0
        header.size = select(accumulator.best, count, labels.header[0].width)
        header.time = newest_watch(graph, item)
        at = _put_best(accumulator, header.size, rows.cells, at)


@kernel
def copy_coviews(graph: GraphArrays, space: Workspace, rows: RowBuffer) -> None:
    """Write each item's co-views in this shard."""
    at = 0
    for place, item in enumerate(rows.nodes):
        row = row_of(graph, item, COVIEWS)
        header = rows.headers[place]
        header.size = row.size
        header.time = coview_time_of(graph, item)
        for position in range(row.size):
            rows.cells[at] = coview_at(graph, row, position)
            header.weight += rows.cells[at].score
            at += 1


@kernel
def find_strongest_coviews(
    graph: GraphArrays, source: CoviewSource, accumulator: Accumulator, rows: RowBuffer
) -> None:
    """Write the co-views over all shards that topics read, as many as each row has room for."""
    width = len(rows.cells) // len(rows.nodes)
    at = 0
    for place, item in enumerate(rows.nodes):
        count = find_alike(graph, source, accumulator, item, width)
        rows.headers[place].size = count
        at = _put_best(accumulator, count, rows.cells, at)


@helper
def _put_best(accumulator: Accumulator, count: int, cells: Array, at: int) -> int:
    """Write the first `count` of `accumulator.best`, and return the position after them."""
    for i, packed in enumerate(accumulator.best[:count]):
        cells[at + i].id = node_of(packed)
        cells[at + i].score = score_of(packed)
    return at + count


@kernel
def count_wide_coviews(
    graph: GraphArrays, space: Workspace, coviews: CoviewRows, rows: RowBuffer
) -> None:
    """Write each item's `PARTIAL_COUNT` cells, and move its drift into its header."""
    accumulator = space.accumulator
    at = 0
    for place, item in enumerate(rows.nodes):
        header = rows.headers[place]
        header.drift = coviews.states[item].drift
        coviews.states[item].drift = 0
        sums = sum_coviews(graph, coviews, space.walk.remote, accumulator, item)
        if not sums.viewers:
            continue
        own = rows.cells[at]
        own.id = item
        own.succession = 0
        own.count = np.rint(COUNT_STEPS * sums.log_experience / sums.viewers)
        width = PARTIAL_WIDTHS * width_for(viewers_of(graph, item))
        kept = select_best(graph, coviews, accumulator, item, sums, width)
        for i, packed in enumerate(accumulator.best[:kept]):
            cell = rows.cells[at + 1 + i]
            cell.id = node_of(packed)
            cell.count = np.rint(COUNT_STEPS * accumulator.sums[cell.id])
            cell.succession = np.rint(COUNT_STEPS * coviews.successions[cell.id])
        clear_sums(coviews, accumulator, sums)
        header.size = 1 + kept
        header.weight = sums.viewers
        at += header.size
