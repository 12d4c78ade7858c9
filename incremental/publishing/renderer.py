"""The engine's state as records, rendered on demand."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from ...store.graph.adjacency import Changes
from ...store.graph.graph import Graph
from ...store.graph.schema import ITEM, TAG, UNWALKED, USER
from ...store.kernels.arrays import SCORED_CELL, Array, grown
from ...store.records.formats import (
    CELL,
    TOPIC_PAGES,
    Head,
    HeterRankParameters,
    Metadata,
    RanksRecord,
    ReaderSettings,
    TagBackground,
    TopicRecord,
)
from ...store.records.table import RecordType
from ...store.settings import Settings
from ..adsorption import Adsorption
from ..centrality import Centrality
from ..centrality.sweep import BACKGROUND, HITS, PAGERANK
from ..topics import Topics
from ..trend import Trend
from .buffer import Buffer
from .facets import Facets
from .item_pages import ItemPages
from .lists import Lists, rank_nodes
from .neighbourhoods import TAGGINGS, list_neighbours
from .pruner import Pruner
from .samples import Sampling, sample_nodes

_encode = msgspec.msgpack.Encoder().encode


class Models(NamedTuple):
    """What is computed from the graph."""

    adsorption: Adsorption
    trend: Trend
    topics: Topics
    centrality: Centrality


class Outdated(NamedTuple):
    """The records that a batch has changed, apart from those of its nodes' edges."""

    pages: set[int]
    faceted_items: set[int]
    facets: set[int]


