"""When topics, the pages that list them, and each item's membership are written."""

from collections.abc import Iterable

import msgspec
import numpy as np

from ....store.graph.schema import ITEM
from ....store.kernels.arrays import Array, NodeSet
from ....store.records.formats import TOPIC_PAGES
from ....store.records.table import Records, RecordType
from ..groups import RecordGroup
from ..pace import Pace
from .base import Drain, QueueContext, RecordQueue, members_of

TOPICS_PER_DRAIN = 8
"""A topic is named when it is rendered, so a drain takes only this many."""
TOPICS_PER_BULK_DRAIN = 128
MEMBERSHIPS_PER_DRAIN = 4000
"""A drain writes the memberships of this many items. Any others wait."""


class TopicQueue(RecordQueue):
    """The changed topics and items wait in `Topics`, which is what finds them.

    An item's membership is republished together with its metadata.
    """

    can_be_held = True

    def __init__(self, context: QueueContext, record_types: tuple[RecordType, ...]) -> None:
        super().__init__(context, record_types)
        self._topics = context.models.topics
        self._items = NodeSet.empty()
        """The items that were taken from `Topics`, and have yet to be written."""
        self._due_pages: set[int] = set()
        self._pages = [set[int]() for _ in range(TOPIC_PAGES)]
        """The ids on each page. They are kept so that a page is written with no pass over all."""
        self._list(self._inventory.numbers(RecordType.TOPIC))
        self._backlog: set[int] = set()
        """The topics that were offered, and that Redis may or may not have."""

    @property
    def pending(self) -> int:
        own = self._items.size + len(self._backlog) + bool(self._due_pages)
        return self._topics.change_count + own

    @property
    def has_backlog(self) -> bool:
        return bool(self._backlog)

    def offer_all(self) -> None:
        self._list(self._topics.mark_all_topics_changed())
        self._due_pages = set(range(TOPIC_PAGES))

    def offer(self, record_type: RecordType, members: Array) -> None:
        if record_type is RecordType.MEMBERSHIP:
            self.rewrite(members)
        elif record_type is RecordType.TOPIC_PAGE:
            self._due_pages.update(members.tolist())
        else:
            self._backlog.update(members.tolist())

    def waiting(self) -> list[RecordGroup]:
        topic_ids, items = self._topics.take_changes()
        self._topics.mark_topics_changed(topic_ids)
        self._topics.mark_items_changed(items)
        return [
            RecordGroup.of(RecordType.TOPIC, topic_ids | self._backlog),
            RecordGroup.of(RecordType.TOPIC_PAGE, self._due_pages),
            RecordGroup.of(RecordType.MEMBERSHIP, items.union(members_of(self._items).tolist())),
        ]

    def admit_backlog(self, drain: Drain) -> None:
        if drain.republished_nodes is not None:
            self.rewrite(drain.republished_nodes)

    def rewrite(self, nodes: Array) -> None:
        items = nodes[self._graph.kinds(nodes) == ITEM]
        self._topics.mark_items_changed(items.tolist())

    def note_lost(self, record_type: RecordType, numbers: list[int]) -> None:
        if record_type is RecordType.TOPIC:
            self._topics.mark_topics_changed(numbers)
        else:
            self._due_pages.update(numbers)

    def drain(self, drain: Drain) -> list[Records]:
        limit = TOPICS_PER_BULK_DRAIN if drain.pace is Pace.BULK else TOPICS_PER_DRAIN
        topic_ids, changed_items = self._topics.take_changes(limit)
        topic_ids.update(self._backlog.pop() for _ in range(min(limit, len(self._backlog))))
        if not (topic_ids or changed_items or self._items.size or self._due_pages):
            return []
        self._items = self._items.with_room(self._graph.capacity)
        self._items.update(np.fromiter(changed_items, np.int32))
        items = self._items.take(MEMBERSHIPS_PER_DRAIN)
        items = items[self._graph.are_present(items)]
        return self._topic_records(topic_ids) + self._node_records(RecordType.MEMBERSHIP, items)

    def _list(self, topic_ids: Iterable[int]) -> None:
        for topic_id in topic_ids:
            self._pages[topic_id % TOPIC_PAGES].add(topic_id)

    def _topic_records(self, topic_ids: set[int]) -> list[Records]:
        """Render some topics, and the pages that are due or on which one has come or gone."""
        values = self._renderer.render_numbers(RecordType.TOPIC, list(topic_ids))
        topics = {key: value for key, value in zip(topic_ids, values, strict=True) if value}
        listed = {key for key in topic_ids if key in self._pages[key % TOPIC_PAGES]}
        added_or_removed = topics.keys() ^ listed
        for topic_id in added_or_removed:
            self._pages[topic_id % TOPIC_PAGES] ^= {topic_id}
        numbers = list(self._due_pages | {key % TOPIC_PAGES for key in added_or_removed})
        self._due_pages = set()
        pages = [msgspec.msgpack.encode(list(self._pages[number])) for number in numbers]
        return [
            Records(RecordType.TOPIC, list(added_or_removed - topics.keys()), None),
            Records(RecordType.TOPIC, list(topics), list(topics.values())),
            Records(RecordType.TOPIC_PAGE, numbers, pages),
        ]
