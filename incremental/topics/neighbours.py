"""The sparse item-item graph on which topics grow.

Each item *picks* its heaviest links and its strongest co-views. Two items are neighbours when they
pick each other, which keeps the graph symmetric and bounded, and keeps a hit that everyone watches
from joining all topics into one. Rows are sorted by fingerprint, so what grows on them does not
depend on the order in which the edges came.
"""

from typing import NamedTuple, Self

import numpy as np

from ...store.graph.schema import ITEM, LINK, USER, GraphArrays, edge_at, other_end
from ...store.kernels.accumulator import (
    Accumulator,
    add,
    empty_into,
    merge,
    node_of,
    pack,
    score_of,
    select,
)
from ...store.kernels.arrays import (
    GROWTH_COST,
    SCORED_CELL,
    Array,
    NodeSet,
    Pool,
    Record,
    grown,
    include,
    resize,
)
from ...store.kernels.jit import helper, kernel
from ..adsorption.walk import Walk, list_coviews

LINKS_PER_COVIEW = 8
WEAKEST_COVIEW = 0.1
"""Of an item's strongest."""
SHRINKAGE = 20
"""Added to an item's viewers, so that one co-view with a rare item does not count as strong."""

ROW = np.dtype([("start", "u4"), ("size", "i4"), ("degree", "f4"), ("wear", "f4")])
"""`degree` is the row's weight, and `wear` the share of it that has changed since it was taken."""


class Neighbours(NamedTuple):
    width: int
    picks: Array
    rows: Array
    pool: Pool
    worn: NodeSet

    @classmethod
    def of(cls, width: int) -> Self:
        return cls(width, np.zeros(0, ROW), np.zeros(0, ROW), Pool.of(SCORED_CELL), NodeSet.empty())

    def with_room(self, nodes: int, refreshes: int = 0) -> Self:
        widest = self.width * (1 + LINKS_PER_COVIEW)
        return self._replace(
            picks=grown(self.picks, nodes),
            rows=grown(self.rows, nodes),
            pool=self.pool.with_room(
                min(refreshes * (widest + 2), 2 * nodes) * GROWTH_COST * widest
            ),
            worn=self.worn.with_room(nodes),
        )

    def of_item(self, item: int) -> Array:
        """Cells of neighbour and weight."""
        return self.pool.slice(self.rows[item])

    def take_wear(self) -> dict[int, float]:
        items = self.worn.take()
        wear = dict(zip(items.tolist(), self.rows["wear"][items].tolist(), strict=True))
        self.rows["wear"][items] = 0
        return wear


@kernel
def refresh(
    graph: GraphArrays, walk: Walk, near: Neighbours, accumulator: Accumulator, items: Array
) -> None:
    """Let items pick again, and update both ends of the edges that this changes."""
    cells = near.pool.cells
    for item in items:
        _pick(graph, walk, near, accumulator, item)
        row, picks, count = near.rows[item], near.picks[item], 0
        for i in range(row.start, row.start + row.size):
            count = add(accumulator, count, cells[i].id, 0.0)
        for i in range(picks.start, picks.start + picks.size):
            back = _position(near.pool, near.picks[cells[i].id], item)
            if back:
                count = add(
                    accumulator, count, cells[i].id, np.sqrt(cells[i].score * cells[back].score)
                )
        for other in accumulator.met[:count]:
            weight = float(np.float32(accumulator.sums[other]))  # as it is stored
            _set_weight(graph, near, item, other, weight)
            _set_weight(graph, near, other, item, weight)
            accumulator.sums[other] = 0


@helper
def _pick(
    graph: GraphArrays, walk: Walk, near: Neighbours, accumulator: Accumulator, item: int
) -> None:
    count = 0
    if graph.nodes[item].present:
        steps = walk.steps[: list_coviews(graph, walk, item)]
        steps = steps[: merge(accumulator, steps) if walk.remote.slots[item] else len(steps)]
        for packed in accumulator.best[
            : _best_links(graph, accumulator, item, near.width * LINKS_PER_COVIEW)
        ]:
            count = add(accumulator, count, node_of(packed), score_of(packed))
        coviews, strongest = (
            accumulator.best[: _best_coviews(graph, accumulator, steps, near.width)],
            1e-30,
        )
        for packed in coviews:
            strongest = max(strongest, score_of(packed))
        for packed in coviews:
            if score_of(packed) >= WEAKEST_COVIEW * strongest:
                count = add(accumulator, count, node_of(packed), score_of(packed) / strongest)
    resize(near.pool, near.picks[item], count)
    empty_into(accumulator, count, near.pool.cells[near.picks[item].start :])


@helper
def _best_links(graph: GraphArrays, accumulator: Accumulator, item: int, width: int) -> int:
    row, count = graph.rows[item, ITEM], 0
    for i in range(row.size):
        edge = edge_at(graph, row, i)
        accumulator.best[count] = pack(other_end(edge, item), edge.weight)
        count += edge.kind == LINK
    return select(accumulator.best, count, width)


@helper
def _best_coviews(graph: GraphArrays, accumulator: Accumulator, coviews: Array, width: int) -> int:
    """By cosine, under which an item gains nothing from being popular."""
    for i, cell in enumerate(coviews):
        viewers = graph.rows[cell.id, USER].size
        accumulator.best[i] = pack(cell.id, cell.score / np.sqrt(viewers + SHRINKAGE))
    return select(accumulator.best, len(coviews), width)


@helper
def _position(pool: Pool, span: Record, item: int) -> int:
    """Where a slice has an item in the pool, or 0."""
    for i in range(span.start, span.start + span.size):
        if pool.cells[i].id == item:
            return i
    return 0


@helper
def _set_weight(graph: GraphArrays, near: Neighbours, item: int, other: int, weight: float) -> None:
    row, cells = near.rows[item], near.pool.cells
    at = _position(near.pool, row, other)
    change = weight - (cells[at].score if at else 0.0)
    if not change:
        return
    if not at:
        resize(near.pool, row, row.size + 1)
        at, key = row.start + row.size - 1, graph.nodes[other].fingerprint
        while at > row.start and graph.nodes[cells[at - 1].id].fingerprint > key:
            cells[at] = cells[at - 1]
            at -= 1
    cells[at].id, cells[at].score = other, weight
    if not weight:
        for i in range(at, row.start + row.size - 1):
            cells[i] = cells[i + 1]
        resize(near.pool, row, row.size - 1)
    degree = 0.0
    for i in range(row.start, row.start + row.size):
        degree += cells[i].score
    row.wear = min(1.0, row.wear + abs(change) / max(row.degree, degree))
    row.degree = degree
    include(near.worn, item)
