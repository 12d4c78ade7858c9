"""Links between items with similar text: the cosine of their TF-IDF vectors."""

import heapq
import math
import sys
from collections import Counter

from ...store.graph.adjacency import Changes
from ...store.graph.edge_kinds import SIMILAR
from ...store.graph.graph import Graph
from ...store.graph.schema import ITEM
from ...store.kernels.arrays import NodeSet
from .words import phrases

MAX_CHARACTERS = 2000
"""How much of an item's title and description together is read."""
MAX_POSTINGS = 200
"""A word that more items than this have adds to a similarity, but finds no candidates."""
CANDIDATES_PER_LINK = 4
"""For each link that an item may get, the exact cosine of this many candidates is computed."""
MIN_SIMILARITY = 0.1
"""Two items are linked only if their cosine is at least this."""


class TextSimilarity:
    """Keeps the graph's `SIMILAR` edges, which link each item to those with the most similar text.

    An item is linked when its text arrives or changes, under the word frequencies of that time.

    Args:
        graph: The graph whose catalogue is read, and whose edges are edited.
        links: How many similar items each item is linked to. With 0, nothing is done.
    """

    SAVED = ("waiting", "saved_words")

    def __init__(self, graph: Graph, links: int) -> None:
        self._graph = graph
        self._links = links
        self.waiting = NodeSet.empty()
        """The items whose words have changed, and whose links have not been candidates again."""
        self._word_counts: dict[int, dict[str, int]] = {}
        self._postings: dict[str, set[int]] = {}
        """The inverted index: for each word, the items that have it."""

    @property
    def saved_words(self) -> dict[int, dict[str, int]]:
        """How often each item has each word, as a checkpoint holds it."""
        return self._word_counts

    @saved_words.setter
    def saved_words(self, saved: dict[int, dict[str, int]]) -> None:
        for item, words in saved.items():
            self._index(item, words)

    def update(self, changes: Changes) -> None:
        """Index the text that a batch's `changes` have brought, and queue its items for `work`."""
        if not self._links:
            return
        self.waiting = self.waiting.with_room(self._graph.capacity)
        for i, item in enumerate(changes.described.tolist()):
            metadata = self._graph.catalogue[item]
            text = "" if metadata.hidden else f"{metadata.title}\n;{metadata.description}"
            text = text[:MAX_CHARACTERS]
            words = Counter(word.folded for phrase in phrases(text) for word in phrase.words)
            if words != self._word_counts.get(item, {}):
                self._index(item, words)
                self.waiting.update(changes.described[i : i + 1])

    def work(self, items: int) -> None:
        """Link up to this number of waiting `items`. Take the graph's changes afterwards."""
        for item in self.waiting.take(items).tolist():
            edges = self._graph.edges_of(item, ITEM)
            edges = edges[edges["kind"] == SIMILAR]
            linked = (edges["a"] + edges["b"] - item).tolist()
            vector = self._vector(item)
            candidates = {
                other: self._cosine(vector, other) for other in self._candidates(item, vector)
            }
            cosines = {other: self._cosine(vector, other) for other in linked}
            cosines |= heapq.nlargest(self._links, candidates.items(), key=lambda pair: pair[1])
            # A weight of 0 removes a link that has become too weak.
            weights = {
                other: cosine if cosine >= MIN_SIMILARITY else 0.0
                for other, cosine in cosines.items()
                if cosine >= MIN_SIMILARITY or other in linked
            }
            self._graph.set_similarities(item, weights)

    def _index(self, item: int, words: dict[str, int]) -> None:
        """Replace an item's words, given with their counts, in both indexes."""
        for word in self._word_counts.pop(item, ()):
            self._postings[word].remove(item)
            if not self._postings[word]:
                del self._postings[word]
        if words:
            self._word_counts[item] = {sys.intern(word): count for word, count in words.items()}
        for word in words:
            self._postings.setdefault(word, set()).add(item)

    def _idf(self, word: str) -> float:
        return math.log((len(self._word_counts) + 1) / len(self._postings[word]))

    def _vector(self, item: int) -> dict[str, float]:
        """Return an item's TF-IDF vector, of length 1."""
        counts = self._word_counts.get(item, {})
        weights = {word: count * self._idf(word) for word, count in counts.items()}
        length = math.hypot(*weights.values())
        return {word: weight / length for word, weight in weights.items()}

    def _cosine(self, vector: dict[str, float], other: int) -> float:
        return sum(vector.get(word, 0) * weight for word, weight in self._vector(other).items())

    def _candidates(self, item: int, vector: dict[str, float]) -> list[int]:
        """Return the items likeliest to be similar, by a cheap estimate from their rare words."""
        estimates: dict[int, float] = {}
        for word, weight in vector.items():
            postings = self._postings[word]
            if len(postings) <= MAX_POSTINGS:
                for other in postings:
                    length = math.sqrt(len(self._word_counts[other]))
                    estimates[other] = estimates.get(other, 0) + weight * weight / length
        estimates.pop(item, None)
        return heapq.nlargest(
            CANDIDATES_PER_LINK * self._links, estimates, key=estimates.__getitem__
        )
