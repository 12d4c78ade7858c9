"""Topics from published records."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import msgspec
import numpy as np

from ..records.formats import CELL, TOPIC_PAGES, TopicRecord
from ..records.table import RecordType, Source
from .snapshot import Snapshot

__all__ = ["Topic"]

SPREAD_POOL = 200
"""How many of a user's best items are reordered for variety."""
SPREAD_DISCOUNT = 0.25

_decode_topic = msgspec.msgpack.Decoder(TopicRecord).decode
_decode_ids = msgspec.msgpack.Decoder(list[int]).decode


class Topic(msgspec.Struct, frozen=True):
    """A cluster of items. It keeps its `id` while it stays recognisably the same."""

    id: str
    name: str
    items: list[str]
    """Best first. All of them, unless a look-up was given `k`."""
    size: int


def id_text(topic: int) -> str:
    return f"{topic:012x}"


def id_number(topic: str) -> int:
    """0, which no topic has, for text that is no id."""
    try:
        return max(0, int(topic, 16)) if len(topic) == 12 else 0
    except ValueError:
        return 0


def all_ids(source: Source) -> list[int]:
    pages = source.fetch([(RecordType.TOPIC_PAGE, page) for page in range(TOPIC_PAGES)])
    return [topic for page in pages if page for topic in _decode_ids(page)]


def ids_of_items(source: Source, items: Sequence[int]) -> list[list[int]]:
    values = source.fetch([(RecordType.MEMBERSHIP, item) for item in items])
    return [_decode_ids(value) if value else [] for value in values]


def members_of(source: Source, ids: Sequence[int]) -> dict[int, tuple[str, list[int]]]:
    """The name and the members' fingerprints of each topic that exists."""
    values = source.fetch([(RecordType.TOPIC, topic) for topic in ids])
    records = {key: _decode_topic(value) for key, value in zip(ids, values, strict=True) if value}
    return {
        key: (record.name, np.frombuffer(record.members, CELL)["key"].tolist())
        for key, record in records.items()
    }


def load(source: Source, view: Snapshot, ids: Sequence[int], k: int | None) -> list[Topic]:
    found = members_of(source, ids)
    items = list({item for _, members in found.values() for item in members[:k]})
    names = dict(zip(items, view.names(items), strict=True))
    return [
        Topic(id_text(key), name, list(filter(None, map(names.get, members[:k]))), len(members))
        for key, (name, members) in found.items()
    ]


def spread(source: Source, ranked: Iterable[tuple[int, float]]) -> Iterator[tuple[int, float]]:
    """Best first, where a score is discounted for each item of its topics that came before it."""
    pool = dict(ranked)
    topics = dict(zip(pool, ids_of_items(source, list(pool)), strict=True))
    served: Counter[int] = Counter()

    def discounted(item: int) -> tuple[float, int]:
        repeats = max((served[topic] for topic in topics[item]), default=served[0])
        return pool[item] * SPREAD_DISCOUNT**repeats, -repeats

    while pool:
        item = max(pool, key=discounted)
        yield item, discounted(item)[0]
        del pool[item]
        served.update(topics[item] or [0])  # items of no topic count as one
