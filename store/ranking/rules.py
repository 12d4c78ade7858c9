"""The second stage of a list: which items may be served, and by how much each is boosted.

Filters are not tested item by item. The index gives the *selection* of all the items that pass,
which a reader keeps, and the later stages look their candidates up in that.
"""

import time
from collections.abc import Collection, Sequence

import numpy as np

from ..filters.conditions import (
    AVAILABLE,
    AVAILABLE_FROM,
    AVAILABLE_UNTIL,
    FACETS,
    ID,
    RECENCY,
    TOPIC,
    Condition,
    Conjunction,
    Equal,
    name_of_column,
)
from ..filters.rule_set import Filter
from ..records.formats import KEY, Cells, scores_in
from . import topics, unindexed
from .candidates import Candidates
from .context import Context, ScoredItems, Scores
from .index.pages import IndexView
from .index.selection import Selection
from .request import ListKind

__all__: list[str] = []

NO_INDEX = "the worker has published no index yet, so no item passes a filter: upgrade the worker"
INCOMPLETE_INDEX = "Redis lacks a part of the index, whose items are left out until it is written"


def index_columns(context: Context) -> set[str]:
    """Return the columns of the index that a list needs."""
    columns = context.rules.columns()
    if context.request.required_facets:
        columns.add(FACETS)
    if context.snapshot.head.has_windows:
        columns |= {AVAILABLE_FROM, AVAILABLE_UNTIL}
    if context.request.kind is ListKind.LATEST:
        columns.add(RECENCY)
    columns.discard(TOPIC)
    return columns


class Rules:
    """What an item must satisfy to be in one list.

    Args:
        context: The request.
        candidates: Its candidates.

    Attributes:
        excluded: The items that are never served, whatever the filters say.
        allowed: The only items that may be served, in the order in which they fill the list up, if
            the list keeps to some.
        selection: The items that pass the filters and are available, or None if all do.
        boosts: The items that each boost raises or lowers, with its factor.
    """

    def __init__(self, context: Context, candidates: Candidates) -> None:
        self._context = context
        self.excluded = _excluded(context, candidates)
        self.allowed = _allowed(context, candidates)
        self._now = time.time() if context.request.at is None else context.request.at
        self._view: IndexView | None = None
        head = context.snapshot.head
        self.has_index = head.index_versions is not None
        facets = context.request.required_facets
        self._unindexed_facets = () if self.has_index else facets
        self._conditions: list[Condition] = [AVAILABLE] if head.has_windows else []
        if self.has_index:
            self._conditions += [Equal(FACETS, numbers=frozenset([facet])) for facet in facets]
        self._conditions += map(self._with_topics, context.rules.filters)
        self.selection = self.narrowed() if self._conditions else None
        self.boosts = [(self.matching(named), factor) for named, factor in context.rules.boosts]

    @property
    def view(self) -> IndexView:
        """The index, with all the columns that the list needs. It is fetched on first use."""
        # In Python 3.11, `cached_property` would make all threads wait for that fetch.
        if self._view is None:
            snapshot = self._context.snapshot
            self._view = snapshot.index_pages.view(snapshot.head, index_columns(self._context))
        return self._view

    def narrowed(self, *conditions: Condition) -> Selection:
        """Return the items that pass the list's filters, and any further conditions."""
        return self.select(Conjunction((*self._conditions, *conditions)))

    def matching(self, named: Filter) -> Selection:
        """Return the items that pass one of the list's filters, or that of one of its boosts."""
        return self.select(self._with_topics(named))

    def select(self, condition: Condition) -> Selection:
        """Return the items that pass a condition, whose columns the list must need."""
        return self._context.snapshot.selections.select(self.view, condition, self._now)

    def passing(self, scores: Scores) -> Scores:
        """Return the scores of those of some items that are in the selection."""
        return scores if self.selection is None else self.selection.among(scores)

    def applied_to(self, items: ScoredItems) -> ScoredItems:
        """Yield those of some items of the selection that pass the other rules, in their order."""
        excluded = self.excluded
        passing: ScoredItems = (pair for pair in items if pair[0] not in excluded)
        if (allowed := self.allowed) is not None:
            passing = (pair for pair in passing if pair[0] in allowed)
        if self._unindexed_facets:
            return unindexed.having_facets(self._context.snapshot, self._unindexed_facets, passing)
        return passing

    def boost_factors(self, positions: Cells) -> Cells:
        """Return the product of the boosts of the item at each of some positions."""
        factors = np.ones(len(positions))
        for selection, factor in self.boosts:
            factors[selection.passes[positions]] *= factor
        return factors

    def positions(self, items: Collection[int]) -> Cells:
        """Return the position of each of some items in the index, or -1."""
        return self.view.order.positions(np.fromiter(items, KEY, len(items)))

    def warnings(self) -> list[str]:
        """Return what a caller should know about how the rules were applied."""
        context = self._context
        rules = context.rules
        warnings = list(rules.warnings)
        columns = rules.columns()
        if not self.has_index:
            needs_index = columns or context.request.kind is ListKind.LATEST
            return [*warnings, NO_INDEX] if needs_index else warnings
        if self._view and not self._view.is_complete:
            warnings.append(INCOMPLETE_INDEX)
        elif columns:
            warnings += [
                f"no item has `{name_of_column(column):.60}`"
                for column in sorted(columns - {ID, TOPIC})
                if not self.view.has_column(column)
            ]
        return warnings

    def _with_topics(self, named: Filter) -> Condition:
        if TOPIC not in named.columns:
            return named.condition
        return topics.with_members(self._context.snapshot, named.condition)


def _excluded(context: Context, candidates: Candidates) -> set[int]:
    """Return what the user has seen or disliked, what the request leaves out, and duplicates."""
    request = context.request
    excluded = context.ineligible.union(request.exclude)
    if request.item is not None:
        excluded.add(request.item)
    if candidates.graph.visits is not None:
        excluded.update(candidates.graph.visits.representatives_of(excluded))
    return excluded


def _allowed(context: Context, candidates: Candidates) -> dict[int, None] | None:
    limits: list[Sequence[int] | Scores] = []
    if context.request.kind is ListKind.RERANK:
        limits.append(list(context.request.items))
    if candidates.topic_members is not None:
        limits.append(candidates.topic_members)
    if context.profile.is_lost:
        # Without the user's history, only the items of their stored list are known to be unseen.
        limits.append(scores_in(context.profile.ranked))
    if not limits:
        return None
    in_all = set(limits[0]).intersection(*limits[1:])
    return dict.fromkeys(filter(in_all.__contains__, limits[0]))
