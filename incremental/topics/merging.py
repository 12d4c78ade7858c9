"""Global merging (Gargi et al. 2011, section 5): joins sub-clusters into topics with stable ids."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from ...store.fingerprints import TAG, fingerprint
from ...store.graph.graph import Graph
from .clusters import SubclusterChanges
from .members import Members, Memberships, members_of, without
from .refinement import MIN_SIZE, Subcluster
from .term_index import TermIndex

MIN_JACCARD = 0.35
"""A sub-cluster may join a topic if the Jaccard similarity of their members is this high."""
ID_BITS = 48
"""The length of a topic's id."""


@dataclass(eq=False, slots=True)
class MergedTopic:
    """A topic: the union of some sub-clusters. Its `id` is 0 until it has been given one."""

    subclusters: tuple[Subcluster, ...] = ()
    members: Members = ()
    id: int = 0

    @property
    def listed_members(self) -> Members:
        """The items that list it among their topics, which none does while it is too small."""
        return self.members if len(self.members) >= MIN_SIZE else ()


def is_same_topic(shared: int, size: int, other_size: int) -> bool:
    """Return whether two sets with some shared items are one topic: half of the smaller is."""
    return 2 * shared >= min(size, other_size)


class Merger:
    """Keeps the topics, as the sub-clusters that they are merged from come and go.

    A sub-cluster joins a topic with the same rare lead term, or else the one that it overlaps most.
    Indexes from items and from terms find those, so topics are never compared pair by pair.

    Args:
        graph: The graph, whose fingerprints give new topics their ids.
        term_index: The items' terms.
        max_size: The most items in a topic.
    """

    def __init__(self, graph: Graph, term_index: TermIndex, max_size: int) -> None:
        self._graph = graph
        self._term_index = term_index
        self._max_size = max_size
        self.by_id: dict[int, MergedTopic] = {}
        self._by_item = Memberships[MergedTopic]()
        self._by_lead_term: dict[str, MergedTopic] = {}
        self._by_subcluster: dict[Subcluster, MergedTopic] = {}
        self.former_topics: dict[int, tuple[int, int]] = {}
        """For an item whose topic was dissolved, that topic's id and size."""
        self.changed_topics: set[int] = set()
        """The ids of the topics that may have changed, and have not been taken since."""
        self.changed_items: set[int] = set()
        """The items whose topics may have changed, and that have not been taken since."""

    def has(self, topic_id: int) -> bool:
        """Return whether there is a topic with this id. It needs `MIN_SIZE` members."""
        topic = self.by_id.get(topic_id)
        return topic is not None and len(topic.members) >= MIN_SIZE

    def shared_counts(self, items: Members) -> dict[MergedTopic, int]:
        """Return how many of some items each topic has, for the topics that have any."""
        return self._by_item.count(items)

    def topics_of(self, item: int) -> list[int]:
        """Return the ids of an item's topics in ascending order, but for those under `MIN_SIZE`."""
        return sorted([topic.id for topic in self._by_item.of(item) if topic.listed_members])

    def take_changes(self, limit: int | None = None) -> tuple[set[int], set[int]]:
        """Return up to `limit` of `changed_topics`, and all `changed_items`, and forget those."""
        count = len(self.changed_topics) if limit is None else min(limit, len(self.changed_topics))
        topics = {self.changed_topics.pop() for _ in range(count)}
        items = self.changed_items
        self.changed_items = set()
        return topics, items

    def remove_item(self, item: int) -> bool:
        """Take an item out of its topics, and return whether it was in any."""
        topics = self._by_item.of(item)
        for topic in topics:
            listed_before = topic.listed_members
            topic.members = without(topic.members, item)
            self._by_item.remove(topic, [item])
            self._note_change(topic.id, listed_before)
        self.former_topics.pop(item, None)
        return bool(topics)

    def apply(self, changes: SubclusterChanges) -> Iterator[int]:
        """Dissolve the topics that lost a sub-cluster, and merge their others with the new ones.

        Returns:
            The members of all the topics that were dissolved, extended or made.
        """
        removed = set(changes.removed)
        dissolved = dict.fromkeys(
            self._by_subcluster[subcluster]
            for subcluster in changes.removed
            if subcluster in self._by_subcluster
        )
        listed_before = {topic.id: topic.listed_members for topic in dissolved}
        unmerged = [subcluster for topic in dissolved for subcluster in self._dissolve(topic)]
        unmerged += changes.added
        joined: dict[MergedTopic, None] = {}
        for subcluster in sorted(unmerged, key=lambda subcluster: -len(subcluster.members)):
            if subcluster.members and subcluster not in removed:
                topic = self._topic_for(subcluster) or MergedTopic()
                if topic.id:
                    listed_before.setdefault(topic.id, topic.listed_members)
                self.add(topic, subcluster)
                joined[topic] = None
        for topic in sorted(joined, key=lambda topic: -len(topic.members)):
            topic.id = topic.id or self._id_for(topic)
            self.by_id[topic.id] = topic
            listed_before.setdefault(topic.id, ())
        # A topic that is made again has drifted, so the order of its members may have changed.
        self.changed_topics.update(topic.id for topic in dissolved)
        for topic_id, members in listed_before.items():
            self._note_change(topic_id, members)
        return chain.from_iterable(topic.members for topic in [*dissolved, *joined])

    def add(self, topic: MergedTopic, subcluster: Subcluster) -> None:
        """Merge a `subcluster` into a `topic`, and index its members and a rare lead term."""
        topic.subclusters += (subcluster,)
        self._by_subcluster[subcluster] = topic
        if not topic.members:
            self._by_item.add(topic, subcluster.members)
            topic.members = subcluster.members
        elif newcomers := set(subcluster.members).difference(topic.members):
            self._by_item.add(topic, sorted(newcomers))
            topic.members = members_of(chain(topic.members, newcomers))
        if (
            subcluster.lead_term
            and self._term_index.frequency(subcluster.lead_term) <= self._max_size
        ):
            self._by_lead_term[subcluster.lead_term] = topic

    def _topic_for(self, subcluster: Subcluster) -> MergedTopic | None:
        """Return the topic that a sub-cluster should join, or None if it should start one.

        If the topic that it overlaps has no room for it, it loses the members that they share.
        """
        members = subcluster.members
        shared_counts = self.shared_counts(members)

        def union_size(topic: MergedTopic) -> int:
            return len(members) + len(topic.members) - shared_counts.get(topic, 0)

        same_term_topic = self._by_lead_term.get(subcluster.lead_term)
        if same_term_topic and union_size(same_term_topic) <= self._max_size:
            return same_term_topic
        overlapping = {
            topic: jaccard
            for topic, shared in shared_counts.items()
            if (jaccard := shared / union_size(topic)) >= MIN_JACCARD or shared == len(members)
        }
        for topic in sorted(overlapping, key=overlapping.__getitem__, reverse=True):
            if self._shares_lead_term(subcluster, topic):
                if union_size(topic) <= self._max_size:
                    return topic
                # With these members, it would nearly repeat that topic.
                subcluster.members = members_of(set(members).difference(topic.members))
                break
        return None

    def _shares_lead_term(self, subcluster: Subcluster, topic: MergedTopic) -> bool:
        """Return whether a third of a sub-cluster has the topic's lead term, or either has none.

        Otherwise, merging them would undo a split that refinement has made.
        """
        lead_term = topic.subclusters[0].lead_term
        if not (subcluster.lead_term and lead_term):
            return True
        items_with_term = self._term_index.items_with(lead_term, subcluster.members)
        return 3 * len(items_with_term) >= len(subcluster.members)

    def _dissolve(self, topic: MergedTopic) -> tuple[Subcluster, ...]:
        """Remove a topic, note its id for its members to inherit, and return its sub-clusters."""
        del self.by_id[topic.id]
        self.former_topics.update(dict.fromkeys(topic.members, (topic.id, len(topic.members))))
        self._by_item.remove(topic, topic.members)
        for subcluster in topic.subclusters:
            del self._by_subcluster[subcluster]
            if self._by_lead_term.get(subcluster.lead_term) is topic:
                del self._by_lead_term[subcluster.lead_term]
        return topic.subclusters

    def _id_for(self, topic: MergedTopic) -> int:
        """Return the id of a dissolved topic that is the same as this one, or a new id."""
        members = topic.members
        former = filter(None, map(self.former_topics.get, members))
        unclaimed = [(old_id, size) for old_id, size in former if old_id not in self.by_id]
        for (old_id, size), shared in Counter(unclaimed).most_common() if unclaimed else ():
            if is_same_topic(shared, size, len(members)):
                return old_id
        return self._new_id(members)

    def _new_id(self, members: Members) -> int:
        """Return an unused id. It hashes the members' names, so every process finds the same."""
        topic_id: int = sum(self._graph.fingerprints(np.asarray(members)).tolist())
        while True:
            topic_id = fingerprint(TAG, str(topic_id)) >> (64 - ID_BITS)
            if topic_id and topic_id not in self.by_id:
                return topic_id

    def _note_change(self, topic_id: int, listed_before: Members) -> None:
        """Note the items that have joined or left a topic, and the topic if there are any."""
        topic = self.by_id.get(topic_id)
        listed = topic.listed_members if topic else ()
        if moved_items := set(listed_before).symmetric_difference(listed):
            self.changed_topics.add(topic_id)
            self.changed_items |= moved_items
