"""Reads topics from published records."""

from collections.abc import Sequence

import msgspec
import numpy as np

from ..filters.conditions import (
    TOPIC,
    AmongKeys,
    Condition,
    Conjunction,
    Disjunction,
    Equal,
    Missing,
    Negation,
    tests_in,
)
from ..records.formats import CELL, TOPIC_PAGES, Cells, TopicRecord
from ..records.table import RecordType, Source
from ..topic_ids import id_number, id_text
from .snapshot import Snapshot

__all__ = ["Topic"]

LATEST_WATCHES = 200
"""This many of a user's newest watches decide their topics."""

_decode_topic = msgspec.msgpack.Decoder(TopicRecord).decode
_decode_ids = msgspec.msgpack.Decoder(list[int]).decode


class Topic(msgspec.Struct, frozen=True, omit_defaults=True):
    """A cluster of items. It keeps its `id` while it stays recognisably the same.

    No two topics have the same `name`. JSON has `renamed` and `hidden` only if they are true.
    """

    id: str
    name: str
    items: list[str]
    """The members, best first. They are all there, unless the look-up was given `k`."""
    size: int
    renamed: bool = False
    """Whether the name is an editor's."""
    hidden: bool = False
    """Whether an editor has hidden it. A look-up returns it only if it asks for hidden ones."""


def all_ids(source: Source) -> list[int]:
    """Return the numbers of all topics."""
    return _ids_on(source.fetch([(RecordType.TOPIC_PAGE, page) for page in range(TOPIC_PAGES)]))


def _ids_on(pages: Sequence[bytes | None]) -> list[int]:
    return [topic for page in pages if page for topic in _decode_ids(page)]


def ids_of_items(source: Source, items: Sequence[int]) -> list[list[int]]:
    """Return, for each item's fingerprint, the numbers of the topics that the item is in."""
    values = source.fetch([(RecordType.MEMBERSHIP, item) for item in items])
    return [_decode_ids(value) if value else [] for value in values]


def member_keys(snapshot: Snapshot, topic_id: str) -> list[int]:
    """Return the fingerprints of a topic's members, best first. An unknown topic has none."""
    members: list[int] = _members_of(snapshot, [id_number(topic_id)]).tolist()
    return members


def ids_named_in(condition: Condition) -> list[int]:
    """Return the numbers of the topics that a condition compares `topic` with."""
    tests = (test for test in tests_in(condition) if isinstance(test, Equal))
    return sorted(
        {id_number(text) for test in tests if test.column == TOPIC for text in test.texts}
    )


def with_members(snapshot: Snapshot, condition: Condition) -> Condition:
    """Return a condition in which each test of `topic` names the items that pass it."""
    match condition:
        case Negation():
            return Negation(with_members(snapshot, condition.part))
        case Conjunction() | Disjunction():
            return type(condition)(tuple(with_members(snapshot, part) for part in condition.parts))
        case Equal() if condition.column == TOPIC:
            return AmongKeys(_members_of(snapshot, ids_named_in(condition)).tobytes())
        case Missing() if condition.column == TOPIC:
            ids = _ids_on(snapshot.topic_pages.get(range(TOPIC_PAGES)))
            return Negation(AmongKeys(_members_of(snapshot, ids).tobytes()))
        case _:
            return condition


def load(
    source: Source, snapshot: Snapshot, ids: Sequence[int], k: int | None, hidden: bool
) -> list[Topic]:
    """Return those of some topics that exist, in the order of their numbers in `ids`.

    Args:
        source: Where the topics are fetched.
        snapshot: The snapshot that names their members.
        ids: The numbers of the topics.
        k: How many of each topic's best members to name, or None for all.
        hidden: Whether to return hidden topics too.
    """
    stored = _decoded(ids, source.fetch([(RecordType.TOPIC, number) for number in ids])).items()
    records = {number: record for number, record in stored if hidden or not record.is_hidden}
    members = {number: snapshot.available(members_in(record)) for number, record in records.items()}
    shown = list({item for items in members.values() for item in items[:k]})
    names = dict(zip(shown, snapshot.names(shown), strict=True))
    return [
        Topic(
            id=id_text(number),
            name=records[number].name,
            items=list(filter(None, map(names.get, items[:k]))),
            size=len(items),
            renamed=records[number].is_renamed,
            hidden=records[number].is_hidden,
        )
        for number, items in members.items()
    ]


def cached_records(snapshot: Snapshot, ids: Sequence[int]) -> dict[int, TopicRecord]:
    """Return those of some topics that exist, from the snapshot's cache."""
    return _decoded(ids, snapshot.topics.get(ids))


def _decoded(ids: Sequence[int], values: Sequence[bytes | None]) -> dict[int, TopicRecord]:
    pairs = zip(ids, values, strict=True)
    return {number: _decode_topic(value) for number, value in pairs if value}


def members_in(record: TopicRecord) -> list[int]:
    """Return the fingerprints of a topic's members, best first."""
    members: list[int] = np.frombuffer(record.members, CELL)["key"].tolist()
    return members


def _members_of(snapshot: Snapshot, ids: Sequence[int]) -> Cells:
    """Return the fingerprints of the members of some topics, from the snapshot's cache."""
    cells = b"".join(record.members for record in cached_records(snapshot, ids).values())
    return np.frombuffer(cells, CELL)["key"]
