"""The graph as one matrix, and link analysis to convergence on it."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from ...store.graph.graph import Graph
from ...store.graph.schema import ITEM, USER
from ...store.kernels.arrays import Array
from ...store.records.formats import Ranks
from . import exact
from .sweep import weigh_edges


class Matrix(NamedTuple):
    """The present nodes, and the edges that `sweep.plain_weight` counts, in both directions."""

    weights: Any
    kinds: Array
    fingerprints: Array
    names: list[str]

    @classmethod
    def of(cls, graph: Graph) -> Self:
        arrays = graph.arrays
        edges = arrays.edges[: arrays.header["edge_slots"][0] + 1]
        weigh_edges(arrays, weights := np.zeros(len(edges)))
        nodes, live = np.flatnonzero(arrays.nodes["present"]), weights > 0
        ends = [np.searchsorted(nodes, edges[end][live]) for end in "ab"]
        one_way = sparse.csr_array((weights[live], ends), shape=(len(nodes), len(nodes)))
        names = graph.names.of(nodes)
        records = arrays.nodes[nodes]
        return cls(one_way + one_way.T, records["kind"], records["fingerprint"], names)

    def pagerank(self, restart: float, start: Iterable[int] | None) -> Ranks:
        """`start` holds the fingerprints to teleport to."""
        if start is None:
            return self._named(exact.pagerank(self.weights, restart))
        teleports = np.isin(self.fingerprints, np.fromiter(start, np.uint64))
        return self._named(exact.pagerank(self.weights, restart, teleports))

    def hits(self) -> Ranks:
        users, items = self.kinds == USER, self.kinds == ITEM
        scores = np.zeros(len(self.kinds))
        scores[users], scores[items] = exact.hits(self.weights[users][:, items])
        return self._named(scores)

    def _named(self, scores: Array) -> Ranks:
        by_kind: list[dict[str, float]] = [{}, {}, {}]
        for node in np.argsort(-scores, kind="stable")[: np.count_nonzero(scores)].tolist():
            by_kind[self.kinds[node]][self.names[node]] = float(scores[node])
        return Ranks(*by_kind)
