"""When the records of wide co-views are written."""

from ....store.records.table import RecordType
from .base import AppliedBatch, QueueContext
from .general import NodeQueue


class WideCoviewQueue(NodeQueue):
    """A row is written with the batch or the idle work that has counted it."""

    def __init__(self, context: QueueContext, record_types: tuple[RecordType, ...]) -> None:
        super().__init__(context, record_types, has_records=context.models.ranker is not None)

    def note_batch(self, batch: AppliedBatch) -> None:
        self.rewrite(batch.outdated.recounted_items)
