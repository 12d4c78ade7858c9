"""Link analysis: PageRank and HITS, kept current as the graph changes."""

from typing import NamedTuple

import numpy as np

from ...store.graph.adjacency import Changes
from ...store.graph.graph import Graph
from ...store.graph.schema import COVIEWS, ITEM, TAG, USER
from ...store.kernels.accumulator import ID_BITS
from ...store.kernels.arrays import SCORED_CELL, Array
from ...store.records.formats import Ranks
from ...store.settings import Settings
from .power_iteration import HITS, PAGERANK, PowerIteration, advance

__all__: list[str] = []

BUDGET_SHARE = 0.25
"""A batch may read this many edges for link analysis, for each edge of its budget."""
SLICE = 50_000
"""A slice of idle work reads this many edges, and batches save up their shares until they can."""
SMALL_GRAPH = 20_000
"""In a graph of up to this many edges, any change starts a refresh."""


class CentralityState(NamedTuple):
    """The part of a `PowerIteration` that a checkpoint holds."""

    scores: Array
    best: Array
    pagerank_total: float
    parameters: list[float]
    """The restarts and shares that the scores have converged with. It is empty if they have not."""

    @property
    def SAVED_AS(self) -> tuple[tuple[str, str], ...]:
        """The fields that a checkpoint stores under other names."""
        return (("parameters", "converged_under"),)


class Centrality:
    """The scores that do not depend on a query: PageRank, HITS and HeterRank's background.

    A refresh starts when the share `settled_drift` of the edges has changed.

    Args:
        graph: The graph to score. Pass each batch's changes to `update`.
        settings: The restarts and shares of the walks, and `settled_drift`.
        enabled: Whether to compute any scores. If not, no work is ever pending.
    """

    SAVED = ("saved", "_changed_edges")
    SAVED_AS = (("_changed_edges", "_changed"),)

    def __init__(self, graph: Graph, settings: Settings, *, enabled: bool = True) -> None:
        self._graph = graph
        self._settings = settings
        self._enabled = enabled
        self._iteration = PowerIteration.of(settings)
        self._parameters = [
            *self._iteration.restarts.tolist(),
            *self._iteration.shares.ravel().tolist(),
        ]
        self._changed_edges = 0.0
        """Roughly how many edges and nodes have changed since the last refresh started."""
        self._unspent_budget = 0.0
        """The edges that batches were allowed to read here, and have not read yet."""
        self._must_refresh = False
        """Whether a refresh must start however little has changed."""
        self._removals = 0
        """The number of batches in which nodes have vanished."""

    @property
    def saved(self) -> CentralityState:
        """The state that a checkpoint saves and restores.

        Restored scores are refreshed if they had not converged, or had under other settings.
        """
        header = self._iteration.header[0]
        has_converged = not (header["running"] or self._must_refresh)
        return CentralityState(
            scores=self._iteration.scores,
            best=self._iteration.best,
            pagerank_total=float(header["pagerank_total"]),
            parameters=self._parameters if has_converged else [],
        )

    @saved.setter
    def saved(self, saved: CentralityState) -> None:
        self._iteration = self._iteration._replace(scores=saved.scores, best=saved.best)
        self._iteration.header["pagerank_total"] = saved.pagerank_total
        self._must_refresh = saved.parameters != self._parameters

    @property
    def pending(self) -> int:
        """1 if a refresh is due or under way, and otherwise 0."""
        if not self._enabled:
            return 0
        edges = self._graph.highest_edge_id
        tolerated = self._settings.settled_drift * max(0, edges - SMALL_GRAPH)
        is_stale = self._changed_edges > tolerated
        return int(is_stale or self._must_refresh or self._iteration.header["running"][0])

    @property
    def version(self) -> int:
        """A number that changes whenever the result of `best` may have changed."""
        return int(self._iteration.header["finished"][0]) + self._removals

    def update(self, changes: Changes, budget: int) -> None:
        """Count a batch's changes, and spend a share of its budget on any refresh that is due.

        Args:
            changes: What the batch has done to the graph.
            budget: The batch's whole budget, in edges read.
        """
        changed_rows = int(np.count_nonzero(changes.churn[:, :COVIEWS]))
        self._changed_edges += changed_rows / 2 + len(changes.appeared) + len(changes.vanished)
        if len(changes.vanished):
            self._forget(changes.vanished)
        self._unspent_budget += BUDGET_SHARE * budget
        if self._unspent_budget >= SLICE:
            self.work(int(self._unspent_budget))
            self._unspent_budget = 0

    def work(self, budget: int = SLICE) -> None:
        """Start or continue a refresh, if one is pending, and read about `budget` edges for it."""
        if not self.pending:
            return
        graph = self._graph
        nodes = len(graph.names)
        self._iteration = self._iteration.with_room(nodes)
        header = self._iteration.header
        if not header["running"][0]:
            header["running"] = True
            self._changed_edges = 0
            self._must_refresh = False
        advance(graph.for_kernels, self._iteration, graph.present_counts, nodes, budget)
        if not header["running"][0]:
            self._iteration.shrink()

    def best(self, vector: int, kind: int) -> Array:
        """Return the nodes with the highest scores, as `SCORED_CELL` records, best first.

        Args:
            vector: `PAGERANK`, `HITS` or `BACKGROUND`.
            kind: `USER`, `ITEM` or `TAG`.
        """
        packed = self._iteration.best[vector, kind]
        packed = packed[packed > ID_BITS]  # those with a score above 0
        cells = np.empty(len(packed), SCORED_CELL)
        cells["id"] = _nodes_of(packed)
        cells["score"] = (packed >> 32).astype(np.int32).view(np.float32)
        if vector == PAGERANK:
            cells["score"] /= self._iteration.header["pagerank_total"]
        return cells

    def ranks(self, vector: int) -> Ranks:
        """Return the best users, items and tags by name, for `PAGERANK` or `HITS`."""
        names = self._graph.names
        by_kind = (self.best(vector, kind).tolist() for kind in (USER, ITEM, TAG))
        return Ranks(*({names[node]: score for node, score in cells} for cells in by_kind))

    def authority(self) -> Array:
        """Return each item's HITS authority as a share of the greatest, indexed by node."""
        greatest = self.best(HITS, ITEM)["score"][:1].sum() or np.float32(1)
        return np.minimum(self._iteration.scores[:, HITS] / greatest, 1)

    def _forget(self, nodes: Array) -> None:
        """Clear the scores of nodes that have vanished, since their ids may be given to others."""
        iteration = self._iteration
        iteration.scores[nodes[nodes < len(iteration.scores)]] = 0
        for packed in (iteration.best, iteration.candidates):
            packed[np.isin(_nodes_of(packed), nodes)] &= ID_BITS  # a score of 0
        self._removals += 1


def _nodes_of(packed: Array) -> Array:
    """Return what `accumulator.node_of` does, for a whole array."""
    nodes: Array = ID_BITS - (packed & ID_BITS)
    return nodes
