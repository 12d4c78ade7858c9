"""Finds items by their titles, and the tags of an item."""

import time
from collections.abc import Iterator

import numpy as np

from ..filters.conditions import AVAILABLE, AVAILABLE_FROM, AVAILABLE_UNTIL, WORDS, Conjunction
from ..fingerprints import ITEM, KIND_BITS, TAG, fingerprint
from ..normalisation import folded
from ..records.formats import Cells, Neighbourhood
from ..records.index import PAGE_SIZE
from ..records.table import RecordType, Source
from . import unindexed
from .index.column import Column
from .index.pages import IndexView
from .index.selection import OrderedItems
from .index.words import WordMatch, is_whole_title, plain_words
from .snapshot import Snapshot, decode_metadata

__all__: list[str] = []

CHECKED_TITLES = 200
"""This many of the shortest titles with the words are read, to find those that have no others."""


def tags_in(neighbourhood: bytes | None) -> list[int]:
    """Return the tags in a node's stored neighbourhood, the most often given first."""
    edges = Neighbourhood.decode(neighbourhood).edges
    edges = edges[edges["key"] & KIND_BITS == TAG]
    tags: list[int] = edges["key"][np.argsort(-edges["score"], kind="stable")].tolist()
    return tags


def matching(source: Source, snapshot: Snapshot, text: str, unavailable: bool) -> Iterator[int]:
    """Yield the item whose id is `text`, and then those whose title has all the words in it.

    Titles that are the text come first, and the others by their worst `WordMatch`. Among equals,
    the items that are watched most come first. An item without a title is searched by its id. The
    caller must drop the first item if it does not exist, and any repeats. Items outside their
    windows are left out, unless `unavailable` is true.
    """
    by_id = [fingerprint(ITEM, text)]
    yield from by_id if unavailable else snapshot.available(by_id)
    head = snapshot.head
    if head.index_versions is None:
        yield from unindexed.with_words(source, snapshot, folded(text).split())
        return
    view = snapshot.index_pages.view(head, {WORDS, AVAILABLE_FROM, AVAILABLE_UNTIL})
    condition = Conjunction(()) if unavailable else AVAILABLE
    is_offered = snapshot.selections.select(view, condition, time.time()).passes[:-1]
    words = plain_words(text)
    matches = is_offered * np.uint8(WordMatch.WHOLE)
    for page, of_page in zip(view.pages, matches.reshape(-1, PAGE_SIZE), strict=True):
        _narrow(of_page, page.column(WORDS), words, text)

    def most_watched_first(positions: Cells) -> Iterator[int]:
        log_shares = snapshot.view_counts.counts(head).log_shares(positions)
        return (item for item, _ in OrderedItems(view.keys[positions], log_shares))

    with_whole_words = np.flatnonzero(matches == WordMatch.WHOLE)
    if words and len(with_whole_words):
        shortest = list(most_watched_first(_with_fewest_words(view, with_whole_words)))
        yield from _with_whole_title(source, shortest, words)
    for match in (WordMatch.WHOLE, WordMatch.START, WordMatch.PART):
        yield from most_watched_first(np.flatnonzero(matches == match))


def _narrow(matches: Cells, column: Column, words: list[str], text: str) -> None:
    """Lower each row's match to that of its worst word. Text without words must stand as it is."""
    for part in () if words else set(folded(text).split()):
        matches *= column.contains(part)
    for word in set(words):
        if matches.any():
            np.minimum(matches, column.word_matches(word), out=matches)


def _with_fewest_words(view: IndexView, positions: Cells) -> Cells:
    """Return the `CHECKED_TITLES` of some positions whose titles have the fewest words."""
    if len(positions) <= CHECKED_TITLES:
        return positions
    rows = (page.column(WORDS).texts.rows for page in view.pages)
    counts = np.concatenate([np.bincount(of_page, minlength=PAGE_SIZE) for of_page in rows])
    return np.take(positions, np.argsort(counts[positions], kind="stable")[:CHECKED_TITLES])


def _with_whole_title(source: Source, items: list[int], words: list[str]) -> Iterator[int]:
    values = source.fetch([(RecordType.METADATA, item) for item in items])
    for item, value in zip(items, values, strict=True):
        if value and is_whole_title(words, decode_metadata(value).title):
            yield item
