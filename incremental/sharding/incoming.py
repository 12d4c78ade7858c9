"""The other shards' partial sums, as a part of this shard's graph, labels and trend."""

import time

import numpy as np

from ...store.graph.adjacency import Changes
from ...store.graph.clock import SKEW_SECONDS
from ...store.graph.coviews import STEPS_PER_HALF_LIFE
from ...store.graph.graph import Graph
from ...store.graph.schema import ITEM, USER
from ...store.kernels.arrays import SCORED_CELL, Array, grown
from ..adsorption import Adsorption
from ..adsorption.remote import COVIEWS_ROW, VIEWERS_ROW, Remote
from ..trend import Trend
from .messages import ITEM_COUNTS, ROW_HEADER, Sums
from .rows import Rows, blank_released, store_rows

RECEIVED = np.dtype(
    [("stamp", "i8"), ("time", "f8"), ("views", "f4"), ("present", "?")], align=True
)
"""This is what one shard last sent of one node. `stamp` is the sequence number of that message, or
0 for none, and the other fields are those of `ITEM_COUNTS`. A checkpoint stores these names."""


class Incoming:
    """Stores what the other shards send, and adds it to the graph and the models.

    Update the models after `take` or `forget_before`, which change the graph.

    Args:
        graph: This shard's graph, which gains the items and the tag counts of the others.
        adsorption: The labels. Their walk reads the others' rows.
        trend: The trend, which gains the others' views.
        shards: The number of shards.
    """

    SAVED = ("remote", "_slots_used", "_received", "_tags")
    SAVED_AS = (("_received", "_heard"),)

    def __init__(self, graph: Graph, adsorption: Adsorption, trend: Trend, shards: int) -> None:
        self._graph = graph
        self._adsorption = adsorption
        self._trend = trend
        self._slots_used = 1
        """Slot 0 stands for every node of which nothing has been received."""
        self._received = np.zeros((1, shards), RECEIVED)
        """This is indexed by a node's slot, and by shard."""
        self._tags: list[dict[int, dict[str, int]]] = [{} for _ in range(shards)]
        """This has the number of taggings with each tag, by shard and item."""

    @property
    def remote(self) -> Remote:
        """Return the others' rows. Adsorption holds them, and they are saved from here."""
        return self._adsorption.space.walk.remote

    @remote.setter
    def remote(self, remote: Remote) -> None:
        self._adsorption.set_remote(remote)

    def own_facts(self, items: Array) -> Array:
        """Return how many facts of each item come from this shard's own events.

        The graph counts each other shard that has an item as one more fact of it.
        """
        other_shards = self._received["present"][self.remote.slots[items]].sum(axis=1)
        own: Array = self._graph.fact_counts(items) - other_shards
        return own

    def without_sums(self, nodes: Array) -> Array:
        """Return those of some nodes of which no other shard's sums are stored."""
        has_sums = self._received["stamp"][self.remote.slots[nodes]].any(axis=1)
        lacking: Array = nodes[~has_sums]
        return lacking

    def take(self, shard: int, sequence: int, sums: Sums) -> Array:
        """Replace some of a shard's sums, and return the items whose rows have changed.

        Args:
            shard: The index of the sender.
            sequence: The sequence number of its message.
            sums: What the message carries.
        """
        items = self._graph.nodes_of(ITEM, sums.items)
        self._adsorption.follow_growth()
        counts = np.frombuffer(sums.counts, ITEM_COUNTS).copy()
        counts["time"] = np.minimum(counts["time"], time.time() + SKEW_SECONDS)
        self._store_counts(shard, sequence, items[counts["item"]], counts)
        for place, tags in sums.tags.items():
            self._store_tags(shard, int(items[place]), tags)

        summed_items = items[np.frombuffer(sums.summed_items, np.uint32)]
        users = self._graph.names.find_all(USER, sums.users)
        headers = np.frombuffer(sums.headers, ROW_HEADER).reshape(-1, 2).copy()
        self._clamp_to_wall_clock(headers)
        cells = np.frombuffer(sums.cells, SCORED_CELL).copy()
        cells["id"] = items[cells["id"]]
        drifts = np.frombuffer(sums.drifts, np.float32)
        rows = Rows(np.concatenate([summed_items, users]), drifts, headers, cells)
        has_friends = self._graph.degrees(users, USER) > 0
        is_needed = np.concatenate([np.ones(len(summed_items), bool), has_friends])
        self._store_rows(shard, sequence, rows, is_needed)
        return summed_items

    def heal(self) -> bool:
        """Take restored times back to the wall clock, and return whether any lay past it.

        That only bounds the harm until their shards, once healed, have sent the sums again.
        """
        self._clamp_to_wall_clock(self.remote.rows)
        wall = time.time()
        is_ahead = self._received["time"] > wall + SKEW_SECONDS
        if not is_ahead.any():
            return False
        self._received["time"][is_ahead] = wall
        items = np.flatnonzero(is_ahead[self.remote.slots].any(axis=1))
        received = self._received[self.remote.slots[items]]
        self._trend.set_other_views(items, received["views"], received["time"])
        return True

    def forget_before(self, shard: int, sequence: int) -> None:
        """Drop the items that a shard has left out of a resync, which it thus no longer has.

        Args:
            shard: The index of the shard.
            sequence: The sequence number of the message that made us request the resync.
        """
        items = self._graph.item_nodes()
        received = self._received[self.remote.slots[items], shard]
        stale = items[received["present"] & (received["stamp"] < sequence)]
        self._store_counts(shard, sequence, stale, np.zeros(len(stale), ITEM_COUNTS))

    def note_batch(self, changes: Changes) -> None:
        """Forget the labels of other shards' users who have lost their last friend here."""
        users = changes.nodes[changes.kinds == USER]
        has_slot = self.remote.slots[users] > 0
        friendless = users[has_slot & (self._graph.degrees(users, USER) == 0)]
        has_sent = self._received["stamp"][self.remote.slots[friendless]].any(axis=0)
        for shard in np.flatnonzero(has_sent):
            self._clear_rows(int(shard), friendless)

    def note_release(self) -> None:
        """Take the items whose nodes may now be given to others out of the stored rows."""
        blank_released(self._graph.for_kernels, self.remote)

    def _clamp_to_wall_clock(self, headers: Array) -> None:
        """Limit the times in the headers of rows. The last axis says which row each is."""
        limit = time.time() + SKEW_SECONDS
        # Co-views are decayed to the end of a step, which lies ahead.
        step = self._graph.half_life / STEPS_PER_HALF_LIFE
        for row, latest in ((VIEWERS_ROW, limit), (COVIEWS_ROW, limit + step)):
            times = headers["time"][..., row]
            np.minimum(times, latest, out=times)

    def _store_counts(self, shard: int, sequence: int, items: Array, counts: Array) -> None:
        """Replace a shard's counts of some items, and drop all else of those that it has lost."""
        slots = self._assign_slots(items)
        received = self._received[:, shard]
        gained = counts["present"].astype(np.int32) - received["present"][slots]
        self._graph.add_facts(items[gained != 0], gained[gained != 0])
        received["stamp"][slots] = sequence
        for field in ("present", "views", "time"):
            received[field][slots] = counts[field]
        views = self._received["views"][slots]
        self._trend.set_other_views(items, views, self._received["time"][slots])
        lost = items[gained < 0]
        if len(lost):
            self._clear_rows(shard, lost)
            for item in lost.tolist():
                self._store_tags(shard, item, {})

    def _store_tags(self, shard: int, item: int, tags: dict[str, int]) -> None:
        """Replace a shard's counts of an item's tags, and give the graph the differences."""
        old = self._tags[shard].pop(item, {})
        differences = {tag: tags.get(tag, 0) - old.get(tag, 0) for tag in old | tags}
        self._graph.count_tags(item, differences)
        if tags:
            self._tags[shard][item] = tags

    def _clear_rows(self, shard: int, nodes: Array) -> None:
        """Empty a shard's rows of some nodes, which counts as a drift of 1."""
        rows = Rows(
            nodes=nodes.astype(np.int32),
            drifts=np.ones(len(nodes), np.float32),
            headers=np.zeros((len(nodes), 2), ROW_HEADER),
            cells=np.zeros(0, SCORED_CELL),
        )
        self._store_rows(shard, 0, rows, np.ones(len(nodes), bool))

    def _store_rows(self, shard: int, sequence: int, rows: Rows, is_needed: Array) -> None:
        """Replace a shard's rows of those nodes that are needed here."""
        cells = rows.cells
        if not is_needed.all():
            cells = cells[np.repeat(is_needed, rows.headers["size"].sum(axis=1))]
        rows = Rows(rows.nodes[is_needed], rows.drifts[is_needed], rows.headers[is_needed], cells)
        slots = self._assign_slots(rows.nodes)
        self._received["stamp"][slots, shard] = sequence
        self.remote = self.remote._replace(pool=self.remote.pool.with_room(2 * len(cells)))
        store_rows(self._graph.for_kernels, self._adsorption.space, shard, rows)

    def _assign_slots(self, nodes: Array) -> Array:
        """Return the slots of some distinct nodes, and give one to each that has none.

        A node keeps its slot, also when it is given to another name.
        """
        self._adsorption.follow_growth()
        slots = self.remote.slots
        new_nodes = nodes[slots[nodes] == 0]
        if len(new_nodes):
            first_slot = self._slots_used
            self._slots_used += len(new_nodes)
            slots[new_nodes] = np.arange(first_slot, self._slots_used)
            self._received = grown(self._received, self._slots_used)
            self.remote = self.remote._replace(rows=grown(self.remote.rows, self._slots_used))
        return np.take(slots, nodes)
