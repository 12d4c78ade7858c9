"""Merges the candidates of one request, and computes their signals.

The worker trains on the same signals, which `incremental/learning/signals.py` computes in a kernel.
The HTTP server computes them with `store/compiled/signals.py`.
A call costs about as much as its number of NumPy operations, so each works on all candidates.
"""

import math
from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...records.formats import KEY, Cells
from ...records.learned import COUNTS, ITEM_CELL, ITEM_DETAILS, SHARES, TREND_SCALES
from ..score_arrays import as_arrays
from ..sorted_keys import find_sorted
from .inputs import FIRST_ROWS, ITEM_SIGNALS, SignalGroup
from .trend_table import TrendTable, tag_bits

__all__: list[str] = []

LATEST_VIEWS = 20
"""The wide co-views of this many of a user's latest views are read."""
FULLY_READ_VIEWS = 3
CELLS_OF_OLDER_VIEWS = 48
"""Beyond the first `FULLY_READ_VIEWS`, only this many of the most similar items are read.

So are those of a short view.
"""
GRAPH_CANDIDATES = 50
"""This many of the graph's best items are candidates, whether they were stored or walked to."""
RECENCY = 0.75 ** np.arange(LATEST_VIEWS)
"""The weight of each of the latest views in a sum by recency."""
HABIT_WEIGHTS = 0.9 ** np.arange(LATEST_VIEWS, dtype=np.float32)
"""The weight of each in a mean that describes the user."""

LEAST_ABSENCE = 60.0
"""A shorter absence counts as this, since a list is asked for some time before the next watch."""
MOST_ABSENCE = 365 * 86_400.0
LEAST_HALF_LIVES = 0.01
MOST_HALF_LIVES = 20.0
"""An absence that is measured in the trend's half-lives stays within these bounds."""
TAG_PRIOR_VIEWS = 2
"""A user's tags are mixed with those of this many average items, before their lift is taken."""

_LEAST_OF_GROUPS = {
    SignalGroup.GRAPH: (3e-4, 1, 3e-4),
    SignalGroup.SIMILARITY: (3e-3, 3e-3, 3e-3, 1),
    SignalGroup.SUCCESSION: (3e-3,) * 3,
    SignalGroup.SHORT_VIEWS: (3e-3,),
    SignalGroup.TREND: (1e-4,) * len(TREND_SCALES),
}
LEAST_VALUES = np.concatenate(list(_LEAST_OF_GROUPS.values())).astype(np.float32)
"""The first signals are the logarithms of their values plus these."""
LOGARITHMS = len(LEAST_VALUES)
LOG_COUNTS = np.log1p(COUNTS)

_GRAPH, _SIMILARITY, _SUCCESSION, _SHORT_VIEWS, _TREND, _AUDIENCE, _TAGS = FIRST_ROWS
_LOG_COUNTS = LOG_COUNTS.tolist()
_HABIT_WEIGHTS = HABIT_WEIGHTS.tolist()
_CELL_BYTES = ITEM_CELL.itemsize
_BLANK_CELL = bytes(_CELL_BYTES)


class Evidence(NamedTuple):
    """What is known of one user at the time of a request."""

    graph_scores: Mapping[int, float]
    """Their Adsorption labels, or the visits of a Pixie walk."""
    trend_weight: float
    """What the formula would weigh the trend by."""
    mass: float
    """The probability that a walk from them is not abandoned."""
    coviews: Sequence[bytes]
    """The `WIDE_COVIEWS` record of each latest view, newest first. A missing one is empty."""
    short_coviews: Sequence[bytes]
    """That record of each latest short view."""
    seen: Cells
    """The fingerprints of the items that are no candidates, because the user has seen them."""
    views: int
    seconds_away: float
    is_for_reranking: bool = False
    """If so, the scores leave out the watch rates, which `reranking` applies to all items."""


class Features(NamedTuple):
    """The candidates of one request, and the inputs of the network."""

    items: Cells
    """The fingerprints of the candidates."""
    item_signals: Cells
    """A float32 matrix, with a row for each of `ITEM_SIGNALS` and a column for each candidate."""
    user_signals: Cells
    """The value of each of `USER_SIGNALS`, as a float32."""


class _Merged(NamedTuple):
    """The distinct unseen items of all sources, and the column of each source's entries.

    Column 0 is no candidate. It takes the entries of the items that the user has seen.
    """

    items: Cells
    """The fingerprints of the candidates, from column 1 on."""
    details: Cells
    """By column, the `ITEM_DETAILS`. They are blank for an item that only the graph proposes."""
    of_graph: Cells
    of_coviews: Cells
    """Those of the latest views come first, and then those of the short views."""
    of_table: Cells


