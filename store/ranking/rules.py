"""The second stage of a list: which candidates may be served.

A filter can cost a fetch, and a list needs only its first `k` items. So this stage does not test
every candidate. It returns the rules, which are then applied to the candidates best first.
"""

from collections.abc import Callable, Container, Sequence
from functools import partial
from itertools import compress, islice

import msgspec

from ..records.formats import scores_in
from .candidates import Candidates
from .context import Context, ScoredItems
from .snapshot import Snapshot

__all__: list[str] = []

FACETS_PER_FETCH = 100
"""The facets of this many candidates are fetched in one round trip."""

Filter = Callable[[ScoredItems], ScoredItems]
"""A function that yields those of some scored items that pass, in their order."""


class Rules(msgspec.Struct, frozen=True, gc=False):
    """What an item must satisfy to be in one list."""

    excluded: set[int]
    """The items that are never served, whatever the filters say."""
    filters: list[Filter]
    """The further tests, cheapest first."""

    def applied_to(self, items: ScoredItems) -> ScoredItems:
        """Yield those of some scored items that pass every rule, in their order."""
        excluded = self.excluded
        passing: ScoredItems = (pair for pair in items if pair[0] not in excluded)
        for keep_passing in self.filters:
            passing = keep_passing(passing)
        return passing


def choose_rules(context: Context, candidates: Candidates) -> Rules:
    """Return the rules that a request's candidates must pass."""
    filters: list[Filter] = []
    if candidates.topic_members is not None:
        filters.append(partial(_among, candidates.topic_members))
    if context.profile.is_lost:
        # Without the user's history, only the items of their stored list are known to be unseen.
        filters.append(partial(_among, scores_in(context.profile.ranked)))
    if facets := context.request.required_facets:
        filters.append(partial(_having_facets, context.snapshot, facets))
    return Rules(_excluded(context, candidates), filters)


def _excluded(context: Context, candidates: Candidates) -> set[int]:
    """Return what the user has seen or disliked, what the request leaves out, and duplicates."""
    request = context.request
    excluded = context.history.union(request.exclude, context.recent.seen)
    if request.item is not None:
        excluded.add(request.item)
    if candidates.graph.visits is not None:
        excluded.update(candidates.graph.visits.representatives_of(excluded))
    return excluded


def _among(allowed: Container[int], items: ScoredItems) -> ScoredItems:
    return (pair for pair in items if pair[0] in allowed)


def _having_facets(snapshot: Snapshot, facets: Sequence[int], items: ScoredItems) -> ScoredItems:
    while chunk := list(islice(items, FACETS_PER_FETCH)):
        matches = snapshot.have_facets([item for item, _ in chunk], facets, cached=False)
        yield from compress(chunk, matches)
