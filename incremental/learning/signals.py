"""The kernel that computes the signals of a request's candidates in the worker.

It must agree with `store/ranking/learned/features.py`, which readers use. That one is its
reference, and takes several times as long.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from ...store.graph.access import GraphArrays, is_present, viewers_of
from ...store.kernels.arrays import Array, Record
from ...store.kernels.fast_math import fast_log
from ...store.kernels.intrinsics import bit_length
from ...store.kernels.jit import helper, inlined
from ...store.ranking.learned.features import (
    CELLS_OF_OLDER_VIEWS,
    FULLY_READ_VIEWS,
    GRAPH_CANDIDATES,
    HABIT_WEIGHTS,
    LATEST_VIEWS,
    LEAST_ABSENCE,
    LEAST_HALF_LIVES,
    LEAST_VALUES,
    LOG_COUNTS,
    LOGARITHMS,
    MOST_ABSENCE,
    MOST_HALF_LIVES,
    RECENCY,
    TAG_PRIOR_VIEWS,
)
from ...store.ranking.learned.inputs import FIRST_ROWS, ITEM_SIGNALS, USER_SIGNALS
from ...store.records.formats import LATEST_SHORT_VIEWS
from ...store.records.learned import SHARES, TAG_BITS, TREND_SCALES
from ..wide_coviews.counting import MAX_WIDTH
from ..wide_coviews.rows import CoviewRows, count_code
from .requests import SEEN, Requests, is_item, mark_seen

GRAPH, SIMILARITY, SUCCESSION, SHORT_VIEWS, TREND, AUDIENCE, TAGS = FIRST_ROWS
SIGNALS = len(ITEM_SIGNALS)
SCALES = len(TREND_SCALES)
CUT_SHORT = LATEST_VIEWS
"""In place of a view's number of newer views, it says that the view is a short one."""

CANDIDATE = np.dtype([("id", "i4"), ("viewers", "u1"), ("experience", "u1")], align=True)
"""A candidate's node, and the codes that a reader would have for it, or 0 if it would have none."""


class TrendingItems(NamedTuple):
    """A `TrendTable`, with nodes in place of its cells."""

    items: Array
    viewers: Array
    """The code of each one's number of viewers."""
    shares: Array
    tag_rates: Array
    """It is empty if none of them has a tag."""
    half_life: float


class CandidateSignals(NamedTuple):
    """The candidates of one request at a time, with their signals."""

    items: Array
    """The `CANDIDATE` records."""
    signals: Array
    """A row for each of `ITEM_SIGNALS`, and a column for each candidate."""
    user_signals: Array
    tag_weights: Array
    """Scratch space, with a row for each signal of tags and a column for each bit."""
    marks: Array
    """By node, `SEEN`, or 1 more than its place in `items`. It holds zeros between requests."""

    @classmethod
    def of(cls, trending_items: int, marks: Array) -> Self:
        """Return room for the most candidates that a request can have."""
        most = GRAPH_CANDIDATES + (LATEST_VIEWS + LATEST_SHORT_VIEWS) * MAX_WIDTH + trending_items
        return cls(
            items=np.empty(most, CANDIDATE),
            signals=np.empty((SIGNALS, most), np.float32),
            user_signals=np.empty(len(USER_SIGNALS), np.float32),
            tag_weights=np.empty((SIGNALS - TAGS, TAG_BITS), np.float32),
            marks=marks,
        )


@helper
def compute_signals(
    graph: GraphArrays,
    coviews: CoviewRows,
    table: TrendingItems,
    requests: Requests,
    i: int,
    out: CandidateSignals,
) -> int:
    """Write the candidates of the request `i` and their signals, and return how many there are."""
    request = requests.records[i]
    latest = requests.latest[i, : request.views]
    absence = min(max(request.seconds_away, LEAST_ABSENCE), MOST_ABSENCE)
    out.user_signals[0] = math.log(request.views)
    out.user_signals[1] = math.log(absence)
    half_lives = LEAST_HALF_LIVES + absence / table.half_life
    out.user_signals[2] = math.log(min(half_lives, MOST_HALF_LIVES))
    out.user_signals[3] = request.mass
    _fill_habits(graph, coviews, table, latest, out.user_signals[4:])

    mark_seen(graph, requests, request, out.marks, SEEN)
    count = 0
    for label in requests.labels[i, : request.labels]:
        if is_item(graph, label.id) and not out.marks[label.id]:
            count = _add_candidate(out, count, label.id)
            out.signals[GRAPH, count - 1] += label.score
            out.signals[GRAPH + 1, count - 1] = math.e
            out.signals[GRAPH + 2, count - 1] += label.score
    for newer_views, view in enumerate(latest):
        count = _add_coviews(graph, coviews, view.item, newer_views, count, out)
    for item in requests.short_views[i, : request.short_views]:
        count = _add_coviews(graph, coviews, item, CUT_SHORT, count, out)
    count = _add_trending(coviews, table, request, count, out)
    mark_seen(graph, requests, request, out.marks, 0)

    for place, candidate in enumerate(out.items[:count]):
        out.marks[candidate.id] = 0
        log_viewers = LOG_COUNTS[candidate.viewers]
        beyond = LOG_COUNTS[candidate.experience] - out.user_signals[6]
        out.signals[AUDIENCE, place] = log_viewers
        out.signals[AUDIENCE + 1, place] = abs(log_viewers - out.user_signals[5])
        out.signals[AUDIENCE + 2, place] = beyond if candidate.viewers else 0
    if len(table.tag_rates):
        _fill_tags(graph, coviews, table, latest, count, out)
    for row in range(LOGARITHMS):
        values = out.signals[row]
        for place in range(count):
            values[place] = fast_log(values[place])
    return count


