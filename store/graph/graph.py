"""What each event means for the graph."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import groupby
from typing import cast

import msgspec
import numpy as np

from .. import events as ev
from ..fingerprints import KIND_NAMES, fingerprint
from ..kernels.arrays import Array
from ..settings import Settings
from ..views import view_weight
from .adjacency import Adjacency, Changes
from .catalogue import Entry
from .clock import Clock
from .edits import COUNT, DERIVE, EDIT, FORGET, SET
from .erasures import Erasures, KeyedTimes, keyed_hash
from .names import Names
from .queries import GraphQueries
from .schema import (
    DISLIKE,
    ITEM,
    LINK,
    NOBODY,
    NODE,
    PAIR,
    SHORT_VIEW,
    SIMILAR,
    TAG,
    UNWALKED,
    USER,
    WATCH,
    GraphArrays,
)

UNCONFIRMED_SHARE = 1 / 16
"""Expiry cannot be undone, so it follows the clock only this much of its window past the confirmed
time."""
MIN_BULK = 64
"""This many watches in a row are turned into edits together."""


class Graph(GraphQueries):
    """Users, items and tags by name, the edges between them, and the catalogue.

    Events become edits, which are gathered and applied in bulk.
    """

    SAVED = (
        "adjacency",
        "clock",
        "saved_names",
        "saved_catalogue",
        "saved_erasures",
        "saved_imported_erasures",
    )

    def __init__(self, settings: Settings) -> None:
        self.adjacency = Adjacency(settings)
        self.names = Names()
        self.clock = Clock()
        self.catalogue: dict[int, Entry] = {}
        self._min_fraction = settings.min_fraction
        self._retention = settings.retention
        self._erasures = Erasures()
        self._edits: list[tuple[int, int, int, int, float, float]] = []
        self._new_nodes: dict[int, tuple[object, ...]] = {}
        self._described: set[int] = set()
        self._by_fingerprint: dict[int, int] | None = None
        self.is_ours: Callable[[str], bool] = lambda user: True
        """Another shard's user is only ever the end of a link, and is hidden."""

    @property
    def arrays(self) -> GraphArrays:
        """What kernels read. They are replaced as the graph grows, so do not keep them."""
        return self.adjacency.arrays

    @property
    def horizon(self) -> float:
        """The time before which activity has expired."""
        if not (self._retention and self.clock.is_set):
            return -math.inf
        trusted = self.clock.confirmed + UNCONFIRMED_SHARE * self._retention
        return min(self.clock.now, trusted) - self._retention

    @property
    def saved_names(self) -> object:
        return self.names.encoded()

    @saved_names.setter
    def saved_names(self, saved: object) -> None:
        names = cast(list[str], saved)
        self.names.restore(names, self.arrays.nodes["kind"][: len(names)])
        self.forget_fingerprints()

    @property
    def saved_catalogue(self) -> object:
        return self.catalogue

    @saved_catalogue.setter
    def saved_catalogue(self, entries: object) -> None:
        self.catalogue = msgspec.convert(entries, dict[int, Entry])

    @property
    def saved_erasures(self) -> KeyedTimes:
        return self._erasures.own

    @saved_erasures.setter
    def saved_erasures(self, saved: KeyedTimes) -> None:
        key, times = saved
        self._erasures.own = (key, dict(times))

    @property
    def saved_imported_erasures(self) -> list[KeyedTimes]:
        return list(self._erasures.imported.items())

    @saved_imported_erasures.setter
    def saved_imported_erasures(self, saved: list[KeyedTimes]) -> None:
        self._erasures.imported = {key: dict(times) for key, times in saved}

    def by_fingerprint(self) -> dict[int, int]:
        """Kept only while something needs it, which a worker seldom does."""
        if self._by_fingerprint is None:
            keys = self.arrays.nodes["fingerprint"][: len(self.names)].tolist()
            self._by_fingerprint = {key: node for node, key in enumerate(keys) if key}
        return self._by_fingerprint

    def forget_fingerprints(self) -> None:
        self._by_fingerprint = None

    def apply(self, events: Sequence[ev.Event]) -> None:
        earliest = self.clock.now if self.clock.is_set else -math.inf
        times = self.clock.advance(events, self.adjacency.watches)
        self.adjacency.set_time(self.clock.now, self.horizon)
        if self.clock.now < earliest:
            self.adjacency.mark_coviews_stale_after(self.clock.now + self.adjacency.half_life)
        start = 0
        for kind, run in groupby(map(type, events)):
            stop = start + len(list(run))
            if kind is ev.Watch and stop - start >= MIN_BULK:
                self._apply_watches(cast(list[ev.Watch], events[start:stop]), times[start:stop])
            else:
                for event, time in zip(events[start:stop], times[start:stop], strict=True):
                    self._apply_one(event, time)
            start = stop
        self._flush()

    def rewind(self, latest: float, nodes: Array) -> None:
        """Follow facts whose times have been taken back to `latest`. `nodes` are their ends."""
        self.clock.rewind(latest)
        self.adjacency.set_time(self.clock.now, self.horizon)
        self.adjacency.mark_coviews_stale_after(latest)
        self.adjacency.rebuild_coviews(self.arrays.stale_coviews.size)
        self.arrays.nodes["lost_edge"][nodes] = True
        self.arrays.touched.update(nodes)

    def import_erasures(self, key: bytes, times: Mapping[bytes, float]) -> None:
        """Erase the users whom another state has erased. Any news costs a hash for each user."""
        if not (news := self._erasures.merge(key, times)):
            return
        self.clock.pass_time(max(news.values()))
        records = self.arrays.nodes[: len(self.names)]
        users = np.flatnonzero((records["kind"] == USER) & (records["fingerprint"] != 0))
        for user, known_as in zip(
            users.tolist(), records["fingerprint"][users].tolist(), strict=True
        ):
            if (time := news.get(keyed_hash(key, known_as))) is not None:
                self._erase_node(user, time)

    def set_similarities(self, item: int, others: Mapping[int, float]) -> None:
        """Set the weight of an item's `SIMILAR` edge to each of some others. 0 deletes it."""
        for other, weight in others.items():
            a, b = sorted((item, other))
            self._edits.append((DERIVE if weight else FORGET, a, b, SIMILAR, weight, 0))
        self._flush()

    def nodes_of(self, kind: int, names: list[str]) -> Array:
        """It adds those that are new."""
        nodes = self._nodes(kind, names)
        self._flush()
        return nodes

    def add_facts(self, items: Array, counts: Array) -> None:
        """For what keeps distinct items present in other shards."""
        self.arrays.nodes["facts"][items] += counts
        self.arrays.touched.update(items)

    def count_tags(self, item: int, changes: Mapping[str, int]) -> None:
        """Add to the number of an item's taggings."""
        for tag, change in changes.items():
            if change:
                self._edits.append((COUNT, item, self._node(TAG, tag), PAIR, change, 0))

    def reserve_edits(self, count: int) -> None:
        """Make room for the most that `count` edits can need. It may replace `for_kernels`."""
        self.adjacency.reserve(count)

    def apply_edits(self, edits: Array) -> None:
        """Apply `EDIT` records in order, between two batches of events."""
        self.adjacency.edit(edits)

    def set_half_life(self, seconds: float) -> None:
        """Change the rate of decay from now on. Co-views keep the decay that they have had."""
        self.adjacency.set_half_life(seconds)

    def rebuild_coviews(self, limit: int) -> None:
        """Count afresh the co-views of up to `limit` items, which removals have left stale."""
        self.adjacency.rebuild_coviews(limit)

    def compact_coviews(self) -> None:
        """Free the space between co-view rows. They all grow, so few reuse what others leave."""
        self.adjacency.compact_coviews()

    def review_waiting(self, limit: int) -> None:
        """Mute or unmute up to `limit` watches of the large items that were hidden or shown."""
        self.adjacency.review_waiting(limit)

    def drop_repeated_reviews(self) -> None:
        """Let each watch wait for review only once, which a restored checkpoint may not."""
        self.adjacency.drop_repeated_reviews()

    def take_changes(self) -> Changes:
        """End a batch."""
        self._flush()
        described, self._described = sorted(self._described), set()
        for item in described:
            self.arrays.nodes["listed"][item] = self.catalogue[item].listed
        return self.adjacency.take_changes(np.array(described, np.int32))

    def release_users(self, nodes: Array) -> None:
        """Forget the names of those users among `nodes` of whom nothing is left."""
        records = self.arrays.nodes
        if len(absent := nodes[~records["present"][nodes]]):
            self._release(absent[records["kind"][absent] == USER])

    def release_shared(self, nodes: Array) -> Array:
        """The same for items and tags, which nothing else may name. Return those forgotten."""
        records = self.arrays.nodes[nodes]
        is_unused = ~(records["present"] | records["hidden"]) & (records["fingerprint"] != 0)
        return self._release(nodes[is_unused & (records["kind"] != USER)])

    def _release(self, nodes: Array) -> Array:
        graph = self.arrays
        empty: Array = nodes[~graph.rows["size"][nodes].any(axis=1)]
        self.names.release(empty)
        if self._by_fingerprint is not None:
            for key in graph.nodes["fingerprint"][empty].tolist():
                self._by_fingerprint.pop(key, None)
        graph.nodes["fingerprint"][empty] = 0
        return empty

    def _apply_watches(self, watches: list[ev.Watch], times: list[float]) -> None:
        """As `_apply_one` for each, a column at a time."""
        users = self._nodes(USER, [watch.user for watch in watches])
        items = self._nodes(ITEM, [watch.item for watch in watches])
        weights = np.array([view_weight(watch, self._min_fraction) for watch in watches])
        is_view = weights > 0
        edits = np.empty(len(watches), EDIT)
        edits["action"], edits["a"], edits["b"], edits["time"] = SET, users, items, times
        edits["kind"] = np.where(is_view, WATCH, SHORT_VIEW)
        edits["weight"] = np.where(is_view, weights, 1)
        self._flush()
        self.adjacency.edit(edits)

    def _nodes(self, kind: int, names: list[str]) -> Array:
        nodes = self.names.find_all(kind, names)
        if places := np.flatnonzero(nodes == 0).tolist():
            new = {name: self._add(kind, name) for name in dict.fromkeys(names[i] for i in places)}
            nodes[places] = [new[names[i]] for i in places]
        return nodes

    def _apply_one(self, event: ev.Event, time: float) -> None:
        match event:
            case ev.Watch():
                user, item = self._node(USER, event.user), self._node(ITEM, event.item)
                if weight := view_weight(event, self._min_fraction):
                    self._edits.append((SET, user, item, WATCH, weight, time))
                else:
                    self._edits.append((SET, user, item, SHORT_VIEW, 1, time))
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
                kind = KIND_NAMES.index(event.kind)
                a, b = sorted(
                    self._node(kind, end, hidden=kind == USER and not self.is_ours(end))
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
            self.count_tags(item, dict.fromkeys(sorted(set(tags).difference(others)), change))
        if entry.hidden != was_hidden:
            self._flush()
            self.arrays.nodes["hidden"][item] = entry.hidden
            self.arrays.nodes["lost_edge"][item] = True
            self.adjacency.review_viewers(item)

    def _erase(self, name: str, time: float) -> None:
        self._erasures.add(fingerprint(USER, name), time)
        if user := self.names.find(USER, name):
            self._flush()
            self._erase_node(user, time)

    def _erase_node(self, user: int, time: float) -> None:
        erased_at = self.arrays.nodes["erased_at"]
        erased_at[user] = max(time, erased_at[user])
        for row in (ITEM, USER, UNWALKED):
            edges = self.adjacency.edges(user, row)
            self._forget(edges[edges["time"] <= time][::-1])

    def _forget(self, edges: Array) -> None:
        edits = np.zeros(len(edges), EDIT)
        edits["action"] = FORGET
        for field in ("a", "b", "kind"):
            edits[field] = edges[field]
        self.adjacency.edit(edits)

    def _node(self, kind: int, name: str, hidden: bool = False) -> int:
        return self.names.find(kind, name) or self._add(kind, name, hidden)

    def _add(self, kind: int, name: str, hidden: bool = False) -> int:
        node, key = self.names.add(kind, name), fingerprint(kind, name)
        if self._by_fingerprint is not None:
            self._by_fingerprint[key] = node
        erased_at = -math.inf
        if kind == USER and self._erasures:
            erased_at = self._erasures.time_of(key)
        self._new_nodes[node] = (key, erased_at, 0, 0, kind, False, hidden, False, False)
        return node

    def _flush(self) -> None:
        if self._new_nodes:
            records = np.array(list(self._new_nodes.values()), NODE)
            self.adjacency.add_nodes(list(self._new_nodes), records)
            self._new_nodes.clear()
        if self._edits:
            self.adjacency.edit(np.array(self._edits, EDIT))
            self._edits.clear()
