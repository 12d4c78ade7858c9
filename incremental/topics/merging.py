"""Merges all clusters' parts into topics (Gargi et al. 2011, section 5), and keeps their ids."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice

from ...store.fingerprints import TAG_KIND, fingerprint
from ...store.graph.graph import Graph
from .clusters import Turnover
from .lexicon import Lexicon
from .refinement import MIN_SIZE, Subcluster

MIN_JACCARD = 0.35
ID_BITS = 48


@dataclass(eq=False, slots=True)
class Merged:
    """A topic: the union of some parts."""

    parts: list[Subcluster] = field(default_factory=list)
    members: set[int] = field(default_factory=set)
    id: int = 0


class Merger:
    """A part joins the topic that it overlaps most, or one with the same rare lead term.

    Indexes from items and from terms find those, so topics are never compared pair by pair.
    """

    def __init__(self, graph: Graph, lexicon: Lexicon, cap: int) -> None:
        self._graph, self._lexicon, self._cap = graph, lexicon, cap
        self.by_id: dict[int, Merged] = {}
        self._by_item: dict[int, list[Merged]] = {}
        self._by_lead: dict[str, Merged] = {}
        self._by_part: dict[Subcluster, Merged] = {}
        self.former: dict[int, tuple[int, int]] = {}
        """For an item whose topic was dissolved, that topic's id and size."""
        self.changed_topics: set[int] = set()
        self.changed_items: set[int] = set()

    def topics_of(self, item: int) -> list[int]:
        return [topic.id for topic in self._by_item.get(item, ()) if len(topic.members) >= MIN_SIZE]

    def take_changes(self, limit: int | None = None) -> tuple[set[int], set[int]]:
        """Up to `limit` topics that may have changed, and the items whose topics may have."""
        topics, items = set(islice(self.changed_topics, limit)), self.changed_items
        self.changed_topics -= topics
        self.changed_items = set()
        return topics, items

    def expel(self, item: int) -> None:
        for topic in self._by_item.pop(item, ()):
            self._note(topic)
            topic.members.remove(item)
        self.former.pop(item, None)

    def apply(self, turnover: Turnover) -> Iterator[int]:
        """Dissolve the topics that lost a part, and merge their other parts with the new ones.

        Return the members of all those topics.
        """
        removed = set(turnover.removed)
        losers = dict.fromkeys(
            self._by_part[part] for part in turnover.removed if part in self._by_part
        )
        loose = [part for topic in losers for part in self._dissolve(topic)] + turnover.added
        joined: dict[Merged, None] = {}
        for part in sorted(loose, key=lambda part: -len(part.members)):
            if part.members and part not in removed:
                topic = self._home_for(part) or Merged()
                self.add(topic, part)
                joined[topic] = None
        for topic in sorted(joined, key=lambda topic: -len(topic.members)):
            topic.id = topic.id or self._id_for(topic)
            self.by_id[topic.id] = topic
            self._note(topic)
        return chain.from_iterable(topic.members for topic in [*losers, *joined])

    def add(self, topic: Merged, part: Subcluster) -> None:
        topic.parts.append(part)
        self._by_part[part] = topic
        for item in part.members - topic.members:
            self._by_item.setdefault(item, []).append(topic)
        topic.members |= part.members
        if part.lead and self._lexicon.frequency(part.lead) <= self._cap:
            self._by_lead[part.lead] = topic

    def _home_for(self, part: Subcluster) -> Merged | None:
        shared = Counter(
            topic for item in sorted(part.members) for topic in self._by_item.get(item, ())
        )
        namesake = self._by_lead.get(part.lead)
        if namesake and len(namesake.members | part.members) <= self._cap:
            return namesake
        jaccard = {t: n / (len(part.members) + len(t.members) - n) for t, n in shared.items()}
        for topic in sorted(jaccard, key=jaccard.__getitem__, reverse=True):
            overlaps = jaccard[topic] >= MIN_JACCARD or part.members <= topic.members
            if overlaps and self._agree(part, topic):
                if len(topic.members | part.members) <= self._cap:
                    return topic
                part.members -= topic.members  # else it would nearly repeat that topic
                break
        return None

    def _agree(self, part: Subcluster, topic: Merged) -> bool:
        """Whether merging would not undo a split: the topic's lead term is common in the part."""
        lead = topic.parts[0].lead
        if not (part.lead and lead):
            return True
        return 3 * len(self._lexicon.holders(lead, part.members)) >= len(part.members)

    def _dissolve(self, topic: Merged) -> list[Subcluster]:
        self._note(topic)
        del self.by_id[topic.id]
        for item in topic.members:
            self.former[item] = topic.id, len(topic.members)
            self._by_item[item].remove(topic)
            if not self._by_item[item]:
                del self._by_item[item]
        for part in topic.parts:
            del self._by_part[part]
            if self._by_lead.get(part.lead) is topic:
                del self._by_lead[part.lead]
        return topic.parts

    def _id_for(self, topic: Merged) -> int:
        """That of a dissolved topic if half of the smaller one is in both, or else a new one."""
        members = sorted(topic.members)
        past = Counter(self.former[item] for item in members if item in self.former)
        for (old, size), shared in past.most_common():
            if old not in self.by_id and 2 * shared >= min(size, len(members)):
                return old
        return self._new_id(members)

    def _new_id(self, members: Iterable[int]) -> int:
        """From the members' names, so that it is the same in every process."""
        new = sum(self._graph.arrays.nodes["fingerprint"][list(members)].tolist())
        while (new := fingerprint(TAG_KIND, str(new)) >> (64 - ID_BITS)) in self.by_id or not new:
            pass
        return new

    def _note(self, topic: Merged) -> None:
        self.changed_topics.add(topic.id)
        self.changed_items |= topic.members
