"""When the records behind tag suggestions and personalised PageRank are written."""

import numpy as np

from ....store.graph.schema import COVIEWS, TAG
from ....store.kernels.arrays import Array, grown
from ....store.records.table import Records, RecordType
from .base import AppliedBatch, QueueContext
from .packable import PackableQueue

CHANGES_PER_EDGE = 0.05
"""A neighbourhood is stale after this many changing batches for each of its edges."""


class NeighbourhoodQueue(PackableQueue):
    """New tags and links are written with their batch. Watches wait until there is time."""

    def __init__(self, context: QueueContext, record_types: tuple[RecordType, ...]) -> None:
        super().__init__(context, record_types)
        self._change_counts = np.zeros(0, np.int32)
        """By node, how many batches have changed its edges since it was written."""

    def note_batch(self, batch: AppliedBatch) -> None:
        changes = batch.changes
        nodes = changes.nodes
        self._make_room()
        self._change_counts = grown(self._change_counts, self._graph.capacity)
        has_changed = changes.churn[:, :COVIEWS] > 0
        has_changed_links = has_changed[np.arange(len(nodes)), changes.kinds]
        self._due.update(nodes[has_changed[:, TAG] | has_changed_links])
        self._change_counts[nodes] += has_changed.any(axis=1)
        edge_counts = self._graph.degrees(nodes, slice(COVIEWS)).sum(axis=1)
        self._stale.update(nodes[self._change_counts[nodes] > CHANGES_PER_EDGE * edge_counts])
        self._stale.update(changes.lost_edge)
        self._stale.update(changes.appeared)

    def _node_records(self, record_type: RecordType, nodes: Array) -> list[Records]:
        self._change_counts = grown(self._change_counts, self._graph.capacity)
        self._change_counts[nodes] = 0
        return super()._node_records(record_type, nodes)
