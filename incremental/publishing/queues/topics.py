"""When topics, the pages that list them, and each item's membership are written."""

import msgspec
import numpy as np

from ....store.graph.schema import ITEM
from ....store.kernels.arrays import Array
from ....store.records.formats import TOPIC_PAGES
from ....store.records.table import Records, RecordType
from .base import Drain, QueueContext, RecordQueue

TOPICS_PER_DRAIN = 8
"""A topic is named when it is rendered, so a drain takes only this many."""


class TopicQueue(RecordQueue):
    """The changed topics and items wait in `Topics`, which is what finds them.

    An item's membership is republished together with its metadata.
    """

    def __init__(self, context: QueueContext, record_types: tuple[RecordType, ...]) -> None:
        super().__init__(context, record_types)
        topics = context.models.topics
        self._topics = topics
        self._due_pages = set(range(TOPIC_PAGES))
        self._pages = [set[int]() for _ in range(TOPIC_PAGES)]
        """The ids on each page. They are kept so that a page is written with no pass over all."""
        for topic_id in topics.mark_all_topics_changed():
            self._pages[topic_id % TOPIC_PAGES].add(topic_id)

    @property
    def pending(self) -> int:
        # While any page is due, the head is outdated and is counted.
        return self._topics.change_count

    def rewrite(self, nodes: Array) -> None:
        items = nodes[self._graph.kinds(nodes) == ITEM]
        self._topics.mark_items_changed(items.tolist())

    def note_lost(self, record_type: RecordType, numbers: list[int]) -> None:
        if record_type is RecordType.TOPIC:
            self._topics.mark_topics_changed(numbers)
        else:
            self._due_pages.update(numbers)

    def drain(self, drain: Drain) -> list[Records]:
        if drain.republished_nodes is not None:
            self.rewrite(drain.republished_nodes)
        topic_ids, changed_items = self._topics.take_changes(TOPICS_PER_DRAIN)
        if not (topic_ids or changed_items or self._due_pages):
            return []
        items = np.array(list(changed_items), np.int32)
        items = items[self._graph.are_present(items)]
        return self._topic_records(topic_ids) + self._node_records(RecordType.MEMBERSHIP, items)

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
