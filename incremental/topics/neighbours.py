"""The graph of similar items on which topics grow: a mutual nearest-neighbour graph.

It stands for the paper's co-watch graph. An item's *nearest* are its heaviest links and the
co-views that `likeness` finds. Two items are *neighbours* when each is among the other's nearest,
and for one of them the other is a link or a close co-view. That keeps the graph symmetric and
bounded, and keeps a hit that everyone watches from joining all topics into one. Rows are sorted by
fingerprint, so what grows on them does not depend on the order in which the edges came.
"""

from typing import NamedTuple, Self

import numpy as np

from ...store.graph.access import (
    GraphArrays,
    edge_at,
    fingerprint_of,
    is_present,
    other_end,
    row_of,
)
from ...store.graph.edge_kinds import LINK
from ...store.graph.schema import ITEM
from ...store.kernels.accumulator import (
    Accumulator,
    add,
    empty_into,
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
from ...store.kernels.jit import helper, inlined, kernel
from .likeness import CoviewSource, close_places, find_alike

LINKS_PER_COVIEW = 8
"""An item's nearest may include this many times as many links as co-views."""

ROW = np.dtype([("start", "u4"), ("size", "i4"), ("degree", "f4"), ("drift", "f4")])
"""An item's slice of the pool. `degree` is the sum of its weights, and `drift` the share of that
which has changed since `take_drift`."""


class Neighbours(NamedTuple):
    """Each item's nearest items and its neighbours, in flat arrays.

    Attributes:
        width: The most co-views among an item's nearest.
        nearest: A `ROW` for each node, with its nearest items. A co-view that is not close has a
            negative weight.
        rows: A `ROW` for each node, with its neighbours.
        pool: The cells of both kinds of row, each an item and a weight.
        drifted: The items whose neighbours have changed since `take_drift`.
    """

    width: int
    nearest: Array
    rows: Array
    pool: Pool
    drifted: NodeSet

    @property
    def SAVED_AS(self) -> tuple[tuple[str, str], ...]:
        """The fields that a checkpoint stores under other names."""
        return (("nearest", "picks"), ("drifted", "worn"))

    @classmethod
    def of(cls, width: int) -> Self:
        """Return an empty graph, in which each item's nearest have up to `width` co-views."""
        return cls(width, np.zeros(0, ROW), np.zeros(0, ROW), Pool.of(SCORED_CELL), NodeSet.empty())

    def with_room(self, nodes: int, refreshes: int = 0) -> Self:
        """Return this graph with room for a call of `refresh`. Use only the result afterwards.

        Args:
            nodes: A number above every node id.
            refreshes: The number of items that will be refreshed.
        """
        widest = self.width * (1 + LINKS_PER_COVIEW)
        changed_rows = min(refreshes * (widest + 2), 2 * nodes)
        return self._replace(
            nearest=grown(self.nearest, nodes),
            rows=grown(self.rows, nodes),
            pool=self.pool.with_room(changed_rows * GROWTH_COST * widest),
            drifted=self.drifted.with_room(nodes),
        )

    def of_item(self, item: int) -> Array:
        """Return an item's cells, each with a neighbour as `id` and their weight as `score`."""
        return self.pool.slice(self.rows[item])

    def take_drift(self) -> tuple[Array, Array]:
        """Return the items that changed since the last call, and the share of each one's degree."""
        items = self.drifted.take()
        shares = self.rows["drift"][items]
        self.rows["drift"][items] = 0
        return items, shares


@kernel
def refresh(
    graph: GraphArrays,
    source: CoviewSource,
    neighbours: Neighbours,
    accumulator: Accumulator,
    items: Array,
) -> None:
    """Find some items' nearest again, and update both ends of the edges that this changes.

    An edge weighs the geometric mean of the scores that its two items give each other.

    Args:
        graph: The graph of links and co-views.
        source: Where co-views are read from.
        neighbours: The graph to update, with room for this many refreshes.
        accumulator: Working space, which is empty before and after.
        items: The items whose links or co-views have changed.
    """
    cells = neighbours.pool.cells
    for item in items:
        _find_nearest(graph, source, neighbours, accumulator, item)
        row = neighbours.rows[item]
        nearest = neighbours.nearest[item]
        count = 0
        for i in range(row.start, row.start + row.size):
            count = add(accumulator, count, cells[i].id, 0.0)
        for i in range(nearest.start, nearest.start + nearest.size):
            reverse = _position(neighbours.pool, neighbours.nearest[cells[i].id], item)
            if reverse and max(cells[i].score, cells[reverse].score) > 0:
                mean_score = np.sqrt(abs(cells[i].score * cells[reverse].score))
                count = add(accumulator, count, cells[i].id, mean_score)
        for other in accumulator.met[:count]:
            weight = float(np.float32(accumulator.sums[other]))  # as it is stored
            _set_weight(graph, neighbours, item, other, weight)
            _set_weight(graph, neighbours, other, item, weight)
            accumulator.sums[other] = 0


@helper
def _find_nearest(
    graph: GraphArrays,
    source: CoviewSource,
    neighbours: Neighbours,
    accumulator: Accumulator,
    item: int,
) -> None:
    """Store an item's nearest: links by their weight, and co-views relative to the strongest."""
    count = 0
    close_count = 0
    if is_present(graph, item):
        link_count = _best_links(graph, accumulator, item, neighbours.width * LINKS_PER_COVIEW)
        for packed in accumulator.best[:link_count]:
            count = add(accumulator, count, node_of(packed), score_of(packed))
        coview_count = find_alike(graph, source, accumulator, item, neighbours.width)
        close_count = count
        for place, packed in enumerate(accumulator.best[:coview_count]):
            count = add(accumulator, count, node_of(packed), score_of(packed))
            if place < close_places(source, neighbours.width):
                close_count = count
    nearest = neighbours.nearest[item]
    resize(neighbours.pool, nearest, count)
    empty_into(accumulator, count, neighbours.pool.cells[nearest.start :])
    for cell in neighbours.pool.cells[nearest.start + close_count : nearest.start + count]:
        cell.score = -cell.score


@helper
def _best_links(graph: GraphArrays, accumulator: Accumulator, item: int, width: int) -> int:
    """Put an item's `width` heaviest links in `accumulator.best`, and return their number."""
    row = row_of(graph, item, ITEM)
    count = 0
    for i in range(row.size):
        edge = edge_at(graph, row, i)
        accumulator.best[count] = pack(other_end(edge, item), edge.weight)
        count += edge.kind == LINK
    return select(accumulator.best, count, width)


@inlined
def _position(pool: Pool, span: Record, item: int) -> int:
    """Return the index in the pool at which a slice has an item, or 0 if it has none."""
    for i in range(span.start, span.start + span.size):
        if pool.cells[i].id == item:
            return i
    return 0


@inlined
def _set_weight(
    graph: GraphArrays, neighbours: Neighbours, item: int, other: int, weight: float
) -> None:
    """Set the weight of `other` in an item's row, where 0 removes it, and note the drift."""
    row = neighbours.rows[item]
    cells = neighbours.pool.cells
    at = _position(neighbours.pool, row, other)
    change = weight - (cells[at].score if at else 0.0)
    if not change:
        return
    if not at:
        resize(neighbours.pool, row, row.size + 1)
        at = row.start + row.size - 1
        fingerprint = fingerprint_of(graph, other)
        while at > row.start and fingerprint_of(graph, cells[at - 1].id) > fingerprint:
            cells[at] = cells[at - 1]
            at -= 1
    cells[at].id = other
    cells[at].score = weight
    if not weight:
        for i in range(at, row.start + row.size - 1):
            cells[i] = cells[i + 1]
        resize(neighbours.pool, row, row.size - 1)
    degree = 0.0
    for i in range(row.start, row.start + row.size):
        degree += cells[i].score
    row.drift = min(1.0, row.drift + abs(change) / max(row.degree, degree))
    row.degree = degree
    include(neighbours.drifted, item)
