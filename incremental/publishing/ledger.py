"""Which items each stored public list holds, so that a removed item can be swept from them."""

import numpy as np

from ...store.graph.arrays import ID_CELL, SPAN, Array, NodeSet, Pool, grown, include, resize
from ...store.graph.schema import GraphArrays
from ...store.jit import kernel
from .sheets import Sheet


class Ledger:
    def __init__(self) -> None:
        self._spans = np.zeros(0, SPAN)
        self._pool = Pool.of(ID_CELL)

    def record(self, nodes: Array, lists: Sheet) -> None:
        self._spans = grown(self._spans, int(nodes.max(initial=0)) + 1)
        self._pool = self._pool.with_room(2 * int(lists.ends[-1]))
        _record(self._pool, self._spans, nodes, lists)

    def find_outdated(self, graph: GraphArrays, outdated: NodeSet) -> None:
        """Add to `outdated` the nodes whose lists hold an item that is not served any more."""
        _find_outdated(graph, self._pool, self._spans, outdated)


@kernel
def _record(pool: Pool, spans: Array, nodes: Array, lists: Sheet) -> None:
    for i, node in enumerate(nodes):
        span = spans[node]
        resize(pool, span, lists.ends[i + 1] - lists.ends[i])
        for j in range(span.size):
            pool.cells[span.start + j].id = lists.cells[lists.ends[i] + j].id


@kernel
def _find_outdated(graph: GraphArrays, pool: Pool, spans: Array, outdated: NodeSet) -> None:
    for node, span in enumerate(spans):
        for i in range(span.start, span.start + span.size):
            if not graph.nodes[pool.cells[i].id].present:
                include(outdated, node)
                break
