"""Wide co-views: for each item, what its viewers watched near it, whenever that was.

They say which items are alike, where the graph's own co-views say what is watched next just now.
They are not kept up event by event. An item's row is counted from its edges, and again once enough
of those have changed. So late and removed views need no handling of their own.
The module `counting` defines the counts, and has the kernels that make them. The module `drift`
finds when they are outdated.
"""

import zlib
from collections.abc import Iterable

import numpy as np

from ...store.graph.access import GraphArrays, drop_absent, is_present
from ...store.graph.adjacency import Changes
from ...store.graph.graph import Graph
from ...store.graph.schema import ITEM, USER
from ...store.kernels.arrays import Array, NodeSet
from ...store.kernels.jit import kernel
from ...store.records.learned import TAG_BITS
from ..adsorption import Adsorption
from ..adsorption.remote import owner_of_key
from .counting import MAX_WIDTH, PARTIAL_COUNT, RemoteCounts, count_queued
from .drift import MAX_MARKED, note_views
from .rows import CoviewRows

__all__: list[str] = []

WORK_PER_EVENT = 300
WORK_PER_BATCH = 10_000
"""A batch may read this many edges for urgent rows, and `WORK_PER_EVENT` for each of its events."""
SPARE_WORK = 3000
"""Up to this much of what is left goes to outdated rows, as a busy worker may never be idle."""
IDLE_WORK = 100_000
"""A slice of idle work may read this many."""
ROWS_PER_CALL = 1024
"""Before each call of a kernel, room is reserved for this many rows."""
REFRESH_SHARE = 0.2
"""Every row is outdated once this share of the views and catalogue entries has changed.

A row describes the items in it too, and nothing else tells it when those have gained viewers.
"""


