"""Each node's label distribution, and the averaging step of Adsorption that recomputes it."""

from typing import NamedTuple, Self

import numpy as np

from ...store.graph.schema import COVIEWS, ITEM, RELATIONS, TAG, USER, GraphArrays, edge_at
from ...store.kernels.accumulator import Accumulator, add, node_of, pack, score_of, select
from ...store.kernels.arrays import SCORED_CELL, Array, NodeSet, Pool, grown, resize
from ...store.kernels.intrinsics import prefetch
from ...store.kernels.jit import helper, inlined
from .walk import LEG, Walk, edges_read, list_steps, newest_watch

CELLS_PER_LINE = 8
"""Of the cache."""
STEPS_AHEAD = 4
STATE = np.dtype(
    [
        ("start", "u4"),  # with `size`, the node's slice of the pool
        ("size", "i4"),
        ("newest", "f8"),  # the time that its watches decayed against
        ("oldest", "f8"),  # that of the oldest watch that it may have read
        ("mass", "f4"),  # of its labels, before they were truncated
        ("owed", "f4"),  # the change that its older neighbours have not heard of
    ],
    align=True,
)
HEADER = np.dtype(
    [(name, "i8") for name in ("width", "viewer_width", "recomputations")]
    + [("debtor", "i8"), ("relation", "i8"), ("position", "i8"), ("debt", "f8")]
)
"""The last four say which change is being passed on, and how far that has come."""


class Labels(NamedTuple):
    """The top labels of each node, in no order: 8 bytes each, and 74 for the node."""

    header: Array
    states: Array
    legs: Array
    """By node and relation, as of the node's last computation."""
    pool: Pool
    recomputed: NodeSet
    debtors: NodeSet

    @classmethod
    def of(cls, width: int, viewer_width: int) -> Self:
        return cls(
            np.array([(width, min(width, viewer_width or width), 0, 0, 0, 0, 0)], HEADER),
            np.zeros(0, STATE),
            np.zeros((0, RELATIONS), LEG),
            Pool.of(SCORED_CELL),
            NodeSet.empty(),
            NodeSet.empty(),
        )

    def with_room(self, nodes: int) -> Self:
        return self._replace(
            states=grown(self.states, nodes),
            legs=grown(self.legs, nodes),
            recomputed=self.recomputed.with_room(nodes),
            debtors=self.debtors.with_room(nodes),
        )


@helper
def gather(
    graph: GraphArrays, walk: Walk, labels: Labels, accumulator: Accumulator, node: int
) -> int:
    """Average the neighbours' labels into the tally, untruncated. Return its count."""
    list_steps(graph, walk, node)
    count, cells = 0, labels.pool.cells
    steps = walk.steps[: walk.stops[TAG]]
    for step in steps:
        prefetch(labels.states, step.id)
    for step in steps[:STEPS_AHEAD]:
        _load_labels(labels, step.id)
    for i, step in enumerate(steps):
        if i + STEPS_AHEAD < len(steps):
            _load_labels(labels, steps[i + STEPS_AHEAD].id)
        if i + 1 < len(steps):
            following = labels.states[steps[i + 1].id]
            for cell in cells[following.start : following.start + following.size]:
                prefetch(accumulator.sums, cell.id)
        state, probability = labels.states[step.id], np.float64(step.score)
        for cell in cells[state.start : state.start + state.size]:
            count = add(accumulator, count, cell.id, probability * cell.score)
    for i in range(walk.stops[TAG], walk.stops[COVIEWS]):
        count = add(accumulator, count, walk.steps[i].id, walk.steps[i].score)
    if graph.nodes[node].kind == ITEM:
        count = add(accumulator, count, node, walk.rules[0].injection)
    return count


@inlined
def _load_labels(labels: Labels, node: int) -> None:
    state = labels.states[node]
    for i in range(0, state.size + CELLS_PER_LINE - 1, CELLS_PER_LINE):
        prefetch(labels.pool.cells, state.start + i)


@helper
def recompute(
    graph: GraphArrays, walk: Walk, labels: Labels, accumulator: Accumulator, node: int
) -> float:
    """Give a node new labels, and return how much they changed, in the L1 norm."""
    count, mass, state = gather(graph, walk, labels, accumulator, node), 0.0, labels.states[node]
    for i, item in enumerate(accumulator.met[:count]):
        accumulator.best[i] = pack(item, accumulator.sums[item])
        mass, accumulator.sums[item] = mass + accumulator.sums[item], 0
    count = select_present(graph, accumulator.best, count, width_of(graph, labels, node))
    viewers, read = graph.rows[node, USER], edges_read(graph, walk, node, USER)
    state.oldest = (
        edge_at(graph, viewers, viewers.size - read).time if read < viewers.size else -np.inf
    )
    state.newest, state.mass = newest_watch(graph, node), mass
    for relation in range(RELATIONS):
        labels.legs[node, relation] = walk.legs[relation]
    return _replace(labels, accumulator, node, count)


@inlined
def width_of(graph: GraphArrays, labels: Labels, node: int) -> int:
    """How many labels a node keeps. Lists are made from those of items, tags and friends."""
    is_only_viewer = graph.nodes[node].kind == USER and not graph.rows[node, USER].size
    return int(labels.header[0].viewer_width if is_only_viewer else labels.header[0].width)


@helper
def select_present(graph: GraphArrays, best: Array, count: int, k: int) -> int:
    """`select` among the items that are present. Nearly all are, and each look misses the cache."""
    chosen, kept = select(best, count, k), 0
    for packed in best[:chosen]:
        kept += graph.nodes[node_of(packed)].present
    if kept == chosen:
        return chosen
    kept = 0
    for packed in best[:count]:
        best[kept] = packed
        kept += graph.nodes[node_of(packed)].present
    return select(best, kept, k)


@helper
def _replace(labels: Labels, accumulator: Accumulator, node: int, count: int) -> float:
    state, cells, change = labels.states[node], labels.pool.cells, 0.0
    for i in range(count):
        accumulator.sums[node_of(accumulator.best[i])] = score_of(accumulator.best[i])
    for cell in cells[state.start : state.start + state.size]:
        change += abs(accumulator.sums[cell.id] - cell.score)
        accumulator.sums[cell.id] = 0
    resize(labels.pool, state, count)
    for i in range(count):
        cell = cells[state.start + i]
        cell.id, cell.score = node_of(accumulator.best[i]), score_of(accumulator.best[i])
        change += accumulator.sums[cell.id]
        accumulator.sums[cell.id] = 0
    return change
