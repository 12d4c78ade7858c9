"""Topics: named clusters of items (Gargi et al. 2011), kept current as the graph changes.

The paper's stages, and the modules that have them:

1. Pre-processing (section 3): each item's text terms (`term_index`), the graph of similar items
(`likeness`, `neighbours`), and the selection of seeds (`candidates`, `clusters`).
2. Local clustering (section 4): a cluster grows from each seed (`grower`, `growth`).
3. Post-processing (section 5): text refines each cluster into sub-clusters (`refinement`), and
global merging joins those into topics (`merging`), which are then named (`naming`, `unique_names`).

Editors can rename a topic or hide it (`editing`).

Changes wait in queues, for the terms, for the neighbours and for the clusters. Work is counted in
*units*, and one unit is about the cost of finding one item's neighbours.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ...store.graph.adjacency import Changes
from ...store.graph.graph import Graph
from ...store.graph.schema import COVIEWS, ITEM, TAG
from ...store.kernels.arrays import Array, NodeSet
from ...store.settings.topics import TopicSettings
from ..adsorption import Adsorption
from ..wide_coviews import WideCoviews
from ..wide_coviews.rows import CoviewRows
from .clusters import LocalClusters, SubclusterChanges
from .editing import EditedTopics
from .likeness import CoviewSource
from .merging import Merger
from .metrics import Quality, measure
from .naming import candidate_names
from .neighbours import Neighbours, refresh
from .ranks import best_first
from .refinement import MIN_SIZE
from .saving import restore_clustering, save_clustering
from .term_index import TermIndex
from .unique_names import UniqueNames

__all__: list[str] = []

COST_OF_TEXT = 4
"""The units that it costs to read one item's terms."""
UNITS_PER_BUDGET = 0.002
"""The units that a batch gives to topics, for each unit of its `budget`."""
MIN_UNITS = 100
"""Batches save their units up until there are this many, since each round has a fixed cost."""
MAX_UNITS = 1000
"""The most units that are saved up, which bounds the delay that topics add to a batch."""
GROWTH_SHARE = 0.25
"""A batch spends only this share of the clusters' units. Idle time grows most clusters again, once
the graph has caught up."""
IDLE_UNITS = 100
"""The units in one slice of idle work."""
CATALOGUE_GROWTH = 1.25
"""All clusters are grown again when the number of items with text has risen by this factor."""
METHOD = 2
"""Raise this when topics are found or named otherwise. Those of a checkpoint are then redone."""


class TopicDescription(NamedTuple):
    """A topic as it is published."""

    name: str
    members: Array
    """Its items, by views and then by degree."""
    is_renamed: bool
    is_hidden: bool


