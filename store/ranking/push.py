"""Walks with restart by local push (Andersen, Chung and Lang 2006), from published neighbourhoods.

Each node holds a *residual*: walks that have arrived and not yet gone on. A round moves on those of
the `fan` nodes with the most, in one fetch. So the work has a bound that the graph's size does not
enter. What is left at the end is counted as if it had restarted, so no score is too high.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..fingerprints import KIND_BITS
from ..records.formats import KEY, Cells, Neighbourhood
from ..records.table import RecordType, Source

__all__: list[str] = []

Relations = Sequence[Sequence[float]] | None
"""The share of each relation by kind of node, or None for edges by their weight alone."""


class Effort(NamedTuple):
    rounds: int
    fan: int
    least: float
    """A smaller residual stays."""


class Neighbourhoods:
    """Fetches each node's record once."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._known: dict[int, Neighbourhood] = {}

    def of(self, nodes: Sequence[int]) -> list[Neighbourhood]:
        if missing := [node for node in nodes if node not in self._known]:
            values = self._source.fetch([(RecordType.NEIGHBOURS, node) for node in missing])
            self._known.update(zip(missing, map(Neighbourhood.decode, values), strict=True))
        return [self._known[node] for node in nodes]

    def edges(self, nodes: Sequence[int]) -> tuple[Cells, Cells]:
        """For all the nodes' edges, the index of the node, and the cell."""
        rows = [found.edges for found in self.of(nodes)]
        cells = np.frombuffer(b"".join(row.data for row in rows), rows[0].dtype)
        return np.repeat(np.arange(len(rows)), [len(row) for row in rows]), cells


def push(
    near: Neighbourhoods,
    starts: Sequence[Mapping[int, float]],
    restart: float,
    relations: Relations,
    effort: Effort,
) -> tuple[Cells, Cells]:
    """Sorted nodes, and their visits: a column for each preference in `starts`.

    A walk that meets a dead end is lost.
    """
    nodes = np.array(sorted({node for start in starts for node in start}), KEY)
    residuals = np.array([[start.get(node, 0.0) for start in starts] for node in nodes.tolist()])
    visits = np.zeros_like(residuals)
    for _ in range(effort.rounds):
        totals = residuals.sum(axis=1)
        active = np.flatnonzero(totals > effort.least)
        active = active[np.argsort(-totals[active], kind="stable")[: effort.fan]]
        if not len(active):
            break
        owners, cells = near.edges(nodes[active].tolist())
        probabilities = _probabilities(nodes[active], owners, cells, relations)
        moved = (1 - restart) * residuals[active][owners] * probabilities[:, None]
        visits[active] += residuals[active]
        residuals[active] = 0
        nodes, places = np.unique(np.concatenate([nodes, cells["key"]]), return_inverse=True)
        visits = _summed(places[: len(visits)], visits, len(nodes))
        residuals = _summed(places, np.concatenate([residuals, moved]), len(nodes))
    return nodes, restart * (visits + residuals)


def _probabilities(nodes: Cells, owners: Cells, cells: Cells, relations: Relations) -> Cells:
    weights = cells["score"].astype(float)
    if relations is not None:
        kinds = (cells["key"] & KIND_BITS).astype(np.int64)
        weights /= np.bincount(3 * owners + kinds, weights)[3 * owners + kinds]
        weights *= np.asarray(relations)[(nodes & KIND_BITS)[owners], kinds]
    probabilities: Cells = weights / np.maximum(np.bincount(owners, weights), 1e-300)[owners]
    return probabilities


def _summed(places: Cells, rows: Cells, size: int) -> Cells:
    return np.stack([np.bincount(places, column, size) for column in rows.T], axis=1)
