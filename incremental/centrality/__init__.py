"""Link analysis: PageRank and HITS, kept current as the graph changes."""

from typing import NamedTuple

import numpy as np

from ...store.graph.adjacency import Changes
from ...store.graph.graph import Graph
from ...store.graph.schema import COVIEWS, ITEM
from ...store.kernels.accumulator import ID_BITS
from ...store.kernels.arrays import SCORED_CELL, Array
from ...store.records.formats import Ranks
from ...store.settings import Settings
from .sweep import HITS, PAGERANK, Sweep, advance

__all__: list[str] = []

BUDGET_SHARE = 0.25
"""Edges that a batch may read here, for each of its `budget`."""
SLICE = 50_000
"""Edges read at a time."""
SMALL_GRAPH = 20_000
"""With up to this many edges, any change starts a refresh."""


class Saved(NamedTuple):
    scores: Array
    best: Array
    pagerank_total: float
    converged_under: list[float]
    """The restarts and shares, or nothing in the middle of a refresh."""


class Centrality:
    """The global scores. A refresh starts when `settled_drift` of the edges have changed."""

    SAVED = ("saved", "_changed")

    def __init__(self, graph: Graph, settings: Settings, *, enabled: bool = True) -> None:
        self._graph, self._settings = graph, settings
        self._sweep = Sweep.of(settings)
        self._changed = self._credit = 0.0
        self._rules = [*self._sweep.restarts.tolist(), *self._sweep.shares.ravel().tolist()]
        self._is_owed = False
        """Whether a refresh must start however little has changed."""
        self._removals = 0
        self._enabled = enabled

    @property
    def is_wanted(self) -> bool:  # TEMPORARY
        return self._enabled

    @is_wanted.setter
    def is_wanted(self, is_wanted: bool) -> None:  # TEMPORARY
        self._enabled = is_wanted

    @property
    def saved(self) -> Saved:
        header = self._sweep.header[0]
        rules = [] if header["running"] or self._is_owed else self._rules
        return Saved(self._sweep.scores, self._sweep.best, float(header["pagerank_total"]), rules)

    @saved.setter
    def saved(self, saved: Saved) -> None:
        self._sweep = self._sweep._replace(scores=saved.scores, best=saved.best)
        self._sweep.header["pagerank_total"] = saved.pagerank_total
        self._is_owed = saved.converged_under != self._rules

    @property
    def pending(self) -> int:
        if not self._enabled:
            return 0
        edges = int(self._graph.arrays.header["edge_slots"][0])
        is_stale = self._changed > self._settings.settled_drift * max(0, edges - SMALL_GRAPH)
        return int(is_stale or self._is_owed or self._sweep.header["running"][0])

    @property
    def version(self) -> int:
        """Changes whenever what `best` gives may have."""
        return int(self._sweep.header["finished"][0]) + self._removals

    def update(self, changes: Changes, budget: int) -> None:
        ends = int(np.count_nonzero(changes.churn[:, :COVIEWS]))
        self._changed += ends / 2 + len(changes.appeared) + len(changes.vanished)
        if len(changes.vanished):
            self._forget(changes.vanished)
        self._credit += BUDGET_SHARE * budget
        if self._credit >= SLICE:
            self.work(int(self._credit))
            self._credit = 0

    def work(self, budget: int = SLICE) -> None:
        if not self.pending:
            return
        graph, nodes = self._graph, len(self._graph.names)
        sweep = self._sweep = self._sweep.with_room(nodes)
        if not sweep.header["running"][0]:
            sweep.header["running"], self._changed, self._is_owed = True, 0, False
        advance(graph.arrays, sweep, graph.adjacency.present, nodes, budget)

    def best(self, vector: int, kind: int) -> Array:
        """Cells of the nodes with the highest scores, best first."""
        packed = self._sweep.best[vector, kind]
        packed = packed[packed > ID_BITS]
        cells = np.empty(len(packed), SCORED_CELL)
        cells["id"] = ID_BITS - (packed & ID_BITS)
        cells["score"] = (packed >> 32).astype(np.int32).view(np.float32)
        if vector == PAGERANK:
            cells["score"] /= self._sweep.header["pagerank_total"]
        return cells

    def ranks(self, vector: int) -> Ranks:
        names = self._graph.names
        by_kind = (self.best(vector, kind).tolist() for kind in range(3))
        return Ranks(*({names[node]: score for node, score in cells} for cells in by_kind))

    def authority(self) -> Array:
        """Each item's authority as a share of the greatest, by node."""
        greatest = self.best(HITS, ITEM)["score"][:1].sum() or np.float32(1)
        return np.minimum(self._sweep.scores[:, HITS] / greatest, 1)

    def _forget(self, nodes: Array) -> None:
        """Their ids may be given to others."""
        sweep = self._sweep
        sweep.scores[nodes[nodes < len(sweep.scores)]] = 0
        for packed in (sweep.best, sweep.candidates):
            packed[np.isin(ID_BITS - (packed & ID_BITS), nodes)] &= ID_BITS  # a score of 0
        self._removals += 1
