"""How Python code outside this package reads the graph. Kernels use `access`."""

import numpy as np

from ..kernels.arrays import Array
from .adjacency import Adjacency
from .edge_kinds import WATCH
from .lookup import have_edges
from .schema import ITEM, USER, GraphArrays

Nodes = Array | list[int] | slice
"""Some node ids. A slice of them gives a view, which must be neither written nor kept."""

ALL = slice(None)
"""Every node up to the graph's capacity, or every row of a node."""


class GraphQueries:
    """The part of `Graph` that changes nothing.

    A method that takes `nodes` returns an array with one element for each of them.
    """

    adjacency: Adjacency

    @property
    def for_kernels(self) -> GraphArrays:
        """The graph as an argument for a kernel, which reads it with the functions of `access`.

        It is replaced as the graph grows, so do not keep it.
        """
        return self.adjacency.arrays

    @property
    def capacity(self) -> int:
        """A number above every node id, which is the length that an array by node needs."""
        return len(self.adjacency.arrays.nodes)

    @property
    def present_counts(self) -> Array:
        """The number of present users, items and tags, indexed by kind. Do not write to it."""
        return self.adjacency.present

    @property
    def watch_count(self) -> int:
        """The number of watches that a walk may follow from their users."""
        return self.adjacency.watches

    @property
    def half_life(self) -> float:
        """The seconds in which watches and co-views lose half their weight. It may be infinite."""
        return self.adjacency.half_life

    @property
    def highest_edge_id(self) -> int:
        """The highest id that any edge has had. Ids start at 1."""
        return int(self.adjacency.arrays.header["edge_slots"][0])

    @property
    def stale_coview_count(self) -> int:
        """The number of items whose co-views wait for `Graph.rebuild_coviews`."""
        return self.adjacency.arrays.stale_coviews.size

    @property
    def unreviewed_count(self) -> int:
        """The number of edges that wait for `Graph.review_waiting` to mute, unmute or delete."""
        return len(self.adjacency.unreviewed) + self.adjacency.undeleted

    def kinds(self, nodes: Nodes = ALL) -> Array:
        """Return whether each node is a `USER`, an `ITEM` or a `TAG`."""
        return self.adjacency.arrays.nodes["kind"][nodes]

    def fingerprints(self, nodes: Nodes = ALL) -> Array:
        """Return the fingerprint of each node's name, or 0 for a node that has no name."""
        return self.adjacency.arrays.nodes["fingerprint"][nodes]

    def are_present(self, nodes: Nodes) -> Array:
        """Return whether each had facts or metadata, and was not hidden, after the last batch."""
        return self.adjacency.arrays.nodes["present"][nodes]

    def are_hidden(self, nodes: Nodes) -> Array:
        """Return whether each node is a removed or blocked item, or a user who is not ours."""
        return self.adjacency.arrays.nodes["hidden"][nodes]

    def erasure_times(self, nodes: Nodes) -> Array:
        """Return the time up to which each user's events have been erased, or -inf."""
        return self.adjacency.arrays.nodes["erased_at"][nodes]

    def fact_counts(self, nodes: Nodes) -> Array:
        """Return each node's number of live facts, with those given to `Graph.add_facts`."""
        return self.adjacency.arrays.nodes["facts"][nodes]

    def degrees(self, nodes: Nodes, row: int | slice = ALL) -> Array:
        """Return the number of entries in a row of each node.

        Args:
            nodes: The nodes.
            row: `USER`, `ITEM`, `TAG`, `COVIEWS` or `UNWALKED`. A slice of these gives a matrix,
                with a column for each.
        """
        return self.adjacency.arrays.rows["size"][nodes, row]

    def viewer_counts(self, items: Array | list[int]) -> Array:
        """Return each item's number of viewers, with those in other shards."""
        counts: Array = self.adjacency.arrays.rows["size"][items, USER]
        remote = self.adjacency.arrays.remote_viewers
        if len(remote):
            counts += np.where(np.less(items, len(remote)), remote.take(items, mode="clip"), 0)
        return counts

    def last_watched(self, nodes: Array, row: int = ITEM) -> Array:
        """Return the time of each node's newest watch, or -inf if it has none.

        Args:
            nodes: Users, or else items.
            row: The row that holds their watches: `ITEM` for users, and `USER` for items.
        """
        return self.adjacency.last_watched(nodes, row)

    def first_watched(self, items: Array) -> Array:
        """Return the time of each item's oldest watch, or infinity if it has none."""
        graph = self.adjacency.arrays
        rows = graph.rows[items, USER]
        times = np.full(len(items), np.inf)
        is_watched = rows["size"] > 0
        times[is_watched] = graph.edges["time"][graph.listed.cells["id"][rows["start"][is_watched]]]
        return times

    def latest_views(self, user: int, count: int) -> Array:
        """Return the last `count` items that a user has viewed, oldest first."""
        graph = self.adjacency.arrays
        items: Array = graph.edges["b"][graph.listed.slice(graph.rows[user, ITEM])["id"][-count:]]
        return items

    def fingerprint_of(self, node: int) -> int:
        """Return what `fingerprints` does, for one node."""
        return int(self.adjacency.arrays.nodes["fingerprint"][node])

    def is_present(self, node: int) -> bool:
        """Return what `are_present` does, for one node."""
        return bool(self.adjacency.arrays.nodes["present"][node])

    def is_hidden(self, node: int) -> bool:
        """Return what `are_hidden` does, for one node."""
        return bool(self.adjacency.arrays.nodes["hidden"][node])

    def degree_of(self, node: int, row: int) -> int:
        """Return what `degrees` does, for one row of one node."""
        return int(self.adjacency.arrays.rows["size"][node, row])

    def present_nodes(self) -> Array:
        """Return the nodes that are present, in ascending order."""
        return np.flatnonzero(self.are_present(ALL))

    def item_nodes(self) -> Array:
        """Return the nodes of all items in ascending order, with the absent and released ones."""
        return np.flatnonzero(self.kinds() == ITEM)

    def have_viewed(self, users: Array, items: Array) -> Array:
        """Return whether each user has a view of the item beside them. The node 0 has none."""
        found = np.zeros(len(users), np.bool_)
        have_edges(self.adjacency.arrays, users, items, WATCH, found)
        return found

    def edges_of(self, node: int, row: int) -> Array:
        """Return a copy of the `EDGE` records in one row of a node, oldest first."""
        return self.adjacency.edges(node, row)

    def edges_of_each(self, nodes: Array, rows: tuple[int, ...]) -> tuple[Array, Array]:
        """Return a copy of the `EDGE` records in some rows of many nodes, and each node's count."""
        graph = self.adjacency.arrays
        spans = graph.rows[nodes][:, rows]
        sizes = spans["size"].ravel()
        starts_in_result = sizes.cumsum() - sizes
        cells = np.repeat(spans["start"].ravel() - starts_in_result, sizes) + np.arange(sizes.sum())
        return graph.edges.take(graph.listed.cells["id"][cells]), spans["size"].sum(axis=1)

    def edges_by_id(self, edge_ids: Array) -> Array:
        """Return a copy of the `EDGE` records with some ids. An id that is unused has `b` 0."""
        edges: Array = self.adjacency.arrays.edges[edge_ids]
        return edges

    def edge_table(self) -> Array:
        """Return the `EDGE` records by id, as a view that must be neither written nor kept.

        It holds tombstones, which have weight 0, and unused ids, which have weight 0 and `b` 0.
        """
        return self.adjacency.arrays.edges[: self.highest_edge_id + 1]
