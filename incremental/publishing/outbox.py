"""What has changed since it was last published."""

import time

import msgspec
import numpy as np

from ...store.graph import Changes, Graph
from ...store.graph.arrays import Array, NodeSet
from ...store.graph.schema import ITEM, MARKS, TAG, USER, GraphArrays
from ...store.serving.layout import TOPIC_PAGES, Part, Records
from ..topics import Topics
from .json_lists import ListEncoder
from .ledger import Ledger
from .renderer import Models, Outdated, Renderer
from .rota import Rota
from .sheets import Sheet
from .walk_outbox import WalkOutbox

TOPICS_PER_DRAIN = 8
HISTORY_PER_DRAIN = 8192
SHARED_PER_DRAIN = 600
"""Recomputed items and tags. Under overload the others wait, so that users are served first."""
PUBLIC = {USER: Part.USER_LIST, ITEM: Part.ITEM_LIST}
RANKED = {USER: Part.PROFILE, ITEM: Part.RELATED, TAG: Part.RELATED}
PRIVATE = {
    USER: (Part.PROFILE, Part.SAMPLE, Part.NEIGHBOURS),
    ITEM: (Part.CARD, Part.RELATED, Part.SAMPLE, Part.NEIGHBOURS, Part.MEMBERSHIP),
    TAG: (Part.CARD, Part.RELATED, Part.SAMPLE, Part.NEIGHBOURS),
}


