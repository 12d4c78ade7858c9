"""Which items' counts a shard has yet to send, and those counts for each recipient."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from ...store.graph.adjacency import Changes
from ...store.graph.schema import ITEM, TAG, UNWALKED, USER
from ...store.kernels.arrays import Array, grown
from ..core import EngineCore
from .messages import ITEM_COUNTS, SumsBuilder
from .ownership import Ownership
from .received_counts import ReceivedCounts, decayed_views
from .send_queue import ALL_SHARDS, SendQueue, includes

MAX_COUNTS = 16_384
"""One message has the counts of up to this many items."""

ANNOUNCED = np.dtype([("present", "?"), ("has_new_tags", "?"), ("experience", "u1")])
"""This says whether the others think that our events name an item, whether its tags go with its
next counts, and what they were last told of its viewers' experience."""


class OutgoingCounts:
    """Sends our counts of an item to its owner, and the totals of our items to all other shards.

    Args:
        core: This shard's core.
        ownership: It says whose each item is.
        received: The others' counts, which are added to ours for our items.
    """

    def __init__(self, core: EngineCore, ownership: Ownership, received: ReceivedCounts) -> None:
        self._core = core
        self._graph = core.graph
        self._ownership = ownership
        self._received = received
        self.queue = SendQueue(core.graph, ownership.shard.count)
        self._announced = np.zeros(0, ANNOUNCED)

    def note_batch(self, changes: Changes, recounted: Array) -> None:
        """Queue the items whose own counts or tags have changed.

        Args:
            changes: What an update of the models has followed.
            recounted: The items whose wide co-views it has changed.
        """
        self._make_room()
        announced = self._announced
        is_item = changes.kinds == ITEM
        items = changes.nodes[is_item]
        is_present = self._received.own_facts(items) > 0
        was_present = announced["present"][items]
        is_retagged = changes.churn[is_item, TAG] > 0
        is_retagged &= is_present | was_present
        announced["has_new_tags"][items[is_retagged]] = True
        self.queue.add(items[is_retagged | (is_present != was_present)])
        self.queue.add(changes.views["item"])
        self.queue.add(self._core.trend.recounted_here)
        recounted = self._ours(recounted)
        self.queue.add(recounted[self._experience(recounted) != announced["experience"][recounted]])

    def note_received(self, shard: int, counts: Array) -> None:
        """Queue the totals of our items among some whose counts a shard is about to replace."""
        self._make_room()
        counts = counts[self._ownership.has_nodes(self._graph.fingerprints(counts["item"]))]
        items = counts["item"]
        self._announced["has_new_tags"][items[counts["has_tags"]]] = True
        self.queue.add(items, ALL_SHARDS ^ 1 << shard)
        # Beside the views that it has lost, those of the others may have been rounded away.
        has_fallen = counts["viewers"] < self._received.by_shard(items)["viewers"][:, shard]
        self.queue.add(items[has_fallen])

    def resend(self, shards: int) -> None:
        """Queue all that a mask of shards must have."""
        self._make_room()
        items = self._graph.item_nodes()
        is_ours = self._ownership.has_nodes(self._graph.fingerprints(items))
        facts = np.where(is_ours, self._graph.fact_counts(items), self._received.own_facts(items))
        self._announced["has_new_tags"][items] = True
        self.queue.resend(items[facts > 0], shards)

    def take(self, builders: Mapping[int, SumsBuilder], is_idle: bool, with_results: bool) -> None:
        """Take some items out of the queue, and add their counts to the recipients' messages.

        Args:
            builders: The next message to each shard, which is made when it is first looked up.
            is_idle: Whether the messages may be filled up with what can wait.
            with_results: If false, the totals of our own items are dropped.
        """
        self._make_room()
        items, owed = self.queue.take(MAX_COUNTS, is_idle)
        is_item = self._graph.kinds(items) == ITEM
        items = items[is_item]
        if not len(items):
            return
        counts = self._own_counts(items)
        owners = self._ownership.owners(self._graph.fingerprints(items))
        is_ours = owners == self._ownership.shard.index
        has_own_tags = counts["has_tags"] & (self._graph.degrees(items, UNWALKED) > 0)
        for shard in np.unique(owners[~is_ours]).tolist():
            is_sent = (owners == shard) & includes(owed[is_item], shard)
            if is_sent.any():
                builders[shard].counts.append(counts[is_sent])
                tagged = items[is_sent & has_own_tags].tolist()
                builders[shard].tags |= {item: dict(self._own_tags(item)) for item in tagged}
        if with_results and is_ours.any():
            self._add_totals(builders, counts[is_ours], owed[is_item][is_ours])

    def _add_totals(self, builders: Mapping[int, SumsBuilder], own: Array, owed: Array) -> None:
        """Add for each shard the counts of some of our items in all the shards but that one."""
        items = own["item"]
        parts = self._received.by_shard(items)
        for name in ("time", "views", "viewers", "present"):
            parts[name][:, self._ownership.shard.index] = own[name]
        views, times = decayed_views(parts, self._core.trend.half_life)
        all_views = views.sum(axis=1)
        all_viewers = parts["viewers"].sum(axis=1)
        all_present = parts["present"].sum(axis=1)
        is_tagged = own["has_tags"].copy()
        retagged = items[is_tagged]
        is_tagged[is_tagged] = self._received.are_tagged(retagged) | (
            self._graph.degrees(retagged, UNWALKED) > 0
        )
        for shard in self._ownership.other_shards:
            is_sent = includes(owed, shard)
            if not is_sent.any():
                continue
            totals = own.copy()
            totals["time"] = times
            totals["viewers"] = all_viewers - parts["viewers"][:, shard]
            others_views = np.maximum(all_views - views[:, shard], 0)
            totals["views"] = others_views * (totals["viewers"] > 0)[:, None]
            totals["present"] = all_present > parts["present"][:, shard]
            builders[shard].counts.append(totals[is_sent])
            for item in items[is_sent & is_tagged].tolist():
                tags = self._own_tags(item) + self._received.tags_without(item, shard)
                builders[shard].tags[item] = dict(tags)

    def _own_counts(self, items: Array) -> Array:
        """Return the `ITEM_COUNTS` of some items in this shard, and count them as announced."""
        counts = np.zeros(len(items), ITEM_COUNTS)
        counts["item"] = items
        counts["present"] = self._received.own_facts(items) > 0
        counts["viewers"] = self._graph.degrees(items, USER)
        counts["views"][:, 0], counts["time"] = self._core.trend.own_views(items)
        if ranker := self._core.ranker:
            counts["views"][:, 1:] = ranker.trend_scales.own_views(items, counts["time"])
        counts["experience"] = self._experience(items)
        announced = self._announced
        counts["has_tags"] = announced["has_new_tags"][items] | ~counts["present"]
        announced["has_new_tags"][items] = False
        announced["present"][items] = counts["present"]
        announced["experience"][items] = counts["experience"]
        return counts

    def _own_tags(self, item: int) -> Counter[str]:
        """Return how many of our users have given an item each tag."""
        edges = self._graph.edges_of(item, UNWALKED)
        is_live_tagging = (edges["kind"] >= 0) & (edges["weight"] > 0)
        return Counter(self._graph.names.of(edges["kind"][is_live_tagging]))

    def _experience(self, items: Array) -> Array:
        if not (ranker := self._core.ranker):
            return np.zeros(len(items), np.uint8)
        ranker.wide_coviews.follow_growth()
        return np.take(ranker.wide_coviews.rows.states["experience"], items)

    def _ours(self, items: Array) -> Array:
        return np.compress(self._ownership.has_nodes(self._graph.fingerprints(items)), items)

    def _make_room(self) -> None:
        self._announced = grown(self._announced, self._graph.capacity)
