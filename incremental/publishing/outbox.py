"""What has changed since it was last published."""

import time
from collections.abc import Iterator

import msgspec
import numpy as np

from ...store.graph.adjacency import Changes
from ...store.graph.graph import Graph
from ...store.graph.schema import ITEM, TAG, UNWALKED, USER, GraphArrays
from ...store.kernels.arrays import Array, NodeSet
from ...store.records.formats import TOPIC_PAGES
from ...store.records.table import Records, RecordType
from ..topics import Topics
from .buffer import Buffer
from .inventory import RANKED, Group, Inventory
from .json_lists import ListEncoder
from .list_contents import ListContents
from .recent import PUBLIC, RecentChanges, deletions_of
from .refresh import RefreshSampler
from .renderer import Models, Outdated, Renderer
from .walk_outbox import WalkOutbox

TOPICS_PER_DRAIN = 8
HISTORY_PER_DRAIN = 8192
SHARED_PER_DRAIN = 600
"""Recomputed items and tags. Under overload the others wait, so that users are served first."""
RECENT_PER_DRAIN = 1000
"""Nodes that changed shortly before the outbox was made."""
CARDS_PER_DRAIN = 2000
PAGES_PER_DRAIN = 32
"""These two bound what is written of the whole catalogue, when everything is written again."""


