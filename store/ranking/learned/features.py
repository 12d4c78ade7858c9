"""Merges the candidates of one request, and computes their signals.

The worker trains on the same signals, which `incremental/learning/signals.py` computes in a kernel.
A call costs about as much as its number of NumPy operations, so each works on all candidates.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...records.formats import KEY, Cells
from ...records.learned import COUNTS, ITEM_CELL, SHARES
from .inputs import ITEM_SIGNALS, SignalGroup, rows_of_group
from .trend_table import TrendTable, tag_bits

__all__: list[str] = []

LATEST_VIEWS = 20
"""The wide co-views of this many of a user's latest views are read."""
FULLY_READ_VIEWS = 3
CELLS_OF_OLDER_VIEWS = 48
"""Beyond the first `FULLY_READ_VIEWS`, only this many of the most similar items are read."""
GRAPH_CANDIDATES = 50
"""This many of the graph's best items are candidates, whether they were stored or walked to."""
RECENCY = 0.75 ** np.arange(LATEST_VIEWS)
"""The weight of each of the latest views in a sum by recency."""
HABIT_WEIGHTS = 0.9 ** np.arange(LATEST_VIEWS, dtype=np.float32)
"""The weight of each in a mean that describes the user."""

# Each of these is added to a value before its logarithm is taken.
LEAST_SCORE = 3e-4
LEAST_COVIEW = 3e-3
LEAST_SHARE = 1e-4
LEAST_AGE = 0.01

LEAST_ABSENCE = 60.0
"""A shorter absence counts as this, since a list is asked for some time before the next watch."""
MOST_ABSENCE = 365 * 86_400.0
OLD_AGE = 20.0
"""An age counts as at most this many half-lives or absences. So does one that is not known."""
TAG_PRIOR_VIEWS = 2
"""A user's tags are mixed with those of this many average items, before their lift is taken."""

_ROWS = {group: rows_of_group(group) for group in SignalGroup}
LOGARITHMS = _ROWS[SignalGroup.AUDIENCE].start + 1
"""This many of the first signals are logarithms."""
LOG_COUNTS = np.log1p(COUNTS)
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
    seen: Cells
    """The fingerprints of the items that are no candidates, because the user has seen them."""
    views: int
    now: float
    seconds_away: float


class Features(NamedTuple):
    """The candidates of one request, and the inputs of the network."""

    items: Cells
    """The fingerprints of the candidates, in ascending order."""
    item_signals: Cells
    """A float32 matrix, with a row for each of `ITEM_SIGNALS` and a column for each candidate."""
    user_signals: Cells
    """The value of each of `USER_SIGNALS`, as a float32."""


class _Merged(NamedTuple):
    """The distinct items of all sources, and the place among them of each source's entries."""

    cells: Cells
    """An `ITEM_CELL` for each. It is blank for an item that only the graph proposes."""
    of_graph: Cells
    of_coviews: Cells
    of_table: Cells
    of_latest: Cells