class Renderer:
    """Renders what would be published now. As a `Source`, it lets an engine rank as readers do."""

    SAVED = ("item_pages", "facets", "_max_degree")
    SAVED_AS = (("item_pages", "shelf"),)

    def __init__(self, graph: Graph, models: Models, settings: Settings) -> None:
        self._graph, self._settings = graph, settings
        self._adsorption, self._trend, self._topics, self._centrality = models
        self.facets, self.pruner = Facets(graph), Pruner(graph, models.topics, settings)
        self._rules = msgspec.convert(settings, ReaderSettings, from_attributes=True)
        self.item_pages = ItemPages()
        self._shares = np.zeros(0, np.float32)
        self._max_degree = 0
        self._removals = self._descriptions = time.time_ns()
        self.has_nodes: Callable[[Array], Array] | None = None
        """In a shard, which of some fingerprints' records it writes."""

    def ours(self, nodes: Array) -> Array:
        """Those of some nodes that have records for this worker to write."""
        records = self._graph.arrays.nodes
        is_ours = records["present"][nodes]
        if self.has_nodes:
            is_ours &= self.has_nodes(records["fingerprint"][nodes])
        return np.compress(is_ours, nodes)

    def update(self, changes: Changes) -> Outdated:
        """Follow the items that came, went and were described."""
        kinds = self._graph.arrays.nodes["kind"]
        if (kinds[changes.vanished] != USER).any():
            self.note_removals()
        self._descriptions += len(changes.described)
        self.pruner.update(changes)
        added, removed = (n[kinds[n] == ITEM] for n in (changes.appeared, changes.vanished))
        return Outdated(self.item_pages.update(added, removed), *self.facets.update(changes))

    def head(self, settled: bool) -> bytes:
        top = self._trend.top
        head = Head(
            rules=self._rules,
            trend=self._cells(top["id"], top["score"]),
            trend_weights=self._trend.trend_weights.weights.tolist(),
            now=self._graph.clock.now,
            items=self.item_pages.size,
            max_degree=self._max_degree,
            removals=self._removals,
            serial=time.time_ns(),
            settled=settled and not self.has_nodes,
            half_life=self._graph.adjacency.half_life,
            descriptions=self._descriptions,
        )
        return _encode(head)

    def lists(self, nodes: Array) -> Lists:
        """The private records and the public lists of users or items."""
        graph, size = self._graph.arrays, self._settings.list_size
        users = nodes[graph.nodes["kind"][nodes] == USER]
        histories = int(graph.rows["size"][users].sum())
        self._shares = grown(self._shares, len(graph.nodes))
        lists = Lists(
            size,
            self._trend.top,
            self._trend.trend_weights.weights,
            self._shares,
            private=Buffer.of(len(nodes), len(nodes) * (size + 3) + histories, CELL),
            public=Buffer.of(len(nodes), len(nodes) * size, SCORED_CELL),
        )
        rank_nodes(graph, self._adsorption.space, nodes, lists)
        return lists

    def samples(self, nodes: Array) -> list[bytes]:
        size, space = self._settings.sample_size, self._adsorption.space
        buffer = Buffer.of(len(nodes), len(nodes) * (size + 1), CELL)
        sampling = Sampling(space.walk, space.accumulator, self.pruner.current(), size)
        degree = sample_nodes(self._graph.arrays, sampling, nodes, buffer)
        self._max_degree = max(self._max_degree, degree)
        return buffer.values()

    def neighbourhoods(self, nodes: Array) -> list[bytes]:
        graph, size, names = self._graph.arrays, self._settings.sample_size, self._graph.names
        sizes = graph.rows["size"][nodes]
        room = (
            np.minimum(sizes, size).sum()
            + 2 * np.minimum(sizes[:, UNWALKED], TAGGINGS * size).sum()
        )
        buffer = Buffer.of(len(nodes), len(nodes) + int(room), CELL)
        list_neighbours(graph, self._adsorption.space.accumulator, nodes, size, buffer)
        pairs = zip(buffer.values(), names.of(nodes), strict=True)
        return [cells + name.encode() for cells, name in pairs]

    def ranks(self) -> bytes:
        pagerank, hits = map(self._centrality.ranks, (PAGERANK, HITS))
        return _encode(RanksRecord(pagerank, hits, self._settings.pagerank_restart))

    def background(self) -> bytes:
        settings, tags = self._settings, self._centrality.best(BACKGROUND, TAG)
        users, items, _ = self._graph.adjacency.present.tolist()
        visits = self._cells(tags["id"], tags["score"])
        return _encode(
            TagBackground(
                HeterRankParameters.of(settings), settings.tag_habits, users, items, visits
            )
        )

    def item_facets(self, items: Array) -> list[bytes]:
        return list(map(self.facets.of_item, items.tolist()))

    def cards(self, items: Array) -> list[bytes]:
        names, entries = self._graph.names.of(items), self._graph.catalogue
        return [
            _encode(Metadata(name, entries[item].title if item in entries else ""))
            for item, name in zip(items.tolist(), names, strict=True)
        ]

    def page(self, number: int) -> bytes:
        return self._cells(self.item_pages.page(number), 0)

    def topics(self, ids: Iterable[int]) -> dict[int, bytes]:
        """Those of the topics that exist."""
        return {
            key: _encode(TopicRecord(found[0], self._cells(found[1], 0)))
            for key in ids
            if (found := self._topics.describe(key))
        }

    def topic_pages(self, numbers: Iterable[int]) -> dict[int, bytes]:
        pages: dict[int, list[int]] = {number: [] for number in numbers}
        for key in self._topics.ids() if pages else ():
            pages.get(key % TOPIC_PAGES, []).append(key)
        return {number: _encode(ids) for number, ids in pages.items()}

    def memberships(self, items: Array) -> list[bytes]:
        return [_encode(self._topics.merger.topics_of(item)) for item in items.tolist()]

    def has(self, part: RecordType, name: int | str) -> bool:
        """Whether there is a record for a key."""
        if isinstance(name, str):
            node = self._graph.names.find(USER if part is RecordType.USER_LIST else ITEM, name)
        elif part is RecordType.TOPIC:
            return self._topics.has(name)
        elif part is RecordType.POSTINGS:
            return self.facets.has(name)
        elif part is RecordType.FACETS:
            return bool(self.facets.of_item(self._graph.by_fingerprint().get(name, 0)))
        elif part in (RecordType.ITEM_PAGE, RecordType.TOPIC_PAGE):
            return name < (self.item_pages.pages if part is RecordType.ITEM_PAGE else TOPIC_PAGES)
        else:
            node = self._graph.by_fingerprint().get(name, 0)
        return bool(node and self._graph.arrays.nodes["present"][node])

    def note_removals(self) -> None:
        """Make readers forget the items that they have cached."""
        self._removals = time.time_ns()

    def note_descriptions(self) -> None:
        """Make readers forget the facets that they have cached."""
        self._descriptions += 1

    def fetch(self, wanted: Sequence[tuple[RecordType, int]]) -> Sequence[bytes | None]:
        found: dict[tuple[RecordType, int], bytes] = {}
        for part in {part for part, _ in wanted}:
            keys = [key for other, key in wanted if other is part]
            found.update(((part, key), value) for key, value in self._render(part, keys))
        return list(map(found.get, wanted))

    def _render(self, part: RecordType, keys: list[int]) -> list[tuple[int, bytes]]:
        if part is RecordType.HEAD:
            return [(0, self.head(settled=True))]
        if part in (RecordType.RANKS, RecordType.BACKGROUND):
            return [(0, self.ranks() if part is RecordType.RANKS else self.background())]
        if part in (RecordType.ITEM_PAGE, RecordType.POSTINGS):
            render_one = self.page if part is RecordType.ITEM_PAGE else self.facets.holders
            return [(key, render_one(key)) for key in keys]
        if part in (RecordType.TOPIC, RecordType.TOPIC_PAGE):
            return list(
                (self.topics if part is RecordType.TOPIC else self.topic_pages)(keys).items()
            )
        records, known = self._graph.arrays.nodes, self._graph.by_fingerprint()
        nodes = np.array([known[key] for key in keys if key in known], np.int32)
        nodes = nodes[records["present"][nodes]]
        render = {
            RecordType.SAMPLE: self.samples,
            RecordType.METADATA: self.cards,
            RecordType.NEIGHBOURS: self.neighbourhoods,
            RecordType.FACETS: self.item_facets,
            RecordType.MEMBERSHIP: self.memberships,
        }
        values = render[part](nodes) if part in render else self.lists(nodes).private.values()
        return list(zip(records["fingerprint"][nodes].tolist(), values, strict=True))

    def _cells(self, items: Array, scores: Array | float) -> bytes:
        cells = np.empty(len(items), CELL)
        cells["key"], cells["score"] = self._graph.arrays.nodes["fingerprint"][items], scores
        return cells.tobytes()