class Outbox:
    """Nodes wait here, not values: a list is rendered when it is written, and so only once.

    A new outbox holds everything, and each drain takes a bounded part of that. What changed last
    comes first, then the items and tags, and then the users, the latest first. What a new batch
    changes goes ahead of it all.
    """

    def __init__(
        self,
        graph: Graph,
        models: Models,
        renderer: Renderer,
        recent: RecentChanges,
        list_size: int,
    ) -> None:
        self._graph, self._trend, self._renderer = graph, models.trend, renderer
        self._merger, self._list_size = models.topics.merger, list_size
        self._recent = recent
        self._inventory = Inventory(graph)
        self._walks = WalkOutbox(graph, models.centrality, renderer, self._inventory)
        self._listed_topics = [set[int]() for _ in range(TOPIC_PAGES)]
        self._encoder = ListEncoder(graph.names)
        self._list_contents = ListContents(list_size)
        self._due = NodeSet.empty()
        """Written at the next drain: a batch's users, and what is new."""
        self._shared = NodeSet.empty()
        self._stale = NodeSet.empty()
        """Written as there is time."""
        self._refresh_sampler, self._is_busy = RefreshSampler(), False
        self._heavy, self._credit = NodeSet.empty(), 0
        self._cards = NodeSet.empty()
        self._pages: set[int] = set()
        self._unwritten_recent = np.zeros(0, np.int32)
        self._unwritten_cards = np.zeros(0, np.int32)
        """Items and tags whose cards and memberships this outbox has yet to write."""
        self._unwritten_pages = range(0)
        self._head_changed = True
        self._fill(models.topics)

    @property
    def is_republishing(self) -> bool:
        """Whether some of what was there before the outbox has yet to be drained."""
        lengths = (
            len(self._unwritten_recent),
            len(self._unwritten_cards),
            len(self._unwritten_pages),
        )
        return self._unwritten_at_start > 0 or any(lengths) or self._walks.is_republishing

    @property
    def pending(self) -> int:
        waiting = self._due.size + self._stale.size + self._cards.size + self._recent.removals
        waiting += len(self._unwritten_recent) + len(self._unwritten_cards)
        waiting += len(self._unwritten_pages)
        waiting += len(self._merger.changed_topics) + len(self._merger.changed_items)
        waiting += self._heavy.size + self._shared.size
        waiting += self._walks.pending + self._renderer.pruner.pending
        return waiting + self._list_contents.pending + self._head_changed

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
            self._inventory.forget(changes.vanished)
            self._list_contents.note_removed(changes.vanished[kinds[changes.vanished] == ITEM])

    def note_recomputed(self, nodes: Array) -> None:
        self._stale.update(self._renderer.ours(nodes))

    def note_release(self) -> None:
        self._encoder = ListEncoder(self._graph.names)

    def note_swept(self, deletions: Records) -> None:
        """Make readers forget what they have cached of some keys that the sweep deletes."""
        self._inventory.note([deletions])
        if deletions.part is RecordType.METADATA:
            self._renderer.note_removals()
            self._head_changed = True
        elif deletions.part is RecordType.FACETS:
            self._renderer.note_descriptions()
            self._head_changed = True

    def expected(self) -> Iterator[list[Records]]:
        """The names of the records that have been drained and not deleted, some at a time."""
        return self._inventory.slices()

    def note_lost(self, missing: list[Records]) -> None:
        """Write again those records of the last slice of `expected` that Redis does not have."""
        nodes, others = self._inventory.take_lost(missing)
        self._rewrite(nodes)
        self._pages.update(others[RecordType.ITEM_PAGE])
        self._merger.changed_topics.update(others[RecordType.TOPIC])
        self._topic_pages.update(others[RecordType.TOPIC_PAGE])
        self._walks.note_lost(others)
        self._head_changed = True

    def drain(self, limit: int, settled: bool) -> list[Records]:
        """The records that are due, and those of up to `limit` stale nodes, in writing order."""
        if not self.pending:
            if settled:
                self._recent.note_settled()
            return []
        if self._list_contents.pending and settled:
            self._list_contents.sweep(self._stale)
        gone, returned = self._recent.take_removals()
        if returned:
            self._rewrite(np.array(list(returned.values()), np.int32))
        if self.is_republishing:
            self._take_unwritten()
        self._stale.update(self._renderer.pruner.take_changed())
        self._due.update(self._shared.take(SHARED_PER_DRAIN))
        if self._is_busy and not (settled or self.is_republishing):
            self._due.update(self._refresh_sampler.take(self._graph.arrays, limit))
        else:
            self._due.update(self._stale.take(limit))
        self._unwritten_at_start -= limit
        self._is_busy = False
        records = self._render(self._renderer.ours(self._affordable(self._due.take())))
        records = [*deletions_of(gone), *self._render_catalogue(), *records]
        records += self._render_topics() + self._walks.drain(limit)
        self._head_changed = False
        top = self._trend.top[: self._list_size]
        trending = self._encoder.encode(Buffer(top, np.array([0, len(top)])), time.time())
        head = self._renderer.head(settled=settled and not self.pending)
        records += [
            Records(RecordType.TRENDING, [0], trending),
            Records(RecordType.HEAD, [0], [head]),
        ]
        self._inventory.note(records)
        return records

    def _fill(self, topics: Topics) -> None:
        graph = self._graph.arrays
        self._make_room()
        present = np.flatnonzero(graph.nodes["present"])
        is_user = graph.nodes["kind"][present] == USER
        users = present[is_user]
        self._stale.update(present[~is_user])
        self._stale.update(users[np.argsort(-self._graph.adjacency.last_watched(users))])
        self._unwritten_at_start = self._stale.size
        self._unwritten_recent = self._recent.nodes()
        self._unwritten_cards = present[~is_user]
        self._unwritten_pages = range(self._renderer.item_pages.pages)
        self._topic_pages = set(range(TOPIC_PAGES))
        self._merger.changed_topics = set(topics.ids())
        for key in self._merger.changed_topics:
            self._listed_topics[key % TOPIC_PAGES].add(key)

    def _take_unwritten(self) -> None:
        """Make due a bounded part of what was there before the outbox."""
        self._rewrite(self._unwritten_recent[:RECENT_PER_DRAIN])
        self._unwritten_recent = self._unwritten_recent[RECENT_PER_DRAIN:]
        self._need_cards(self._trend.top["id"])
        self._rewrite_cards(self._unwritten_cards[:CARDS_PER_DRAIN])
        self._unwritten_cards = self._unwritten_cards[CARDS_PER_DRAIN:]
        self._pages.update(self._unwritten_pages[:PAGES_PER_DRAIN])
        self._unwritten_pages = self._unwritten_pages[PAGES_PER_DRAIN:]

    def _rewrite(self, nodes: Array) -> None:
        """Make all the records of some nodes due."""
        self._make_room()
        if len(nodes := self._present(nodes)):
            self._due.update(nodes)
            self._rewrite_cards(nodes[self._graph.arrays.nodes["kind"][nodes] != USER])
            self._walks.rewrite(nodes)

    def _rewrite_cards(self, nodes: Array) -> None:
        self._cards.update(nodes)
        items = nodes[self._graph.arrays.nodes["kind"][nodes] == ITEM]
        self._merger.changed_items.update(items.tolist())

    def _need_cards(self, items: Array) -> None:
        """An item without a card is not served, so its card must not come after a list with it."""
        if len(self._unwritten_cards):
            self._cards.update(self._inventory.lacking(Group.METADATA, items))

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
        self._inventory.add(Group.LISTS, nodes)
        records = [Records(RecordType.SAMPLE, self._keys(nodes), self._renderer.samples(nodes))]
        for kind in (TAG, ITEM, USER):
            if len(some := nodes[self._graph.arrays.nodes["kind"][nodes] == kind]):
                lists = self._renderer.lists(some)
                records.append(Records(RANKED[kind], self._keys(some), lists.private.values()))
                self._need_cards(lists.public.cells["id"][: lists.public.ends[-1]])
                if kind in PUBLIC:
                    self._list_contents.record(some, lists.public)
                    encoded = self._encoder.encode(lists.public, time.time())
                    records.append(Records(PUBLIC[kind], self._graph.names.of(some), encoded))
        return records

    def _render_catalogue(self) -> list[Records]:
        cards = self._present(self._cards.take())
        self._inventory.add(Group.METADATA, cards)
        pages = sorted(self._pages)
        self._pages = set()
        return [
            Records(RecordType.METADATA, self._keys(cards), self._renderer.cards(cards)),
            Records(RecordType.ITEM_PAGE, pages, [self._renderer.page(page) for page in pages]),
        ]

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
        self._inventory.add(Group.MEMBERSHIP, items)
        return [
            Records(RecordType.TOPIC, list(turned - topics.keys()), None),
            Records(RecordType.TOPIC, list(topics), list(topics.values())),
            Records(RecordType.TOPIC_PAGE, list(pages), list(pages.values())),
            Records(RecordType.MEMBERSHIP, self._keys(items), self._renderer.memberships(items)),
        ]

    def _present(self, nodes: Array) -> Array:
        present: Array = nodes[self._graph.arrays.nodes["present"][nodes]]
        return present

    def _keys(self, nodes: Array) -> list[int]:
        keys: list[int] = self._graph.arrays.nodes["fingerprint"][nodes].tolist()
        return keys


def _history_sizes(graph: GraphArrays, nodes: Array) -> Array:
    sizes = graph.rows["size"]
    return np.where(
        graph.nodes["kind"][nodes] == USER, sizes[nodes, ITEM] + sizes[nodes, UNWALKED], 0
    )