class _Habits(NamedTuple):
    """What a user's latest views are like. These are the last of `USER_SIGNALS`."""

    log_viewers_of_last: float
    log_viewers: float
    log_experience: float
    trending_share: float


def compute_features(evidence: Evidence, table: TrendTable) -> Features:
    """Return the unseen items that the graph, wide co-views or the trend propose, with signals."""
    graph_items, graph_scores = best_of_graph(evidence)
    own_cells = b"".join([record[:_CELL_BYTES] or _BLANK_CELL for record in evidence.coviews])
    latest = np.frombuffer(own_cells, ITEM_CELL)
    rows = list(map(cells_read, evidence.coviews, range(LATEST_VIEWS)))
    short_rows = [cells_read(record, FULLY_READ_VIEWS) for record in evidence.short_coviews]
    cells = b"".join([*rows, *short_rows, table.cells])
    merged = _merge(evidence.seen, graph_items, cells, len(table.keys))
    habits = _habits(latest, table.keys)

    signals = np.zeros((len(ITEM_SIGNALS), len(merged.details)), np.float32)
    _fill_coviews(signals, merged, cells, [len(row) // _CELL_BYTES for row in rows])
    _fill_trend(signals, merged, table)
    _fill_graph(signals, merged, graph_scores, evidence.trend_weight)
    logarithms = signals[:LOGARITHMS]
    logarithms += LEAST_VALUES[:, None]
    np.log(logarithms, out=logarithms)
    _fill_audience(signals, merged, habits)
    if table.tag_rates is not None:
        _fill_tags(signals, merged, latest, table.tag_rates)

    user_signals = np.array([*first_user_signals(evidence, table), *habits], np.float32)
    return Features(merged.items, signals[:, 1:], user_signals)


def first_user_signals(evidence: Evidence, table: TrendTable) -> tuple[float, ...]:
    """Return those of `USER_SIGNALS` that do not describe the user's latest views."""
    absence = min(max(evidence.seconds_away, LEAST_ABSENCE), MOST_ABSENCE)
    return (
        math.log(max(evidence.views, 1)),
        math.log(absence),
        math.log(min(LEAST_HALF_LIVES + absence / table.half_life, MOST_HALF_LIVES)),
        float(evidence.mass),
    )


def cells_read(record: bytes, newer_views: int) -> bytes:
    """Return the cells of the co-views in the record of a view, as far as they are read."""
    if newer_views < FULLY_READ_VIEWS:
        return record[_CELL_BYTES:]
    return record[_CELL_BYTES : _CELL_BYTES * (1 + CELLS_OF_OLDER_VIEWS)]


def best_of_graph(evidence: Evidence) -> tuple[Cells, Cells]:
    """Return the graph's best unseen items, and their scores."""
    items, scores = as_arrays(evidence.graph_scores)
    if len(items) <= GRAPH_CANDIDATES:
        return items, scores
    best = (-scores).argsort(kind="stable")[: GRAPH_CANDIDATES + len(evidence.seen)]
    if len(evidence.seen):
        _, is_seen = find_sorted(np.sort(evidence.seen), items.take(best))
        best = best[~is_seen][:GRAPH_CANDIDATES]
    return items.take(best), scores.take(best)


def _merge(seen: Cells, graph_items: Cells, cells: bytes, table_size: int) -> _Merged:
    """Give a column to each distinct item of `graph_items` and `cells` that is not in `seen`."""
    words = np.frombuffer(cells, KEY)  # A cell is two words: its key, and its details.
    keys = np.concatenate([seen, graph_items, words[::2]])
    # Sorting is much faster than `argsort`, so each key's lowest bits give way to its place.
    # Of equal keys, a seen one thus comes first.
    place_bits = np.uint64(len(keys).bit_length())
    packed = keys >> place_bits << place_bits | np.arange(len(keys), dtype=KEY)
    packed.sort()
    ordered = packed >> place_bits
    order = (packed - (ordered << place_bits)).view(np.int64)
    is_bound = np.empty(len(keys) + 1, np.bool_)
    np.not_equal(ordered[1:], ordered[:-1], out=is_bound[1:-1])
    is_bound[0] = is_bound[-1] = True
    (bounds,) = is_bound.nonzero()
    first_places = order.take(bounds[:-1])
    (unseen,) = (first_places >= len(seen)).nonzero()
    column_of_item = np.zeros(len(first_places), np.intp)
    column_of_item[unseen] = np.arange(1, len(unseen) + 1)
    columns = np.empty(len(keys), np.intp)
    columns[order] = column_of_item.repeat(bounds[1:] - bounds[:-1])

    cells_start = len(seen) + len(graph_items)
    table_start = len(keys) - table_size
    details = np.zeros(len(unseen) + 1, KEY)
    # An item's last cell wins, which is the table's if it has one.
    details[columns[cells_start:]] = words[1::2]
    return _Merged(
        items=keys.take(first_places.take(unseen)),
        details=details.view(ITEM_DETAILS),
        of_graph=columns[len(seen) : cells_start],
        of_coviews=columns[cells_start:table_start],
        of_table=columns[table_start:],
    )


def _habits(latest: Cells, trending: Container[int]) -> _Habits:
    viewers = experience = trending_share = total = 0.0
    for weight, cell in zip(_HABIT_WEIGHTS, latest.tolist(), strict=False):
        item, _, viewers_code, experience_code, _, _ = cell
        viewers += weight * _LOG_COUNTS[viewers_code]
        experience += weight * _LOG_COUNTS[experience_code]
        trending_share += weight * (item in trending)
        total += weight
    of_last = _LOG_COUNTS[latest["viewers"].item(0)]
    return _Habits(of_last, viewers / total, experience / total, trending_share / total)


def _fill_graph(signals: Cells, merged: _Merged, scores: Cells, trend_weight: float) -> None:
    """Fill in the graph's signals. Those of the trend must be there already."""
    score = signals[_GRAPH]
    score[merged.of_graph] = scores
    signals[_GRAPH + 1][merged.of_graph] = math.e - 1
    np.add(score, trend_weight * signals[_TREND], out=signals[_GRAPH + 2])


def _fill_coviews(signals: Cells, merged: _Merged, cells: bytes, sizes: list[int]) -> None:
    """Fill in the signals from wide co-views. `sizes` has each latest view's number of cells."""
    count = signals.shape[1]
    of_views = sum(sizes)
    columns = merged.of_coviews[:of_views]
    coviews = np.frombuffer(cells, ITEM_CELL, of_views)
    last_view = slice(sizes[0])
    view_before = slice(sizes[0], sum(sizes[:2]))
    recency = RECENCY[: len(sizes)].repeat(sizes)

    similarity = SHARES.take(coviews["similarity"])
    signals[_SIMILARITY][columns[last_view]] = similarity[last_view]
    signals[_SIMILARITY + 1] = np.bincount(columns, similarity * recency, count)
    signals[_SIMILARITY + 2] = np.bincount(columns, similarity, count)
    signals[_SIMILARITY + 3] = np.bincount(columns, minlength=count)

    succession = SHARES.take(coviews["succession"])
    signals[_SUCCESSION][columns[last_view]] = succession[last_view]
    signals[_SUCCESSION + 1][columns[view_before]] = succession[view_before]
    signals[_SUCCESSION + 2] = np.bincount(columns, succession * recency, count)

    if len(merged.of_coviews) > of_views:
        codes = np.frombuffer(cells, ITEM_CELL, len(merged.of_coviews))["similarity"][of_views:]
        signals[_SHORT_VIEWS] = np.bincount(merged.of_coviews[of_views:], SHARES.take(codes), count)


def _fill_trend(signals: Cells, merged: _Merged, table: TrendTable) -> None:
    """Fill in the signals of the trend, which only the table's items have."""
    places = np.zeros(signals.shape[1], np.intp)
    places[merged.of_table] = table.places
    table.shares.take(places, axis=1, out=signals[_TREND:_AUDIENCE], mode="clip")


def _fill_audience(signals: Cells, merged: _Merged, habits: _Habits) -> None:
    log_viewers = signals[_AUDIENCE]
    LOG_COUNTS.take(merged.details["viewers"], out=log_viewers, mode="clip")
    np.abs(log_viewers - habits.log_viewers, out=signals[_AUDIENCE + 1])
    beyond = LOG_COUNTS.take(merged.details["experience"]) - habits.log_experience
    np.multiply(beyond, np.sign(log_viewers), out=signals[_AUDIENCE + 2])


def _fill_tags(signals: Cells, merged: _Merged, latest: Cells, rates: Cells) -> None:
    of_latest = tag_bits(latest["tags"])
    smoothed = (of_latest.sum(axis=0) + TAG_PRIOR_VIEWS * rates) / (len(latest) + TAG_PRIOR_VIEWS)
    by_recency = RECENCY[: len(latest)] @ of_latest
    weights = [of_latest[0], by_recency, np.log(smoothed / rates), np.ones_like(rates)]
    sums = np.array(weights, np.float32) @ tag_bits(merged.details["tags"]).T
    tag_counts = np.maximum(sums[3], 1)
    rows = signals[_TAGS:]
    np.divide(sums[:2], tag_counts, out=rows[:2])
    np.divide(sums[2], np.sqrt(tag_counts), out=rows[2])
