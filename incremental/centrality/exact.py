"""PageRank, HITS, HeterRank and FolkRank by power iteration over a whole matrix.

`weights[i, j]` is the weight of the edge from i to j, as a SciPy or NumPy array.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ...store.kernels.arrays import Array

__all__ = ["hits", "pagerank"]

TOLERANCE = 1e-10
MAX_ROUNDS = 10_000


def pagerank(weights: Any, restart: float = 0.15, teleports: Array | None = None) -> Array:
    """The share of its time that a walk spends at each node.

    With probability `restart`, and from a dead end, it jumps to a node drawn from `teleports`: any
    node by default, a set for personalised PageRank, and one for a random walk with restart.
    """
    back = normalised(weights).T.tocsr()
    jump = np.ones(back.shape[0]) if teleports is None else np.asarray(teleports, float)
    rank = jump = jump / (jump.sum() or 1)
    for _ in range(MAX_ROUNDS):
        previous, rank = rank, (1 - restart) * (back @ rank)
        rank += (1 - rank.sum()) * jump
        if np.abs(rank - previous).sum() < TOLERANCE:
            break
    return np.asarray(rank)


def hits(weights: Any) -> tuple[Array, Array]:
    """Hubs and authorities. Each adds up to 1, unless there is no edge."""
    forth = sparse.csr_array(weights, dtype=float)
    back, hubs = forth.T.tocsr(), np.ones(forth.shape[0])
    for _ in range(MAX_ROUNDS):
        authorities = _shares(back @ hubs)
        previous, hubs = hubs, _shares(forth @ authorities)
        if np.abs(hubs - previous).sum() < TOLERANCE:
            break
    return hubs, authorities


def normalised(weights: Any) -> Any:
    """Each row scaled to add up to 1."""
    matrix = sparse.csr_array(weights, dtype=float)
    totals = matrix.sum(axis=1)
    return sparse.diags_array(1 / np.where(totals > 0, totals, 1)) @ matrix


def heterrank_steps(weights: Any, kinds: Array, shares: Sequence[Sequence[float]]) -> Any:
    """The transposed S of Feng and Wang 2012, equation 2. `shares` are by kind and relation.

    A node that lacks a relation passes its share to the others.
    """
    matrix, by_node = sparse.csr_array(weights, dtype=float), np.asarray(shares)[kinds]
    return normalised(
        sum(
            sparse.diags_array(by_node[:, kind])
            @ normalised(matrix @ sparse.diags_array((kinds == kind).astype(float)))
            for kind in range(3)
        )
    )


def preferences(kinds: Array, users: Array, items: Array, by_kind: Sequence[float] | None) -> Array:
    """Equation 3, as a column for each pair of nodes: 1 everywhere, |U| at the user and |I| at the
    item. `by_kind` gives each kind its total, which FolkRank does not. -1 is an unknown node."""
    counts = np.bincount(kinds, minlength=3)
    columns = np.ones((len(kinds), len(users)), np.float32)
    for kind, nodes in enumerate((users, items)):
        known = np.flatnonzero(nodes >= 0)
        columns[nodes[known], known] = counts[kind]
    for kind, total in enumerate(by_kind or ()):
        if counts[kind]:
            columns[kinds == kind] *= total / (2 * counts[kind] - 1 if kind < 2 else counts[kind])
    return columns if by_kind else columns / columns.sum(axis=0)


def walk_with_restart(steps: Any, restart: float, preference: Array, error: float = 1e-4) -> Array:
    """Equation 1, for each column of preferences, to within `error` in all."""
    back = ((1 - restart) * steps.T).tocsr().astype(preference.dtype)
    visits = start = restart * preference
    for _ in range(int(np.log(error) / np.log(max(1 - restart, error))) + 1):
        visits = back @ visits
        visits += start
    return visits


def folkrank(weights: Any, kinds: Array, users: Array, items: Array, restart: float) -> Array:
    """For each pair, what preferring it adds to each node's adapted PageRank."""
    steps, nobody = normalised(weights), np.array([-1])
    plain, preferred = (
        walk_with_restart(steps, restart, preferences(kinds, *pairs, None), 1e-3)
        for pairs in ((nobody, nobody), (users, items))
    )
    gained: Array = preferred - plain
    return gained


def _shares(scores: Array) -> Array:
    return scores / (scores.sum() or 1)
