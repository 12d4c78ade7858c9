"""The terms of each item, and how common each term is in the catalogue."""

import math
import sys
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import chain

import numpy as np

from ...store.graph.graph import Graph
from ...store.graph.schema import TAG
from ..text.words import ASIDE, is_meaningful, phrases

MAX_CHARACTERS = 300
"""Of a title, and of a description. The opening says what an item is about."""
MAX_TAGS = 30
EXAMPLES = 12
UNSEEN_ITEMS = 10
"""Counted beside the catalogue, so that a term is no more distinctive than a small one can show."""


class Lexicon:
    SAVED = ("saved_terms", "_entries")

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self.terms: dict[int, tuple[str, ...]] = {}
        self._entries: dict[str, list[int]] = {}
        """For each term, the number of items that have it, and then a few of those."""

    @property
    def saved_terms(self) -> Mapping[int, Sequence[str]]:
        return self.terms

    @saved_terms.setter
    def saved_terms(self, saved: Mapping[int, Sequence[str]]) -> None:
        self.terms = {item: tuple(map(sys.intern, terms)) for item, terms in saved.items()}

    def refresh(self, item: int) -> bool:
        """Read an item's text and tags again, and say whether its terms have changed."""
        old, new = self.terms.get(item, ()), self._read(item)
        if old == new:
            return False
        for term in set(old).difference(new):
            entry = self._entries[term]
            entry[:] = entry[0] - 1, *(other for other in entry[1:] if other != item)
            if not entry[0]:
                del self._entries[term]
        for term in set(new).difference(old):
            entry = self._entries.setdefault(term, [0])
            entry[0] += 1
            if len(entry) <= EXAMPLES:
                entry.append(item)
        self.terms[item] = new
        if not new:
            del self.terms[item]
        return True

    def count(self, items: Iterable[int]) -> Counter[str]:
        return Counter(chain.from_iterable(self.terms.get(item, ()) for item in items))

    def holders(self, term: str, items: Iterable[int]) -> set[int]:
        return {item for item in items if term in self.terms.get(item, ())}

    def frequency(self, term: str) -> int:
        return self._entries.get(term, [0])[0]

    def is_tag(self, term: str) -> bool:
        return bool(self._graph.names.find(TAG, term))

    def examples(self, term: str) -> list[int]:
        return self._entries.get(term, [])[1:]

    def lift(self, term: str, count: int, size: int) -> float:
        """How many times as common a term is among `size` items as among the others."""
        others = max(0, len(self.terms) - size) + UNSEEN_ITEMS
        return count / size * others / (max(0, self.frequency(term) - count) + 1)

    def distinctive(self, items: Collection[int], least: float) -> list[tuple[float, str, int]]:
        """(score, term, count) for the terms of at least `least` of the items, best first.

        The score is the term's part in the divergence of the items' terms from the others'.
        """
        scored = [
            (count / len(items) * math.log(self.lift(term, count, len(items))), term, count)
            for term, count in self.count(items).items()
            if count >= least
        ]
        return sorted(((s / 2 if t[0] == ASIDE else s, t, n) for s, t, n in scored), reverse=True)

    def are_similar(self, one: str, other: str) -> bool:
        """Whether two terms are linked tags, or mostly stand together in the catalogue."""
        tag, other_tag = (self._graph.names.find(TAG, term) for term in (one, other))
        if tag and other_tag:
            links = self._graph.adjacency.edges(tag, TAG)
            if other_tag in links["a"] + links["b"] - tag:
                return True
        rare, common = sorted((one, other), key=self.frequency)
        examples = self.examples(rare)
        together = len(self.holders(common, examples)) / max(1, len(examples))
        return together * self.frequency(rare) > self.frequency(common) / 3

    def _read(self, item: int) -> tuple[str, ...]:
        graph = self._graph
        if not graph.arrays.nodes["present"][item]:
            return ()
        entry, terms = graph.catalogue.get(item), set[str]()
        for text in (entry.title, entry.description) if entry else ():
            for phrase in phrases(text[:MAX_CHARACTERS]):
                terms.update(term for term, _, _ in phrase.terms())
        if len(pairs := graph.adjacency.edges(item, TAG)):
            tags = pairs["b"][np.argsort(-pairs["weight"], kind="stable")[:MAX_TAGS]]
            terms.update(filter(is_meaningful, graph.names.of(tags)))
        return tuple(sorted(map(sys.intern, terms)))
