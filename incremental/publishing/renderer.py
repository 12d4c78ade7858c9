"""The engine's state as records, rendered on demand."""

import time
from collections.abc import Iterable, Sequence

import msgspec
import numpy as np

from ...store.graph import Changes, Graph
from ...store.graph.arrays import SCORED_CELL, Array
from ...store.graph.schema import ITEM, MARKS, TAG, USER
from ...store.serving.layout import CELL, TOPIC_PAGES, Card, Head, Part, Rules, TopicRecord
from ...store.settings import Settings
from ..adsorption import Adsorption
from ..topics import Topics
from ..trend import Trend
from .sheets import Lists, Sheet, rank_nodes, sample_nodes
from .shelf import Shelf

_encode = msgspec.msgpack.Encoder().encode


class Renderer:
    """Renders what would be published now. As a `Source`, it lets an engine rank as readers do."""

    SAVED = ("shelf", "_max_degree")

    def __init__(
        self, graph: Graph, adsorption: Adsorption, trend: Trend, topics: Topics, settings: Settings
    ) -> None:
        self._graph, self._adsorption, self._trend = graph, adsorption, trend
        self._topics, self._settings = topics, settings
        self._rules = msgspec.convert(settings, Rules, from_attributes=True)
        self.shelf = Shelf()
        self._max_degree = 0
        self._removals = time.time_ns()

    def update(self, changes: Changes) -> set[int]:
        """Follow the items that came and went, and return the changed pages of the shelf."""
        kinds = self._graph.arrays.nodes["kind"]
        removed = changes.vanished[kinds[changes.vanished] == ITEM]
        if len(removed):
            self.note_removals()
        return self.shelf.update(changes.appeared[kinds[changes.appeared] == ITEM], removed)

    def head(self, settled: bool) -> bytes:
        top = self._trend.top
        head = Head(
            rules=self._rules,
            trend=self._cells(top["id"], top["score"]),
            trend_weights=self._trend.mix.weights.tolist(),
            now=self._graph.clock.now,
            items=self.shelf.size,
            max_degree=self._max_degree,
            removals=self._removals,
            serial=time.time_ns(),
            settled=settled,
        )
        return _encode(head)

    def lists(self, nodes: Array) -> Lists:
        """The private records and the public lists of users or items."""
        graph, size = self._graph.arrays, self._settings.list_size
        histories = int(graph.rows["size"][nodes][:, [ITEM, TAG, MARKS]].sum())
        lists = Lists(
            size,
            self._trend.top,
            self._trend.mix.weights,
            private=Sheet.of(len(nodes), len(nodes) * (size + 3) + histories, CELL),
            public=Sheet.of(len(nodes), len(nodes) * size, SCORED_CELL),
        )
        rank_nodes(graph, self._adsorption.space, nodes, lists)
        return lists

    def samples(self, nodes: Array) -> list[bytes]:
        size = self._settings.sample_size
        sheet = Sheet.of(len(nodes), len(nodes) * (size + 1), CELL)
        degree = sample_nodes(self._graph.arrays, self._adsorption.space.walk, nodes, size, sheet)
        self._max_degree = max(self._max_degree, degree)
        return sheet.values()

    def cards(self, items: Array) -> list[bytes]:
        names, entries = self._graph.names.by_node, self._graph.catalogue
        return [
            _encode(Card(names[item], entries[item].title if item in entries else ""))
            for item in items.tolist()
        ]

    def page(self, number: int) -> bytes:
        return self._cells(self.shelf.page(number), 0)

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

    def has(self, part: Part, name: int | str) -> bool:
        """Whether there is a record for a key."""
        names = self._graph.names
        if isinstance(name, str):
            node = names.nodes[USER if part is Part.USER_LIST else ITEM].get(name)
        elif part is Part.TOPIC:
            return self._topics.has(name)
        elif part in (Part.SHELF, Part.TOPIC_PAGE):
            return name < (self.shelf.pages if part is Part.SHELF else TOPIC_PAGES)
        else:
            node = names.by_fingerprint.get(name)
        return node is not None and bool(self._graph.arrays.nodes["present"][node])

    def note_removals(self) -> None:
        """Make readers forget the items that they have cached."""
        self._removals = time.time_ns()

    def fetch(self, wanted: Sequence[tuple[Part, int]]) -> Sequence[bytes | None]:
        found: dict[tuple[Part, int], bytes] = {}
        for part in {part for part, _ in wanted}:
            keys = [key for other, key in wanted if other is part]
            found.update(((part, key), value) for key, value in self._render(part, keys))
        return list(map(found.get, wanted))

    def _render(self, part: Part, keys: list[int]) -> list[tuple[int, bytes]]:
        if part is Part.HEAD:
            return [(0, self.head(settled=True))]
        if part is Part.SHELF:
            return [(number, self.page(number)) for number in keys]
        if part in (Part.TOPIC, Part.TOPIC_PAGE):
            return list((self.topics if part is Part.TOPIC else self.topic_pages)(keys).items())
        records, known = self._graph.arrays.nodes, self._graph.names.by_fingerprint
        nodes = np.array([known[key] for key in keys if key in known], np.int32)
        nodes = nodes[records["present"][nodes]]
        render = {
            Part.SAMPLE: self.samples,
            Part.CARD: self.cards,
            Part.MEMBERSHIP: self.memberships,
        }
        values = render[part](nodes) if part in render else self.lists(nodes).private.values()
        return list(zip(records["fingerprint"][nodes].tolist(), values, strict=True))

    def _cells(self, items: Array, scores: Array | float) -> bytes:
        cells = np.empty(len(items), CELL)
        cells["key"], cells["score"] = self._graph.arrays.nodes["fingerprint"][items], scores
        return cells.tobytes()