def _blank_signals() -> Array:
    """Return the signals of a candidate of which nothing is known, before any logarithm."""
    signals = np.zeros(SIGNALS, np.float32)
    signals[:LOGARITHMS] = LEAST_VALUES
    return signals


BLANK_SIGNALS = _blank_signals()


@inlined
def _add_candidate(out: CandidateSignals, count: int, item: int) -> int:
    """Make an item a candidate unless it is marked, and return the new number of candidates."""
    if out.marks[item]:
        return count
    out.marks[item] = count + 1
    candidate = out.items[count]
    candidate.id = item
    candidate.viewers = 0
    candidate.experience = 0
    for row in range(SIGNALS):
        out.signals[row, count] = BLANK_SIGNALS[row]
    return count + 1


@helper
def _add_coviews(
    graph: GraphArrays,
    coviews: CoviewRows,
    item: int,
    newer_views: int,
    count: int,
    out: CandidateSignals,
) -> int:
    """Add the wide co-views of a latest view or short view, and return the number of candidates."""
    row = coviews.states[item]
    unread = MAX_WIDTH if newer_views < FULLY_READ_VIEWS else CELLS_OF_OLDER_VIEWS
    size = row.size if viewers_of(graph, item) else 0
    for coview in coviews.pool.cells[row.start : row.start + size]:
        if not (unread and is_present(graph, coview.id)):
            continue
        unread -= 1
        count = _add_candidate(out, count, coview.id)
        place = out.marks[coview.id] - 1
        if place < 0:
            continue
        out.items[place].viewers = coview.viewers
        out.items[place].experience = coview.experience
        similarity = SHARES[coview.similarity]
        if newer_views == CUT_SHORT:
            out.signals[SHORT_VIEWS, place] += similarity
            continue
        succession = SHARES[coview.succession]
        if newer_views == 0:
            out.signals[SIMILARITY, place] += similarity
        out.signals[SIMILARITY + 1, place] += similarity * RECENCY[newer_views]
        out.signals[SIMILARITY + 2, place] += similarity
        out.signals[SIMILARITY + 3, place] += 1
        if newer_views < 2:
            out.signals[SUCCESSION + newer_views, place] += succession
        out.signals[SUCCESSION + 2, place] += succession * RECENCY[newer_views]
    return count


@helper
def _add_trending(
    coviews: CoviewRows, table: TrendingItems, request: Record, count: int, out: CandidateSignals
) -> int:
    """Add the trending items, and return the number of candidates."""
    for i, item in enumerate(table.items):
        count = _add_candidate(out, count, item)
        place = out.marks[item] - 1
        if place < 0:
            continue
        out.items[place].viewers = table.viewers[i]
        out.items[place].experience = coviews.states[item].experience
        out.signals[GRAPH + 2, place] += request.trend_weight * table.shares[0, i + 1]
        for scale in range(SCALES):
            out.signals[TREND + scale, place] += table.shares[scale, i + 1]
    return count


@helper
def _fill_habits(
    graph: GraphArrays, coviews: CoviewRows, table: TrendingItems, latest: Array, habits: Array
) -> None:
    """Write the four signals that describe a user's latest views."""
    total = 0.0
    for signal in range(len(habits)):
        habits[signal] = 0
    for place, view in enumerate(latest):
        weight = HABIT_WEIGHTS[place]
        total += weight
        viewers = viewers_of(graph, view.item)
        if viewers:
            log_viewers = LOG_COUNTS[count_code(float(viewers))]
            habits[0] += log_viewers * (place == 0)
            habits[1] += weight * log_viewers
            habits[2] += weight * LOG_COUNTS[coviews.states[view.item].experience]
            matches = 0
            for j in range(len(table.items)):
                matches += table.items[j] == view.item
            habits[3] += weight * matches
    for signal in range(1, len(habits)):
        habits[signal] /= total


@helper
def _fill_tags(
    graph: GraphArrays,
    coviews: CoviewRows,
    table: TrendingItems,
    latest: Array,
    count: int,
    out: CandidateSignals,
) -> None:
    """Write the signals of tags. Each is a sum over a candidate's bits of a weight for the bit."""
    weights = out.tag_weights
    for bit in range(TAG_BITS):
        views = 0
        weights[1, bit] = 0
        for place, view in enumerate(latest):
            has_bit = coviews.states[view.item].tags >> bit & (viewers_of(graph, view.item) > 0)
            if place == 0:
                weights[0, bit] = has_bit
            weights[1, bit] += RECENCY[place] * has_bit
            views += has_bit
        rate = table.tag_rates[bit]
        smoothed = (views + TAG_PRIOR_VIEWS * rate) / (len(latest) + TAG_PRIOR_VIEWS)
        weights[2, bit] = math.log(smoothed / rate)
    for place, candidate in enumerate(out.items[:count]):
        tags = int(np.int64(coviews.states[candidate.id].tags)) if candidate.viewers else 0
        bits = 0
        while tags:
            highest = bit_length(tags) - 1
            tags -= 1 << highest
            bits += 1
            for signal in range(len(weights)):
                out.signals[TAGS + signal, place] += weights[signal, highest]
        if bits > 1:
            out.signals[TAGS, place] /= bits
            out.signals[TAGS + 1, place] /= bits
            out.signals[TAGS + 2, place] /= math.sqrt(bits)
