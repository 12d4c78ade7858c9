"""When the records that describe the catalogue are written: metadata, item pages and facets."""

import numpy as np

from ....store.graph.schema import USER
from ....store.kernels.arrays import Array, NodeSet
from ....store.records.table import Records, RecordType
from ..groups import RecordGroup
from .base import AppliedBatch, Drain, QueueContext, RecordQueue, SetQueue, members_of

METADATA_PER_DRAIN = 2000
"""A drain takes the metadata of this many items and tags from the backlog."""
PAGES_PER_DRAIN = 32
"""A drain takes this many item pages from the backlog."""


class MetadataQueue(RecordQueue):
    """The metadata of an item or a tag is written with the batch that adds or describes it.

    An item without metadata is not served. So one that a list or the trend names skips the backlog.
    """

    precedes_lists = True

    def __init__(self, context: QueueContext, record_types: tuple[RecordType, ...]) -> None:
        super().__init__(context, record_types)
        self._trend = context.models.trend
        self._due = NodeSet.empty().with_room(self._graph.capacity)
        self._backlog = np.zeros(0, np.int32)

    @property
    def pending(self) -> int:
        return self._due.size + len(self._backlog)

    @property
    def has_backlog(self) -> bool:
        return len(self._backlog) > 0

    def offer_all(self) -> None:
        self.offer(RecordType.METADATA, self._graph.present_nodes())

    def offer(self, record_type: RecordType, members: Array) -> None:
        self._backlog = self._without_users(members)

    def waiting(self) -> list[RecordGroup]:
        nodes = np.concatenate([self._backlog, members_of(self._due)])
        return [RecordGroup(self.record_types, nodes)]

    def note_batch(self, batch: AppliedBatch) -> None:
        self.rewrite(batch.changes.appeared)
        self._due.update(batch.changes.described)

    def rewrite(self, nodes: Array) -> None:
        self._due = self._due.with_room(self._graph.capacity)
        self._due.update(self._without_users(nodes))

    def admit_backlog(self, drain: Drain) -> None:
        self._require(self._trend.top["id"])
        drain.republished_nodes = self._backlog[:METADATA_PER_DRAIN]
        self._due.update(drain.republished_nodes)
        self._backlog = self._backlog[METADATA_PER_DRAIN:]

    def drain(self, drain: Drain) -> list[Records]:
        for items in drain.listed_items:
            self._require(items)
        nodes = self._due.take()
        return self._node_records(RecordType.METADATA, nodes[self._graph.are_present(nodes)])

    def _require(self, items: Array) -> None:
        """Make due the metadata of those items that may still be in the backlog."""
        if self.has_backlog:
            self._due.update(self._inventory.lacking(RecordType.METADATA, items))

    def _without_users(self, nodes: Array) -> Array:
        others: Array = nodes[self._graph.kinds(nodes) != USER]
        return others


class ItemPageQueue(RecordQueue):
    """A page is written with the batch that changes it. One that is emptied is stored as empty."""

    precedes_lists = True

    def __init__(self, context: QueueContext, record_types: tuple[RecordType, ...]) -> None:
        super().__init__(context, record_types)
        self._due: set[int] = set()
        self._backlog: list[int] = []

    @property
    def pending(self) -> int:
        return len(self._backlog)  # While any page is due, the head is outdated and is counted.

    @property
    def has_backlog(self) -> bool:
        return len(self._backlog) > 0

    def offer_all(self) -> None:
        self._backlog = list(range(self._renderer.item_pages.page_count))

    def offer(self, record_type: RecordType, members: Array) -> None:
        self._backlog = members.tolist()

    def waiting(self) -> list[RecordGroup]:
        return [RecordGroup.of(RecordType.ITEM_PAGE, self._due.union(self._backlog))]

    def note_batch(self, batch: AppliedBatch) -> None:
        self._due |= batch.outdated.pages

    def note_lost(self, record_type: RecordType, numbers: list[int]) -> None:
        self._due.update(numbers)

    def admit_backlog(self, drain: Drain) -> None:
        self._due.update(self._backlog[:PAGES_PER_DRAIN])
        self._backlog = self._backlog[PAGES_PER_DRAIN:]

    def drain(self, drain: Drain) -> list[Records]:
        if not self._due:
            return []
        numbers = sorted(self._due)
        self._due = set()
        pages = self._renderer.render_numbers(RecordType.ITEM_PAGE, numbers)
        return [Records(RecordType.ITEM_PAGE, numbers, pages)]


class FacetQueue(SetQueue):
    """An item's facets are written with the batch that changes them.

    A removed item has none, so this is also what deletes its record. Readers cache facets, and may
    have cached an earlier writer's or none, so the head tells them when any are written again.
    """

    def offer_all(self) -> None:
        self._backlog = self._renderer.facets.all_items()

    def note_batch(self, batch: AppliedBatch) -> None:
        self._due |= batch.outdated.faceted_items

    def rewrite(self, nodes: Array) -> None:
        if items := list(filter(self._renderer.facets.of_item, nodes.tolist())):
            self._due.update(items)
            self._renderer.note_descriptions()

    def drain(self, drain: Drain) -> list[Records]:
        if self._backlog:
            self._renderer.note_descriptions()
        items = self._take(drain.limit)
        return self._node_records(RecordType.FACETS, np.array(items, np.int32))
