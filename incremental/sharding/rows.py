"""Kernels that sum up a shard's own rows, and store those of the others."""

from typing import NamedTuple

import numpy as np

from ...store.graph.schema import COVIEWS, USER, GraphArrays
from ...store.kernels.accumulator import add, node_of, pack, score_of, select
from ...store.kernels.arrays import Array, resize
from ...store.kernels.jit import helper, kernel
from ..adsorption.queue import disturb
from ..adsorption.remote import COVIEWS_ROW, VIEWERS_ROW, Remote
from ..adsorption.update import Workspace
from ..adsorption.walk import is_walked, list_weights, newest_watch


class Rows(NamedTuple):
    nodes: Array
    drifts: Array
    """How much each node's rows have changed its inputs."""
    heads: Array
    """By node and row."""
    cells: Array


@kernel
def sum_rows(graph: GraphArrays, space: Workspace, rows: Rows) -> int:
    """Fill in all but the nodes, and return the number of cells."""
    at, accumulator = 0, space.accumulator
    for i, node in enumerate(rows.nodes):
        entry, viewers = space.queue.entries[node], rows.heads[i, VIEWERS_ROW]
        rows.drifts[i], entry.unsent = entry.unsent, 0
        count, viewers.weight = _sum_viewers(graph, space, node)
        viewers.size, viewers.time = count, newest_watch(graph, node)
        for packed in accumulator.best[:count]:
            rows.cells[at].id, rows.cells[at].score = node_of(packed), score_of(packed)
            at += 1
        row, coviews = graph.rows[node, COVIEWS], rows.heads[i, COVIEWS_ROW]
        coviews.size, coviews.time = row.size, graph.nodes[node].coview_time
        for cell in graph.coviews.cells[row.start : row.start + row.size]:
            rows.cells[at] = cell
            at, coviews.weight = at + 1, coviews.weight + cell.score
    return at


@helper
def _sum_viewers(graph: GraphArrays, space: Workspace, node: int) -> tuple[int, float]:
    """Put the best labels in `accumulator.best`. Return their number and the viewers' weight."""
    walk, labels, _, accumulator = space
    steps, count, weight = 0, 0, 0.0
    if graph.nodes[node].kind == USER:
        steps, walk.steps[0].id, walk.steps[0].score = 1, node, 1
    elif is_walked(graph, walk, node, USER):
        steps = list_weights(graph, walk, node, USER, steps)
    for step in walk.steps[:steps]:
        state, weight = labels.states[step.id], weight + step.score
        for cell in labels.pool.cells[state.start : state.start + state.size]:
            count = add(accumulator, count, cell.id, np.float64(step.score) * cell.score)
    for i, item in enumerate(accumulator.met[:count]):
        accumulator.best[i], accumulator.sums[item] = pack(item, accumulator.sums[item]), 0
    return select(accumulator.best, count, labels.header[0].width), weight


@kernel
def store_rows(graph: GraphArrays, space: Workspace, shard: int, rows: Rows) -> None:
    """Replace a shard's rows of nodes that have slots, and queue the nodes."""
    remote, at, reach = space.walk.remote, 0, space.queue.header[0].radius + 1
    for i, node in enumerate(rows.nodes):
        for which in (VIEWERS_ROW, COVIEWS_ROW):
            head, row = rows.heads[i, which], remote.rows[remote.slots[node], shard, which]
            resize(remote.pool, row, head.size)
            row.weight, row.time = head.weight, head.time
            for j in range(head.size):
                remote.pool.cells[row.start + j] = rows.cells[at + j]
            at += head.size
        unsent = space.queue.entries[node].unsent
        disturb(space.queue, node, rows.drifts[i], reach, graph.nodes[node].kind != USER)
        space.queue.entries[node].unsent = unsent


@kernel
def blank_released(graph: GraphArrays, remote: Remote) -> None:
    """Empty the cells that name a node which has lost its name."""
    for row in remote.rows.flat:
        for cell in remote.pool.cells[row.start : row.start + row.size]:
            if not graph.nodes[cell.id].fingerprint:
                cell.id = cell.score = 0
