"""The *tail* of a list: all the items that pass its filters, by their views or by their dates."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice, repeat

import numpy as np

from ..filters.conditions import RECENCY, Condition
from ..records.formats import Cells
from . import unindexed
from .context import Context, ScoredItems
from .index.selection import OrderedItems, Selection
from .index.view_counts import ViewCounts
from .request import ListKind
from .rules import Rules

__all__: list[str] = []

ITEMS_BEFORE_NARROWING = 256
"""After this many items of a tail, it asks whether caps have ruled out more of the others."""
UNWATCHED = -2000.0
"""This logarithm stands for no views. Its score is 0, and boosts still order such items."""
SECONDS_PER_DAY = 86_400

Narrowing = Callable[[], Condition | None]
"""A function that returns what further items must satisfy, given those that have been taken."""


def tail_items(context: Context, rules: Rules, narrowing: Narrowing) -> ScoredItems:
    """Yield the items of a list's selection, best first, with scores that include the boosts.

    Before its boosts, an item's score is its views over those of the most viewed item. In `latest`
    it is 1 / (1 + the days by which it is older than the newest item). Items may repeat.
    """
    request = context.request
    if rules.allowed is not None:
        yield from _of_allowed(context, rules, rules.allowed)
    elif rules.has_index:
        yield from _of_selection(context, rules, narrowing)
    elif rules.selection is None and request.kind is not ListKind.LATEST:
        fillers = unindexed.fillers(context.source, context.snapshot, request.required_facets)
        yield from zip(fillers, repeat(0.0))


def _of_allowed(context: Context, rules: Rules, allowed: Iterable[int]) -> ScoredItems:
    """Yield a list's few allowed items. Those without a score keep their order."""
    passing = list(rules.passing(dict.fromkeys(allowed, 0.0)))
    if context.request.kind is ListKind.RERANK and rules.has_index:
        positions = rules.positions(passing)
        yield from _by_views(_view_counts(context), rules, positions[positions >= 0])
    yield from zip(passing, repeat(0.0))


def _of_selection(context: Context, rules: Rules, narrowing: Narrowing) -> ScoredItems:
    """Yield the selection. It starts again without the items that caps have come to rule out."""
    condition = None
    items = iter(_ordered(context, rules, rules.selection or rules.narrowed()))
    while (first := next(items, None)) is not None:
        yield first
        yield from islice(items, ITEMS_BEFORE_NARROWING - 1)
        if (narrower := narrowing()) is not None and narrower != condition:
            condition = narrower
            items = iter(_ordered(context, rules, rules.narrowed(condition)))


def _ordered(context: Context, rules: Rules, selection: Selection) -> Iterable[tuple[int, float]]:
    if not selection.size:
        return ()
    boosts = tuple(rules.boosts)
    if context.request.kind is ListKind.LATEST:
        by_date = partial(_by_date, rules, selection.positions)
        return selection.derived((RECENCY, boosts), boosts, by_date)
    counts = _view_counts(context)
    return selection.derived(boosts, counts, lambda: _by_views(counts, rules, selection.positions))


def _view_counts(context: Context) -> ViewCounts:
    return context.snapshot.view_counts.counts(context.snapshot.head)


def _by_views(counts: ViewCounts, rules: Rules, positions: Cells) -> OrderedItems:
    return _boosted(rules, positions, np.maximum(counts.log_shares(positions), UNWATCHED))


def _by_date(rules: Rules, positions: Cells) -> OrderedItems:
    times = rules.view.numbers(RECENCY)
    days = (times.max() - times[positions]) / SECONDS_PER_DAY
    return _boosted(rules, positions, -np.log1p(days) / np.log(2))


def _boosted(rules: Rules, positions: Cells, log_scores: Cells) -> OrderedItems:
    if rules.boosts:
        log_scores = log_scores + np.log2(rules.boost_factors(positions))
    return OrderedItems(rules.view.keys[positions], log_scores)
