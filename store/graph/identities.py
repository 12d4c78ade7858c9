"""Applies the events of merged users to their roots, and carries out merges and erasures.

`merges` defines the terms. When a user's root changes, their edges are taken out of the graph and
applied again as events. In a shard, an event whose root belongs to another shard is not applied,
and waits in `Identities.moved` to be sent there.
"""

import copy
from collections.abc import Callable, Iterable

import numpy as np

from .. import events as ev
from ..fingerprints import fingerprint
from ..kernels.arrays import Array
from .adjacency import Adjacency
from .edge_kinds import DISLIKE, LIKE, LINK, event_of_edge
from .erasures import Erasures
from .impression_handler import ImpressionHandler, item_names
from .impressions import ImpressionLog
from .merges import Merges
from .names import Names
from .pending import PendingEdits
from .schema import ITEM, UNWALKED, USER
from .stand_ins import stand_in_name

EdgeEvent = ev.UserItemEvent | ev.Link | ev.Unlink
"""These events write edges."""
PROMPT_DELETIONS = 1024
"""The erasures of a batch delete up to this many edges at once. The rest go to stand-ins."""
FEW_EDGES = 16
"""This many edges are always deleted at once, since a stand-in would cost more."""


class Identities:
    """Decides whose edges an event writes, and deletes those of erased users.

    Args:
        adjacency: The graph's nodes and edges.
        names: The names of its nodes.
        erasures: Its erased users.
        pending: Where new nodes and edits are gathered.
        impression_log: Its users' impressions.
        has_user: A test of whether a user's id belongs to this shard.
        write: Writes the edges of an event at a time, for the users that it names.
    """

    def __init__(
        self,
        adjacency: Adjacency,
        names: Names,
        erasures: Erasures,
        pending: PendingEdits,
        impression_log: ImpressionLog,
        has_user: Callable[[str], bool],
        write: Callable[[EdgeEvent, float], None],
    ) -> None:
        self.merges = Merges()
        self.moved: list[tuple[str, ev.Event]] = []
        """The events that other shards must apply, each after a user of the shard that must."""
        self.erased: list[tuple[str, float]] = []
        """The users who have been erased, with the times. The caller empties the list."""
        self.impressions = ImpressionHandler(
            impression_log, self.merges, erasures, has_user, self.moved
        )
        self._impression_log = impression_log
        self._adjacency = adjacency
        self._names = names
        self._erasures = erasures
        self._pending = pending
        self._has_user = has_user
        self._write = write
        self._items_of_root: dict[str, set[str]] = {}
        """The items that some roots have edges to, which is kept for the length of a batch."""
        self._foreign_sources: set[int] = set()
        """The hashes of other shards' users who have been the source of a merge. Their events may
        still be sent here after an erasure has ended the merge, and must then be sent back."""
        self._deletions_left = PROMPT_DELETIONS

    @property
    def has_merged_users(self) -> bool:
        """Whether `is_merged` can be true of anyone."""
        return bool(self.merges or self._foreign_sources)

    def is_merged(self, user: str) -> bool:
        """Return whether a user's events need more than to be written as they are."""
        return user in self.merges or hash(user) in self._foreign_sources

    def apply(self, event: EdgeEvent, time: float) -> None:
        """Write the edges of an event for the roots of its users."""
        if self.has_merged_users and any(map(self.is_merged, event.named_users())):
            self._apply_to_roots(event, time)
        else:
            self._write(event, time)

    def end_batch(self) -> None:
        """Forget what was cached, since expiry may change the graph before the next batch."""
        self._items_of_root.clear()
        self._deletions_left = PROMPT_DELETIONS
        nodes = self._adjacency.arrays.nodes[: len(self._names)]
        self.impressions.end_batch(lambda keys: item_names(keys, nodes, self._names.__getitem__))

    def merge(self, source: str, target: str, time: float) -> None:
        """Apply a `merge_user` event. One from before an erasure acts as if it had come in time."""
        if source == target:
            return
        if not self._has_user(source):
            self._foreign_sources.add(hash(source))
        if time <= (erased_at := self._erased_at(target)):
            self.erase(source, erased_at)
        elif time > self._erased_at(source):
            roots = [self.merges.root(source), self.merges.root(target)]
            if self.merges.add(source, target, time):
                self._move_strays(dict.fromkeys(roots))

    def erase(self, user: str, time: float) -> None:
        """Erase, up to a time, a user and those who had been merged into them by then."""
        root = self.merges.root(user)
        erased = [user, *self.merges.sources_of(user, until=time)]
        if root != user:
            edges, owners = self._owned_edges(root)
            is_theirs = np.array([user in self.merges.path(owner) for owner in owners], np.bool_)
            self._delete(edges[is_theirs & (edges["time"] <= time)])
            self._impression_log.erase(fingerprint(USER, root), time)
        for name in erased:
            self.erased.append((name, time))
            self._erasures.add(fingerprint(USER, name), time)
            self._impression_log.erase(fingerprint(USER, name), time)
            if node := self._names.find(USER, name):
                self._pending.flush()
                self.erase_node(node, time)
        if user in self.merges:
            self.merges.forget(erased, time)
            self._move_strays([root])

    def erase_node(self, user: int, time: float) -> None:
        """Take away a user's edges up to a time, and refuse such edges from now on.

        No edits may be pending.
        """
        erased_at = self._adjacency.arrays.nodes["erased_at"]
        erased_at[user] = max(time, erased_at[user])
        edges = self._edges(user)
        is_erased = edges["time"] <= time
        count = int(np.count_nonzero(is_erased))
        if count <= max(FEW_EDGES, self._deletions_left):
            self._deletions_left -= count
            self._delete(edges[is_erased])
            return
        # A link is another user's too, and a like or a dislike bears on a watch that stays.
        is_opinion = np.isin(edges["kind"], (LIKE, DISLIKE))
        is_urgent = is_opinion & np.isin(edges["b"], edges["b"][~is_erased])
        self._delete(edges[is_erased & (is_urgent | (edges["kind"] == LINK))])
        stand_in = self._pending.node(USER, stand_in_name(), hidden=True)
        self._pending.flush()
        self._adjacency.hand_over(user, stand_in, time)

    def _apply_to_roots(self, event: EdgeEvent, time: float) -> None:
        paths = [self.merges.path(user) for user in event.named_users()]
        if any(time <= self._erased_at(source) for path in paths for source in path[:-1]):
            return
        roots = [path[-1] for path in paths]
        if isinstance(event, ev.Link | ev.Unlink):
            renamed = _changed(event, source=roots[0], target=roots[1], ts=time)
            if any(map(self._has_user, roots)):
                self._write(renamed, time)
            if event.named_users() != renamed.named_users():
                self.moved += [(root, renamed) for root in roots if not self._has_user(root)]
            return
        user = paths[0][0]
        (root,) = roots
        if self._has_user(root):
            self._note_origin(root, user, event.item)
            self._write(_changed(event, user=root), time)
        else:
            # The root's shard may not have read the merges yet.
            events = [*self.merges.events_from(user), _changed(event, ts=time)]
            self.moved += [(root, moved) for moved in events]

    def _note_origin(self, root: str, user: str, item: str) -> None:
        """Remember that a source is the only one to have joined a root to an item, if it is."""
        origins = self.merges.origins
        if user != root and item not in self._items_of(root):
            origins.setdefault(root, {})[item] = user
        elif origins.get(root, {}).get(item, user) != user:
            del origins[root][item]
        if root in self._items_of_root:
            self._items_of_root[root].add(item)

    def _items_of(self, root: str) -> set[str]:
        if root not in self._items_of_root:
            edges = self._edges_by_name(root)
            self._items_of_root[root] = set(self._names.of(edges["b"][edges["kind"] != LINK]))
        return self._items_of_root[root]

    def _move_strays(self, former_roots: Iterable[str]) -> None:
        """Move the edges that some users hold to the roots that their owners have now."""
        strays: list[tuple[EdgeEvent, float]] = []
        for holder in former_roots:
            self.impressions.follow_merges(holder)
            edges, owners = self._owned_edges(holder)
            roots = {owner: self.merges.root(owner) for owner in {holder, *owners}}
            is_stray = np.array([roots[owner] != holder for owner in owners], np.bool_)
            stray_owners = [owner for owner in owners if roots[owner] != holder]
            strays += map(self._timed_event, edges[is_stray].tolist(), stray_owners)
            self._delete(edges[is_stray])
            self._drop_unused_origins(holder)
            if node := self._names.find(USER, roots[holder]):
                # Its records name its sources, and so change even if no edge does.
                self._adjacency.arrays.touched.update(np.array([node], np.int32))
        for event, time in strays:
            self._apply_to_roots(event, time)

    def _drop_unused_origins(self, holder: str) -> None:
        origins = self.merges.origins.pop(holder, {})
        held = self._items_of(holder) if origins else set()
        if used := {item: source for item, source in origins.items() if item in held}:
            self.merges.origins[holder] = used

    def _owned_edges(self, holder: str) -> tuple[Array, list[str]]:
        """Return a user's edges, and for each the user whose events have made it."""
        edges = self._edges_by_name(holder)
        origins = self.merges.origins.get(holder, {})
        ends = zip(self._names.of(edges["b"]), edges["kind"].tolist(), strict=True)
        return edges, [holder if kind == LINK else origins.get(end, holder) for end, kind in ends]

    def _timed_event(
        self, edge: tuple[int, int, int, float, float], owner: str
    ) -> tuple[EdgeEvent, float]:
        a, b, kind, weight, time = edge
        kinds = self._adjacency.arrays.nodes["kind"]
        event = event_of_edge(kind, weight, a, b, self._names.__getitem__, kinds)
        assert isinstance(event, EdgeEvent)
        return (event if kind == LINK else _changed(event, user=owner)), time

    def _edges_by_name(self, user: str) -> Array:
        self._pending.flush()
        node = self._names.find(USER, user)
        return self._edges(node) if node else self._adjacency.arrays.edges[:0]

    def _edges(self, user: int) -> Array:
        """Return a copy of all the edges of a user that are facts, oldest first in each row."""
        return np.concatenate([self._adjacency.edges(user, row) for row in (UNWALKED, USER, ITEM)])

    def _delete(self, edges: Array) -> None:
        """Delete some edges, and leave no tombstones."""
        self._adjacency.delete(edges)
        self._items_of_root.clear()

    def _erased_at(self, user: str) -> float:
        return self._erasures.time_of(fingerprint(USER, user))


def _changed(event: EdgeEvent, **fields: object) -> EdgeEvent:
    """Return a copy of an event with other values, which are not checked again."""
    changed = copy.copy(event)
    for name, value in fields.items():
        setattr(changed, name, value)
    return changed
