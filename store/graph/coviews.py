"""The ordered co-view relation: what the viewers of an item watched just after and before it.

Two watches of one user that stand d places apart, up to `coview_window`, are a co-view of weight
`coview_falloff` ** (d - 1), times the lesser of their weights and 1. It leads from the earlier item
to the later one, and back at `coview_backward` of that. It decays from the time of the later watch.
Watches more than half an hour apart count `coview_apart` as much.

A row holds at most `coview_width` items, so it is approximate: a full row drops its lighter half.
An item with few viewers has a narrower row, in which a new co-view replaces the lightest.
"""

import numpy as np

from ..kernels.arrays import Array, Record, include, resize
from ..kernels.intrinsics import prefetch
from ..kernels.jit import helper, inlined, kernel
from .row_widths import item_width
from .schema import COVIEWS, ITEM, USER, GraphArrays, clamped_time, decay, edge_at, position_of

SESSION_SECONDS = 1800
"""Two watches that are further apart in time belong to different visits."""
RESIDUE = 1e-4
"""What is left of a weight after a subtraction, up to this share of it, is rounding error."""
MAX_RECOUNTED = 2048
"""The row of an item with more viewers is not rebuilt after a removal. Among so many, the traces of
one do not matter, and a rebuild would hold events up."""
LEAST_WIDTH = 24
LEAST_SHARE = 3 / 16
"""A row starts with room for this share of `coview_width`, or for `LEAST_WIDTH` if that is more."""
STEPS_PER_HALF_LIFE = 8
"""A row decays in this many steps, because a step for each event would vanish in rounding."""


@helper
def count_coviews(graph: GraphArrays, user: int, before: int, after: int, sign: int) -> None:
    """Add or subtract the co-views that span a place in a user's history.

    Args:
        graph: The graph.
        user: The user's node.
        before: The last position in the user's `ITEM` row that the earlier watch may have.
        after: The first position that the later watch may have.
        sign: 1 to add the co-views, or -1 to subtract them.
    """
    header = graph.header[0]
    row = graph.rows[user, ITEM]
    first = max(0, after - header.coview_window)
    _load_rows(graph, row, first, before + 1)
    for i in range(first, before + 1):
        for j in range(max(after, i + 1), min(row.size, i + header.coview_window + 1)):
            earlier = edge_at(graph, row, i)
            later = edge_at(graph, row, j)
            weight = sign * _strength(graph, earlier, later, j - i)
            _add(graph, earlier.b, later.b, weight, later.time, row.size)
            _add(graph, later.b, earlier.b, weight * header.coview_backward, later.time, row.size)


