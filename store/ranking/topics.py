"""Reads topics from published records."""

from collections.abc import Sequence

import msgspec
import numpy as np

from ..records.formats import CELL, TOPIC_PAGES, TopicRecord
from ..records.table import RecordType, Source
from .snapshot import Snapshot

__all__ = ["Topic"]

ID_DIGITS = 12
"""A topic's id is written as this many hexadecimal digits."""

_decode_topic = msgspec.msgpack.Decoder(TopicRecord).decode
_decode_ids = msgspec.msgpack.Decoder(list[int]).decode


class Topic(msgspec.Struct, frozen=True):
    """A cluster of items. It keeps its `id` while it stays recognisably the same."""

    id: str
    name: str
    items: list[str]
    """The members, best first. They are all there, unless the look-up was given `k`."""
    size: int


def id_text(topic: int) -> str:
    """Return a topic's number as the id that users see."""
    return f"{topic:0{ID_DIGITS}x}"


def id_number(topic: str) -> int:
    """Return the number in a topic's id. Text that is no id gives 0, which no topic has."""
    try:
        return max(0, int(topic, 16)) if len(topic) == ID_DIGITS else 0
    except ValueError:
        return 0


def all_ids(source: Source) -> list[int]:
    """Return the numbers of all topics."""
    pages = source.fetch([(RecordType.TOPIC_PAGE, page) for page in range(TOPIC_PAGES)])
    return [topic for page in pages if page for topic in _decode_ids(page)]


def ids_of_items(source: Source, items: Sequence[int]) -> list[list[int]]:
    """Return, for each item's fingerprint, the numbers of the topics that the item is in."""
    values = source.fetch([(RecordType.MEMBERSHIP, item) for item in items])
    return [_decode_ids(value) if value else [] for value in values]


def member_keys(source: Source, topic_id: str) -> list[int]:
    """Return the fingerprints of a topic's members, best first. An unknown topic has none."""
    records = _records(source, [id_number(topic_id)])
    return [member for record in records.values() for member in _members(record)]


def load(source: Source, snapshot: Snapshot, ids: Sequence[int], k: int | None) -> list[Topic]:
    """Return those of some topics that exist, in the order of their numbers in `ids`.

    Args:
        source: Where the topics are fetched.
        snapshot: The snapshot that names their members.
        ids: The numbers of the topics.
        k: How many of each topic's best members to name, or None for all.
    """
    records = _records(source, ids)
    members = {number: _members(record) for number, record in records.items()}
    shown = list({item for items in members.values() for item in items[:k]})
    names = dict(zip(shown, snapshot.names(shown), strict=True))
    return [
        Topic(
            id=id_text(number),
            name=records[number].name,
            items=list(filter(None, map(names.get, items[:k]))),
            size=len(items),
        )
        for number, items in members.items()
    ]


def _records(source: Source, ids: Sequence[int]) -> dict[int, TopicRecord]:
    values = source.fetch([(RecordType.TOPIC, number) for number in ids])
    pairs = zip(ids, values, strict=True)
    return {number: _decode_topic(value) for number, value in pairs if value}


def _members(record: TopicRecord) -> list[int]:
    members: list[int] = np.frombuffer(record.members, CELL)["key"].tolist()
    return members
