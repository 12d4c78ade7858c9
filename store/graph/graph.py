"""The graph as the rest of the engine sees it: events go in, and each batch's changes come out."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import msgspec
import numpy as np

from ..events import Event, Impression, decode_any_size, encode_event
from ..fingerprints import fingerprint
from ..kernels.arrays import Array
from .adjacency import Adjacency, Changes
from .catalogue import Entry
from .clock import SKEW_SECONDS, Clock
from .edge_kinds import SIMILAR
from .edits import DERIVE, FORGET
from .erasures import Erasures, KeyedTimes, keyed_hash
from .handler import EventHandler
from .impression_columns import NO_IMPRESSIONS, ImpressionColumns
from .impressions import ImpressionLog
from .names import Names
from .pending import PendingEdits
from .queries import GraphQueries
from .schema import USER, GraphArrays
from .settings import GraphSettings

UNCONFIRMED_SHARE = 1 / 16
"""Expiry cannot be undone, so it follows the clock only this much of its window past the confirmed
time."""
DELETIONS_PER_REVIEW = 2
"""With this many, a busy stream deletes erased users' edges as fast as it can add any."""


class Graph(GraphQueries):
    """Users, items and tags by name, the edges between them, and the catalogue.

    A batch is any number of calls that change the graph, such as `apply`, and then `take_changes`.
    `GraphQueries` has the methods that only read. The properties named `saved_` give parts of the
    state in the form that a checkpoint stores, and take them back.

    Args:
        settings: These say what counts as a view, how co-views are made, and how both age.
        has_user: In a shard, a test of whether a user's id belongs to it. Another shard's user is
            only ever the end of a link, and is hidden.
    """

    SAVED = (
        "adjacency",
        "clock",
        "saved_names",
        "saved_catalogue",
        "saved_topic_edits",
        "saved_erasures",
        "saved_imported_erasures",
        "merges",
        "saved_moved_events",
        "ignored_fields",
        "impressions",
        "impression_log",
    )

    def __init__(
        self, settings: GraphSettings, has_user: Callable[[str], bool] | None = None
    ) -> None:
        self.adjacency = Adjacency(settings)
        """The nodes and edges by id, which only this package and checkpoints use."""
        self.names = Names()
        self.clock = Clock()
        self._retention = settings.retention
        self._erasures = Erasures()
        self._pending = PendingEdits(self.adjacency, self.names, self._erasures)
        self.impression_log = ImpressionLog(int(settings.impression_memory * 2**20))
        """The latest impressions of the users who were active last. Only events add to it."""
        self._has_user = has_user
        self._handler = EventHandler(
            self.adjacency,
            self.names,
            self._erasures,
            self._pending,
            self.impression_log,
            settings.min_fraction,
            has_user,
        )
        self.catalogue = self._handler.catalogue
        """The entry of each item that has one, by node. Only events change it."""
        self.topic_edits = self._handler.topic_edits
        """What editors have said of topics. Only events change it."""
        self._identities = self._handler.identities
        self.merges = self._identities.merges
        """Which users have been merged into which. Only events change it."""

    @property
    def ignored_fields(self) -> dict[str, int]:
        """By the name of a field, how many events had a value in it that could not be read."""
        return self._handler.ignored_fields

    @ignored_fields.setter
    def ignored_fields(self, counts: dict[str, int]) -> None:
        self._handler.ignored_fields = counts

    @property
    def impressions(self) -> int:
        """The number of `impression` events that have been applied, repeats included."""
        return self._handler.impressions

    @impressions.setter
    def impressions(self, count: int) -> None:
        self._handler.impressions = count

    @property
    def moved_events(self) -> list[tuple[str, Event]]:
        """In a shard, the events that merges have given to other shards' users, after those users.

        The caller must have those shards apply them in order, and then empty the list.
        """
        return self._identities.moved

    @property
    def saved_moved_events(self) -> list[tuple[str, bytes]]:
        """`moved_events`, with each event encoded."""
        return [(user, encode_event(event)) for user, event in self.moved_events]

    @saved_moved_events.setter
    def saved_moved_events(self, saved: list[tuple[str, bytes]]) -> None:
        self.moved_events[:] = [(user, decode_any_size(event)) for user, event in saved]

    @property
    def arrays(self) -> GraphArrays:
        """The graph's arrays, for this package. They are replaced as the graph grows."""
        return self.adjacency.arrays

    @property
    def horizon(self) -> float:
        """The time before which views and taggings have expired, or -inf."""
        if not (self._retention and self.clock.is_set):
            return -math.inf
        trusted = self.clock.confirmed + UNCONFIRMED_SHARE * self._retention
        return min(self.clock.now, trusted) - self._retention

    @property
    def saved_names(self) -> object:
        """The list of each node's name. Restore `adjacency` first, which has their kinds."""
        return self.names.encoded()

    @saved_names.setter
    def saved_names(self, saved: object) -> None:
        names = cast(list[str], saved)
        self.names.restore(names, self.kinds(slice(len(names))))
        self.forget_fingerprints()

    @property
    def saved_catalogue(self) -> object:
        """The entries of the catalogue, by node."""
        return self.catalogue

    @saved_catalogue.setter
    def saved_catalogue(self, entries: object) -> None:
        restored = msgspec.convert(entries, dict[int, Entry])
        self.catalogue.clear()  # The handler holds the same dictionary.
        self.catalogue.update(restored)

    @property
    def saved_topic_edits(self) -> object:
        """The edits of topics, by id."""
        return self.topic_edits.by_id

    @saved_topic_edits.setter
    def saved_topic_edits(self, saved: object) -> None:
        self.topic_edits.restore(saved)

    @property
    def saved_erasures(self) -> KeyedTimes:
        """This state's key, and the erasures that it has made."""
        return self._erasures.own

    @saved_erasures.setter
    def saved_erasures(self, saved: KeyedTimes) -> None:
        key, times = saved
        self._erasures.own = (key, dict(times))
        self._erasures.resume()

    @property
    def saved_imported_erasures(self) -> list[KeyedTimes]:
        """The key and the erasures of each other state that `import_erasures` was given."""
        return list(self._erasures.imported.items())

    @saved_imported_erasures.setter
    def saved_imported_erasures(self, saved: list[KeyedTimes]) -> None:
        self._erasures.imported = {key: dict(times) for key, times in saved}
        self._erasures.resume()

    def by_fingerprint(self) -> dict[int, int]:
        """Return the node of each fingerprint.

        The dictionary is built on first use, which a worker seldom needs, and is then kept up to
        date until `forget_fingerprints`.
        """
        if self._pending.by_fingerprint is None:
            keys = self.fingerprints(slice(len(self.names))).tolist()
            self._pending.by_fingerprint = {key: node for node, key in enumerate(keys) if key}
        return self._pending.by_fingerprint

    def forget_fingerprints(self) -> None:
        """Free the memory of the dictionary that `by_fingerprint` has built."""
        self._pending.by_fingerprint = None

    def apply_impressions(
        self, batch: Sequence[Event], more: ImpressionColumns = NO_IMPRESSIONS
    ) -> tuple[ImpressionColumns, Sequence[Event]]:
        """Apply a batch's impressions and `more`, and return the new ones and the other events.

        An impression changes nothing that the others depend on, so it may go ahead of them.
        """
        impressions = more
        if events := [event for event in batch if type(event) is Impression]:
            times = [event.ts for event in events if event.ts is not None]
            if len(times) < len(events) or max(times) > time.time() + SKEW_SECONDS:
                batch = self.clock.with_times(batch)
                events = [event for event in batch if type(event) is Impression]
                times = [event.ts or 0.0 for event in events]
            columns = self._handler.columns.of_events(events, times)
            impressions = ImpressionColumns.joined([columns, more])
            batch = [event for event in batch if type(event) is not Impression]
        if not impressions:
            return impressions, batch
        self.clock.pass_time(float(impressions.times.max()))
        return self._handler.apply_impressions(impressions), batch

    def apply(self, events: Sequence[Event]) -> list[float]:
        """Move the clock on by some events, apply them in order, and return their times."""
        previous_now = self.clock.now if self.clock.is_set else -math.inf
        times = self.clock.advance(events, self.adjacency.watches)
        self.adjacency.set_time(self.clock.now, self.horizon)
        if self.clock.now < previous_now:
            self.adjacency.mark_coviews_stale_after(self.clock.now + self.adjacency.half_life)
        self._handler.apply(events, times)
        self.impression_log.trim(self.watch_count, self.clock.now, self.horizon)
        return times

    def holds_all(self, since: float) -> bool:
        """Return whether `holds` is true of every user's events from some time on."""
        has_foreign_roots = self._has_user is not None and self._identities.has_merged_users
        return since > self._erasures.latest and not has_foreign_roots

    def holds(self, user: str, ts: float) -> bool:
        """Return whether a user's event of some time is neither erased nor another shard's."""
        identities = self._identities
        has_user = self._has_user
        if has_user and identities.is_merged(user) and not has_user(self.merges.root(user)):
            return False
        return ts > self._erasures.latest or not identities.impressions.is_erased(user, ts)

    def erased_at(self, user: int) -> float:
        """Return when the user with a fingerprint was last erased, or -inf."""
        return self._erasures.time_of(user)

    def take_shown_users(self) -> Array:
        """Return the nodes of those users who have had impressions since the last call."""
        shown_to = self._identities.impressions.shown_to
        if not shown_to:
            return np.zeros(0, np.int32)
        users = np.sort(self.names.find_all(USER, list(shown_to)))
        shown_to.clear()
        return np.compress(self.are_present(users), users)

    def take_erasures(self) -> list[tuple[str, float]]:
        """Return the ids of the users who have been erased since the last call, with the times."""
        erased = self._identities.erased.copy()
        self._identities.erased.clear()
        return erased

    def rewind(self, latest: float, nodes: Array) -> None:
        """Bring the clock and the co-views in line with a checkpoint whose times were healed.

        Args:
            latest: The time to which the latest fact has been taken back.
            nodes: The ends of the edges whose times have changed.
        """
        self.clock.rewind(latest)
        self.adjacency.set_time(self.clock.now, self.horizon)
        self.adjacency.mark_coviews_stale_after(latest)
        self.adjacency.rebuild_coviews(self.arrays.stale_coviews.size)
        self.arrays.nodes["lost_edge"][nodes] = True
        self.arrays.touched.update(nodes)

    def import_erasures(self, key: bytes, times: Mapping[bytes, float]) -> None:
        """Erase the users whom another state has erased.

        If any erasure is new to this state, that costs a hash for each of its users.

        Args:
            key: The key under which the other state has hashed its users.
            times: The time of each erasure, by `keyed_hash`.
        """
        new_times = self._erasures.merge(key, times)
        if not new_times:
            return
        self.clock.pass_time(max(new_times.values()))
        for name in sorted(self.merges.users()):
            ts = new_times.get(keyed_hash(key, fingerprint(USER, name)))
            if ts is not None:
                self._identities.erase(name, ts)
        self._pending.flush()
        self.impression_log.erase_all(lambda user: new_times.get(keyed_hash(key, user)))
        records = self.arrays.nodes[: len(self.names)]
        users = np.flatnonzero((records["kind"] == USER) & (records["fingerprint"] != 0))
        fingerprints = records["fingerprint"][users].tolist()
        for user, user_key in zip(users.tolist(), fingerprints, strict=True):
            ts = new_times.get(keyed_hash(key, user_key))
            if ts is not None:
                self._identities.erase_node(user, ts)

    def set_similarities(self, item: int, others: Mapping[int, float]) -> None:
        """Set an item's `SIMILAR` edges. `others` has the weight by node, and 0 deletes one."""
        for other, weight in others.items():
            a, b = sorted((item, other))
            self._pending.edits.append((DERIVE if weight else FORGET, a, b, SIMILAR, weight, 0))
        self._pending.flush()

    def nodes_of(self, kind: int, names: list[str]) -> Array:
        """Return the node of each of some names of one kind, and add the nodes that are new."""
        nodes = self._pending.nodes_of(kind, names)
        self._pending.flush()
        return nodes

    def add_facts(self, items: Array, counts: Array) -> None:
        """Count facts that other shards hold, so that their items are present here too.

        Args:
            items: The nodes of the items, which must be distinct.
            counts: The number of facts that each has gained, which is negative for a loss.
        """
        self.arrays.nodes["facts"][items] += counts
        self.arrays.touched.update(items)

    def set_remote_viewers(self, items: Array, counts: Array) -> None:
        """Store how many viewers each of some items has in other shards, for `viewer_counts`."""
        self.adjacency.set_remote_viewers(items, counts)

    def count_tags(self, item: int, changes: Mapping[str, int]) -> None:
        """Add to the number of an item's taggings. `changes` has the amount for each tag."""
        self._handler.count_tags(item, changes)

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

    def compact_coviews(self, max_free: float) -> None:
        """Move the co-view rows together, as `Pool.compact` does."""
        self.adjacency.compact_coviews(max_free)

    def review_waiting(self, limit: int) -> None:
        """Mute or unmute up to `limit` watches of the large items that were hidden or shown.

        It also deletes `DELETIONS_PER_REVIEW` times as many of the edges that erasures have left.
        """
        self.adjacency.review_waiting(limit)
        self.adjacency.delete_handed_over(DELETIONS_PER_REVIEW * limit)

    def drop_repeated_reviews(self) -> None:
        """Let each watch wait for review only once, which a restored checkpoint may not."""
        self.adjacency.drop_repeated_reviews()

    def take_changes(self) -> Changes:
        """End a batch, and return what it has changed."""
        self._pending.flush()
        described = self._handler.take_described()
        for item in described:
            self.arrays.nodes["listed"][item] = self.catalogue[item].listed
        return self.adjacency.take_changes(np.array(described, np.int32))

    def release_users(self, nodes: Array) -> None:
        """Forget the names of those users among `nodes` of whom nothing is left."""
        records = self.arrays.nodes
        absent = nodes[~records["present"][nodes]]
        if len(absent):
            self._release(absent[records["kind"][absent] == USER])

    def release_shared(self, nodes: Array) -> Array:
        """Forget the names of those items and tags among `nodes` of which nothing is left.

        The caller must know that nothing else refers to these nodes, as other names will take them.

        Returns:
            The nodes whose names were forgotten.
        """
        records = self.arrays.nodes[nodes]
        is_unused = ~(records["present"] | records["hidden"]) & (records["fingerprint"] != 0)
        unused = nodes[is_unused & (records["kind"] != USER)]
        # An entry with only an `unblock_item` event must still outweigh an older takedown.
        has_no_entry = [node not in self.catalogue for node in unused.tolist()]
        return self._release(np.compress(has_no_entry, unused))

    def _release(self, nodes: Array) -> Array:
        """Free those of some nodes whose rows are all empty, and return them."""
        graph = self.arrays
        empty: Array = nodes[~graph.rows["size"][nodes].any(axis=1)]
        self.names.release(empty)
        self.adjacency.forget_stand_ins(empty)
        if self._pending.by_fingerprint is not None:
            for key in graph.nodes["fingerprint"][empty].tolist():
                self._pending.by_fingerprint.pop(key, None)
        graph.nodes["fingerprint"][empty] = 0
        return empty