def compute_features(evidence: Evidence, table: TrendTable) -> Features:
    """Return the unseen items that the graph, wide co-views or the trend propose, with signals."""
    graph_items, graph_scores = _best_of_graph(evidence)
    latest = np.frombuffer(
        b"".join([record[:_CELL_BYTES] or _BLANK_CELL for record in evidence.coviews]), ITEM_CELL
    )
    rows = [cells_read(record, recency) for recency, record in enumerate(evidence.coviews)]
    coviews = np.frombuffer(b"".join(rows), ITEM_CELL)
    merged = _merge(graph_items, coviews, table, latest)
    absence = min(max(evidence.seconds_away, LEAST_ABSENCE), MOST_ABSENCE)

    signals = np.zeros((len(ITEM_SIGNALS), len(merged.cells)), np.float32)
    trend = signals[_ROWS[SignalGroup.TREND]]
    trend[:, merged.of_table] = table.shares
    habits = _habits(latest, is_trending=trend[-1].take(merged.of_latest) > 0)
    _fill_graph(signals, merged, graph_scores, evidence.trend_weight * trend[0])
    trend += LEAST_SHARE
    _fill_coviews(signals, merged, coviews, [len(row) // _CELL_BYTES for row in rows])
    _fill_novelty(signals, merged, table, evidence.now, absence)
    _fill_audience(signals, merged, habits)
    if table.tag_rates is not None:
        _fill_tags(signals, merged, latest, table.tag_rates)
    np.log(signals[:LOGARITHMS], out=signals[:LOGARITHMS])

    user_signals = [
        math.log(max(evidence.views, 1)),
        math.log(absence),
        math.log(min(LEAST_AGE + absence / table.half_life, OLD_AGE)),
        evidence.mass,
        *habits,
    ]
    items = merged.cells["key"]
    is_candidate = _is_unseen(items, evidence.seen)
    is_candidate[merged.of_latest] = False
    return Features(
        items[is_candidate],
        signals.compress(is_candidate, axis=1),
        np.array(user_signals, np.float32),
    )


def cells_read(record: bytes, newer_views: int) -> bytes:
    """Return the cells of the co-views in the record of a view, as far as they are read."""
    if newer_views < FULLY_READ_VIEWS:
        return record[_CELL_BYTES:]
    return record[_CELL_BYTES : _CELL_BYTES * (1 + CELLS_OF_OLDER_VIEWS)]


def _best_of_graph(evidence: Evidence) -> tuple[Cells, Cells]:
    """Return the graph's best unseen items, and their scores."""
    count = len(evidence.graph_scores)
    items = np.fromiter(evidence.graph_scores, KEY, count)
    scores = np.fromiter(evidence.graph_scores.values(), np.float32, count)
    if count <= GRAPH_CANDIDATES:
        return items, scores
    by_item = items.argsort()
    unseen = by_item[_is_unseen(items[by_item], evidence.seen)]
    best = unseen[np.argsort(-scores[unseen], kind="stable")[:GRAPH_CANDIDATES]]
    return items[best], scores[best]


def _is_unseen(sorted_items: Cells, seen: Cells) -> Cells:
    """Return whether each of one or more sorted items is not in `seen`."""
    places = sorted_items.searchsorted(seen)
    is_unseen = np.ones(len(sorted_items), np.bool_)
    is_unseen[places[sorted_items.take(places, mode="clip") == seen]] = False
    return is_unseen


def _merge(graph_items: Cells, coviews: Cells, table: TrendTable, latest: Cells) -> _Merged:
    """Number the distinct items of all sources. The user's latest views are among them."""
    # A cell is copied fastest as two words, of which the first is its key.
    known = np.frombuffer(b"".join([coviews.data, table.cells, latest.data]), KEY).reshape(-1, 2)
    keys = np.concatenate([graph_items, known[:, 0]])
    order = keys.argsort()
    ordered = keys.take(order)
    is_first = np.empty(len(keys), np.bool_)
    is_first[0] = True
    np.not_equal(ordered[1:], ordered[:-1], out=is_first[1:])
    places = np.empty(len(keys), np.intp)
    places[order] = is_first.cumsum() - 1

    distinct = ordered[is_first]
    words = np.zeros((len(distinct), 2), KEY)
    words[:, 0] = distinct
    of_known = places[len(graph_items) :]
    words[:, 1][of_known] = known[:, 1]  # The last wins, so the table's goes before a co-view's.
    return _Merged(
        cells=words.view(ITEM_CELL)[:, 0],
        of_graph=places[: len(graph_items)],
        of_coviews=of_known[: len(coviews)],
        of_table=of_known[len(coviews) : len(known) - len(latest)],
        of_latest=of_known[len(known) - len(latest) :],
    )


class _Habits(NamedTuple):
    """What a user's latest views are like. These are the last of `USER_SIGNALS`."""

    log_viewers_of_last: float
    log_viewers: float
    log_experience: float
    trending_share: float


def _habits(latest: Cells, is_trending: Cells) -> _Habits:
    log_viewers = LOG_COUNTS.take(latest["viewers"])
    values = np.array([log_viewers, LOG_COUNTS.take(latest["experience"]), is_trending])
    weights = HABIT_WEIGHTS[: len(latest)]
    return _Habits(log_viewers.item(0), *(values @ weights / weights.sum()).tolist())


def _fill_graph(signals: Cells, merged: _Merged, scores: Cells, weighted_trend: Cells) -> None:
    score, has_score, formula = signals[_ROWS[SignalGroup.GRAPH]]
    score[merged.of_graph] = scores
    score += LEAST_SCORE
    has_score.fill(1)
    has_score[merged.of_graph] = math.e
    np.add(score, weighted_trend, out=formula)


def _fill_coviews(signals: Cells, merged: _Merged, coviews: Cells, sizes: list[int]) -> None:
    """Fill in the signals of similarity and succession. `sizes` has each view's number of cells."""
    count = signals.shape[1]
    places = merged.of_coviews
    last_view = slice(sizes[0])
    view_before = slice(sizes[0], sum(sizes[:2]))
    recency = RECENCY[: len(sizes)].repeat(sizes)

    similarity = SHARES.take(coviews["similarity"])
    rows = signals[_ROWS[SignalGroup.SIMILARITY]]
    rows[0][places[last_view]] = similarity[last_view]
    rows[1] = np.bincount(places, similarity * recency, count)
    rows[2] = np.bincount(places, similarity, count)
    rows[:3] += LEAST_COVIEW
    rows[3] = np.bincount(places, minlength=count) + 1

    succession = SHARES.take(coviews["succession"])
    rows = signals[_ROWS[SignalGroup.SUCCESSION]]
    rows[0][places[last_view]] = succession[last_view]
    rows[1][places[view_before]] = succession[view_before]
    rows[2] = np.bincount(places, succession * recency, count)
    rows += LEAST_COVIEW


def _fill_novelty(
    signals: Cells, merged: _Merged, table: TrendTable, now: float, absence: float
) -> None:
    rows = signals[_ROWS[SignalGroup.NOVELTY]]
    rows.fill(OLD_AGE)
    ages_at_request = table.ages + (LEAST_ABSENCE + max(now - table.now, 0))
    rows[0][merged.of_table] = table.ages / table.half_life
    rows[1][merged.of_table] = ages_at_request / absence
    np.minimum(rows, OLD_AGE, out=rows)
    rows += LEAST_AGE


def _fill_audience(signals: Cells, merged: _Merged, habits: _Habits) -> None:
    viewers, distance, experience = signals[_ROWS[SignalGroup.AUDIENCE]]
    codes = merged.cells["viewers"].astype(np.intp)
    np.add(COUNTS.take(codes), 1, out=viewers)
    np.abs(LOG_COUNTS.take(codes) - habits.log_viewers, out=distance)
    beyond = LOG_COUNTS.take(merged.cells["experience"]) - habits.log_experience
    np.multiply(beyond, codes > 0, out=experience)


def _fill_tags(signals: Cells, merged: _Merged, latest: Cells, rates: Cells) -> None:
    of_latest = tag_bits(latest["tags"])
    smoothed = (of_latest.sum(axis=0) + TAG_PRIOR_VIEWS * rates) / (len(latest) + TAG_PRIOR_VIEWS)
    by_recency = RECENCY[: len(latest)] @ of_latest
    weights = [of_latest[0], by_recency, np.log(smoothed / rates), np.ones_like(rates)]
    sums = np.array(weights, np.float32) @ tag_bits(merged.cells["tags"]).T
    tag_counts = np.maximum(sums[3], 1)
    rows = signals[_ROWS[SignalGroup.TAGS]]
    np.divide(sums[:2], tag_counts, out=rows[:2])
    np.divide(sums[2], np.sqrt(tag_counts), out=rows[2])
