"""Kernels that sum up a shard's own rows, and store those of the others."""

from typing import NamedTuple

import numpy as np

from ...store.graph.access import (
    GraphArrays,
    coview_at,
    coview_time_of,
    fingerprint_of,
    kind_of,
    row_of,
)
from ...store.graph.schema import COVIEWS, USER
from ...store.kernels.accumulator import add, node_of, pack, score_of, select
from ...store.kernels.arrays import Array, resize
from ...store.kernels.jit import helper, kernel
from ..adsorption.queue import add_drift
from ..adsorption.remote import COVIEWS_ROW, VIEWERS_ROW, Remote
from ..adsorption.update import Workspace
from ..adsorption.walk import is_walked, list_weights
from ..adsorption.watches import newest_watch


class Rows(NamedTuple):
    """One shard's two rows for each of some nodes: its viewers' labels, and its co-views."""

    nodes: Array
    drifts: Array
    """This says for each node how far its rows have moved since they were last sent."""
    headers: Array
    """These are `ROW_HEADER` records, indexed by a node's place in `nodes` and by row."""
    cells: Array
    """These are the cells of all the rows, in the order of their headers."""


@kernel
def sum_rows(graph: GraphArrays, space: Workspace, rows: Rows) -> int:
    """Compute this shard's rows of some nodes, and return the number of their cells.

    Args:
        graph: This shard's graph.
        space: Adsorption's arrays. The nodes' unsent drift in them is set to 0.
        rows: The nodes, and arrays with enough room for the rest, which are filled in.
    """
    cell_count = 0
    accumulator = space.accumulator
    for place, node in enumerate(rows.nodes):
        entry = space.queue.entries[node]
        rows.drifts[place] = entry.unsent
        entry.unsent = 0

        viewers = rows.headers[place, VIEWERS_ROW]
        label_count, viewers.weight = _sum_viewers(graph, space, node)
        viewers.size = label_count
        viewers.time = newest_watch(graph, node)
        for packed in accumulator.best[:label_count]:
            rows.cells[cell_count].id = node_of(packed)
            rows.cells[cell_count].score = score_of(packed)
            cell_count += 1

        row = row_of(graph, node, COVIEWS)
        coviews = rows.headers[place, COVIEWS_ROW]
        coviews.size = row.size
        coviews.time = coview_time_of(graph, node)
        for position in range(row.size):
            coview = coview_at(graph, row, position)
            rows.cells[cell_count] = coview
            coviews.weight += coview.score
            cell_count += 1
    return cell_count


@helper
def _sum_viewers(graph: GraphArrays, space: Workspace, node: int) -> tuple[int, float]:
    """Sum the labels of an item's viewers, or take a user's own, into `accumulator.best`.

    Returns:
        The number of labels that were kept, and the total weight of the viewers.
    """
    walk, labels, _, accumulator = space
    step_count = 0
    if kind_of(graph, node) == USER:
        walk.steps[0].id = node
        walk.steps[0].score = 1
        step_count = 1
    elif is_walked(graph, walk, node, USER):
        step_count = list_weights(graph, walk, node, USER, step_count)
    label_count = 0
    weight = 0.0
    for step in walk.steps[:step_count]:
        weight += step.score
        state = labels.states[step.id]
        for cell in labels.pool.cells[state.start : state.start + state.size]:
            score = np.float64(step.score) * cell.score
            label_count = add(accumulator, label_count, cell.id, score)
    for place, item in enumerate(accumulator.met[:label_count]):
        accumulator.best[place] = pack(item, accumulator.sums[item])
        accumulator.sums[item] = 0
    return select(accumulator.best, label_count, labels.header[0].width), weight


@kernel
def store_rows(graph: GraphArrays, space: Workspace, shard: int, rows: Rows) -> None:
    """Replace another shard's rows of some nodes, and queue the nodes to be recomputed.

    Args:
        graph: This shard's graph.
        space: Adsorption's arrays, whose remote pool must have room for the cells.
        shard: The index of the shard that sent the rows.
        rows: The rows, of nodes that have slots.
    """
    remote = space.walk.remote
    reach = space.queue.header[0].radius + 1
    first_cell = 0
    for place, node in enumerate(rows.nodes):
        for which in (VIEWERS_ROW, COVIEWS_ROW):
            header = rows.headers[place, which]
            row = remote.rows[remote.slots[node], shard, which]
            resize(remote.pool, row, header.size)
            row.weight = header.weight
            row.time = header.time
            for position in range(header.size):
                remote.pool.cells[row.start + position] = rows.cells[first_cell + position]
            first_cell += header.size
        # The drift is the sender's, so it must not count as drift that we have yet to send.
        unsent = space.queue.entries[node].unsent
        add_drift(space.queue, node, rows.drifts[place], reach, kind_of(graph, node) != USER)
        space.queue.entries[node].unsent = unsent


@kernel
def blank_released(graph: GraphArrays, remote: Remote) -> None:
    """Empty the cells of the other shards' rows that name a node which has lost its name.

    Args:
        graph: This shard's graph.
        remote: The other shards' rows.
    """
    for row in remote.rows.flat:
        for cell in remote.pool.cells[row.start : row.start + row.size]:
            if not fingerprint_of(graph, cell.id):
                cell.id = 0
                cell.score = 0
