"""Finds items by their titles, and the tags of an item."""

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from ..fingerprints import ITEM, KIND_BITS, TAG, fingerprint
from ..normalisation import folded
from ..records.formats import ITEMS_PER_PAGE, Neighbourhood
from ..records.table import RecordType, Source
from .snapshot import Snapshot, decode_metadata

__all__: list[str] = []

MAX_SEARCHED = 50_000
"""There is no index of titles, so a search reads the metadata of up to this many items."""


def tags_in(neighbourhood: bytes | None) -> list[int]:
    """Return the tags in a node's stored neighbourhood, the most often given first."""
    edges = Neighbourhood.decode(neighbourhood).edges
    edges = edges[edges["key"] & KIND_BITS == TAG]
    tags: list[int] = edges["key"][np.argsort(-edges["score"], kind="stable")].tolist()
    return tags


def matching(source: Source, snapshot: Snapshot, text: str) -> Iterator[int]:
    """Yield the item whose id is `text`, and then those whose title has all the words in it.

    Trending items come first. An item without a title is searched by its id. The caller must drop
    the first item if it does not exist, and any repeats.
    """
    yield fingerprint(ITEM, text)
    words = folded(text).split()
    items = islice(chain(snapshot.trend, snapshot.all_items()), MAX_SEARCHED)
    while chunk := list(islice(items, ITEMS_PER_PAGE)):
        values = source.fetch([(RecordType.METADATA, item) for item in chunk])
        for item, value in zip(chunk, values, strict=True):
            if value:
                metadata = decode_metadata(value)
                searched = folded(metadata.title or metadata.item)
                if all(word in searched for word in words):
                    yield item
