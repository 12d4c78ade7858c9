"""Renders the contents of dormant users' appendices. `store.records.dormant` describes them."""

from itertools import pairwise

import msgspec
import numpy as np

from ...store.graph.edge_kinds import LINK
from ...store.graph.graph import Graph
from ...store.graph.schema import ITEM, TAG, UNWALKED, USER
from ...store.kernels.arrays import Array
from ...store.records.dormant import TIME, WEIGHT, PackedUser
from ...store.records.entries import UserRecord
from .entries import user_records

_encode = msgspec.msgpack.Encoder().encode


def can_be_packed(graph: Graph, users: Array, sample_size: int) -> Array:
    """Return whether each user's neighbourhood is just their views, and they name no other user."""
    degrees = graph.degrees(users)
    is_plain: Array = (degrees[:, ITEM] <= sample_size) & (degrees[:, [USER, TAG]].sum(axis=1) == 0)
    places = np.flatnonzero(is_plain)
    edges, counts = graph.edges_of_each(users[places], (UNWALKED,))
    is_tagging = edges["kind"] >= 0
    is_plain[places.repeat(counts)[is_tagging | (edges["kind"] == LINK)]] = False
    edges, counts = graph.edges_of_each(users[places], (ITEM,))
    is_plain[places.repeat(counts)[~graph.are_present(edges["b"])]] = False
    return is_plain


def packed_contents(graph: Graph, users: Array) -> list[bytes]:
    """Return the encoded `PackedUser` of each of some users who can be packed."""
    edges, counts = graph.edges_of_each(users, (ITEM,))
    spans = list(pairwise([0, *counts.cumsum().tolist()]))
    times = edges["time"].astype(TIME).tobytes()

    weights = [b""] * len(users)
    for place in np.unique(np.arange(len(users)).repeat(counts)[edges["weight"] != 1]).tolist():
        weights[place] = edges["weight"][slice(*spans[place])].astype(WEIGHT).tobytes()

    others: list[UserRecord | None] = [None] * len(users)
    places = np.flatnonzero((graph.degrees(users, UNWALKED) > 0) | bool(graph.merges))
    records = user_records(graph, users[places], (UNWALKED,))
    for place, record in zip(places.tolist(), records, strict=True):
        others[place] = record if record.facts or record.merges else None

    rows = zip(graph.names.of(users), spans, weights, others, strict=True)
    return [
        _encode(
            PackedUser(name, times[start * TIME.itemsize : stop * TIME.itemsize], weight, other)
        )
        for name, (start, stop), weight, other in rows
    ]