@inlined
def _load_rows(graph: GraphArrays, history: Record, start: int, stop: int) -> None:
    """Start to load the co-views of some watched items, so that their cache misses overlap."""
    for position in range(start, stop):
        item = edge_at(graph, history, position).b
        row = graph.rows[item, COVIEWS]
        prefetch(graph.nodes, item)
        prefetch(graph.coviews.cells, row.start)
        prefetch(graph.coviews.cells, row.start + row.size // 2)


@helper
def mark_coviews_stale(graph: GraphArrays, user: int, position: int) -> None:
    """Queue for rebuilding the rows that the watch at a position in a user's history has fed.

    Subtracting it is not enough, since it may have crowded others out of a full row.
    """
    window = graph.header[0].coview_window
    row = graph.rows[user, ITEM]
    if window:
        for i in range(max(0, position - window), min(row.size, position + window + 1)):
            item = edge_at(graph, row, i).b
            if graph.rows[item, USER].size <= MAX_RECOUNTED:
                include(graph.stale_coviews, item)


@kernel
def rebuild_coviews(graph: GraphArrays, items: Array) -> None:
    """Count the co-views of items afresh from their viewers' watches."""
    for item in items:
        resize(graph.coviews, graph.rows[item, COVIEWS], 0)
        graph.rows[item, COVIEWS].churn = np.inf
        include(graph.touched, item)
        viewers = graph.rows[item, USER]
        for i in range(0 if graph.nodes[item].hidden else viewers.size):
            _recount(graph, graph.listed.cells[viewers.start + i].id)


@helper
def _recount(graph: GraphArrays, edge_id: int) -> None:
    """Add to an item's row the co-views that one watch of it takes part in."""
    header = graph.header[0]
    watch = graph.edges[edge_id]
    row = graph.rows[watch.a, ITEM]
    position = position_of(graph, row, edge_id)
    window = header.coview_window
    for i in range(max(0, position - window), min(row.size, position + window + 1)):
        if i != position:
            other = edge_at(graph, row, i)
            weight = _strength(graph, watch, other, abs(i - position))
            weight *= header.coview_backward if i < position else 1
            _add(graph, watch.b, other.b, weight, max(watch.time, other.time), row.size)


@inlined
def _strength(graph: GraphArrays, one: Record, other: Record, distance: int) -> float:
    """Return the weight of the co-view of two watches that stand `distance` places apart."""
    header = graph.header[0]
    apart = abs(one.time - other.time) > SESSION_SECONDS
    strength = header.coview_falloff ** (distance - 1) * min(one.weight, other.weight, 1)
    return float(strength * header.coview_apart if apart else strength)


@helper
def _add(graph: GraphArrays, item: int, other: int, weight: float, time: float, views: int) -> None:
    """Add a weight from a time to the co-view from `item` to `other`. It may be negative.

    `views` is the length of the history that it comes from.
    """
    if weight == 0:
        return
    row = graph.rows[item, COVIEWS]
    cells = graph.coviews.cells
    time = clamped_time(graph, time)
    _decay_row(graph, item, time)
    weight *= decay(graph, time, graph.nodes[item].coview_time)
    row.churn += abs(weight)
    include(graph.touched, item)
    for cell in cells[row.start : row.start + row.size]:
        if cell.id == other:
            cell.score += weight
            if cell.score <= -weight * RESIDUE:
                last = cells[row.start + row.size - 1]
                cell.id = last.id
                cell.score = last.score
                resize(graph.coviews, row, row.size - 1)
            return
    if weight > 0:
        if row.size >= graph.header[0].coview_width:
            _drop_lighter_half(graph, row)
        elif row.size >= _width_of(graph, item, views):
            _replace_lightest(cells[row.start : row.start + row.size], other, weight)
            return
        resize(graph.coviews, row, row.size + 1)
        cell = cells[row.start + row.size - 1]
        cell.id = other
        cell.score = weight


@helper
def _replace_lightest(cells: Array, other: int, weight: float) -> None:
    """Put a new co-view in the place of a row's lightest, unless it is lighter still."""
    place = -1
    least = np.float32(weight)
    for i, cell in enumerate(cells):
        if cell.score <= least:
            place = i
            least = cell.score
    if place >= 0:
        cells[place].id = other
        cells[place].score = weight


@inlined
def _width_of(graph: GraphArrays, item: int, views: int) -> int:
    """Return how many co-views an item's row may hold."""
    most = graph.header[0].coview_width
    least = max(LEAST_WIDTH, int(LEAST_SHARE * most))
    return item_width(graph.rows[item, USER].size, views, least, most)


@inlined
def _decay_row(graph: GraphArrays, item: int, time: float) -> None:
    """Decay an item's row to the first step that is not before `time`."""
    node = graph.nodes[item]
    row = graph.rows[item, COVIEWS]
    step = graph.header[0].half_life / STEPS_PER_HALF_LIFE
    if step < np.inf and (time > node.coview_time or not row.size):
        later = np.ceil(time / step) * step
        factor = decay(graph, node.coview_time, later)
        for i in range(row.start, row.start + row.size):
            graph.coviews.cells[i].score *= factor
        node.coview_time = later


@helper
def _drop_lighter_half(graph: GraphArrays, row: Record) -> None:
    """Sort a row by weight, with an insertion sort, and keep its heavier half."""
    cells = graph.coviews.cells
    for i in range(row.start + 1, row.start + row.size):  # the front is still sorted from last time
        other = cells[i].id
        weight = cells[i].score
        j = i
        while j > row.start and cells[j - 1].score <= weight:
            cells[j] = cells[j - 1]
            j -= 1
        cells[j].id = other
        cells[j].score = weight
    resize(graph.coviews, row, row.size // 2)