class Topics:
    """The topics of a graph, and the queues of work that keep them current.

    Args:
        graph: The graph whose items are clustered.
        adsorption: The model whose walk lists each item's co-views, with other shards' too.
        settings: The algorithm and its limits. With `clustering` off, there are no topics.
        wide_coviews: The wide co-views, if the engine keeps them. Topics then grow on those.
    """

    SAVED = (
        "term_index",
        "neighbours",
        "stale_terms",
        "stale_neighbours",
        "_unspent_units",
        "_texts_at_regrowth",
        "saved_clustering",
        "saved_names",
        "_method",
    )
    SAVED_AS = (
        ("term_index", "lexicon"),
        ("neighbours", "near"),
        ("stale_terms", "retold"),
        ("stale_neighbours", "relinked"),
        ("_unspent_units", "_credit"),
        ("_texts_at_regrowth", "_texts_at_sweep"),
        ("saved_clustering", "saved_groups"),
    )

    def __init__(
        self,
        graph: Graph,
        adsorption: Adsorption,
        settings: TopicSettings,
        wide_coviews: WideCoviews | None = None,
    ) -> None:
        self._graph = graph
        self._adsorption = adsorption
        self._wide_coviews = wide_coviews
        self._no_wide_coviews = CoviewRows.empty()
        self._method = self._current_method
        """What the neighbours and the names were made by."""
        self._enabled = settings.clustering != "off"
        self.term_index = TermIndex(graph)
        self.neighbours = Neighbours.of(settings.cluster_neighbours)
        self.clusters = LocalClusters(graph, self.term_index, settings)
        self.merger = Merger(graph, self.term_index, settings.cluster_size)
        self._edited = EditedTopics(graph, self.merger)
        self._names = UniqueNames(self.merger, self._edited)
        self.stale_terms = NodeSet.empty()
        """The items whose text and tags wait to be read again."""
        self.stale_neighbours = NodeSet.empty()
        """The items whose links and co-views wait to be read again."""
        self._unspent_units = 0.0
        """The units that batches have given and that are not used yet. An overrun is negative."""
        self._texts_at_regrowth = 0
        """How many items had terms when all clusters were last queued to grow again."""
        self._changed_representatives: set[int] | None = None

    @property
    def pending(self) -> int:
        """The number of items and clusters that wait for work."""
        return self.stale_terms.size + self.stale_neighbours.size + self.clusters.pending

    @property
    def saved_clustering(self) -> object:
        """The local clusters and the merged topics, as a checkpoint holds them."""
        return save_clustering(self.clusters, self.merger)

    @saved_clustering.setter
    def saved_clustering(self, saved: object) -> None:
        restore_clustering(saved, self.clusters, self.merger)

    @property
    def saved_names(self) -> Mapping[int, str]:
        """The name that each topic was last given."""
        return self._names.saved

    @saved_names.setter
    def saved_names(self, names: Mapping[int, str]) -> None:
        self._names.restore(names)

    @property
    def is_wide(self) -> bool:
        """Whether topics grow on wide co-views, and not on those of the graph."""
        return self._wide_coviews is not None

    @property
    def coview_source(self) -> CoviewSource:
        """Where kernels read co-views from. Its arrays are replaced as they grow."""
        if self._wide_coviews:
            self._wide_coviews.follow_growth()
        rows = self._wide_coviews.rows if self._wide_coviews else self._no_wide_coviews
        return CoviewSource(self._adsorption.space.walk, rows, self.is_wide)

    @property
    def _current_method(self) -> str:
        return f"{METHOD} {'wide' if self.is_wide else 'graph'}"

    def resume(self) -> None:
        """Follow a restored state. Its topics are served while any of another method are redone."""
        self._edited.update()
        if self._method != self._current_method:
            self._method = self._current_method
            self.note_changed_coviews(self._graph.item_nodes())
            self.clusters.stale_seeds.update(dict.fromkeys(self.clusters.by_seed))

    def update(self, changes: Changes, budget: int) -> None:
        """Queue what a batch has changed, and do the batch's share of the work.

        Args:
            changes: What the batch did to the graph. A removed item leaves its topics at once.
            budget: The batch's budget for Adsorption, to which the share is proportional.
        """
        if not self._enabled:
            return
        self._queue(changes)
        self._edited.update()
        self._unspent_units = min(self._unspent_units + budget * UNITS_PER_BUDGET, MAX_UNITS)
        if self._unspent_units >= MIN_UNITS:
            half = self._unspent_units / 2
            left = self._refresh_items(half)
            self._unspent_units = self._grow_clusters(GROWTH_SHARE * (left + half)) / GROWTH_SHARE

    def note_changed_coviews(self, items: Array) -> None:
        """Queue some items whose co-views have changed, of the kind that topics grow on."""
        if self._enabled and len(items):
            self.stale_neighbours = self.stale_neighbours.with_room(self._graph.capacity)
            self.stale_neighbours.update(items)

    def work(self) -> None:
        """Do one slice of idle work. Clusters wait until all changed items have been read."""
        left = self._refresh_items(IDLE_UNITS)
        if not (self.stale_terms.size or self.stale_neighbours.size):
            self._grow_clusters(left)

    def ids(self) -> list[int]:
        """Return the ids of all topics."""
        return list(filter(self.has, self.merger.by_id))

    def has(self, topic_id: int) -> bool:
        """Return whether there is a topic with this id. It needs `MIN_SIZE` members."""
        return self.merger.has(topic_id)

    def topics_of(self, item: int) -> list[int]:
        """Return the ids of the topics that an item belongs to."""
        return self.merger.topics_of(item)

    def describe(self, topic_id: int) -> TopicDescription | None:
        """Return a topic as it is now, or None if there is none with this id.

        That names the topic. If it or another then loses its name, that one counts as changed.
        """
        if not self.has(topic_id):
            return None
        members = best_first(self._graph, self.neighbours, self.merger.by_id[topic_id].members)
        editing = self._edited.of(topic_id)
        names = candidate_names(self._graph, members.tolist(), self.term_index, editing.name)
        name = self._names.choose(topic_id, names)
        return TopicDescription(name, members, bool(editing.name), editing.hidden)

    @property
    def change_count(self) -> int:
        """The number of topics and items that wait for `take_changes`."""
        return len(self.merger.changed_topics) + len(self.merger.changed_items)

    def take_changes(self, limit: int | None = None) -> tuple[set[int], set[int]]:
        """Return what must be published again, and forget it.

        Args:
            limit: The most topics to return. The others wait for the next call.

        Returns:
            The ids of the topics that may have changed or ended, and all the items whose topics
            may have changed.
        """
        return self.merger.take_changes(limit)

    def mark_topics_changed(self, topic_ids: Iterable[int]) -> None:
        """Have `take_changes` return these topics, whether they exist or not."""
        self.merger.changed_topics.update(topic_ids)

    def mark_items_changed(self, items: Iterable[int]) -> None:
        """Have `take_changes` return these items."""
        self.merger.changed_items.update(items)

    def mark_all_topics_changed(self) -> Collection[int]:
        """Have `take_changes` return exactly the topics that exist, and return their ids."""
        self.merger.changed_topics = set(self.ids())
        return tuple(self.merger.changed_topics)

    def representative_of(self, item: int) -> int:
        """Return an item that stands for what this one is about, or 0 if nothing does.

        The items of one topic share a representative. So do the items that are in no topic and have
        the same rarest term, among the terms that `MIN_SIZE` items have. Pruning compares these.
        """
        if topic_ids := self.merger.topics_of(item):
            return self.merger.by_id[topic_ids[0]].members[0]
        index = self.term_index
        shared = [term for term in index.terms.get(item, ()) if index.frequency(term) >= MIN_SIZE]
        if not shared:
            return 0
        return min(index.examples(min(shared, key=index.frequency)), default=0)

    def take_changed_representatives(self) -> set[int]:
        """Return the items whose representative may have changed since the last call.

        They are noted only from the first call on, so that they cost nothing without pruning.
        """
        items = self._changed_representatives or set()
        self._changed_representatives = set()
        return items

    def quality(self, refined: bool, t: int) -> Quality:
        """Measure the clustering by the paper's metrics.

        Args:
            refined: Whether to measure the topics, or the local clusters that they are made from.
            t: The number of most frequent terms that count for coherence.
        """
        clusters: list[Collection[int]]
        if refined:
            clusters = [set(self.merger.by_id[topic_id].members) for topic_id in self.ids()]
        else:
            clusters = [set(cluster.members) for cluster in self.clusters.by_seed.values()]
        return measure(
            clusters,
            edges=lambda item: self.neighbours.of_item(item).tolist(),
            terms=lambda item: self.term_index.terms.get(item, ()),
            t=t,
        )

    def _queue(self, changes: Changes) -> None:
        """Queue the items and the clusters that a batch has affected."""
        graph = self._graph
        self.stale_terms = self.stale_terms.with_room(graph.capacity)
        self.stale_neighbours = self.stale_neighbours.with_room(graph.capacity)
        is_item = changes.kinds == ITEM
        has_changed = changes.churn > 0
        has_new_edges = has_changed[:, ITEM] | (has_changed[:, COVIEWS] & (not self.is_wide))
        self.stale_neighbours.update(changes.nodes[is_item & has_new_edges])
        self.stale_terms.update(changes.nodes[is_item & has_changed[:, TAG]])
        vanished_items = changes.vanished[graph.kinds(changes.vanished) == ITEM]
        for items in (changes.described, vanished_items):
            if not len(items):
                continue
            self.stale_terms.update(items)
            self.stale_neighbours.update(items)
            for item in items[~graph.are_present(items)].tolist():
                self._remove_item(item)
        # A link between two tags makes them similar terms, which may join two sub-clusters.
        for tag in changes.nodes[(changes.kinds == TAG) & has_changed[:, TAG]].tolist():
            examples = self.term_index.examples(graph.names[tag])
            self.clusters.add_drift(examples, np.inf)

    def _refresh_items(self, units: float) -> float:
        """Read changed items' terms and then their neighbours, and return the units left."""
        units_for_terms = units / 2 if self.stale_neighbours.size else units
        changed_texts = []
        for item in self.stale_terms.take(int(units_for_terms / COST_OF_TEXT) + 1).tolist():
            units -= COST_OF_TEXT
            self.merger.changed_topics.update(self.merger.topics_of(item))
            if self.term_index.refresh(item):
                changed_texts.append(item)
                self._note_representatives(self._affected_by_terms_of(item))
        if changed_texts:
            self.clusters.add_drift(changed_texts, 1)
        texts = len(self.term_index.terms)
        if texts > CATALOGUE_GROWTH * self._texts_at_regrowth and not self.stale_terms.size:
            # What is distinctive depends on the whole catalogue.
            self._texts_at_regrowth = texts
            self.clusters.stale_seeds.update(dict.fromkeys(self.clusters.by_seed))
        items = self.stale_neighbours.take(max(1, int(units)))
        if len(items):
            self._refresh_neighbours(items)
        return units - len(items)

    def _refresh_neighbours(self, items: Array) -> None:
        """Find the neighbours of some items again, and tell the clusters what has changed."""
        self.neighbours = self.neighbours.with_room(self._graph.capacity, len(items))
        source = self.coview_source
        accumulator = self._adsorption.space.accumulator
        refresh(self._graph.for_kernels, source, self.neighbours, accumulator, items)
        drifted, shares = self.neighbours.take_drift()
        has_neighbours = self.neighbours.rows["size"][drifted] > 0
        for item in drifted[~has_neighbours].tolist():
            self._remove_item(item)
        self.clusters.add_drift(drifted, shares)
        self.clusters.add_candidates(drifted[has_neighbours])

    def _grow_clusters(self, units: float) -> float:
        """Grow clusters, merge their sub-clusters into topics, and return the units left."""
        changes = SubclusterChanges()
        units = self.clusters.work(self.neighbours, units, changes)
        moved_items = list(self.merger.apply(changes))
        self._note_representatives(moved_items)
        self._edited.update(moved_items)
        return units

    def _affected_by_terms_of(self, item: int) -> Iterator[int]:
        """Yield an item, and the others that have a term which it has just made common enough."""
        yield item
        for term in self.term_index.terms.get(item, ()):
            if self.term_index.frequency(term) == MIN_SIZE:
                yield from self.term_index.examples(term)

    def _note_representatives(self, items: Iterable[int]) -> None:
        if self._changed_representatives is not None:
            self._changed_representatives.update(items)

    def _remove_item(self, item: int) -> None:
        self.clusters.remove_item(item)
        if self.merger.remove_item(item):
            self._edited.update([item])
