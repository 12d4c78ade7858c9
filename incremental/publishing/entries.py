"""Renders items' entries and users' facts. `store.records.entries` describes the records."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING

import msgspec
import numpy as np

from ...store.graph.edge_kinds import DISLIKE, LIKE, LINK, SHORT_VIEW, WATCH
from ...store.graph.graph import Graph
from ...store.graph.schema import ITEM, UNWALKED, USER
from ...store.kernels.arrays import Array
from ...store.records.entries import FACT, FACT_TYPES, CatalogueEntry, UserRecord

if TYPE_CHECKING:
    from .renderer import Renderer

_TAGGING = 0
"""It stands for the kind of every tagging, which is the positive node of its tag."""
_TYPES_OF_KINDS = {
    _TAGGING: ("untag", "tag"),
    WATCH: ("unwatch", "watch"),
    SHORT_VIEW: ("unwatch", "short_view"),
    LIKE: ("unlike", "like"),
    DISLIKE: ("undislike", "dislike"),
    LINK: ("unlink", "link"),
}
"""The type of fact that a tombstone is, and that a live edge is, by the kind of edge."""
_TYPE_NUMBERS = np.zeros((1 - min(_TYPES_OF_KINDS), 2), np.uint8)
for _kind, _types in _TYPES_OF_KINDS.items():
    _TYPE_NUMBERS[-_kind] = list(map(FACT_TYPES.index, _types))

_encode = msgspec.msgpack.Encoder().encode


def is_listed(renderer: Renderer, item: int) -> bool:
    """Return whether an item has had an `item` event, and so has an `ENTRY` record."""
    entry = renderer.graph.catalogue.get(item)
    return entry is not None and entry.listed


def render_entries(renderer: Renderer, items: Array) -> list[bytes]:
    """Return each item's `ENTRY` record, which is empty if it has had no `item` event."""
    graph = renderer.graph
    return [
        _encode(_entry_of(graph, item)) if is_listed(renderer, item) else b""
        for item in items.tolist()
    ]


def _entry_of(graph: Graph, item: int) -> CatalogueEntry:
    entry = graph.catalogue[item]
    return CatalogueEntry(
        item=graph.names[item],
        title=entry.title,
        description=entry.description,
        tags=entry.tags,
        attributes=entry.attributes,
        published=entry.date("published"),
        available_from=entry.date("available_from"),
        available_until=entry.date("available_until"),
    )


def render_user_data(renderer: Renderer, users: Array) -> list[bytes]:
    """Return each user's `USER_DATA` record."""
    return list(map(_encode, user_records(renderer.graph, users, (ITEM, UNWALKED, USER))))


def user_records(graph: Graph, users: Array, rows: tuple[int, ...]) -> list[UserRecord]:
    """Return the facts in some rows of each user, with the user's merges."""
    edges, counts = graph.edges_of_each(users, rows)
    places = np.arange(len(users)).repeat(counts)
    others = edges["a"] + edges["b"] - users[places]
    facts = np.empty(len(edges), FACT)
    facts["key"] = graph.fingerprints(others)
    facts["time"] = edges["time"]
    facts["weight"] = edges["weight"]
    is_live = edges["weight"] > 0
    facts["type"] = _TYPE_NUMBERS[-np.minimum(edges["kind"], _TAGGING), is_live.astype(np.intp)]
    encoded = facts.tobytes()
    ends = (FACT.itemsize * np.concatenate([[0], counts.cumsum()])).tolist()
    records = [UserRecord(encoded[start:stop]) for start, stop in pairwise(ends)]

    is_tagging = edges["kind"] > 0
    tags = graph.names.of(edges["kind"][is_tagging])
    for place, tag in zip(places[is_tagging].tolist(), tags, strict=True):
        records[place].tags.append(tag)
    # A tombstone does not keep its item present, and nothing tells its user when that goes.
    is_named = (edges["kind"] == LINK) | ~is_live | ~graph.are_present(others)
    named = zip(facts["key"][is_named].tolist(), graph.names.of(others[is_named]), strict=True)
    for place, (key, name) in zip(places[is_named].tolist(), named, strict=True):
        records[place].names[key] = name
    for record, user in zip(records, graph.names.of(users) if graph.merges else (), strict=False):
        merges = graph.merges.events_into(user)
        record.merges.extend((merge.source, merge.target, merge.ts or 0.0) for merge in merges)
    return records
