"""Computes the signals of a request's candidates, as `store/ranking/learned/features.py` does."""

import math
from typing import NamedTuple, Self

import numpy as np

from ..kernels.arrays import Array
from ..kernels.fast_math import fast_log
from ..kernels.intrinsics import bit_length
from ..kernels.jit import helper, inlined
from ..ranking.learned.features import (
    CELLS_OF_OLDER_VIEWS,
    FULLY_READ_VIEWS,
    HABIT_WEIGHTS,
    LATEST_VIEWS,
    LEAST_VALUES,
    LOG_COUNTS,
    LOGARITHMS,
    RECENCY,
    TAG_PRIOR_VIEWS,
)
from ..ranking.learned.inputs import FIRST_ROWS, ITEM_SIGNALS, USER_SIGNALS
from ..records.formats import KEY
from ..records.learned import ITEM_CELL, SHARES, TAG_BITS, TREND_SCALES
from .merging import SLOTS_PER_KEY, merge

__all__: list[str] = []

GRAPH, SIMILARITY, SUCCESSION, SHORT_VIEWS, TREND, AUDIENCE, TAGS = FIRST_ROWS
SIGNALS = len(ITEM_SIGNALS)
SCALES = len(TREND_SCALES)
HABITS = USER_SIGNALS.index("viewers of the last view")
"""The user's signals from this one on describe their latest views."""
CELL_BYTES = ITEM_CELL.itemsize


class RequestArrays(NamedTuple):
    """The `Evidence` on one user."""

    keys: Array
    """The fingerprints of the seen items, and then those of the graph's best items."""
    graph_scores: Array
    records: Array
    """The cells of the wide co-views of the latest views, and then of the short views."""
    record_bytes: Array
    """The size of each of those records."""
    views: int
    """How many of the records are those of latest views."""
    trend_weight: float
    user_signals: tuple[float, ...]
    """The user's signals before `HABITS`."""


class TrendArrays(NamedTuple):
    """A `TrendTable`."""

    cells: Array
    shares: Array
    tag_rates: Array
    """It is empty if no trending item has a tag."""


class ScoringSpace(NamedTuple):
    """Room for one request at a time. An *entry* is a key or a cell that is read.

    Column 0 is no candidate. It takes the entries of the items that the user has seen.
    """

    keys: Array
    """The fingerprint of each entry."""
    columns: Array
    """The column of each entry."""
    slots: Array
    """The hash table of `merge`."""
    cells: Array
    """By column, the item's last cell. It is blank for an item that only the graph proposes."""
    latest: Array
    """The cell that describes each latest view itself."""
    signals: Array
    """A row for each of `ITEM_SIGNALS`, and a column for each candidate."""
    user_signals: Array
    tag_weights: Array
    """A row for each signal of tags, and a column for each bit."""

    @classmethod
    def of(cls, entries: int) -> Self:
        """Return room for a request with up to this many entries."""
        return cls(
            keys=np.empty(entries, KEY),
            columns=np.empty(entries, np.int32),
            slots=np.empty(SLOTS_PER_KEY * entries, np.int32),
            cells=np.empty(entries + 1, ITEM_CELL),
            latest=np.empty(LATEST_VIEWS, ITEM_CELL),
            signals=np.empty((SIGNALS, entries + 1), np.float32),
            user_signals=np.empty(len(USER_SIGNALS), np.float32),
            tag_weights=np.empty((SIGNALS - TAGS, TAG_BITS), np.float32),
        )


_BLANK_CELLS = np.zeros(1, ITEM_CELL)


@helper
def compute_signals(
    request: RequestArrays, trend: TrendArrays, work: ScoringSpace, items: Array
) -> int:
    """Write the candidates to `items` and their signals to `work`, and return their number."""
    seen = len(request.keys) - len(request.graph_scores)
    entries = _gather_keys(request, trend, work)
    count = merge(work.keys[:entries], seen, work.slots, work.columns, items)
    width = count + 1
    signals = work.signals
    for row in range(SIGNALS):
        values = signals[row]
        for column in range(width):
            values[column] = 0
    for column in range(width):
        work.cells[column] = _BLANK_CELLS[0]

    for place in range(len(request.graph_scores)):
        column = work.columns[seen + place]
        signals[GRAPH, column] = request.graph_scores[place]
        signals[GRAPH + 1, column] = math.e - 1
        signals[GRAPH + 2, column] = request.graph_scores[place]
    _fill_coviews(request, work)
    for place in range(len(trend.cells)):
        column = work.columns[entries - len(trend.cells) + place]
        work.cells[column] = trend.cells[place]
        signals[GRAPH + 2, column] += request.trend_weight * trend.shares[0, place + 1]
        for scale in range(SCALES):
            signals[TREND + scale, column] = trend.shares[scale, place + 1]
    for row in range(LOGARITHMS):
        values = signals[row]
        least = LEAST_VALUES[row]
        for column in range(width):
            values[column] = fast_log(values[column] + least)

    for signal in range(HABITS):
        work.user_signals[signal] = request.user_signals[signal]
    _fill_habits(work.latest[: request.views], trend.cells, work.user_signals[HABITS:])
    _fill_audience(work, width)
    if len(trend.tag_rates):
        _weigh_tags(work.latest[: request.views], trend.tag_rates, work.tag_weights)
        _fill_tags(work, width)
    return count


