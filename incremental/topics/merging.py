"""Global merging (Gargi et al. 2011, section 5): joins sub-clusters into topics with stable ids."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice

from ...store.fingerprints import TAG, fingerprint
from ...store.graph.graph import Graph
from .clusters import SubclusterChanges
from .refinement import MIN_SIZE, Subcluster
from .term_index import TermIndex

MIN_JACCARD = 0.35
"""A sub-cluster may join a topic if the Jaccard similarity of their members is this high."""
ID_BITS = 48
"""The length of a topic's id."""


@dataclass(eq=False, slots=True)
class MergedTopic:
    """A topic: the union of some sub-clusters. Its `id` is 0 until it has been given one."""

    subclusters: list[Subcluster] = field(default_factory=list)
    members: set[int] = field(default_factory=set)
    id: int = 0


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
        self._by_item: dict[int, list[MergedTopic]] = {}
        self._by_lead_term: dict[str, MergedTopic] = {}
        self._by_subcluster: dict[Subcluster, MergedTopic] = {}
        self.former_topics: dict[int, tuple[int, int]] = {}
        """For an item whose topic was dissolved, that topic's id and size."""
        self.changed_topics: set[int] = set()
        """The ids of the topics that may have changed, and have not been taken since."""
        self.changed_items: set[int] = set()
        """The items whose topics may have changed, and that have not been taken since."""

    def topics_of(self, item: int) -> list[int]:
        """Return the ids of an item's topics, but for those under `MIN_SIZE`."""
        return [topic.id for topic in self._by_item.get(item, ()) if len(topic.members) >= MIN_SIZE]

    def take_changes(self, limit: int | None = None) -> tuple[set[int], set[int]]:
        """Return up to `limit` of `changed_topics`, and all `changed_items`, and forget those."""
        topics = set(islice(self.changed_topics, limit))
        items = self.changed_items
        self.changed_topics -= topics
        self.changed_items = set()
        return topics, items

    def remove_item(self, item: int) -> None:
        """Take an item out of its topics."""
        for topic in self._by_item.pop(item, ()):
            self._note_change(topic)
            topic.members.remove(item)
        self.former_topics.pop(item, None)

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
        unmerged = [subcluster for topic in dissolved for subcluster in self._dissolve(topic)]
        unmerged += changes.added
        joined: dict[MergedTopic, None] = {}
        for subcluster in sorted(unmerged, key=lambda subcluster: -len(subcluster.members)):
            if subcluster.members and subcluster not in removed:
                topic = self._topic_for(subcluster) or MergedTopic()
                self.add(topic, subcluster)
                joined[topic] = None
        for topic in sorted(joined, key=lambda topic: -len(topic.members)):
            topic.id = topic.id or self._id_for(topic)
            self.by_id[topic.id] = topic
            self._note_change(topic)
        return chain.from_iterable(topic.members for topic in [*dissolved, *joined])

    def add(self, topic: MergedTopic, subcluster: Subcluster) -> None:
        """Merge a `subcluster` into a `topic`, and index its members and a rare lead term."""
        topic.subclusters.append(subcluster)
        self._by_subcluster[subcluster] = topic
        for item in subcluster.members - topic.members:
            self._by_item.setdefault(item, []).append(topic)
        topic.members |= subcluster.members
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
        shared_counts = Counter(
            topic for item in sorted(members) for topic in self._by_item.get(item, ())
        )
        same_term_topic = self._by_lead_term.get(subcluster.lead_term)
        if same_term_topic and len(same_term_topic.members | members) <= self._max_size:
            return same_term_topic
        jaccard = {
            topic: shared / (len(members) + len(topic.members) - shared)
            for topic, shared in shared_counts.items()
        }
        for topic in sorted(jaccard, key=jaccard.__getitem__, reverse=True):
            overlaps = jaccard[topic] >= MIN_JACCARD or members <= topic.members
            if overlaps and self._shares_lead_term(subcluster, topic):
                if len(topic.members | members) <= self._max_size:
                    return topic
                subcluster.members -= topic.members  # else it would nearly repeat that topic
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

    def _dissolve(self, topic: MergedTopic) -> list[Subcluster]:
        """Remove a topic, note its id for its members to inherit, and return its sub-clusters."""
        self._note_change(topic)
        del self.by_id[topic.id]
        for item in topic.members:
            self.former_topics[item] = topic.id, len(topic.members)
            self._by_item[item].remove(topic)
            if not self._by_item[item]:
                del self._by_item[item]
        for subcluster in topic.subclusters:
            del self._by_subcluster[subcluster]
            if self._by_lead_term.get(subcluster.lead_term) is topic:
                del self._by_lead_term[subcluster.lead_term]
        return topic.subclusters

    def _id_for(self, topic: MergedTopic) -> int:
        """Return the id of a dissolved topic if half of the smaller is in both, or a new id."""
        members = sorted(topic.members)
        former_counts = Counter(
            self.former_topics[item] for item in members if item in self.former_topics
        )
        for (old_id, size), shared in former_counts.most_common():
            if old_id not in self.by_id and 2 * shared >= min(size, len(members)):
                return old_id
        return self._new_id(members)

    def _new_id(self, members: Iterable[int]) -> int:
        """Return an unused id. It hashes the members' names, so every process finds the same."""
        topic_id: int = sum(self._graph.fingerprints(list(members)).tolist())
        while True:
            topic_id = fingerprint(TAG, str(topic_id)) >> (64 - ID_BITS)
            if topic_id and topic_id not in self.by_id:
                return topic_id

    def _note_change(self, topic: MergedTopic) -> None:
        self.changed_topics.add(topic.id)
        self.changed_items |= topic.members
