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
from .messages import COUNTS, HEAD, Sums
from .rows import Rows, blank_released, store_rows

HEARD = np.dtype([("stamp", "i8"), ("time", "f8"), ("views", "f4"), ("present", "?")], align=True)


class Incoming:
    """After `take` or `forget_before`, take the graph's changes."""

    SAVED = ("remote", "_slots_used", "_heard", "_tags")

    def __init__(self, graph: Graph, adsorption: Adsorption, trend: Trend, shards: int) -> None:
        self._graph, self._adsorption, self._trend = graph, adsorption, trend
        self._slots_used = 1
        self._heard = np.zeros((1, shards), HEARD)
        """By slot and shard."""
        self._tags: list[dict[int, dict[str, int]]] = [{} for _ in range(shards)]
        """By shard and item."""

    @property
    def remote(self) -> Remote:
        return self._adsorption.space.walk.remote

    @remote.setter
    def remote(self, remote: Remote) -> None:
        self._adsorption.set_remote(remote)

    def own_facts(self, items: Array) -> Array:
        """Each other shard that has an item counts as one fact of it."""
        theirs = self._heard["present"][self.remote.slots[items]].sum(axis=1)
        own: Array = self._graph.arrays.nodes["facts"][items] - theirs
        return own

    def unheard(self, nodes: Array) -> Array:
        unheard: Array = nodes[~self._heard["stamp"][self.remote.slots[nodes]].any(axis=1)]
        return unheard

    def take(self, shard: int, stamp: int, sums: Sums) -> Array:
        """Return the items whose rows have changed."""
        items = self._graph.nodes_of(ITEM, sums.items)
        self._adsorption.follow_growth()
        counts = np.frombuffer(sums.counts, COUNTS).copy()
        counts["time"] = np.minimum(counts["time"], time.time() + SKEW_SECONDS)
        self._count(shard, stamp, items[counts["item"]], counts)
        for place, tags in sums.tags.items():
            self._tag(shard, int(items[place]), tags)
        summed = items[np.frombuffer(sums.summed, np.uint32)]
        nodes = np.concatenate([summed, self._graph.names.find_all(USER, sums.users)])
        heads = np.frombuffer(sums.heads, HEAD).reshape(-1, 2).copy()
        self._hold_to_wall_clock(heads)
        cells = np.frombuffer(sums.cells, SCORED_CELL).copy()
        cells["id"] = items[cells["id"]]
        rows = Rows(nodes, np.frombuffer(sums.drifts, np.float32), heads, cells)
        has_friends = self._graph.arrays.rows["size"][nodes[len(summed) :], USER] > 0
        self._store(shard, stamp, rows, np.concatenate([np.ones(len(summed), bool), has_friends]))
        return summed

    def heal(self) -> bool:
        """Take restored times back to the wall clock, and say whether any lay past it.

        That only bounds the harm until their shards, once healed, have sent the sums again.
        """
        self._hold_to_wall_clock(self.remote.rows)
        wall = time.time()
        is_ahead = self._heard["time"] > wall + SKEW_SECONDS
        if not is_ahead.any():
            return False
        self._heard["time"][is_ahead] = wall
        items = np.flatnonzero(is_ahead[self.remote.slots].any(axis=1))
        heard = self._heard[self.remote.slots[items]]
        self._trend.set_other_views(items, heard["views"], heard["time"])
        return True

    def forget_before(self, shard: int, stamp: int) -> None:
        """Drop what a shard has not repeated since a stamp."""
        items = np.flatnonzero(self._graph.arrays.nodes["kind"] == ITEM)
        heard = self._heard[self.remote.slots[items], shard]
        stale = items[heard["present"] & (heard["stamp"] < stamp)]
        self._count(shard, stamp, stale, np.zeros(len(stale), COUNTS))

    def note_batch(self, changes: Changes) -> None:
        """Forget the labels of ghosts who have lost their last friend here."""
        graph, users = self._graph.arrays, changes.nodes[changes.kinds == USER]
        lonely = users[(self.remote.slots[users] > 0) & (graph.rows["size"][users, USER] == 0)]
        for shard in np.flatnonzero(self._heard["stamp"][self.remote.slots[lonely]].any(axis=0)):
            self._clear(int(shard), lonely)

    def note_release(self) -> None:
        blank_released(self._graph.arrays, self.remote)

    def _hold_to_wall_clock(self, heads: Array) -> None:
        """The last axis is the row. Co-views are decayed to the end of a step, which lies ahead."""
        limit = time.time() + SKEW_SECONDS
        step = self._graph.adjacency.half_life / STEPS_PER_HALF_LIFE
        for row, latest in ((VIEWERS_ROW, limit), (COVIEWS_ROW, limit + step)):
            times = heads["time"][..., row]
            np.minimum(times, latest, out=times)

    def _count(self, shard: int, stamp: int, items: Array, counts: Array) -> None:
        slots = self._slots(items)
        heard = self._heard[:, shard]
        gained = counts["present"].astype(np.int32) - heard["present"][slots]
        self._graph.add_facts(items[gained != 0], gained[gained != 0])
        heard["stamp"][slots] = stamp
        for field in ("present", "views", "time"):
            heard[field][slots] = counts[field]
        self._trend.set_other_views(items, self._heard["views"][slots], self._heard["time"][slots])
        if len(lost := items[gained < 0]):
            self._clear(shard, lost)
            for item in lost.tolist():
                self._tag(shard, item, {})

    def _tag(self, shard: int, item: int, tags: dict[str, int]) -> None:
        old = self._tags[shard].pop(item, {})
        self._graph.count_tags(
            item, {tag: tags.get(tag, 0) - old.get(tag, 0) for tag in old | tags}
        )
        if tags:
            self._tags[shard][item] = tags

    def _clear(self, shard: int, nodes: Array) -> None:
        drifts, heads = np.ones(len(nodes), np.float32), np.zeros((len(nodes), 2), HEAD)
        rows = Rows(nodes.astype(np.int32), drifts, heads, np.zeros(0, SCORED_CELL))
        self._store(shard, 0, rows, np.ones(len(nodes), bool))

    def _store(self, shard: int, stamp: int, rows: Rows, kept: Array) -> None:
        cells = rows.cells
        if not kept.all():
            cells = cells[np.repeat(kept, rows.heads["size"].sum(axis=1))]
        rows = Rows(rows.nodes[kept], rows.drifts[kept], rows.heads[kept], cells)
        slots = self._slots(rows.nodes)
        self._heard["stamp"][slots, shard] = stamp
        self.remote = self.remote._replace(pool=self.remote.pool.with_room(2 * len(cells)))
        store_rows(self._graph.arrays, self._adsorption.space, shard, rows)

    def _slots(self, nodes: Array) -> Array:
        """Of some distinct nodes. A node keeps its slot, also when it is given to another name."""
        self._adsorption.follow_growth()
        slots = self.remote.slots
        if len(new := nodes[slots[nodes] == 0]):
            start, self._slots_used = self._slots_used, self._slots_used + len(new)
            slots[new] = np.arange(start, self._slots_used)
            self._heard = grown(self._heard, self._slots_used)
            self.remote = self.remote._replace(rows=grown(self.remote.rows, self._slots_used))
        return np.take(slots, nodes)
