"""Candidates beyond a list's best ones, for when its rules leave too few of those.

They are one step further in the graph: the neighbours of a user's latest views, or those of an
item's nearest neighbours.
"""

import heapq
from itertools import repeat

import numpy as np

from ..records.formats import CELL, KEY
from ..records.learned import ITEM_CELL, SHARES
from .candidates import Proposal
from .context import Context
from .evidence import latest_views
from .index.selection import Selection
from .loads import Load
from .request import ListKind

__all__: list[str] = []

SOURCES = 6
"""The neighbours of this many items are read."""


def has_deeper_candidates(context: Context, graph: Proposal) -> bool:
    """Return whether the graph's candidates were cut short, and the list may go beyond them."""
    stored = context.profile if context.request.kind.is_personal else context.related
    is_cut = len(graph.scores) >= context.snapshot.head.settings.list_size
    is_cut |= bool(graph.scores and stored and stored.is_cut)
    return is_cut and not context.request.prefer and not context.profile.is_lost


def source_weights(context: Context, graph: Proposal) -> dict[int, float]:
    """Return the items whose neighbours are read, with the sum of scores that each hands on."""
    if context.request.kind is ListKind.SIMILAR:
        nearest = heapq.nlargest(SOURCES, graph.scores, key=graph.scores.__getitem__)
        return {item: graph.scores[item] for item in nearest}
    recency = context.snapshot.head.settings.recency
    weights = {item: recency**age for age, item in enumerate(latest_views(context)[:SOURCES])}
    total = sum(weights.values())
    return {item: graph.mass * weight / total for item, weight in weights.items()}


def neighbours_load(context: Context, items: list[int]) -> Load:
    """Return the load after which the neighbours of some items need no fetch."""
    snapshot = context.snapshot
    return (snapshot.coviews if snapshot.head.has_wide_coviews else snapshot.related).load(items)


def deeper_scores(context: Context, graph: Proposal, within: Selection | None) -> dict[int, float]:
    """Return the score of each further candidate, or of those that are in a selection."""
    weights = source_weights(context, graph)
    snapshot = context.snapshot
    is_wide = snapshot.head.has_wide_coviews
    cell = ITEM_CELL if is_wide else CELL
    records = (snapshot.coviews if is_wide else snapshot.related).get(list(weights))
    rows = [record[cell.itemsize :] for record in records]  # The first cell is no neighbour.
    cells = np.frombuffer(b"".join(rows), cell)
    keys = np.ascontiguousarray(cells["key"], KEY)
    (kept,) = (np.ones(len(keys), np.bool_) if within is None else within.has(keys)).nonzero()
    if not len(kept):
        return {}
    strengths = SHARES.take(cells["similarity"]) if is_wide else cells["score"]
    sources = np.arange(len(rows)).repeat([len(row) // cell.itemsize for row in rows])
    totals = np.bincount(sources, strengths, len(rows))
    scales = np.fromiter(weights.values(), float, len(rows)) / np.maximum(totals, 1e-30)
    amounts = strengths[kept] * scales[sources[kept]]
    items = keys[kept].tolist()
    scores = dict(zip(items, repeat(0.0)))
    for item, amount in zip(items, amounts.tolist(), strict=True):
        scores[item] += amount
    return scores
