"""Each node's label distribution, and the averaging step of Adsorption that recomputes it."""

from typing import NamedTuple, Self

import numpy as np

from ...store.graph.arrays import SCORED_CELL, Array, NodeSet, Pool, grown, resize
from ...store.graph.schema import COVIEWS, ITEM, RELATIONS, TAG, GraphArrays
from ...store.jit import helper
from .tally import Tally, add, node_of, pack, score_of, select
from .walk import LEG, Walk, list_steps, newest_watch

STATE = np.dtype(
    [("start", "u4"), ("size", "i4"), ("newest", "f8"), ("edited", "?")],
    align=True,
)
"""A node's slice of the pool; the time that its watches decayed against; and whether its own edges
have changed since."""
HEADER = np.dtype([("width", "i8"), ("recomputations", "i8")])


class Labels(NamedTuple):
    """The top `width` labels of each node, in no order: 8 bytes each, and 56 for the node."""

    header: Array
    states: Array
    legs: Array
    """By node and relation, as of the node's last computation."""
    pool: Pool
    recomputed: NodeSet

    @classmethod
    def of(cls, width: int) -> Self:
        return cls(
            np.array([(width, 0)], HEADER),
            np.zeros(0, STATE),
            np.zeros((0, RELATIONS), LEG),
            Pool.of(SCORED_CELL),
            NodeSet.empty(),
        )

    def with_room(self, nodes: int) -> Self:
        return self._replace(
            states=grown(self.states, nodes),
            legs=grown(self.legs, nodes),
            recomputed=self.recomputed.with_room(nodes),
        )


@helper
def gather(graph: GraphArrays, walk: Walk, labels: Labels, tally: Tally, node: int) -> int:
    """Average the neighbours' labels into the tally, untruncated. Return its count."""
    list_steps(graph, walk, node)
    count, cells = 0, labels.pool.cells
    for i in range(walk.stops[TAG]):
        state, probability = labels.states[walk.steps[i].id], float(walk.steps[i].score)
        for j in range(state.start, state.start + state.size):
            cell = cells[np.uint32(j)]
            count = add(tally, count, cell.id, probability * cell.score)
    for i in range(walk.stops[TAG], walk.stops[COVIEWS]):
        count = add(tally, count, walk.steps[i].id, walk.steps[i].score)
    if graph.nodes[node].kind == ITEM:
        count = add(tally, count, node, walk.rules[0].injection)
    return count


@helper
def recompute(graph: GraphArrays, walk: Walk, labels: Labels, tally: Tally, node: int) -> float:
    """Give a node new labels, and return how much they changed, in the L1 norm."""
    count = 0
    for i in range(gather(graph, walk, labels, tally, node)):
        item = tally.met[i]
        tally.best[count] = pack(item, tally.sums[item])
        count += graph.nodes[item].present
        tally.sums[item] = 0
    count = select(tally.best, count, labels.header[0].width)
    labels.states[node].newest = newest_watch(graph, node)
    for relation in range(RELATIONS):
        labels.legs[node, relation] = walk.legs[relation]
    return _replace(labels, tally, node, count)


@helper
def _replace(labels: Labels, tally: Tally, node: int, count: int) -> float:
    state, cells, change = labels.states[node], labels.pool.cells, 0.0
    for i in range(count):
        tally.sums[node_of(tally.best[i])] = score_of(tally.best[i])
    for i in range(state.start, state.start + state.size):
        change += abs(tally.sums[cells[i].id] - cells[i].score)
        tally.sums[cells[i].id] = 0
    resize(labels.pool, state, count)
    for i in range(count):
        cell = cells[state.start + i]
        cell.id, cell.score = node_of(tally.best[i]), score_of(tally.best[i])
        change += tally.sums[cell.id]
        tally.sums[cell.id] = 0
    return change