@inlined
def _cells_read(cells: int, record: int, views: int) -> int:
    """Return how many of the cells of a record are read, its item's own included."""
    is_fully_read = record < min(views, FULLY_READ_VIEWS)
    return cells if is_fully_read else min(cells, 1 + CELLS_OF_OLDER_VIEWS)


@helper
def _gather_keys(request: RequestArrays, trend: TrendArrays, work: ScoringSpace) -> int:
    """Fill in `keys` and `latest`, and return the number of entries."""
    entries = len(request.keys)
    for place in range(entries):
        work.keys[place] = request.keys[place]
    start = 0
    for record in range(len(request.record_bytes)):
        cells = request.record_bytes[record] // CELL_BYTES
        if record < request.views:
            work.latest[record] = request.records[start] if cells else _BLANK_CELLS[0]
        for place in range(start + 1, start + _cells_read(cells, record, request.views)):
            work.keys[entries] = request.records[place].key
            entries += 1
        start += cells
    for place in range(len(trend.cells)):
        work.keys[entries + place] = trend.cells[place].key
    return entries + len(trend.cells)


@helper
def _fill_coviews(request: RequestArrays, work: ScoringSpace) -> None:
    signals = work.signals
    entry = len(request.keys)
    start = 0
    for record in range(len(request.record_bytes)):
        cells = request.record_bytes[record] // CELL_BYTES
        for place in range(start + 1, start + _cells_read(cells, record, request.views)):
            cell = request.records[place]
            column = work.columns[entry]
            entry += 1
            work.cells[column] = cell
            similarity = SHARES[cell.similarity]
            if record >= request.views:
                signals[SHORT_VIEWS, column] += similarity
                continue
            succession = SHARES[cell.succession]
            if record == 0:
                signals[SIMILARITY, column] = similarity
            signals[SIMILARITY + 1, column] += similarity * RECENCY[record]
            signals[SIMILARITY + 2, column] += similarity
            signals[SIMILARITY + 3, column] += 1
            if record < 2:
                signals[SUCCESSION + record, column] = succession
            signals[SUCCESSION + 2, column] += succession * RECENCY[record]
        start += cells


@helper
def _fill_habits(latest: Array, trending: Array, habits: Array) -> None:
    viewers = experience = trending_share = total = 0.0
    for view in range(len(latest)):
        weight = HABIT_WEIGHTS[view]
        viewers += weight * LOG_COUNTS[latest[view].viewers]
        experience += weight * LOG_COUNTS[latest[view].experience]
        for place in range(len(trending)):
            if trending[place].key == latest[view].key:
                trending_share += weight
                break
        total += weight
    habits[0] = LOG_COUNTS[latest[0].viewers]
    habits[1] = viewers / total
    habits[2] = experience / total
    habits[3] = trending_share / total


@helper
def _fill_audience(work: ScoringSpace, width: int) -> None:
    for column in range(width):
        cell = work.cells[column]
        log_viewers = LOG_COUNTS[cell.viewers]
        beyond = LOG_COUNTS[cell.experience] - work.user_signals[HABITS + 2]
        work.signals[AUDIENCE, column] = log_viewers
        work.signals[AUDIENCE + 1, column] = abs(log_viewers - work.user_signals[HABITS + 1])
        work.signals[AUDIENCE + 2, column] = beyond if cell.viewers else 0


@helper
def _weigh_tags(latest: Array, rates: Array, weights: Array) -> None:
    """Write what each bit of `tags` adds to each signal of tags."""
    for bit in range(TAG_BITS):
        views = 0
        by_recency = 0.0
        for view in range(len(latest)):
            has_bit = np.int64(latest[view].tags) >> bit & 1
            by_recency += RECENCY[view] * has_bit
            views += int(has_bit)
        smoothed = (views + TAG_PRIOR_VIEWS * rates[bit]) / (len(latest) + TAG_PRIOR_VIEWS)
        weights[0, bit] = np.int64(latest[0].tags) >> bit & 1
        weights[1, bit] = by_recency
        weights[2, bit] = math.log(smoothed / rates[bit])


@helper
def _fill_tags(work: ScoringSpace, width: int) -> None:
    signals = work.signals
    for column in range(width):
        tags = int(np.int64(work.cells[column].tags))
        count = 0
        while tags:
            bit = bit_length(tags) - 1
            tags -= 1 << bit
            count += 1
            for signal in range(SIGNALS - TAGS):
                signals[TAGS + signal, column] += work.tag_weights[signal, bit]
        if count > 1:
            signals[TAGS, column] /= count
            signals[TAGS + 1, column] /= count
            signals[TAGS + 2, column] /= math.sqrt(count)
