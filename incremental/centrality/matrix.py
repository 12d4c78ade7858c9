"""The graph as one sparse matrix, and link analysis to convergence on it."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from ...store.graph.graph import Graph
from ...store.graph.schema import ITEM, USER
from ...store.kernels.arrays import Array
from ...store.records.formats import Ranks
from . import exact
from .power_iteration import weigh_edges


class Matrix(NamedTuple):
    """A copy of a graph's present nodes and their edges. All fields have the nodes in one order."""

    weights: Any
    """A symmetric SciPy matrix, which sums each edge's `power_iteration.plain_weight`."""
    kinds: Array
    fingerprints: Array
    names: list[str]

    @classmethod
    def of(cls, graph: Graph) -> Self:
        """Return the matrix of a graph as it is now."""
        edges = graph.edge_table()
        weights = np.zeros(len(edges))
        weigh_edges(graph.for_kernels, weights)
        is_counted = weights > 0
        nodes = graph.present_nodes()
        ends = [np.searchsorted(nodes, edges[end][is_counted]) for end in ("a", "b")]
        one_way = sparse.csr_array((weights[is_counted], ends), shape=(len(nodes), len(nodes)))
        return cls(
            weights=one_way + one_way.T,
            kinds=graph.kinds(nodes),
            fingerprints=graph.fingerprints(nodes),
            names=graph.names.of(nodes),
        )

    def pagerank(self, restart: float, start: Iterable[int] | None) -> Ranks:
        """Return the PageRank of every node that has any, best first.

        Args:
            restart: The probability that the walk teleports at each step.
            start: The fingerprints of the nodes that it teleports to, or None for all nodes.
        """
        if start is None:
            return self._named(exact.pagerank(self.weights, restart))
        teleports = np.isin(self.fingerprints, np.fromiter(start, np.uint64))
        return self._named(exact.pagerank(self.weights, restart, teleports))

    def hits(self) -> Ranks:
        """Return the users' hub scores and the items' authorities, best first."""
        is_user = self.kinds == USER
        is_item = self.kinds == ITEM
        scores = np.zeros(len(self.kinds))
        scores[is_user], scores[is_item] = exact.hits(self.weights[is_user][:, is_item])
        return self._named(scores)

    def _named(self, scores: Array) -> Ranks:
        """Return the scores that are not 0 by kind and name, best first."""
        by_kind: list[dict[str, float]] = [{}, {}, {}]
        best_first = np.argsort(-scores, kind="stable")
        for node in best_first[: np.count_nonzero(scores)].tolist():
            by_kind[self.kinds[node]][self.names[node]] = float(scores[node])
        return Ranks(*by_kind)
