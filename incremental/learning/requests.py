"""The requests that a reader would have ranked just before some watches, and the formula's ranks.

A request differs from a reader's in two ways, since the real thing would cost too much.

- If the user has viewed something earlier in the same batch, nothing was published in between. The
  labels of their latest views are then summed here, as a worker with smaller batches would have.
  So are those of a user whose published list was not kept.
- Where a reader runs a Pixie walk, the labels of the query items stand for its visits. Both are the
  end points of short walks on the same graph.
"""

from typing import NamedTuple, Self

import numpy as np

from ...store.graph.access import GraphArrays, decay, edge_at, is_present, kind_of, row_of
from ...store.graph.edge_kinds import SHORT_VIEW
from ...store.graph.schema import ITEM, UNWALKED, USER
from ...store.kernels.accumulator import add, node_of, pack, score_of, select
from ...store.kernels.arrays import SCORED_CELL, Array, Record
from ...store.kernels.jit import helper, kernel
from ...store.ranking.learned.features import GRAPH_CANDIDATES, LATEST_VIEWS
from ...store.records.formats import LATEST_SHORT_VIEWS
from ..adsorption.update import Workspace
from ..adsorption.watches import FLOOR
from ..publishing.lists import is_short_view, marks_as_seen
from ..trend_mix import absence_range, mixed_score, trend_weight
from .scoreboard import MISS

SUMMED_HERE = -1
"""As a request's `labels`, it says that the user has no published list to use."""
SEEN = -1
"""It marks a node that the user of the current request has seen."""

REQUEST = np.dtype(
    [
        ("now", "f8"),
        ("user", "i4"),  # 0 for a user who is new in this batch
        ("answer", "i4"),  # the item that was watched, or 0 if it is new
        ("is_report", "?"),  # whether that watch is a player's report of progress
        ("earlier_start", "i4"),  # with the next, the user's slice of `Requests.earlier`
        ("earlier_stop", "i4"),
        ("labels", "i4"),  # the length of the user's list in `Requests.labels`
        ("mass", "f4"),
        # The kernels fill in the rest.
        ("seconds_away", "f8"),
        ("trend_weight", "f4"),
        ("views", "i4"),
        ("short_views", "i4"),  # the length of the user's list in `Requests.short_views`
        ("is_scored", "?"),  # false for a repeat, and for a user without a view
        ("model_rank", "i4"),
        ("formula_rank", "i4"),
        ("trending_rank", "i4"),
    ],
    align=True,
)


class Requests(NamedTuple):
    """The requests of one batch. Each array but `earlier` has a row for each of them."""

    records: Array
    """The `REQUEST` records."""
    earlier: Array
    """The `VIEW` records of the users' watches in the batch. A short view has the weight 0."""
    labels: Array
    """The graph's best unseen items, with their scores."""
    latest: Array
    """The `VIEW` records of the latest views, newest first."""
    short_views: Array
    """The items of the latest short views, newest first."""

    @classmethod
    def of(cls, count: int, earlier: Array) -> Self:
        """Return some requests that are yet to be filled in."""
        labels = np.zeros((count, GRAPH_CANDIDATES), SCORED_CELL)
        latest = np.zeros((count, LATEST_VIEWS), earlier.dtype)
        short_views = np.zeros((count, LATEST_SHORT_VIEWS), np.int32)
        return cls(np.zeros(count, REQUEST), earlier, labels, latest, short_views)


class Formula(NamedTuple):
    """What the formula ranks with, beside the labels."""

    trend: Array
    """The trending items with their shares, best first."""
    trend_weights: Array
    """The trend's weight for each range of absence."""
    min_views: int
    """A user with fewer views is served by Pixie."""


@kernel
def rank_by_formula(
    graph: GraphArrays, space: Workspace, formula: Formula, requests: Requests, marks: Array
) -> None:
    """Complete some requests, and rank their answers by the formula and by the trend alone.

    Args:
        graph: The graph, before the batch is applied.
        space: Adsorption's labels and scratch space.
        formula: The trend and its weights.
        requests: The requests.
        marks: Scratch space by node, which holds zeros between calls.
    """
    for i, request in enumerate(requests.records):
        _list_latest(graph, requests, i)
        mark_seen(graph, requests, request, marks, SEEN)
        request.is_scored = request.views > 0 and marks[request.answer] != SEEN
        if request.is_scored:
            _list_short_views(graph, requests, i)
            request.seconds_away = max(0.0, request.now - requests.latest[i, 0].time)
            if request.labels == SUMMED_HERE or request.views < formula.min_views:
                _sum_labels(graph, space, requests, i, marks)
            learned_weight = formula.trend_weights[absence_range(request.seconds_away, True)]
            request.trend_weight = trend_weight(learned_weight, 1 - request.mass, True)
            _rank(space, formula, request, requests.labels[i, : request.labels], marks)
        mark_seen(graph, requests, request, marks, 0)


