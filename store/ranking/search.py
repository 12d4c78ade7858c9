"""Finding items by their titles, and an item's tags."""

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from ..events import folded
from ..fingerprints import ITEM_KIND, KIND_BITS, TAG_KIND, fingerprint
from ..records.formats import ITEMS_PER_PAGE, Neighbourhood
from ..records.table import RecordType, Source
from .snapshot import Snapshot, decode_metadata

__all__: list[str] = []

MAX_SEARCHED = 50_000
"""There is no index, so a search reads the cards of up to this many items."""


def tags_in(record: bytes | None) -> list[int]:
    """Of a node's neighbourhood, the most given first."""
    edges = Neighbourhood.decode(record).edges
    edges = edges[edges["key"] & KIND_BITS == TAG_KIND]
    tags: list[int] = edges["key"][np.argsort(-edges["score"], kind="stable")].tolist()
    return tags


def matching(source: Source, view: Snapshot, text: str) -> Iterator[int]:
    """The item with this id, and those whose title or id has all the words. Trending ones first."""
    yield fingerprint(ITEM_KIND, text)
    words, items = folded(text).split(), islice(chain(view.trend, view.all_items()), MAX_SEARCHED)
    while some := list(islice(items, ITEMS_PER_PAGE)):
        for item, value in zip(
            some, source.fetch([(RecordType.METADATA, i) for i in some]), strict=True
        ):
            if value:
                card = decode_metadata(value)
                searched = folded(card.title or card.item)
                if all(word in searched for word in words):
                    yield item