class WideCoviews:
    """The wide co-views of every item of a graph, and the work that waits on them.

    Args:
        graph: The graph. Pass each batch's changes to `update`.
        adsorption: Its scratch space is used between its own updates.
    """

    SAVED = ("rows", "_changes_since_refresh")

    def __init__(self, graph: Graph, adsorption: Adsorption) -> None:
        self._graph = graph
        self._adsorption = adsorption
        self.rows = CoviewRows.empty()
        """The arrays that kernels take. They are replaced as they grow, so do not keep them."""
        self.unsent = NodeSet.empty()
        """In a shard, the replicas whose counts must be sent to their owners."""
        self._changes_since_refresh = 0.0
        self._capacity = 0

    @property
    def remote_counts(self) -> RemoteCounts:
        """The other shards' counts, as kernels take them."""
        remote = self._adsorption.remote
        return RemoteCounts(remote, remote.pool.cells.view(PARTIAL_COUNT), self.unsent)

    @property
    def pending(self) -> int:
        """The number of items that wait to be counted."""
        return self.rows.urgent.size + self.rows.outdated.size

    def update(self, changes: Changes, events: int) -> Array:
        """Follow a batch, count the rows that it pays for, and return the changed items.

        Args:
            changes: What the batch has done to the graph.
            events: The number of its events, which is 0 for the edits of idle work.
        """
        graph = self._graph
        self.follow_growth()
        items = int(graph.present_counts[ITEM])
        self._describe(changes.described.tolist())
        if len(changes.nodes):
            self._note_changes(changes)
        self._changes_since_refresh += len(changes.views) / max(graph.watch_count, 1)
        self._changes_since_refresh += len(changes.described) / max(items, 1)
        if self._changes_since_refresh > REFRESH_SHARE:
            self._changes_since_refresh = 0.0
            self._outdate(self._own_items())
        if events:
            left = self._count(self.rows.urgent, WORK_PER_BATCH + WORK_PER_EVENT * events)
            self._count(self.rows.outdated, min(left, SPARE_WORK))
        self.rows.counted.update(changes.described)
        return self.rows.counted.take()

    def work(self) -> None:
        """Count some rows that wait. The next `update` returns their items."""
        self._count(self.rows.outdated, self._count(self.rows.urgent, IDLE_WORK))

    def start_afresh(self) -> None:
        """Have every item counted, for a graph that was restored without its wide co-views."""
        self.follow_growth()
        self._describe(self._graph.catalogue)
        self._outdate(self._graph.item_nodes(), drift=np.inf)

    def compact(self, max_free: float) -> None:
        """Move the rows together, as `Pool.compact` does, and shrink the queues."""
        self.rows.pool.compact(self.rows.states, max_free)
        self.rows.urgent.shrink()
        self.rows.outdated.shrink()

    def drop_absent(self, start: int, stop: int) -> None:
        """Remove absent items from the rows of some nodes, so that their nodes can be reused."""
        self.follow_growth()
        self.reserve(stop - start)
        _drop_absent(self._graph.for_kernels, self.rows, start, stop)

    def _note_changes(self, changes: Changes) -> None:
        """Add the drift of a batch. What a removal has touched is outdated, however little."""
        graph = self._graph
        views = changes.views
        since = views["time"].min(initial=np.inf, where=views["weight"] > 0)
        remote = self._adsorption.remote
        note_views(graph.for_kernels, self.rows, remote, changes.nodes, changes.churn, float(since))
        if len(changes.lost_edge) or len(changes.vanished) or len(changes.appeared):
            nodes = np.concatenate([changes.lost_edge, changes.vanished, changes.appeared])
            self._outdate(nodes[graph.kinds(nodes) == ITEM])
        for user in changes.lost_edge[graph.kinds(changes.lost_edge) == USER].tolist():
            self._outdate(graph.latest_views(user, MAX_MARKED))

    def _own_items(self) -> Array:
        """Return the items that no other shard owns."""
        items = self._graph.item_nodes()
        index, shards = self._adsorption.remote.place.item()
        return np.compress(owner_of_key(self._graph.fingerprints(items), shards) == index, items)

    def _describe(self, items: Iterable[int]) -> None:
        """Take the tags of some items from the catalogue."""
        catalogue = self._graph.catalogue
        tags = self.rows.states["tags"]
        for item in items:
            bits = {zlib.crc32(tag.encode()) % TAG_BITS for tag in catalogue[item].tags}
            tags[item] = sum(1 << bit for bit in bits)

    def _outdate(self, items: Array, drift: float = 1e-6) -> None:
        """Have idle time count those of some items that have a row or should have one."""
        rows = self.rows.states
        items = items[(self._graph.viewer_counts(items) > 0) | (rows["size"][items] > 0)]
        rows["drift"][items] += drift
        self.rows.outdated.update(items)

    def _count(self, queue: NodeSet, budget: int) -> int:
        """Count the rows in a queue, and return the budget that is left."""
        while budget > 0 and queue.size:
            self.reserve(ROWS_PER_CALL)
            accumulator = self._adsorption.space.accumulator
            graph = self._graph.for_kernels
            budget = count_queued(graph, self.rows, self.remote_counts, accumulator, queue, budget)
        return budget

    def reserve(self, rows: int) -> None:
        """Make room to replace some number of rows."""
        pool = self.rows.pool.with_room(2 * MAX_WIDTH * rows)
        if pool is not self.rows.pool:
            self.rows = self.rows._replace(pool=pool)

    def follow_growth(self) -> None:
        """Grow the arrays that are indexed by node to the graph's capacity."""
        self._adsorption.follow_growth()
        capacity = self._graph.capacity
        if self._capacity < capacity:
            self.rows = self.rows.with_room(capacity)
            self.unsent = self.unsent.with_room(capacity)
            self._capacity = capacity


@kernel
def _drop_absent(graph: GraphArrays, coviews: CoviewRows, start: int, stop: int) -> None:
    for node in range(start, stop):
        drop_absent(graph, coviews.pool, coviews.states[node], is_present(graph, node))
