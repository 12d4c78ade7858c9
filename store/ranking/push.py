"""Walks with restart by local push (Andersen, Chung and Lang 2006), from published neighbourhoods.

Each node holds a *residual*: the walks that have arrived and not yet gone on. A round moves on
those of the nodes with the largest residuals, in one fetch. So the work has a bound that does not
depend on the graph's size. What is left at the end is counted as if it had restarted, so no score
is too high.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..fingerprints import KIND_BITS, KIND_NAMES, USER
from ..records.dormant import packed_neighbourhood
from ..records.formats import KEY, Cells, Neighbourhood, Profile
from ..records.table import RecordType, Source

__all__: list[str] = []

Relations = Sequence[Sequence[float]] | None
"""For a walk from each kind of node, the share of each kind of neighbour. With None, a walk picks
among all edges by their weight alone."""


class Effort(NamedTuple):
    """The bounds on the work of one push."""

    rounds: int
    """The most rounds, each of which is one fetch, or two if it meets a packed user."""
    nodes_per_round: int
    least_residual: float
    """A residual that is no larger than this is not moved on."""


class Neighbourhoods:
    """The neighbourhoods that one look-up reads from `source`, each of which is fetched once."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._fetched: dict[int, Neighbourhood] = {}

    def of(self, nodes: Sequence[int]) -> list[Neighbourhood]:
        """Return the neighbourhood of each node. That of an unknown node is empty and unnamed."""
        if missing := [node for node in nodes if node not in self._fetched]:
            values = self._source.fetch([(RecordType.NEIGHBOURS, node) for node in missing])
            self._fetched.update(zip(missing, map(Neighbourhood.decode, values), strict=True))
            self._fetch_packed([node for node in missing if not self._fetched[node].name])
        return [self._fetched[node] for node in nodes]

    def edges(self, nodes: Sequence[int]) -> tuple[Cells, Cells]:
        """Return, for all the nodes' edges, their nodes' places in `nodes`, and their cells."""
        rows = [neighbourhood.edges for neighbourhood in self.of(nodes)]
        cells = np.frombuffer(b"".join(row.data for row in rows), rows[0].dtype)
        owners = np.repeat(np.arange(len(rows)), [len(row) for row in rows])
        return owners, cells

    def _fetch_packed(self, nodes: list[int]) -> None:
        """Look in the profiles of the users among some nodes that have no record of their own."""
        if users := [node for node in nodes if node & KIND_BITS == USER]:
            values = self._source.fetch([(RecordType.PROFILE, user) for user in users])
            profiles = map(Profile.decode, values)
            self._fetched.update(zip(users, map(packed_neighbourhood, profiles), strict=True))


def push(
    neighbourhoods: Neighbourhoods,
    preferences: Sequence[Mapping[int, float]],
    restart: float,
    relations: Relations,
    effort: Effort,
) -> tuple[Cells, Cells]:
    """Approximate several walks with restart at once. A walk that meets a dead end is lost.

    Args:
        neighbourhoods: Where the nodes' edges are read.
        preferences: For each walk, the probability of restarting at each of some nodes.
        restart: The probability that a walk restarts at each step.
        relations: How a walk divides itself among the kinds of neighbour.
        effort: The bounds on the work.

    Returns:
        The sorted nodes that were reached, and their visits, with a column for each walk.
    """
    nodes = np.array(sorted({node for preference in preferences for node in preference}), KEY)
    residuals = np.array(
        [[preference.get(node, 0.0) for preference in preferences] for node in nodes.tolist()]
    )
    visits = np.zeros_like(residuals)
    for _ in range(effort.rounds):
        totals = residuals.sum(axis=1)
        active = np.flatnonzero(totals > effort.least_residual)
        active = active[np.argsort(-totals[active], kind="stable")[: effort.nodes_per_round]]
        if not len(active):
            break
        owners, cells = neighbourhoods.edges(nodes[active].tolist())
        probabilities = _step_probabilities(nodes[active], owners, cells, relations)
        moved = (1 - restart) * residuals[active][owners] * probabilities[:, None]
        visits[active] += residuals[active]
        residuals[active] = 0
        nodes, places = np.unique(np.concatenate([nodes, cells["key"]]), return_inverse=True)
        visits = _summed_by_place(places[: len(visits)], visits, len(nodes))
        residuals = _summed_by_place(places, np.concatenate([residuals, moved]), len(nodes))
    return nodes, restart * (visits + residuals)


def _step_probabilities(nodes: Cells, owners: Cells, cells: Cells, relations: Relations) -> Cells:
    """Return, for each edge, the probability that a walk at its node takes it."""
    weights = cells["score"].astype(float)
    if relations is not None:
        kinds = (cells["key"] & KIND_BITS).astype(np.int64)
        owner_and_kind = len(KIND_NAMES) * owners + kinds
        weights /= np.bincount(owner_and_kind, weights)[owner_and_kind]
        weights *= np.asarray(relations)[(nodes & KIND_BITS)[owners], kinds]
    probabilities: Cells = weights / np.maximum(np.bincount(owners, weights), 1e-300)[owners]
    return probabilities


def _summed_by_place(places: Cells, rows: Cells, size: int) -> Cells:
    """Return `size` rows, each the sum of those of `rows` that have its number in `places`."""
    return np.stack([np.bincount(places, column, size) for column in rows.T], axis=1)
