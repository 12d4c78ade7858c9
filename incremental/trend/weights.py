"""Finds how much the trend should weigh beside the graph.

That depends on how long a user has been away: in a session the last items tell most, and days later
the trend does. So for each range of absence, candidate weights are scored on where they would have
ranked the item that a user then watched.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from ...store.events import Event, Watch
from ...store.graph.clock import LATE_SECONDS
from ...store.graph.graph import Graph
from ...store.graph.schema import ITEM, USER, GraphArrays, edge_at
from ...store.kernels.accumulator import Accumulator, add
from ...store.kernels.arrays import Array
from ...store.kernels.jit import helper, kernel
from ...store.ranking.trend_mix import ABSENCES
from ...store.views import view_weight
from ..adsorption.labels import gather
from ..adsorption.update import Workspace
from ..adsorption.walk import absence

CANDIDATES = 2.0 ** np.arange(-4, 7)
FIRST_WEIGHT = 0.5
CAUTION = 0.4
"""The reward that a candidate must gain, for each doubling away from the first weight."""
NEIGHBOURS_SHARE = 0.25
"""Of the rewards of the next shorter and longer absences."""
MEMORY = 4000
"""Probes of one absence, which is enough to tell the candidates apart."""
PROBES_PER_BATCH = 64
"""Only a batch's first events meet the state that a reader would have ranked from, and of those
only the ones that are not late."""
RANKS = 20


class TrendWeights:
    SAVED = ("weights", "_rewards")

    def __init__(self, fixed: float | None) -> None:
        self._is_fixed = fixed is not None
        self._rewards = np.zeros((len(ABSENCES) + 1, len(CANDIDATES)))
        self.weights = np.full(len(ABSENCES) + 1, FIRST_WEIGHT if fixed is None else fixed, float)
        """By absence."""

    def observe(
        self, batch: Sequence[Event], graph: Graph, space: Workspace, trend: Array, least: float
    ) -> None:
        """Call it before the batch is applied. A watch of under `least` of an item is no view."""
        if self._is_fixed:
            return
        since = graph.clock.now - LATE_SECONDS
        watches = (event for event in batch[:PROBES_PER_BATCH] if isinstance(event, Watch))
        views = [
            watch
            for watch in watches
            if view_weight(watch, least) and (watch.ts is None or watch.ts >= since)
        ]
        users = graph.names.find_all(USER, [view.user for view in views])
        items, probes = graph.names.find_all(ITEM, [view.item for view in views]), dict[int, int]()
        for user, item in zip(users.tolist(), items.tolist(), strict=True):
            probes.setdefault(user, item)
        probes.pop(0, None)
        if probes:
            _probe(graph.arrays, space, trend, np.array(list(probes.items())), self._rewards)
            self._choose()

    def adopt(self, other: Self, is_partial: bool) -> None:
        """Take what another has learnt from the same stream, or from only its last part.

        A part shows few long absences, so then the better evidence is kept for each absence.
        """
        is_taken = (other._rewards.max(axis=1) >= self._rewards.max(axis=1)) | (not is_partial)
        self._rewards[is_taken] = other._rewards[is_taken]
        self._choose()

    def _choose(self) -> None:
        scores = self._rewards - CAUTION * np.abs(np.log2(CANDIDATES / FIRST_WEIGHT))
        scores[1:] += NEIGHBOURS_SHARE * self._rewards[:-1]
        scores[:-1] += NEIGHBOURS_SHARE * self._rewards[1:]
        self.weights = CANDIDATES[scores.argmax(axis=1)]


@kernel
def _probe(
    graph: GraphArrays, space: Workspace, trend: Array, probes: Array, rewards: Array
) -> None:
    accumulator = space.accumulator
    for user, item in probes:
        history = graph.rows[user, ITEM]
        if not history.size:
            continue
        count, abandoned = gather(graph, space.walk, space.labels, accumulator, user), 1.0
        for other in accumulator.met[:count]:
            abandoned -= accumulator.sums[other]
        share = 0.0
        for cell in trend:
            count = add(accumulator, count, cell.id, 0.0)
            share = cell.score if cell.id == item else share
        for position in range(history.size):
            accumulator.sums[edge_at(graph, history, position).b] = 0
        score, row = accumulator.sums[item], rewards[absence(graph, user)]
        for cell in trend:  # negative, to tell the trend's items from the others
            accumulator.sums[cell.id] = -accumulator.sums[cell.id]
        for m, candidate in enumerate(CANDIDATES):
            weight = candidate * max(0.0, abandoned)
            rank = (
                _rank(accumulator, count, trend, weight, score + weight * share) if score else RANKS
            )
            row[m] += (2 / np.log2(rank + 4) if rank < RANKS else 0.0) - row[m] / MEMORY
        for other in accumulator.met[:count]:
            accumulator.sums[other] = 0


@helper
def _rank(accumulator: Accumulator, count: int, trend: Array, weight: float, bar: float) -> int:
    """How many unseen items score above the bar."""
    rank = 0
    for cell in trend:
        rank += (accumulator.sums[cell.id] < 0) & (
            weight * cell.score - accumulator.sums[cell.id] > bar
        )
    for item in accumulator.met[:count]:
        rank += accumulator.sums[item] > bar
    return rank
