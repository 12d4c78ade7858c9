"""What each event means for the graph."""

import math
import secrets
from collections.abc import Mapping, Sequence
from hashlib import blake2b

import msgspec
import numpy as np

from .. import events as ev
from ..fingerprints import KIND_NAMES, fingerprint
from ..settings import Settings
from .adjacency import Adjacency, Changes
from .arrays import Array
from .catalogue import Entry
from .clock import Clock
from .edits import COUNT, DERIVE, EDIT, FORGET, REVIEW, SET
from .names import Names
from .schema import (
    ALIKE,
    DISLIKE,
    ITEM,
    LINK,
    MARKS,
    NOBODY,
    NODE,
    PAIR,
    SHORT_VIEW,
    TAG,
    USER,
    WATCH,
    GraphArrays,
)

MIN_WEIGHT = 1e-12


class Graph:
    """Users, items and tags by name, the edges between them, and the catalogue.

    Events become edits, which are gathered and applied in bulk.
    """

    SAVED = ("adjacency", "clock", "saved_names", "saved_catalogue", "saved_erasures")

    def __init__(self, settings: Settings) -> None:
        self.adjacency = Adjacency(settings)
        self.names = Names()
        self.clock = Clock()
        self.catalogue: dict[int, Entry] = {}
        self._min_fraction = max(settings.min_fraction, MIN_WEIGHT)
        self._erasure_key = secrets.token_bytes(16)
        self._erasures: dict[bytes, float] = {}
        """The time of each erasure, by a keyed hash of the user's fingerprint."""
        self._edits: list[tuple[int, int, int, int, float, float]] = []
        self._new_nodes: dict[int, tuple[object, ...]] = {}
        self._described: set[int] = set()

    @property
    def arrays(self) -> GraphArrays:
        """What kernels read. They are replaced as the graph grows, so do not keep them."""
        return self.adjacency.arrays

    @property
    def saved_names(self) -> list[str]:
        return self.names.by_node

    @saved_names.setter
    def saved_names(self, names: list[str]) -> None:
        nodes = self.arrays.nodes[: len(names)]
        self.names.restore(names, nodes["kind"].tolist(), nodes["fingerprint"].tolist())

    @property
    def saved_catalogue(self) -> object:
        return self.catalogue

    @saved_catalogue.setter
    def saved_catalogue(self, entries: object) -> None:
        self.catalogue = msgspec.convert(entries, dict[int, Entry])

    @property
    def saved_erasures(self) -> tuple[bytes, dict[bytes, float]]:
        return self._erasure_key, self._erasures

    @saved_erasures.setter
    def saved_erasures(self, saved: tuple[bytes, dict[bytes, float]]) -> None:
        self._erasure_key, self._erasures = saved

    def apply(self, events: Sequence[ev.Event]) -> None:
        times = self.clock.advance(events)
        self.adjacency.set_time(self.clock.now)
        users, items, edits = self.names.nodes[USER], self.names.nodes[ITEM], self._edits
        for event, time in zip(events, times, strict=True):
            if not isinstance(event, ev.Watch):
                self._apply_other(event, time)
                continue
            user = users.get(event.user) or self._node(USER, event.user)
            item = items.get(event.item) or self._node(ITEM, event.item)
            fraction = 1.0 if event.fraction is None else event.fraction
            if fraction >= self._min_fraction:
                edits.append((SET, user, item, WATCH, fraction * (event.weight or 1.0), time))
            else:
                edits.append((SET, user, item, SHORT_VIEW, 1.0, time))
        self._flush()

    def liken(self, item: int, others: Mapping[int, float]) -> None:
        """Set the weight of an item's `ALIKE` edge to each of some others. 0 deletes it."""
        for other, weight in others.items():
            a, b = sorted((item, other))
            self._edits.append((DERIVE if weight else FORGET, a, b, ALIKE, weight, 0))
        self._flush()

    def take_changes(self) -> Changes:
        """End a batch."""
        described, self._described = sorted(self._described), set()
        self.arrays.nodes["listed"][described] = [self.catalogue[item].listed for item in described]
        return self.adjacency.take_changes(np.array(described, np.int32))

    def release_unused(self, nodes: Array) -> None:
        """Forget the names of those users among `nodes` of whom nothing is left."""
        graph = self.arrays
        absent = nodes[~graph.nodes["present"][nodes] & (graph.nodes["kind"][nodes] == USER)]
        for user in absent[~graph.rows["size"][absent].any(axis=1)].tolist():
            self.names.release(USER, user)
            graph.nodes["fingerprint"][user] = 0

    def _apply_other(self, event: ev.Event, time: float) -> None:
        match event:
            case ev.Unwatch():
                user, item = self._node(USER, event.user), self._node(ITEM, event.item)
                self._edits += [(SET, user, item, kind, 0, time) for kind in (WATCH, SHORT_VIEW)]
            case ev.Dislike():
                user, item = self._node(USER, event.user), self._node(ITEM, event.item)
                self._edits.append((SET, user, item, DISLIKE, 1, time))
            case ev.Tag() | ev.Untag():
                user = NOBODY if event.user is None else self._node(USER, event.user)
                item, tag = self._node(ITEM, event.item), self._node(TAG, event.tag)
                self._edits.append((SET, user, item, tag, isinstance(event, ev.Tag), time))
            case ev.Link() | ev.Unlink() if event.source != event.target:
                a, b = sorted(
                    self._node(KIND_NAMES.index(event.kind), end)
                    for end in (event.source, event.target)
                )
                weight = (event.weight or 1.0) if isinstance(event, ev.Link) else 0
                self._edits.append((SET, a, b, LINK, weight, time))
            case ev.Item() | ev.RemoveItem():
                self._describe(event, time)
            case ev.EraseUser():
                self._erase(event.user, time)

    def _describe(self, event: ev.Item | ev.RemoveItem, time: float) -> None:
        item = self._node(ITEM, event.item)
        entry = self.catalogue.setdefault(item, Entry())
        old_tags, was_hidden = entry.tags, entry.hidden
        self._described.add(item)
        if isinstance(event, ev.RemoveItem):
            entry.removed_at = max(entry.removed_at, time)
        else:
            entry.update(event, time)
        for tags, others, change in ((entry.tags, old_tags, 1), (old_tags, entry.tags, -1)):
            for tag in sorted(set(tags).difference(others)):
                self._edits.append((COUNT, item, self._node(TAG, tag), PAIR, change, time))
        if entry.hidden != was_hidden:
            self._flush()
            self.arrays.nodes["hidden"][item] = entry.hidden
            self.arrays.nodes["severed"][item] = True
            self._edit_edges(REVIEW, self.adjacency.edges(item, USER))

    def _erase(self, name: str, time: float) -> None:
        token = self._erasure_token(fingerprint(USER, name))
        time = self._erasures[token] = max(time, self._erasures.get(token, time))
        if user := self.names.nodes[USER].get(name):
            self._flush()
            self.arrays.nodes["erased_at"][user] = time
            for row in (ITEM, USER, MARKS):
                edges = self.adjacency.edges(user, row)
                self._edit_edges(FORGET, edges[edges["time"] <= time][::-1])

    def _erasure_token(self, key: int) -> bytes:
        return blake2b(key.to_bytes(8, "little"), digest_size=16, key=self._erasure_key).digest()

    def _edit_edges(self, action: int, edges: Array) -> None:
        edits = np.zeros(len(edges), EDIT)
        edits["action"] = action
        for field in ("a", "b", "kind"):
            edits[field] = edges[field]
        self.adjacency.edit(edits)

    def _node(self, kind: int, name: str) -> int:
        if node := self.names.nodes[kind].get(name):
            return node
        node, key = self.names.add(kind, name)
        erased_at = -math.inf
        if kind == USER and self._erasures:
            erased_at = self._erasures.get(self._erasure_token(key), erased_at)
        self._new_nodes[node] = (key, erased_at, 0, 0, kind, False, False, False, False)
        return node

    def _flush(self) -> None:
        if self._new_nodes:
            records = np.array(list(self._new_nodes.values()), NODE)
            self.adjacency.add_nodes(list(self._new_nodes), records)
            self._new_nodes.clear()
        self.adjacency.edit(np.array(self._edits, EDIT))
        self._edits.clear()
