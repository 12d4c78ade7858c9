"""What pruning must know of items: their themes, and which are duplicates. Nothing is saved."""

import math
from collections.abc import Iterable
from hashlib import blake2b

import numpy as np

from ...store.events import folded
from ...store.graph.adjacency import Changes
from ...store.graph.graph import Graph
from ...store.graph.schema import ITEM
from ...store.kernels.arrays import Array, grown
from ...store.settings import Settings
from ..topics import Topics
from .samples import ITEMS_READ, PROFILE, Pruning


class Pruner:
    def __init__(self, graph: Graph, topics: Topics, settings: Settings) -> None:
        self._graph, self._topics = graph, topics
        self._folds = settings.prune_duplicates
        entropy = math.inf if settings.prune_entropy is None else settings.prune_entropy
        self._needs_themes = settings.prunes_by_topic
        is_on = self._needs_themes or self._folds
        arrays = np.zeros(1, PROFILE), np.zeros(ITEMS_READ, np.int32)
        self._pruning = Pruning(is_on, entropy, settings.prune_delta, *arrays)
        self._twins: dict[bytes, list[int]] = {}
        self._texts: dict[int, bytes] = {}
        self._described: set[int] | None = None
        """None until everything has been read."""
        self._changed: set[int] = set()
        """The items whose samples pruning has outdated."""

    @property
    def pending(self) -> int:
        self.current()
        return len(self._changed)

    def take_changed(self) -> Array:
        items, self._changed = np.fromiter(self._changed, np.int32), set()
        return items

    def update(self, changes: Changes) -> None:
        if self._pruning.is_on and self._described is not None:
            self._described.update(changes.described.tolist())

    def current(self) -> Pruning:
        if not self._pruning.is_on:
            return self._pruning
        nodes = self._graph.arrays.nodes
        profiles = grown(self._pruning.profiles, len(nodes))
        self._pruning = self._pruning._replace(profiles=profiles)
        described, self._described = self._described, set()
        rethemed = self._topics.take_rethemed() if self._needs_themes else set()
        if described is None:
            described = rethemed = set(np.flatnonzero(nodes["kind"] == ITEM).tolist())
        if self._folds:
            self._fold(described)
        for item in rethemed if self._needs_themes else ():
            if profiles["theme"][item] != (theme := self._topics.theme(item)):
                profiles["theme"][item] = theme
                self._changed.add(item)
        return self._pruning

    def _fold(self, items: Iterable[int]) -> None:
        """Of the items with one text, the one with the least fingerprint stands for the others."""
        profiles, moved = self._pruning.profiles, set()
        for item in items:
            if (text := self._text(item)) != (old := self._texts.pop(item, b"")):
                profiles[["stand_in", "next_twin"]][item] = 0, 0
                self._changed.add(item)
                moved |= {old, text} - {b""}
                if old:
                    self._twins[old].remove(item)
                if text:
                    self._twins.setdefault(text, []).append(item)
            if text:
                self._texts[item] = text
        for text in moved:
            if twins := sorted(self._twins.pop(text), key=self._fingerprint):
                self._twins[text] = twins
                profiles["stand_in"][twins] = [0] + [twins[0]] * (len(twins) - 1)
                profiles["next_twin"][twins] = [*twins[1:], 0]
                self._changed.update(twins)

    def _fingerprint(self, item: int) -> int:
        return int(self._graph.arrays.nodes["fingerprint"][item])

    def _text(self, item: int) -> bytes:
        entry = self._graph.catalogue.get(item)
        if not entry or entry.hidden or not entry.title.strip():
            return b""
        texts = [folded(text).split() for text in (entry.title, entry.description)]
        return blake2b(repr(texts).encode(), digest_size=16).digest()
