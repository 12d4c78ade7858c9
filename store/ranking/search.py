"""Finds items by their titles, and the tags of an item."""

import time
from collections.abc import Iterator

import numpy as np

from ..filters.conditions import AVAILABLE, AVAILABLE_FROM, AVAILABLE_UNTIL, WORDS
from ..fingerprints import ITEM, KIND_BITS, TAG, fingerprint
from ..normalisation import folded
from ..records.formats import Neighbourhood
from ..records.index import PAGE_SIZE
from ..records.table import Source
from . import unindexed
from .index.selection import OrderedItems
from .snapshot import Snapshot

__all__: list[str] = []


def tags_in(neighbourhood: bytes | None) -> list[int]:
    """Return the tags in a node's stored neighbourhood, the most often given first."""
    edges = Neighbourhood.decode(neighbourhood).edges
    edges = edges[edges["key"] & KIND_BITS == TAG]
    tags: list[int] = edges["key"][np.argsort(-edges["score"], kind="stable")].tolist()
    return tags


def matching(source: Source, snapshot: Snapshot, text: str) -> Iterator[int]:
    """Yield the item whose id is `text`, and then those whose title has all the words in it.

    A word may be part of a longer one. The items that are watched most come first. An item without
    a title is searched by its id. The caller must drop the first item if it does not exist, and any
    repeats.
    """
    yield from snapshot.available([fingerprint(ITEM, text)])
    words = list(dict.fromkeys(folded(text).split()))
    head = snapshot.head
    if head.index_versions is None:
        yield from unindexed.with_words(source, snapshot, words)
        return
    view = snapshot.index_pages.view(head, {WORDS, AVAILABLE_FROM, AVAILABLE_UNTIL})
    matches = snapshot.selections.select(view, AVAILABLE, time.time()).passes[:-1].copy()
    for page, of_page in zip(view.pages, matches.reshape(-1, PAGE_SIZE), strict=True):
        for word in words:
            of_page &= page.column(WORDS).contains(word)
            if not of_page.any():
                break
    positions = np.flatnonzero(matches)
    log_shares = snapshot.view_counts.counts(head).log_shares(positions)
    yield from (item for item, _ in OrderedItems(view.keys[positions], log_shares))
