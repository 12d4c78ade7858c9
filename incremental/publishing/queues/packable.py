"""The base of the queues whose records a packed user does not have."""

from ....store.kernels.arrays import Array
from ....store.records.table import Records, RecordType
from ..inventory import record_names
from .base import Drain, QueueContext
from .general import NodeQueue


class PackableQueue(NodeQueue):
    """A user's record goes in the write that packs them, and is back in the one that ends that.

    It must be drained after the lists.
    """

    def __init__(self, context: QueueContext, record_types: tuple[RecordType, ...]) -> None:
        super().__init__(context, record_types)
        self._dormancy = context.dormancy

    def drain(self, drain: Drain) -> list[Records]:
        for users in drain.unpacked_users:
            self.rewrite(users)
        records = super().drain(drain)
        for users in drain.packed_users:
            for record_type in self.record_types:
                self._inventory.discard(record_type, users)
                names = record_names(self._graph, record_type, users)
                records.append(Records(record_type, names, None))
        return records

    def _node_records(self, record_type: RecordType, nodes: Array) -> list[Records]:
        return super()._node_records(record_type, self._dormancy.unpacked(nodes))
