"""Topics: named clusters of items (Gargi et al. 2011), kept current as the graph changes.

Changes flow through four stages, each with a queue: items' terms, items' neighbours, local clusters
with their parts, and merged topics. Work is counted in units of about one item's neighbours.
"""

from collections.abc import Collection, Iterable, Iterator

import numpy as np

from ...store.graph.adjacency import Changes
from ...store.graph.graph import Graph
from ...store.graph.schema import COVIEWS, ITEM, TAG, USER
from ...store.kernels.arrays import Array, NodeSet
from ...store.settings import Settings
from ..adsorption import Adsorption
from .clusters import Clusters, Turnover
from .lexicon import Lexicon
from .merging import Merger
from .metrics import Quality, measure
from .naming import name_topic
from .neighbours import Neighbours, refresh
from .refinement import MIN_SIZE
from .saving import restore_groups, save_groups

__all__: list[str] = []

COST_OF_TEXT = 4
UNITS_PER_BUDGET = 0.002
"""A batch's units, for each of its `budget`."""
MIN_UNITS = 100
MAX_UNITS = 1000
IDLE_UNITS = 100
"""For one slice of work."""


class Topics:
    SAVED = ("lexicon", "near", "retold", "relinked", "_credit", "_texts_at_sweep", "saved_groups")

    def __init__(self, graph: Graph, adsorption: Adsorption, settings: Settings) -> None:
        self._adsorption = adsorption
        self._graph, self._enabled = graph, settings.clustering != "off"
        self.lexicon = Lexicon(graph)
        self.near = Neighbours.of(settings.cluster_neighbours)
        self.clusters = Clusters(graph, self.lexicon, settings)
        self.merger = Merger(graph, self.lexicon, settings.cluster_size)
        self.retold, self.relinked = NodeSet.empty(), NodeSet.empty()
        """The items whose text, and whose edges, wait to be read again."""
        self._credit = 0.0
        self._texts_at_sweep = 0
        self._rethemed: set[int] | None = None

    @property
    def pending(self) -> int:
        return self.retold.size + self.relinked.size + self.clusters.pending

    @property
    def saved_groups(self) -> object:
        return save_groups(self.clusters, self.merger)

    @saved_groups.setter
    def saved_groups(self, saved: object) -> None:
        restore_groups(saved, self.clusters, self.merger)

    def update(self, changes: Changes, budget: int) -> None:
        """Queue what a batch has changed, and do its share of the work."""
        if not self._enabled:
            return
        nodes = self._graph.arrays.nodes
        self.retold, self.relinked = (s.with_room(len(nodes)) for s in (self.retold, self.relinked))
        kinds, churn = changes.kinds, changes.churn > 0
        self.relinked.update(changes.nodes[(kinds == ITEM) & (churn[:, ITEM] | churn[:, COVIEWS])])
        self.retold.update(changes.nodes[(kinds == ITEM) & churn[:, TAG]])
        for items in (changes.described, changes.vanished[nodes["kind"][changes.vanished] == ITEM]):
            if not len(items):
                continue
            self.retold.update(items)
            self.relinked.update(items)
            for item in items[~nodes["present"][items]].tolist():
                self._expel(item)
        for tag in changes.nodes[(kinds == TAG) & churn[:, TAG]].tolist():
            examples = self.lexicon.examples(self._graph.names[tag])
            self.clusters.wear(dict.fromkeys(examples, np.inf))
        self._credit = min(self._credit + budget * UNITS_PER_BUDGET, MAX_UNITS)
        if self._credit >= MIN_UNITS:
            self._credit = self._cluster(self._read(self._credit / 2) + self._credit / 2)

    def relink(self, items: Array) -> None:
        """Another shard's co-views of these have changed."""
        if self._enabled:
            self.relinked = self.relinked.with_room(self._graph.adjacency.capacity)
            self.relinked.update(items)

    def work(self) -> None:
        """Do one slice of work. Clusters wait until all changes have been read."""
        left = self._read(IDLE_UNITS)
        if not (self.retold.size or self.relinked.size):
            self._cluster(left)

    def ids(self) -> list[int]:
        return list(filter(self.has, self.merger.by_id))

    def has(self, topic_id: int) -> bool:
        topic = self.merger.by_id.get(topic_id)
        return topic is not None and len(topic.members) >= MIN_SIZE

    def describe(self, topic_id: int) -> tuple[str, Array] | None:
        """A topic's name, and its members by views and then by degree."""
        if not self.has(topic_id):
            return None
        graph, members = self._graph, np.array(list(self.merger.by_id[topic_id].members))
        views, keys = graph.arrays.rows["size"][members, USER], graph.arrays.nodes["fingerprint"]
        members = members[np.lexsort((keys[members], -self.near.rows["degree"][members], -views))]
        entries = map(graph.catalogue.get, members.tolist())
        name = name_topic(members.tolist(), [e.title if e else "" for e in entries], self.lexicon)
        return name or graph.names[members[0]], members

    def theme(self, item: int) -> int:
        """A node that is the same for the items of one topic, or else of one leading term, or 0."""
        if topics := self.merger.topics_of(item):
            return min(self.merger.by_id[min(topics)].members)
        lexicon = self.lexicon
        shared = [
            term for term in lexicon.terms.get(item, ()) if lexicon.frequency(term) >= MIN_SIZE
        ]
        return min(lexicon.examples(min(shared, key=lexicon.frequency)), default=0) if shared else 0

    def take_rethemed(self) -> set[int]:
        """The items whose theme may have changed. They are noted from the first call on."""
        items, self._rethemed = self._rethemed or set(), set()
        return items

    def quality(self, refined: bool, t: int) -> Quality:
        """Of the topics, or of the local clusters that they are made from."""
        groups: list[Collection[int]] = [self.merger.by_id[key].members for key in self.ids()]
        if not refined:
            groups = [cluster.members for cluster in self.clusters.by_seed.values()]
        terms = self.lexicon.terms
        return measure(
            groups, lambda i: self.near.of_item(i).tolist(), lambda i: terms.get(i, ()), t
        )

    def _read(self, budget: float) -> float:
        share = budget / 2 if self.relinked.size else budget
        for item in self.retold.take(int(share / COST_OF_TEXT) + 1).tolist():
            budget -= COST_OF_TEXT
            self.merger.changed_topics.update(self.merger.topics_of(item))
            if self.lexicon.refresh(item):
                self.clusters.wear({item: 1})
                self._note_themes(self._with_peers(item))
        if len(self.lexicon.terms) > 1.25 * self._texts_at_sweep and not self.retold.size:
            # What is distinctive depends on the whole catalogue.
            self._texts_at_sweep = len(self.lexicon.terms)
            self.clusters.worn.update(dict.fromkeys(self.clusters.by_seed))
        items, graph = self.relinked.take(max(1, int(budget))), self._graph.arrays
        self.near = self.near.with_room(len(graph.nodes), len(items))
        space = self._adsorption.space
        refresh(graph, space.walk, self.near, space.accumulator, items)
        worn = self.near.take_wear()
        for item in worn:
            if not self.near.rows["size"][item]:
                self._expel(item)
        self.clusters.wear(worn)
        self.clusters.nominate(item for item in worn if self.near.rows["size"][item])
        return budget - len(items)

    def _cluster(self, budget: float) -> float:
        turnover = Turnover()
        budget = self.clusters.work(self.near, budget, turnover)
        self._note_themes(self.merger.apply(turnover))
        return budget

    def _with_peers(self, item: int) -> Iterator[int]:
        """An item, and the others that have a term which it has just made common enough."""
        yield item
        for term in self.lexicon.terms.get(item, ()):
            if self.lexicon.frequency(term) == MIN_SIZE:
                yield from self.lexicon.examples(term)

    def _note_themes(self, items: Iterable[int]) -> None:
        if self._rethemed is not None:
            self._rethemed.update(items)

    def _expel(self, item: int) -> None:
        self.clusters.expel(item)
        self.merger.expel(item)
