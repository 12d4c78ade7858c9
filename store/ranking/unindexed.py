"""Look-ups in the records of a worker from a release that published no index."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain, compress, islice

import numpy as np

from ..normalisation import folded
from ..records.formats import CELL, ITEMS_PER_PAGE
from ..records.table import RecordType, Source
from .context import ScoredItems
from .snapshot import Snapshot, decode_metadata

__all__: list[str] = []

FACETS_PER_FETCH = 100
"""The facets of this many candidates are fetched in one round trip."""


def fillers(source: Source, snapshot: Snapshot, facets: Sequence[int]) -> Iterator[int]:
    """Yield items among which are all those that have every one of some facets and do not trend.

    They are the postings of the rarest facet, and if those are cut short, the whole catalogue.
    """
    if facets:
        values = source.fetch([(RecordType.POSTINGS, facet) for facet in facets])
        no_postings = bytes(CELL.itemsize)
        postings = [np.frombuffer(value or no_postings, CELL)["key"].tolist() for value in values]
        items_with_facet, *listed = min(postings)
        yield from listed
        if items_with_facet == len(listed):
            return
    if snapshot.head.items > len(snapshot.trend):
        for page in range(math.ceil(snapshot.head.items / ITEMS_PER_PAGE)):
            (value,) = source.fetch([(RecordType.ITEM_PAGE, page)])
            yield from np.frombuffer(value or b"", CELL)["key"].tolist()


def having_facets(snapshot: Snapshot, facets: Sequence[int], items: ScoredItems) -> ScoredItems:
    """Yield those of some items that have all of some facets."""
    while chunk := list(islice(items, FACETS_PER_FETCH)):
        matches = snapshot.have_facets([item for item, _ in chunk], facets, cached=False)
        yield from compress(chunk, matches)


def with_words(source: Source, snapshot: Snapshot, words: list[str]) -> Iterator[int]:
    """Yield the items whose titles have all of some folded words, the trending ones first."""
    items = chain(snapshot.trend, fillers(source, snapshot, ()))
    while chunk := list(islice(items, ITEMS_PER_PAGE)):
        values = source.fetch([(RecordType.METADATA, item) for item in chunk])
        for item, value in zip(chunk, values, strict=True):
            if value:
                metadata = decode_metadata(value)
                searched = folded(metadata.title or metadata.item)
                if all(word in searched for word in words):
                    yield item
