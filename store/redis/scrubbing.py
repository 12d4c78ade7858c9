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

from ..fingerprints import KIND_BITS, USER, fingerprint
from ..records.entries import FACT, UserRecord
from ..records.formats import CELL, DEAD_END, KEY, Head, Neighbourhood, Profile, RanksRecord
from ..records.table import Records, RecordType, private_types_of
from .connection import Connection

__all__: list[str] = []

WITH_EDGES = tuple(record_type for record_type in RecordType if record_type.traits.leads_to_users)
"""The types from which an erased user's fingerprint is taken out."""
KEYS_PER_FETCH = 1000
"""One round trip fetches at most this many records."""
NOBODY = bytes(KEY.itemsize)
"""The fingerprint of a user who has no records. A walk that steps there ends."""


def users_in(deletions: Sequence[Records]) -> set[int]:
    """Return the fingerprints of the users whose records some deletions name."""
    of_users = private_types_of(USER)
    nodes = (
        int(name)
        for record_type, names, _ in deletions
        if record_type in of_users
        for name in names
    )
    return {node for node in nodes if node & KIND_BITS == USER}


def items_in(deletions: Sequence[Records]) -> set[str]:
    """Return the ids of the items whose public lists some deletions name."""
    return {
        str(name)
        for record_type, names, _ in deletions
        if record_type is RecordType.ITEM_LIST
        for name in names
    }


def without_traces(connection: Connection, deletions: Sequence[Records]) -> list[Records]:
    """Return new values for the records that name what is to be deleted, and need no scan.

    Args:
        connection: Reads the stored records.
        deletions: The keys that are about to be deleted. They must still be stored.
    """
    users = users_in(deletions)
    records: list[Records] = []
    if users:
        neighbours = _neighbours_of(connection, users)
        records += [
            without_users(connection, record_type, neighbours, users) for record_type in WITH_EDGES
        ]
        records += _without_ranks(connection, users)
    if items := items_in(deletions):
        records.append(without_items(connection, RecordType.TRENDING, [0], items))
    deletes_metadata = any(
        record_type is RecordType.METADATA and names for record_type, names, _ in deletions
    )
    if users or deletes_metadata:
        records += _new_head(connection)
    return records


def without_items(
    connection: Connection,
    record_type: RecordType,
    names: Sequence[int | str],
    items: Collection[str],
) -> Records:
    """Return new values for those of some public lists that hold any of some items.

    Args:
        connection: Reads the stored lists.
        record_type: The type of the lists.
        names: The names of the lists.
        items: The ids to take out.
    """
    changed: dict[int | str, bytes] = {}
    for name, value in _stored(connection, record_type, names):
        stored = msgspec.json.decode(value, type=dict[str, msgspec.Raw])
        listed = msgspec.json.decode(stored["items"], type=list[str])
        is_kept = [item not in items for item in listed]
        seen = msgspec.json.decode(stored.get("seen", b"[]"), type=list[str])
        still_seen = [item for item in seen if item not in items]
        if not all(is_kept) or still_seen != seen:
            if seen:
                stored["seen"] = msgspec.Raw(msgspec.json.encode(still_seen))
            for field in ("items", "scores"):
                column = msgspec.json.decode(stored[field], type=list[msgspec.Raw])
                stored[field] = msgspec.Raw(msgspec.json.encode(list(compress(column, is_kept))))
            changed[name] = msgspec.json.encode(stored)
    return Records(record_type, list(changed), list(changed.values()))


def without_users(
    connection: Connection, record_type: RecordType, names: Sequence[int | str], users: set[int]
) -> Records:
    """Return new values for those of some nodes' records that lead to any of some users.

    Args:
        connection: Reads the stored records.
        record_type: One of `WITH_EDGES`.
        names: The fingerprints of the nodes.
        users: The fingerprints to replace with `NOBODY`.
    """
    changed: dict[int | str, bytes] = {}
    for name, value in _stored(connection, record_type, names):
        for user in users.intersection(_neighbours_in(record_type, value)):
            changed[name] = _without_user(record_type, changed.get(name, value), user)
    return Records(record_type, list(changed), list(changed.values()))


def _without_user(record_type: RecordType, value: bytes, user: int) -> bytes:
    if record_type is not RecordType.USER_DATA:
        return value.replace(user.to_bytes(KEY.itemsize, "little"), NOBODY)
    record = msgspec.msgpack.decode(value, type=UserRecord)
    facts = np.frombuffer(record.facts, FACT)
    names = {key: name for key, name in record.names.items() if key != user}
    others = facts[facts["key"] != np.uint64(user)].tobytes()
    return msgspec.msgpack.encode(replace(record, facts=others, names=names))


def _neighbours_of(connection: Connection, users: set[int]) -> list[int]:
    """Return the other nodes that may lead to some users, as the users' own records tell."""
    nodes: set[int] = set()
    for record_type in (RecordType.PROFILE, *WITH_EDGES):
        for _, value in _stored(connection, record_type, list(users)):
            nodes.update(_neighbours_in(record_type, value))
    return [node for node in nodes - users if node & KIND_BITS != DEAD_END]


def _neighbours_in(record_type: RecordType, value: bytes) -> list[int]:
    """Return the fingerprints of the nodes that a stored record leads to."""
    if record_type is RecordType.PROFILE:
        keys = Profile.decode(value).history["key"]
    elif record_type is RecordType.USER_DATA:
        keys = np.frombuffer(msgspec.msgpack.decode(value, type=UserRecord).facts, FACT)["key"]
    elif record_type is RecordType.NEIGHBOURS:
        neighbourhood = Neighbourhood.decode(value)
        keys = np.concatenate([neighbourhood.edges["key"], neighbourhood.taggings.ravel()])
    else:
        keys = np.frombuffer(value, CELL)["key"]
    nodes: list[int] = keys.tolist()
    return nodes


def _without_ranks(connection: Connection, users: set[int]) -> Iterator[Records]:
    """Yield the global ranks without some users, if any ranks are stored."""
    for _, value in _stored(connection, RecordType.RANKS, [0]):
        record = msgspec.msgpack.decode(value, type=RanksRecord)
        for scores in (record.pagerank.users, record.hits.users):
            for name in [name for name in scores if fingerprint(USER, name) in users]:
                del scores[name]
        yield Records(RecordType.RANKS, [0], [msgspec.msgpack.encode(record)])


def _new_head(connection: Connection) -> Iterator[Records]:
    """Yield a head that makes readers forget the items and the samples that they have cached."""
    for _, value in _stored(connection, RecordType.HEAD, [0]):
        head = msgspec.msgpack.decode(value, type=Head)
        head = replace(head, removals=time.time_ns(), serial=time.time_ns(), settled=True)
        yield Records(RecordType.HEAD, [0], [msgspec.msgpack.encode(head)])


def _stored(
    connection: Connection, record_type: RecordType, names: Sequence[int | str]
) -> Iterator[tuple[int | str, bytes]]:
    """Yield the name and the value of each of some records that is stored."""
    for start in range(0, len(names), KEYS_PER_FETCH):
        batch = names[start : start + KEYS_PER_FETCH]
        values = connection.fetch([(record_type, name) for name in batch])
        yield from ((name, value) for name, value in zip(batch, values, strict=True) if value)
