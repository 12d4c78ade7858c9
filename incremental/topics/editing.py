"""Finds the topic that each editor's edit belongs to now.

An edit belongs to the topic with its id. Ids depend on the order in which topics formed, so a
rebuild gives others. An edit whose id is gone therefore belongs to the topic that has most of its
`items`, by the rule under which a topic keeps its id.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...store.fingerprints import ITEM, fingerprint
from ...store.graph.graph import Graph
from ...store.graph.topic_edits import TopicEdit
from ...store.topic_ids import id_number
from .members import members_of
from .merging import Merger, is_same_topic


class Editing(NamedTuple):
    """What editors have decided of one topic."""

    name: str = ""
    """It is empty if the topic has its own name."""
    hidden: bool = False


UNEDITED = Editing()


class EditedTopics:
    """Follows the graph's edits from topic to topic. Nothing is saved.

    Args:
        graph: The graph, which has the edits.
        merger: The topics. It is told of those whose editing has changed.
    """

    def __init__(self, graph: Graph, merger: Merger) -> None:
        self._graph = graph
        self._merger = merger
        self._version = 0
        self._edits_by_item: dict[int, list[str]] = {}
        """By the fingerprint of an item, the ids of the edits that name it."""
        self._targets: dict[str, int] = {}
        """By the id of an edit, the topic that it belongs to, or 0."""
        self._editings: dict[int, Editing] = {}

    def of(self, topic_id: int) -> Editing:
        """Return what editors have decided of a topic."""
        return self._editings.get(topic_id, UNEDITED)

    def update(self, moved_items: Sequence[int] = ()) -> None:
        """Follow any new edits, and a change in the topics of some items."""
        edits = self._graph.topic_edits
        has_new_edits = self._version != edits.version
        if has_new_edits:
            self._version = edits.version
            self._index_items()
            due = set(edits.by_id)
        elif edits.by_id and moved_items:
            due = self._affected_by(moved_items)
        else:
            return
        targets = {key: self._target_of(key, edits.by_id[key]) for key in due}
        if has_new_edits or not targets.items() <= self._targets.items():
            self._targets |= targets
            self._combine()

    def _index_items(self) -> None:
        self._edits_by_item = {}
        for key, edit in self._graph.topic_edits.by_id.items():
            for item in edit.items:
                self._edits_by_item.setdefault(fingerprint(ITEM, item), []).append(key)

    def _affected_by(self, items: Sequence[int]) -> set[str]:
        """Return the edits that name any of some items, or whose topic has come or gone."""
        keys = self._graph.fingerprints(np.asarray(items, np.int32)).tolist()
        affected = {edit for key in keys for edit in self._edits_by_item.get(key, ())}
        for key, target in self._targets.items():
            own_id = id_number(key)
            has_returned = target != own_id and self._merger.has(own_id)
            if has_returned or (target and not self._merger.has(target)):
                affected.add(key)
        return affected

    def _target_of(self, key: str, edit: TopicEdit) -> int:
        if self._merger.has(id_number(key)):
            return id_number(key)
        nodes = set(self._graph.names.find_all(ITEM, edit.items).tolist()) - {0}
        matches = [
            (shared, -len(topic.members), topic.id)
            for topic, shared in self._merger.shared_counts(members_of(nodes)).items()
            if topic.listed_members and is_same_topic(shared, len(edit.items), len(topic.members))
        ]
        return max(matches)[-1] if matches else 0

    def _combine(self) -> None:
        """Give each topic the latest name and the latest `hidden` among its edits."""
        edits_of = defaultdict[int, list[TopicEdit]](list)
        for key, edit in self._graph.topic_edits.by_id.items():
            if target := self._targets[key]:
                edits_of[target].append(edit)
        editings = {
            topic_id: Editing(
                name=max((edit.named_at, edit.name) for edit in edits)[1],
                hidden=max((edit.hidden_at, edit.hidden) for edit in edits)[1],
            )
            for topic_id, edits in edits_of.items()
        }
        changed = editings.items() ^ self._editings.items()
        self._merger.changed_topics.update(topic_id for topic_id, _ in changed)
        self._editings = editings
