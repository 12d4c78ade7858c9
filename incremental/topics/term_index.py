"""The terms of each item, and how common each term is in the catalogue."""

import math
import sys
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import chain

import numpy as np

from ...store.graph.graph import Graph
from ...store.graph.schema import TAG
from ..text.words import BRACKETED, is_meaningful, phrases

MAX_CHARACTERS = 300
"""How much of a title, and of a description, is read. The opening says what an item is about."""
MAX_TAGS = 30
"""How many of an item's tags count as its terms, heaviest first."""
MAX_EXAMPLES = 12
"""How many of the items that have a term are listed for it."""
UNSEEN_ITEMS = 10
"""Lift is measured as if the catalogue had this many more items, so that it is defined even for a
cluster that is the whole catalogue."""


class TermIndex:
    """The terms of each item, and for each term its document frequency and a few of its items.

    Args:
        graph: The graph whose catalogue and tags give the terms.
    """

    SAVED = ("saved_terms", "_postings")
    SAVED_AS = (("_postings", "_entries"),)

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self.terms: dict[int, tuple[str, ...]] = {}
        """The sorted terms of each item that has any."""
        self._postings: dict[str, list[int]] = {}
        """For each term, the number of items that have it, and then up to `MAX_EXAMPLES` of
        them."""

    @property
    def saved_terms(self) -> Mapping[int, Sequence[str]]:
        """The items' terms, as a checkpoint holds them."""
        return self.terms

    @saved_terms.setter
    def saved_terms(self, saved: Mapping[int, Sequence[str]]) -> None:
        self.terms = {item: tuple(map(sys.intern, terms)) for item, terms in saved.items()}

    def refresh(self, item: int) -> bool:
        """Read an item's text and tags again, and return whether its terms have changed."""
        old = self.terms.get(item, ())
        new = self._read(item)
        if old == new:
            return False
        for term in set(old).difference(new):
            postings = self._postings[term]
            postings[0] -= 1
            postings[1:] = [other for other in postings[1:] if other != item]
            if not postings[0]:
                del self._postings[term]
        for term in set(new).difference(old):
            postings = self._postings.setdefault(term, [0])
            postings[0] += 1
            if len(postings) <= MAX_EXAMPLES:
                postings.append(item)
        self.terms[item] = new
        if not new:
            del self.terms[item]
        return True

    def count(self, items: Iterable[int]) -> Counter[str]:
        """Return how many of the `items` have each term."""
        return Counter(chain.from_iterable(self.terms.get(item, ()) for item in items))

    def items_with(self, term: str, items: Iterable[int]) -> set[int]:
        """Return those of the `items` that have a `term`."""
        return {item for item in items if term in self.terms.get(item, ())}

    def frequency(self, term: str) -> int:
        """Return the number of items in the catalogue that have a term."""
        return self._postings.get(term, [0])[0]

    def is_tag(self, term: str) -> bool:
        """Return whether a term is also the name of a tag."""
        return bool(self._graph.names.find(TAG, term))

    def examples(self, term: str) -> list[int]:
        """Return up to `MAX_EXAMPLES` of the items that have a term."""
        return self._postings.get(term, [])[1:]

    def lift(self, term: str, count: int, size: int) -> float:
        """Return how many times as common a term is in a set of items as among the others.

        Args:
            term: The term.
            count: How many of the set's items have it.
            size: The number of items in the set.
        """
        others = max(0, len(self.terms) - size) + UNSEEN_ITEMS
        return count / size * others / (max(0, self.frequency(term) - count) + 1)

    def distinctive(self, items: Collection[int], min_count: float) -> list[tuple[float, str, int]]:
        """Return the terms that at least `min_count` of some `items` have, most distinctive first.

        Returns:
            Each term's score, the term, and how many of the items have it. The score is the term's
            summand in the Kullback-Leibler divergence of these items' terms from the others'. It is
            halved for a term that stood in brackets.
        """
        scored = []
        for term, count in self.count(items).items():
            if count >= min_count:
                score = count / len(items) * math.log(self.lift(term, count, len(items)))
                scored.append((score / 2 if term[0] == BRACKETED else score, term, count))
        return sorted(scored, reverse=True)

    def are_similar(self, one: str, other: str) -> bool:
        """Return whether two terms are linked tags, or often stand together in the catalogue."""
        tag = self._graph.names.find(TAG, one)
        other_tag = self._graph.names.find(TAG, other)
        if tag and other_tag:
            links = self._graph.edges_of(tag, TAG)
            if other_tag in links["a"] + links["b"] - tag:
                return True
        rare, common = sorted((one, other), key=self.frequency)
        examples = self.examples(rare)
        share_with_both = len(self.items_with(common, examples)) / max(1, len(examples))
        return share_with_both * self.frequency(rare) > self.frequency(common) / 3

    def _read(self, item: int) -> tuple[str, ...]:
        """Return the sorted terms of an item's title, description and tags."""
        graph = self._graph
        if not graph.is_present(item):
            return ()
        metadata = graph.catalogue.get(item)
        terms: set[str] = set()
        for text in (metadata.title, metadata.description) if metadata else ():
            for phrase in phrases(text[:MAX_CHARACTERS]):
                terms.update(term for term, _, _ in phrase.terms())
        tag_edges = graph.edges_of(item, TAG)
        if len(tag_edges):
            tags = tag_edges["b"][np.argsort(-tag_edges["weight"], kind="stable")[:MAX_TAGS]]
            terms.update(filter(is_meaningful, graph.names.of(tags)))
        return tuple(sorted(map(sys.intern, terms)))
