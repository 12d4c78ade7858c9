"""Takes erased users and removed items out of stored records, without making any of them larger.

This is what can still be done while Redis is full. It works from the stored records alone, since
the state that they were rendered from has moved on.
"""

import time
from collections.abc import Collection, Iterator, Sequence
from itertools import compress

import msgspec
import numpy as np
from msgspec.structs import replace

from ..fingerprints import KIND_BITS, USER_KIND, fingerprint
from ..records.formats import CELL, DEAD_END, KEY, Head, Neighbourhood, Profile, RanksRecord
from ..records.table import Records, RecordType
from .connection import Connection

__all__: list[str] = []

OF_USERS = (RecordType.PROFILE, RecordType.SAMPLE, RecordType.NEIGHBOURS)
WITH_EDGES = (RecordType.SAMPLE, RecordType.NEIGHBOURS)
KEYS_PER_FETCH = 1000
NOBODY = bytes(KEY.itemsize)
"""The fingerprint of a user who has no records. A walk that steps there ends."""


def users_in(deletions: Sequence[Records]) -> set[int]:
    """The fingerprints of the users whose records are deleted."""
    nodes = (int(name) for part, names, _ in deletions if part in OF_USERS for name in names)
    return {node for node in nodes if node & KIND_BITS == USER_KIND}


def items_in(deletions: Sequence[Records]) -> set[str]:
    """The ids of the items whose public lists are deleted."""
    return {
        str(name) for part, names, _ in deletions if part is RecordType.ITEM_LIST for name in names
    }


def without_traces(connection: Connection, deletions: Sequence[Records]) -> list[Records]:
    """New values for those records that name what is to be deleted, and are found with no scan."""
    users = users_in(deletions)
    records: list[Records] = []
    if users:
        near = _neighbours_of(connection, users)
        records += [without_users(connection, part, near, users) for part in WITH_EDGES]
        records += _without_ranks(connection, users)
    if items := items_in(deletions):
        records.append(without_items(connection, RecordType.TRENDING, [0], items))
    if users or any(part is RecordType.METADATA and names for part, names, _ in deletions):
        records += _new_head(connection)
    return records


def without_items(
    connection: Connection, part: RecordType, names: Sequence[int | str], items: Collection[str]
) -> Records:
    """New values for those of some public lists that hold any of the items."""
    changed: dict[int | str, bytes] = {}
    for name, value in _stored(connection, part, names):
        stored = msgspec.json.decode(value, type=dict[str, msgspec.Raw])
        listed = msgspec.json.decode(stored["items"], type=list[str])
        if not all(is_kept := [item not in items for item in listed]):
            for field in ("items", "scores"):
                column = msgspec.json.decode(stored[field], type=list[msgspec.Raw])
                stored[field] = msgspec.Raw(msgspec.json.encode(list(compress(column, is_kept))))
            changed[name] = msgspec.json.encode(stored)
    return Records(part, list(changed), list(changed.values()))


def without_users(
    connection: Connection, part: RecordType, names: Sequence[int | str], users: set[int]
) -> Records:
    """New values for those of some samples or neighbourhoods that lead to any of the users."""
    changed: dict[int | str, bytes] = {}
    for name, value in _stored(connection, part, names):
        for user in users.intersection(_neighbours_in(part, value)):
            traced = changed.get(name, value)
            changed[name] = traced.replace(user.to_bytes(KEY.itemsize, "little"), NOBODY)
    return Records(part, list(changed), list(changed.values()))


def _neighbours_of(connection: Connection, users: set[int]) -> list[int]:
    """The users' own records tell which other nodes may lead to them."""
    nodes: set[int] = set()
    for part in OF_USERS:
        for _, value in _stored(connection, part, list(users)):
            nodes.update(_neighbours_in(part, value))
    return [node for node in nodes - users if node & KIND_BITS != DEAD_END]


def _neighbours_in(part: RecordType, value: bytes) -> list[int]:
    if part is RecordType.PROFILE:
        keys = Profile.decode(value).history["key"]
    elif part is RecordType.SAMPLE:
        keys = np.frombuffer(value, CELL)["key"]
    else:
        near = Neighbourhood.decode(value)
        keys = np.concatenate([near.edges["key"], near.taggings.ravel()])
    nodes: list[int] = keys.tolist()
    return nodes


def _without_ranks(connection: Connection, users: set[int]) -> Iterator[Records]:
    for _, value in _stored(connection, RecordType.RANKS, [0]):
        record = msgspec.msgpack.decode(value, type=RanksRecord)
        for scores in (record.pagerank.users, record.hits.users):
            for name in [name for name in scores if fingerprint(USER_KIND, name) in users]:
                del scores[name]
        yield Records(RecordType.RANKS, [0], [msgspec.msgpack.encode(record)])


def _new_head(connection: Connection) -> Iterator[Records]:
    """It makes readers forget the items and the samples that they have cached."""
    for _, value in _stored(connection, RecordType.HEAD, [0]):
        head = msgspec.msgpack.decode(value, type=Head)
        head = replace(head, removals=time.time_ns(), serial=time.time_ns(), settled=True)
        yield Records(RecordType.HEAD, [0], [msgspec.msgpack.encode(head)])


def _stored(
    connection: Connection, part: RecordType, names: Sequence[int | str]
) -> Iterator[tuple[int | str, bytes]]:
    for start in range(0, len(names), KEYS_PER_FETCH):
        some = names[start : start + KEYS_PER_FETCH]
        values = connection.fetch([(part, name) for name in some])
        yield from ((name, value) for name, value in zip(some, values, strict=True) if value)
