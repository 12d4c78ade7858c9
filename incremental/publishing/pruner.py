"""What pruning must know of items: their topics, and which are duplicates. Nothing is saved."""

import math
from collections.abc import Iterable
from hashlib import blake2b

import numpy as np

from ...store.graph.adjacency import Changes
from ...store.graph.graph import Graph
from ...store.kernels.arrays import Array, grown
from ...store.normalisation import folded
from ...store.settings.publishing import PublishingSettings
from ..topics import Topics
from .samples import ITEMS_READ, PRUNED_ITEM, Pruning


class Pruner:
    """Keeps a `Pruning` up to date, and tells which items' samples it has outdated.

    Args:
        graph: The graph, whose catalogue has the items' texts.
        topics: Gives each item's topic.
        settings: Its `prune_*` settings say what is pruned.
    """

    def __init__(self, graph: Graph, topics: Topics, settings: PublishingSettings) -> None:
        self._graph = graph
        self._topics = topics
        self._merges_duplicates = settings.prune_duplicates
        self._needs_topics = settings.prunes_by_topic
        self._pruning = Pruning(
            is_on=self._needs_topics or self._merges_duplicates,
            max_entropy=math.inf if settings.prune_entropy is None else settings.prune_entropy,
            delta=settings.prune_delta,
            items=np.zeros(1, PRUNED_ITEM),
            topics=np.zeros(ITEMS_READ, np.int32),
        )
        self._items_by_digest: dict[bytes, list[int]] = {}
        self._digests: dict[int, bytes] = {}
        self._described: set[int] | None = None
        """The items whose texts may have changed. It is None until all items have been read."""
        self._changed: set[int] = set()
        """The items whose samples pruning has outdated."""

    @property
    def pending(self) -> int:
        """How many items `take_changed` would return."""
        self.current()
        return len(self._changed)

    def changed(self) -> Array:
        """Return the items whose samples pruning has outdated."""
        self.current()
        return np.fromiter(self._changed, np.int32)

    def take_changed(self) -> Array:
        """Return and forget the items whose samples pruning has outdated."""
        items = np.fromiter(self._changed, np.int32)
        self._changed = set()
        return items

    def update(self, changes: Changes) -> None:
        """Note the items that a batch has described, for `current` to read."""
        if self._pruning.is_on and self._described is not None:
            self._described.update(changes.described.tolist())

    def current(self) -> Pruning:
        """Bring the pruning up to date, and return it. The first call reads every item."""
        if not self._pruning.is_on:
            return self._pruning
        items = grown(self._pruning.items, self._graph.capacity)
        self._pruning = self._pruning._replace(items=items)
        described = self._described
        self._described = set()
        reassigned = self._topics.take_changed_representatives() if self._needs_topics else set()
        if described is None:
            described = reassigned = set(self._graph.item_nodes().tolist())
        if self._merges_duplicates:
            self._group_duplicates(described)
        if self._needs_topics:
            self._read_topics(reassigned)
        return self._pruning

    def _read_topics(self, items: Iterable[int]) -> None:
        known_topics = self._pruning.items["topic"]
        for item in items:
            topic = self._topics.representative_of(item)
            if known_topics[item] != topic:
                known_topics[item] = topic
                self._changed.add(item)

    def _group_duplicates(self, items: Iterable[int]) -> None:
        """Of the items with one text, the one with the least fingerprint represents the others."""
        representatives = self._pruning.items["representative"]
        next_duplicates = self._pruning.items["next_duplicate"]
        changed_digests = set()
        for item in items:
            digest = self._text_digest(item)
            old_digest = self._digests.pop(item, b"")
            if digest != old_digest:
                representatives[item] = 0
                next_duplicates[item] = 0
                self._changed.add(item)
                changed_digests |= {old_digest, digest} - {b""}
                if old_digest:
                    self._items_by_digest[old_digest].remove(item)
                if digest:
                    self._items_by_digest.setdefault(digest, []).append(item)
            if digest:
                self._digests[item] = digest
        for digest in changed_digests:
            if group := sorted(self._items_by_digest.pop(digest), key=self._graph.fingerprint_of):
                self._items_by_digest[digest] = group
                representatives[group] = [0] + [group[0]] * (len(group) - 1)
                next_duplicates[group] = [*group[1:], 0]
                self._changed.update(group)

    def _text_digest(self, item: int) -> bytes:
        """Return a hash of an item's words, or nothing if it has been removed or has no title."""
        entry = self._graph.catalogue.get(item)
        if not entry or entry.hidden or not entry.title.strip():
            return b""
        texts = [folded(text).split() for text in (entry.title, entry.description)]
        return blake2b(repr(texts).encode(), digest_size=16).digest()
