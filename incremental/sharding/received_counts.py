"""The other shards' viewers, views and taggings of each item, as a part of this shard's models."""

import time
from collections import Counter
from collections.abc import Mapping

import numpy as np

from ...store.graph.clock import SKEW_SECONDS
from ...store.kernels.arrays import Array, grown
from ...store.records.learned import TREND_SCALES
from ..core import EngineCore
from .messages import ITEM_COUNTS
from .ownership import Ownership
from .received_rows import ReceivedRows

RECEIVED = np.dtype(
    [
        ("stamp", "i8"),  # the sequence number of the message, or 0 for none
        ("time", "f8"),  # this and the rest are the fields of `ITEM_COUNTS`
        ("views", "f4", (len(TREND_SCALES),)),
        ("viewers", "i4"),
        ("present", "?"),
    ],
    align=True,
)
"""This is what one shard last sent of one item. A checkpoint stores these names."""
_COUNTED = ("time", "views", "viewers", "present")
NO_TIME = -1e18
"""This stands for the time of a count that is 0, and lies before any other."""


class ReceivedCounts:
    """Stores the counts that the other shards send, and adds them to the graph and the trend.

    For an item of ours there is a record from each shard, and for any other item one from its
    owner. The graph counts each record that says `present` as one more fact of its item. Update
    the models after `take` and the methods that forget, which change the graph.

    Args:
        core: This shard's core.
        ownership: It says which items are ours.
        rows: It gives our items their slots, and has the rows that go when a shard loses an item.
    """

    SAVED = ("_by_shard", "_from_owner", "_tags")

    def __init__(self, core: EngineCore, ownership: Ownership, rows: ReceivedRows) -> None:
        self._core = core
        self._graph = core.graph
        self._ownership = ownership
        self._rows = rows
        shards = ownership.shard.count
        self._by_shard = np.zeros((1, shards), RECEIVED)
        """This is indexed by the slot of an item of ours, and by shard."""
        self._from_owner = np.zeros(0, RECEIVED)
        """This is indexed by the node of another shard's item."""
        self._tags: list[dict[int, dict[str, int]]] = [{} for _ in range(shards)]
        """This has the number of taggings with each tag, by sender and item."""
        self._has_scales = bool(core.ranker and ownership.trains_ranker)
        if core.ranker and self._has_scales:
            core.ranker.trend_scales.remote_views = self._remote_views

    def by_shard(self, items: Array) -> Array:
        """Return a copy of the `RECEIVED` records of some items of ours, by item and shard."""
        self._make_room()
        return self._by_shard.take(self._rows.remote.slots[items], axis=0)

    def own_facts(self, items: Array) -> Array:
        """Return how many facts of each item come from this shard's own events."""
        self._make_room()
        of_replicas = self._by_shard["present"][self._rows.remote.slots[items]].sum(axis=1)
        of_owner = self._from_owner["present"][items]
        own: Array = self._graph.fact_counts(items) - of_replicas - of_owner
        return own

    def are_tagged(self, items: Array) -> Array:
        """Return whether any other shard has sent taggings of each of some items."""
        senders = [tags for tags in self._tags if tags]
        nodes = items.tolist() if senders else []
        is_tagged = np.zeros(len(items), np.bool_)
        is_tagged[: len(nodes)] = [any(node in tags for tags in senders) for node in nodes]
        return is_tagged

    def tags_without(self, item: int, shard: int) -> Counter[str]:
        """Return the taggings of an item of ours in all other shards but one."""
        total = Counter[str]()
        for sender, tags in enumerate(self._tags):
            if sender != shard:
                total.update(tags.get(item, {}))
        return total

    def take(
        self, shard: int, sequence: int, counts: Array, tags: Mapping[int, dict[str, int]]
    ) -> Array:
        """Replace a shard's counts of some items.

        Args:
            shard: The index of the sender.
            sequence: The sequence number of its message.
            counts: `ITEM_COUNTS` records, which name their items by nodes.
            tags: The taggings of those that say `has_tags`, by node. Some have none.

        Returns:
            Those of our items that the shard's events have begun to name.
        """
        self._make_room()
        np.minimum(counts["time"], time.time() + SKEW_SECONDS, out=counts["time"])
        items = counts["item"].astype(np.int32)
        is_ours = self._ownership.has_nodes(self._graph.fingerprints(items))
        ours = items[is_ours]
        slots = self._rows.slots_of(ours)
        self._make_room()
        gained = self._replace(self._by_shard[:, shard], slots, counts[is_ours], sequence)
        self._replace(self._from_owner, items[~is_ours], counts[~is_ours], sequence)
        if (gained < 0).any():
            self._rows.clear(shard, ours[gained < 0])
        if ranker := self._core.ranker:
            ranker.wide_coviews.follow_growth()
            experience = ranker.wide_coviews.rows.states["experience"]
            experience[items[~is_ours]] = counts["experience"][~is_ours]
        self._apply_totals(items)
        for item in items[counts["has_tags"]].tolist():
            if item in tags or item in self._tags[shard]:
                self._store_tags(shard, item, tags.get(item, {}))
        return np.compress(gained > 0, ours)

    def left_out(self, shard: int, sequence: int, of_our_items: bool) -> Array:
        """Return empty counts for the items that a shard has left out of a resync, and so lacks.

        Args:
            shard: The index of the shard.
            sequence: The sequence number of the message that made us request the resync.
            of_our_items: Whether to look at its counts of our items, or else of its own.
        """
        self._make_room()
        items = self._graph.item_nodes()
        owner = self._ownership.shard.index if of_our_items else shard
        items = items[self._ownership.owners(self._graph.fingerprints(items)) == owner]
        received = self.by_shard(items)[:, shard] if of_our_items else self._from_owner[items]
        stale = items[received["present"] & (received["stamp"] < sequence)]
        counts = np.zeros(len(stale), ITEM_COUNTS)
        counts["item"] = stale
        counts["has_tags"] = True
        return counts

    def heal(self) -> bool:
        """Take restored times back to the wall clock, and return whether any lay past it.

        That only bounds the harm until their shards, once healed, have sent the counts again.
        """
        wall = time.time()
        tables = (self._by_shard["time"], self._from_owner["time"])
        are_ahead = [times > wall + SKEW_SECONDS for times in tables]
        if not any(map(np.any, are_ahead)):
            return False
        for times, is_ahead in zip(tables, are_ahead, strict=True):
            times[is_ahead] = wall
        self._apply_totals(self._graph.item_nodes())
        return True

    def _replace(self, table: Array, places: Array, counts: Array, sequence: int) -> Array:
        """Store some counts, and return by how much each item's facts have changed."""
        gained: Array = counts["present"].astype(np.int32) - table["present"][places]
        self._graph.add_facts(counts["item"][gained != 0], gained[gained != 0])
        table["stamp"][places] = sequence
        for name in _COUNTED:
            table[name][places] = counts[name]
        return gained

    def _apply_totals(self, items: Array) -> None:
        """Give the graph and the trend the sums of all other shards' counts of some items."""
        received = self._all_received(items)
        self._graph.set_remote_viewers(items, received["viewers"].sum(axis=1))
        views, times = decayed_views(received, self._core.trend.half_life)
        self._core.trend.set_other_views(items, views[..., 0].sum(axis=1), times)
        if self._core.ranker and self._has_scales:
            self._core.ranker.trend_scales.note_remote_views(items)
            self._core.ranker.version += 1

    def _remote_views(self, items: Array) -> tuple[Array, Array]:
        """Return the other shards' views by item and scale, and the times they are decayed to."""
        views, times = decayed_views(self._all_received(items), self._core.trend.half_life)
        return views.sum(axis=1), times

    def _all_received(self, items: Array) -> Array:
        """Return the records of any items by item and shard. An owner's takes our own column."""
        received = self.by_shard(items)
        received[:, self._ownership.shard.index] = self._from_owner[items]
        return received

    def _store_tags(self, shard: int, item: int, tags: dict[str, int]) -> None:
        """Replace a shard's counts of an item's tags, and give the graph the differences."""
        old = self._tags[shard].pop(item, {})
        differences = {tag: tags.get(tag, 0) - old.get(tag, 0) for tag in old | tags}
        self._graph.count_tags(item, differences)
        if tags:
            self._tags[shard][item] = tags

    def _make_room(self) -> None:
        self._core.adsorption.follow_growth()
        self._by_shard = grown(self._by_shard, len(self._rows.remote.rows))
        self._from_owner = grown(self._from_owner, self._graph.capacity)


def decayed_views(counts: Array, half_life: float) -> tuple[Array, Array]:
    """Decay the views of each item in several shards to the latest time of any.

    Args:
        counts: By item and shard, records with the fields `views` and `time`.
        half_life: The trend's half-life, of which `TREND_SCALES` are multiples.

    Returns:
        The views by item, shard and scale, and the time of each item, which is 0 without views.
    """
    times = np.where(counts["views"][..., 0] > 0, counts["time"], NO_TIME)
    newest = times.max(axis=1)
    half_lives = (times - newest[:, None])[..., None] / (half_life * np.array(TREND_SCALES))
    # Denormal results would be slow.
    views = counts["views"] * np.exp2(np.maximum(half_lives, -100))
    return views, np.where(newest > NO_TIME, newest, 0)