class Outbox:
    """Nodes wait here, not values: a list is rendered when it is written, and so only once.

    A new outbox holds everything: first the items and tags, and then the users, the latest first.
    """

    def __init__(self, graph: Graph, models: Models, renderer: Renderer, list_size: int) -> None:
        self._graph, self._trend, self._renderer = graph, models.trend, renderer
        self._merger, self._list_size = models.topics.merger, list_size
        self._walks = WalkOutbox(graph, models.centrality, renderer)
        self._listed_topics = [set[int]() for _ in range(TOPIC_PAGES)]
        self._encoder = ListEncoder(graph.names)
        self._ledger = Ledger(list_size)
        self._due = NodeSet.empty()
        """Written at the next drain: a batch's users, and what is new."""
        self._shared = NodeSet.empty()
        self._stale = NodeSet.empty()
        """Written as there is time."""
        self._rota, self._is_busy = Rota(), False
        self._heavy, self._credit = NodeSet.empty(), 0
        self._cards = NodeSet.empty()
        self._pages: set[int] = set()
        self._deletions: list[Records] = []
        self._head_changed = True
        self._fill(models.topics)

    @property
    def is_republishing(self) -> bool:
        return self._unwritten_at_start > 0

    @property
    def pending(self) -> int:
        waiting = self._due.size + self._stale.size + self._cards.size + len(self._deletions)
        waiting += len(self._merger.changed_topics) + len(self._merger.changed_items)
        waiting += self._heavy.size + self._shared.size
        waiting += self._walks.pending + self._renderer.pruner.pending
        return waiting + self._ledger.pending + self._head_changed

    def note_batch(self, changes: Changes, recomputed: Array, outdated: Outdated) -> None:
        """Call it before the batch's unused names are released."""
        self._make_room()
        kinds = self._graph.arrays.nodes["kind"]
        self._due.update(changes.nodes[changes.kinds == USER])
        self._due.update(changes.appeared)
        others = self._renderer.ours(recomputed[~self._due.contains[recomputed]])
        self._shared.update(others[kinds[others] != USER])
        self._stale.update(others[kinds[others] == USER])
        self._cards.update(changes.appeared[kinds[changes.appeared] != USER])
        self._cards.update(changes.described)
        self._pages |= outdated.pages
        self._walks.note_batch(changes, outdated)
        self._head_changed = True
        self._is_busy |= len(changes.views) > 0
        if len(changes.vanished):
            self._delete(changes.vanished)

    def note_recomputed(self, nodes: Array) -> None:
        self._stale.update(self._renderer.ours(nodes))

    def note_release(self) -> None:
        self._encoder = ListEncoder(self._graph.names)

    def note_removals(self) -> None:
        self._renderer.note_removals()
        self._head_changed = True

    def drain(self, limit: int, settled: bool) -> list[Records]:
        """The records that are due, and those of up to `limit` stale nodes, in writing order."""
        if not self.pending:
            return []
        if self._ledger.pending and settled:
            self._ledger.sweep(self._stale)
        records, self._deletions = self._deletions, []
        cards = self._present(self._cards.take())
        records.append(Records(Part.CARD, self._keys(cards), self._renderer.cards(cards)))
        pages, self._pages = sorted(self._pages), set()
        records.append(Records(Part.SHELF, pages, [self._renderer.page(page) for page in pages]))
        self._stale.update(self._renderer.pruner.take_changed())
        self._due.update(self._shared.take(SHARED_PER_DRAIN))
        if self._is_busy and not (settled or self.is_republishing):
            self._due.update(self._rota.take(self._graph.arrays, limit))
        else:
            self._due.update(self._stale.take(limit))
        self._unwritten_at_start -= limit
        self._is_busy = False
        records += self._render(self._renderer.ours(self._affordable(self._due.take())))
        records += self._render_topics() + self._walks.drain(limit)
        self._head_changed = False
        top = self._trend.top[: self._list_size]
        trending = self._encoder.encode(Sheet(top, np.array([0, len(top)])), time.time())
        head = self._renderer.head(settled=settled and not self.pending)
        return [*records, Records(Part.TRENDING, [0], trending), Records(Part.HEAD, [0], [head])]

    def _fill(self, topics: Topics) -> None:
        graph = self._graph.arrays
        self._make_room()
        present = np.flatnonzero(graph.nodes["present"])
        kinds = graph.nodes["kind"][present]
        users, items = present[kinds == USER], present[kinds == ITEM]
        self._stale.update(present[kinds != USER])
        self._stale.update(users[np.argsort(-self._graph.adjacency.last_watched(users))])
        self._unwritten_at_start = self._stale.size
        self._cards.update(present[kinds != USER])
        self._pages = set(range(self._renderer.shelf.pages))
        self._topic_pages = set(range(TOPIC_PAGES))
        self._merger.changed_topics = set(topics.ids())
        for key in self._merger.changed_topics:
            self._listed_topics[key % TOPIC_PAGES].add(key)
        self._merger.changed_items = set(items.tolist())

    def _make_room(self) -> None:
        nodes = self._graph.adjacency.capacity
        self._due, self._shared, self._stale, self._heavy, self._cards = (
            some.with_room(nodes)
            for some in (self._due, self._shared, self._stale, self._heavy, self._cards)
        )

    def _affordable(self, nodes: Array) -> Array:
        """A profile holds a user's whole history, so those of bots are written only in turn."""
        graph = self._graph.arrays
        is_heavy = _history_sizes(graph, nodes) > HISTORY_PER_DRAIN
        self._heavy.update(nodes[is_heavy])
        self._credit = min(self._credit + HISTORY_PER_DRAIN, 0)
        heavy = self._heavy.take(int(self._credit == 0))
        self._credit -= int(_history_sizes(graph, heavy).sum()) if len(heavy) else 0
        return np.concatenate([nodes[~is_heavy], heavy])

    def _render(self, nodes: Array) -> list[Records]:
        records = [Records(Part.SAMPLE, self._keys(nodes), self._renderer.samples(nodes))]
        for kind in (TAG, ITEM, USER):
            if len(some := nodes[self._graph.arrays.nodes["kind"][nodes] == kind]):
                lists = self._renderer.lists(some)
                records.append(Records(RANKED[kind], self._keys(some), lists.private.values()))
                if kind in PUBLIC:
                    self._ledger.record(some, lists.public)
                    encoded = self._encoder.encode(lists.public, time.time())
                    records.append(Records(PUBLIC[kind], self._graph.names.of(some), encoded))
        return records

    def _render_topics(self) -> list[Records]:
        ids, changed = self._merger.take_changes(TOPICS_PER_DRAIN)
        if not (ids or changed or self._topic_pages):
            return []
        topics, items = self._renderer.topics(ids), self._present(np.array(list(changed), np.int32))
        turned = topics.keys() ^ {i for i in ids if i in self._listed_topics[i % TOPIC_PAGES]}
        for key in turned:
            self._listed_topics[key % TOPIC_PAGES] ^= {key}
        numbers = self._topic_pages | {key % TOPIC_PAGES for key in turned}
        pages = {n: msgspec.msgpack.encode(list(self._listed_topics[n])) for n in numbers}
        self._topic_pages = set()
        return [
            Records(Part.TOPIC, list(turned - topics.keys()), None),
            Records(Part.TOPIC, list(topics), list(topics.values())),
            Records(Part.TOPIC_PAGE, list(pages), list(pages.values())),
            Records(Part.MEMBERSHIP, self._keys(items), self._renderer.memberships(items)),
        ]

    def _delete(self, nodes: Array) -> None:
        kinds = self._graph.arrays.nodes["kind"][nodes]
        for kind, parts in PRIVATE.items():
            if len(some := nodes[kinds == kind]):
                self._deletions += [Records(part, self._keys(some), None) for part in parts]
                if kind in PUBLIC:
                    self._deletions.append(Records(PUBLIC[kind], self._graph.names.of(some), None))
        self._ledger.note_removed(nodes[kinds == ITEM])

    def _present(self, nodes: Array) -> Array:
        present: Array = nodes[self._graph.arrays.nodes["present"][nodes]]
        return present

    def _keys(self, nodes: Array) -> list[int]:
        keys: list[int] = self._graph.arrays.nodes["fingerprint"][nodes].tolist()
        return keys


def _history_sizes(graph: GraphArrays, nodes: Array) -> Array:
    sizes = graph.rows["size"]
    return np.where(graph.nodes["kind"][nodes] == USER, sizes[nodes, ITEM] + sizes[nodes, MARKS], 0)