@helper
def mark_seen(
    graph: GraphArrays, requests: Requests, request: Record, marks: Array, mark: int
) -> None:
    """Give a mark to each item that the user of a request has viewed, cut short or disliked."""
    for which in (ITEM, UNWALKED):
        row = row_of(graph, request.user, which)
        for position in range(row.size if request.user else 0):
            edge = edge_at(graph, row, position)
            is_seen = which == ITEM or marks_as_seen(edge.kind, edge.weight)
            if is_seen and not _is_start_of_answer(request, edge):
                marks[edge.b] = mark
    for watch in requests.earlier[request.earlier_start : request.earlier_stop]:
        marks[watch.item] = mark
    marks[0] = 0


@helper
def _is_start_of_answer(request: Record, edge: Record) -> bool:
    """Return whether an edge is from the first seconds of the very playback to predict."""
    return bool(request.is_report and edge.kind == SHORT_VIEW and edge.b == request.answer)


@helper
def _list_latest(graph: GraphArrays, requests: Requests, i: int) -> None:
    """Count a user's views and list the latest, from the batch and then from the graph."""
    request = requests.records[i]
    latest = requests.latest[i]
    views = 0
    for position in range(request.earlier_stop - 1, request.earlier_start - 1, -1):
        if requests.earlier[position].weight:
            if views < LATEST_VIEWS:
                latest[views] = requests.earlier[position]
            views += 1
    history = row_of(graph, request.user, ITEM)
    for place in range(views, min(LATEST_VIEWS, views + history.size)):
        edge = edge_at(graph, history, history.size - 1 - (place - views))
        latest[place].item = edge.b
        latest[place].weight = edge.weight
        latest[place].time = edge.time
    request.views = views + history.size


@helper
def _list_short_views(graph: GraphArrays, requests: Requests, i: int) -> None:
    """List a user's latest short views, from the batch and then from the graph."""
    request = requests.records[i]
    count = 0
    for position in range(request.earlier_stop - 1, request.earlier_start - 1, -1):
        if count < LATEST_SHORT_VIEWS and not requests.earlier[position].weight:
            requests.short_views[i, count] = requests.earlier[position].item
            count += 1
    others = row_of(graph, request.user, UNWALKED)
    unread = int(others.size) if request.user else 0
    while unread and count < LATEST_SHORT_VIEWS:
        unread -= 1
        edge = edge_at(graph, others, unread)
        if is_short_view(graph, edge) and not _is_start_of_answer(request, edge):
            requests.short_views[i, count] = edge.b
            count += 1
    request.short_views = count


@helper
def _sum_labels(
    graph: GraphArrays, space: Workspace, requests: Requests, i: int, marks: Array
) -> None:
    """Give a request the best unseen labels of its latest views, weighted as a walk would."""
    request = requests.records[i]
    accumulator = space.accumulator
    latest = requests.latest[i]
    count = 0
    total = 0.0
    mass = 0.0
    by_rank = 1.0
    for view in latest[: request.views]:
        if by_rank >= FLOOR:
            weight = view.weight * by_rank * decay(graph, view.time, latest[0].time)
            state = space.labels.states[view.item]
            total += weight
            mass += weight * state.mass
            for cell in space.labels.pool.cells[state.start : state.start + state.size]:
                count = add(accumulator, count, cell.id, weight * cell.score)
        by_rank *= space.walk.parameters[0].recency
    scale = space.walk.continuation[USER] / total
    unseen = 0
    for item in accumulator.met[:count]:
        accumulator.best[unseen] = pack(item, accumulator.sums[item] * scale)
        unseen += marks[item] != SEEN and is_item(graph, item)
        accumulator.sums[item] = 0
    request.labels = select(accumulator.best, unseen, GRAPH_CANDIDATES)
    request.mass = mass * scale
    for place in range(request.labels):
        requests.labels[i, place].id = node_of(accumulator.best[place])
        requests.labels[i, place].score = score_of(accumulator.best[place])


@helper
def is_item(graph: GraphArrays, node: int) -> bool:
    """Return whether a node is an item that may be served. An old list can name one that is not."""
    return bool(is_present(graph, node) and kind_of(graph, node) == ITEM)


@helper
def _rank(space: Workspace, formula: Formula, request: Record, labels: Array, marks: Array) -> None:
    """Find the answer's rank in the trending list and in the formula's. Ties count against it."""
    accumulator = space.accumulator
    count = 0
    for cell in labels:
        count = add(accumulator, count, cell.id, cell.score)
    request.trending_rank = MISS
    unseen = 0
    for cell in formula.trend:
        if marks[cell.id] != SEEN:
            unseen += 1
            count = add(
                accumulator, count, cell.id, mixed_score(0, request.trend_weight, cell.score)
            )
            if cell.id == request.answer:
                request.trending_rank = min(unseen, MISS)
    own_score = accumulator.sums[request.answer]
    rank = 0
    for item in accumulator.met[:count]:
        rank += accumulator.sums[item] >= own_score
        accumulator.sums[item] = 0
    request.formula_rank = min(rank, MISS) if own_score else MISS
