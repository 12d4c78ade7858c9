"""Finds how much the trend should weigh beside the graph.

That depends on how long a user has been away: in a session the last items tell most, and days later
the trend does. So for each range of absence, candidate weights are scored on where they would have
ranked the item that a user then watched. Such a user and item are an *example*, and each is scored
before the graph learns of it.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from ...store.events import Event, Watch
from ...store.graph.access import GraphArrays, edge_at, row_of
from ...store.graph.clock import LATE_SECONDS
from ...store.graph.graph import Graph
from ...store.graph.schema import ITEM, USER
from ...store.kernels.accumulator import Accumulator, add
from ...store.kernels.arrays import Array
from ...store.kernels.jit import helper, kernel
from ...store.ranking.trend_mix import ABSENCES
from ...store.views import view_weight
from ..adsorption.labels import gather
from ..adsorption.update import Workspace
from ..adsorption.watches import absence
from ..trend_mix import mixed_score, trend_weight

CANDIDATES = 2.0 ** np.arange(-4, 7)
"""These weights are scored."""
FIRST_WEIGHT = 0.5
"""This weight holds until examples speak for another."""
PENALTY_PER_DOUBLING = 0.4
"""A candidate must gain this much reward for each doubling or halving away from the first one."""
NEIGHBOURS_SHARE = 0.25
"""A range of absence also counts this share of the rewards of the next shorter and longer ones."""
MEMORY = 4000
"""A range's rewards fade over this many examples, which is enough to tell the candidates apart."""
EXAMPLES_PER_BATCH = 64
"""Examples are taken from this many of a batch's first events, unless those are late.

Later events would not meet the state that a reader would have ranked from.
"""
REWARDED_RANKS = 20
"""A candidate earns a reward only if it ranks the watched item among this many."""


class TrendWeights:
    """Scores candidate weights of the trend on the stream, and holds the best in `weights`.

    Args:
        fixed: A weight to use for every absence, or None to learn them.
    """

    SAVED = ("weights", "_rewards")

    def __init__(self, fixed: float | None) -> None:
        ranges = len(ABSENCES) + 1
        self.is_learnt = fixed is None
        """Whether the weights are learnt here. A shard that follows another's sets it to false."""
        self._rewards = np.zeros((ranges, len(CANDIDATES)))
        """By range of absence and candidate, the fading sum of its rewards."""
        self.weights = np.full(ranges, FIRST_WEIGHT if fixed is None else fixed, float)
        """The chosen weight for each range of absence."""

    def observe(
        self,
        batch: Sequence[Event],
        graph: Graph,
        space: Workspace,
        trend: Array,
        min_fraction: float,
    ) -> None:
        """Score the candidates on a batch's first views, one for each user, and choose again.

        Args:
            batch: The events, which must not have been applied yet.
            graph: The graph.
            space: Adsorption's arrays, from which each user's personal scores are computed.
            trend: The trending items with their shares, as in `Trend.top`.
            min_fraction: The least share of an item that a view must have played.
        """
        if not self.is_learnt:
            return
        late_before = graph.clock.now - LATE_SECONDS
        watches = (event for event in batch[:EXAMPLES_PER_BATCH] if isinstance(event, Watch))
        views = [
            watch
            for watch in watches
            if view_weight(watch, min_fraction) and (watch.ts is None or watch.ts >= late_before)
        ]
        users = graph.names.find_all(USER, [view.user for view in views])
        items = graph.names.find_all(ITEM, [view.item for view in views])
        first_items: dict[int, int] = {}
        for user, item in zip(users.tolist(), items.tolist(), strict=True):
            first_items.setdefault(user, item)
        first_items.pop(0, None)  # the users who are new
        if first_items:
            examples = np.array(list(first_items.items()))
            _score_examples(graph.for_kernels, space, trend, examples, self._rewards)
            self._choose()

    def follow(self, weights: Sequence[float]) -> None:
        """Take the weights that another shard has chosen."""
        self.weights = np.array(weights, float)

    def adopt(self, other: Self, is_partial: bool) -> None:
        """Take over what has been learnt elsewhere from the same stream.

        Args:
            other: The weights that have learnt it.
            is_partial: Whether they saw only the stream's last part. That shows few long absences,
                so the better evidence of the two is then kept for each range.
        """
        has_more_evidence = other._rewards.max(axis=1) >= self._rewards.max(axis=1)
        is_taken = has_more_evidence | (not is_partial)
        self._rewards[is_taken] = other._rewards[is_taken]
        self._choose()

    def _choose(self) -> None:
        doublings = np.abs(np.log2(CANDIDATES / FIRST_WEIGHT))
        scores = self._rewards - PENALTY_PER_DOUBLING * doublings
        scores[1:] += NEIGHBOURS_SHARE * self._rewards[:-1]
        scores[:-1] += NEIGHBOURS_SHARE * self._rewards[1:]
        self.weights = CANDIDATES[scores.argmax(axis=1)]


@kernel
def _score_examples(
    graph: GraphArrays, space: Workspace, trend: Array, examples: Array, rewards: Array
) -> None:
    """Reward each candidate for the rank that it gives each example's item in its user's list.

    Args:
        graph: The graph, before the examples are applied.
        space: Adsorption's arrays.
        trend: The trending items with their shares.
        examples: Rows of a user and the item that they watch next, which is 0 if it is new. A user
            who has no views yet is skipped.
        rewards: The rewards to update, by range of absence and candidate.
    """
    accumulator = space.accumulator
    for user, item in examples:
        history = row_of(graph, user, ITEM)
        if not history.size:
            continue
        count = gather(graph, space.walk, space.labels, accumulator, user)
        abandonment = 1.0
        for other in accumulator.met[:count]:
            abandonment -= accumulator.sums[other]

        trend_share = 0.0
        for cell in trend:
            count = add(accumulator, count, cell.id, 0.0)
            trend_share = cell.score if cell.id == item else trend_share
        for position in range(history.size):
            accumulator.sums[edge_at(graph, history, position).b] = 0
        personal_score = accumulator.sums[item]  # 0 only for an item that no list could hold
        for cell in trend:
            accumulator.sums[cell.id] = -accumulator.sums[cell.id]

        range_rewards = rewards[absence(graph, user)]
        for i, candidate in enumerate(CANDIDATES):
            rank = REWARDED_RANKS
            if personal_score:
                weight = trend_weight(candidate, abandonment, True)
                score = mixed_score(personal_score, weight, trend_share)
                rank = _rank(accumulator, count, trend, weight, score)
            reward = 2 / np.log2(rank + 4) if rank < REWARDED_RANKS else 0.0
            range_rewards[i] += reward - range_rewards[i] / MEMORY
        for other in accumulator.met[:count]:
            accumulator.sums[other] = 0


@helper
def _rank(accumulator: Accumulator, count: int, trend: Array, weight: float, score: float) -> int:
    """Return how many unseen items score above `score`, with the trend mixed in.

    Args:
        accumulator: A user's personal scores. Those of seen items are 0, and those of trending
            items are negated, so that each item is counted once.
        count: The number of items in the accumulator.
        trend: The trending items with their shares.
        weight: The weight of the trend in the user's list.
        score: The mixed score of the item to rank.
    """
    rank = 0
    for cell in trend:
        personal_score = -accumulator.sums[cell.id]
        rank += (personal_score > 0) & (mixed_score(personal_score, weight, cell.score) > score)
    for item in accumulator.met[:count]:
        rank += accumulator.sums[item] > score
    return rank
