"""Links between items with similar text: the cosine of their TF-IDF vectors."""

import heapq
import math
import sys
from collections import Counter

from ...store.graph.adjacency import Changes
from ...store.graph.graph import Graph
from ...store.graph.schema import ITEM, SIMILAR
from ...store.kernels.arrays import NodeSet
from .words import phrases

MAX_CHARACTERS = 2000
MAX_HOLDERS = 200
"""A word that more items have adds to a similarity, but finds no candidates."""
CANDIDATES_PER_LINK = 4
LEAST_SIMILARITY = 0.1


class TextSimilarity:
    """An item is linked when its text arrives or changes, under the frequencies of that time."""

    SAVED = ("waiting", "saved_words")

    def __init__(self, graph: Graph, links: int) -> None:
        self._graph, self._links = graph, links
        self.waiting = NodeSet.empty()
        self._words: dict[int, dict[str, int]] = {}
        self._holders: dict[str, set[int]] = {}

    @property
    def saved_words(self) -> dict[int, dict[str, int]]:
        return self._words

    @saved_words.setter
    def saved_words(self, saved: dict[int, dict[str, int]]) -> None:
        for item, words in saved.items():
            self._index(item, words)

    def update(self, changes: Changes) -> None:
        if not self._links:
            return
        self.waiting = self.waiting.with_room(self._graph.adjacency.capacity)
        for i, item in enumerate(changes.described.tolist()):
            entry = self._graph.catalogue[item]
            text = "" if entry.hidden else f"{entry.title}\n;{entry.description}"[:MAX_CHARACTERS]
            words = Counter(word.folded for phrase in phrases(text) for word in phrase.words)
            if words != self._words.get(item, {}):
                self._index(item, words)
                self.waiting.update(changes.described[i : i + 1])

    def work(self, items: int) -> None:
        """Edit the graph for some of the waiting items. Take its changes afterwards."""
        for item in self.waiting.take(items).tolist():
            edges = self._graph.adjacency.edges(item, ITEM)
            edges = edges[edges["kind"] == SIMILAR]
            linked = (edges["a"] + edges["b"] - item).tolist()
            vector = self._vector(item)
            found = {other: self._cosine(vector, other) for other in self._candidates(item, vector)}
            kept = {other: self._cosine(vector, other) for other in linked}
            kept |= heapq.nlargest(self._links, found.items(), key=lambda pair: pair[1])
            self._graph.set_similarities(
                item,
                {
                    other: weight * (weight >= LEAST_SIMILARITY)
                    for other, weight in kept.items()
                    if weight >= LEAST_SIMILARITY or other in linked
                },
            )

    def _index(self, item: int, words: dict[str, int]) -> None:
        for word in self._words.pop(item, ()):
            self._holders[word].remove(item)
            if not self._holders[word]:
                del self._holders[word]
        if words:
            self._words[item] = {sys.intern(word): count for word, count in words.items()}
        for word in words:
            self._holders.setdefault(word, set()).add(item)

    def _idf(self, word: str) -> float:
        return math.log((len(self._words) + 1) / len(self._holders[word]))

    def _vector(self, item: int) -> dict[str, float]:
        weights = {word: n * self._idf(word) for word, n in self._words.get(item, {}).items()}
        length = math.hypot(*weights.values())
        return {word: weight / length for word, weight in weights.items()}

    def _cosine(self, vector: dict[str, float], other: int) -> float:
        return sum(vector.get(word, 0) * weight for word, weight in self._vector(other).items())

    def _candidates(self, item: int, vector: dict[str, float]) -> list[int]:
        shared: dict[int, float] = {}
        for word, weight in vector.items():
            if len(holders := self._holders[word]) <= MAX_HOLDERS:
                for other in holders:
                    length = math.sqrt(len(self._words[other]))
                    shared[other] = shared.get(other, 0) + weight * weight / length
        shared.pop(item, None)
        return heapq.nlargest(CANDIDATES_PER_LINK * self._links, shared, key=shared.__getitem__)
