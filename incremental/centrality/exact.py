"""PageRank, HITS, HeterRank and FolkRank by power iteration over a whole matrix.

Throughout, `weights` is a SciPy or NumPy matrix in which `weights[i, j]` is the weight of the edge
from i to j. `kinds` gives each node's kind: 0 for a user, 1 for an item and 2 for a tag. The
numbers of equations are those of Feng and Wang 2012.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ...store.graph.schema import ITEM, TAG, USER
from ...store.kernels.arrays import Array

__all__ = ["hits", "pagerank"]

TOLERANCE = 1e-10
"""PageRank and HITS stop when a round has moved the scores by less than this, in the L1 norm."""
MAX_ROUNDS = 10_000
"""They stop after this many rounds, even if they have not converged."""
FOLKRANK_ERROR = 1e-3
"""Each of FolkRank's two walks is computed to within this, in the L1 norm."""


def pagerank(weights: Any, restart: float = 0.15, teleports: Array | None = None) -> Array:
    """Return the share of its time that a random walk spends at each node.

    Args:
        weights: A square SciPy or NumPy matrix. `weights[i, j]` weighs the edge from i to j.
        restart: The probability that the walk teleports at each step. At a dead end it always does.
        teleports: Each node's weight as the target of a teleport. By default all are equal. A set
            of nodes gives personalised PageRank, and one node a random walk with restart.
    """
    incoming = normalised(weights).T.tocsr()
    targets = np.ones(incoming.shape[0]) if teleports is None else np.asarray(teleports, float)
    targets = _shares(targets)
    rank = targets
    for _ in range(MAX_ROUNDS):
        previous = rank
        rank = (1 - restart) * (incoming @ previous)
        rank += (1 - rank.sum()) * targets
        if np.abs(rank - previous).sum() < TOLERANCE:
            break
    return np.asarray(rank)


def hits(weights: Any) -> tuple[Array, Array]:
    """Return the hub scores and the authority scores of HITS.

    Args:
        weights: A SciPy or NumPy matrix. `weights[i, j]` weighs the edge from i to j.

    Returns:
        A hub score for each row, and an authority for each column. Each vector adds up to 1,
        unless there is no edge.
    """
    outgoing = sparse.csr_array(weights, dtype=float)
    incoming = outgoing.T.tocsr()
    hubs = np.ones(outgoing.shape[0])
    for _ in range(MAX_ROUNDS):
        previous = hubs
        authorities = _shares(incoming @ previous)
        hubs = _shares(outgoing @ authorities)
        if np.abs(hubs - previous).sum() < TOLERANCE:
            break
    return hubs, authorities


def normalised(weights: Any) -> Any:
    """Return a sparse copy of a matrix in which each row that is not empty adds up to 1."""
    matrix = sparse.csr_array(weights, dtype=float)
    totals = matrix.sum(axis=1)
    return sparse.diags_array(1 / np.where(totals > 0, totals, 1)) @ matrix


def heterrank_steps(weights: Any, kinds: Array, shares: Sequence[Sequence[float]]) -> Any:
    """Return HeterRank's transition matrix S of equation 2, transposed: a row holds a node's steps.

    Args:
        weights: The weights of the edges.
        kinds: The kind of each node.
        shares: For the walk from each kind of node, the share that goes to each kind. A node that
            lacks one of those relations passes its share to the others.
    """
    matrix = sparse.csr_array(weights, dtype=float)
    shares_by_node = np.asarray(shares)[kinds]

    def steps_to(kind: int) -> Any:
        relation = matrix @ sparse.diags_array((kinds == kind).astype(float))
        return sparse.diags_array(shares_by_node[:, kind]) @ normalised(relation)

    return normalised(sum(steps_to(kind) for kind in (USER, ITEM, TAG)))


def preferences(kinds: Array, users: Array, items: Array, by_kind: Sequence[float] | None) -> Array:
    """Return the preference vector of equation 3 for each of some queries, as a matrix's columns.

    Before it is scaled, a vector has |U| at the query's user, |I| at its item, and 1 elsewhere.

    Args:
        kinds: The kind of each node.
        users: The node of each query's user, or -1 for one who is unknown.
        items: The node of each query's item, or -1 for one that is unknown.
        by_kind: HeterRank's total preference for each kind of node. With None, each vector is
            scaled as a whole to add up to 1, as in FolkRank.
    """
    counts = np.bincount(kinds, minlength=3)
    columns = np.ones((len(kinds), len(users)), np.float32)
    for kind, nodes in ((USER, users), (ITEM, items)):
        known = np.flatnonzero(nodes >= 0)
        columns[nodes[known], known] = counts[kind]
    for kind, total in enumerate(by_kind or ()):
        if counts[kind]:
            unscaled_total = counts[kind] if kind == TAG else 2 * counts[kind] - 1
            columns[kinds == kind] *= total / unscaled_total
    return columns if by_kind else columns / columns.sum(axis=0)


def walk_with_restart(steps: Any, restart: float, preference: Array, error: float = 1e-4) -> Array:
    """Return the visiting probabilities of equation 1, with a column for each preference vector.

    Args:
        steps: A sparse matrix in which each row holds the probabilities of a node's steps.
        restart: The probability that the walk restarts at each step.
        preference: Where it restarts, as `preferences` returns it.
        error: The greatest error allowed in a column, in the L1 norm.
    """
    incoming = ((1 - restart) * steps.T).tocsr().astype(preference.dtype)
    restarts = restart * preference
    rounds = int(np.log(error) / np.log(max(1 - restart, error))) + 1
    visits = restarts
    for _ in range(rounds):
        visits = incoming @ visits
        visits += restarts
    return visits


def folkrank(weights: Any, kinds: Array, users: Array, items: Array, restart: float) -> Array:
    """Return what preferring a query's user and item adds to each node's adapted PageRank.

    Args:
        weights: The weights of the edges.
        kinds: The kind of each node.
        users: The node of each query's user, or -1 for one who is unknown.
        items: The node of each query's item, or -1 for one that is unknown.
        restart: The probability that the walk restarts at each step.

    Returns:
        A matrix with a row for each node and a column for each query.
    """
    steps = normalised(weights)

    def visits(users: Array, items: Array) -> Array:
        preference = preferences(kinds, users, items, None)
        return walk_with_restart(steps, restart, preference, FOLKRANK_ERROR)

    unknown = np.array([-1])
    gained: Array = visits(users, items) - visits(unknown, unknown)
    return gained


def _shares(scores: Array) -> Array:
    """Return scores scaled to add up to 1, unless they are all 0."""
    return scores / (scores.sum() or 1)
