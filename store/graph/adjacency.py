"""The owner of the graph's arrays: it reserves room, and calls the kernels."""

import math
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import GROWTH_COST, ID_CELL, SCORED_CELL, Array, NodeSet, Pool, grown
from .coviews import STEPS_PER_HALF_LIFE, rebuild_coviews
from .edits import EDIT, REVIEW, TRANSITION, apply_edits, end_batch
from .lookup import GROWTH, MAX_LOAD, index_edges
from .schema import (
    COVIEWS,
    EDGE,
    HEADER,
    ITEM,
    NOBODY,
    NODE,
    RELATIONS,
    ROW,
    UNWALKED,
    USER,
    VIEW,
    GraphArrays,
)
from .settings import GraphSettings

PROMPT_REVIEWS = 256
"""When an item is hidden or shown, this many of its newest watches are muted or unmuted at once."""
CHUNK = 2048
"""A kernel is given at most this many edits, which bounds the room that one call may need."""


class Changes(NamedTuple):
    """What a batch did to the graph, for what is computed from it."""

    nodes: Array
    """The nodes that the batch has touched."""
    kinds: Array
    """The kind of each of `nodes`."""
    churn: Array
    """For each of `nodes` and each relation, the weight gained and lost."""
    lost_edge: Array
    """The nodes that lost an edge of their walk."""
    appeared: Array
    """The nodes that have become present."""
    vanished: Array
    """The nodes that are no longer present."""
    described: Array
    """The items whose catalogue entries changed."""
    views: Array
    """A `VIEW` record for each watch that an item has gained or lost."""


class Adjacency:
    """The nodes and edges of the graph, by id. `schema` describes its arrays.

    Args:
        settings: These give the half-life, and the rules for co-views.
    """

    SAVED = ("arrays", "present", "unreviewed")

    def __init__(self, settings: GraphSettings) -> None:
        header = np.zeros(1, HEADER)
        header["half_life"] = settings.half_life or math.inf
        header["horizon"] = -math.inf
        for name in ("window", "width", "falloff", "backward", "apart"):
            header[f"coview_{name}"] = getattr(settings, f"coview_{name}")
        self.arrays = GraphArrays(
            header=header,
            nodes=np.zeros(1, NODE),
            rows=np.zeros((1, UNWALKED + 1), ROW),
            edges=np.zeros(1, EDGE),
            lookup=np.zeros(2, np.uint32),
            listed=Pool.of(ID_CELL),
            coviews=Pool.of(SCORED_CELL),
            touched=NodeSet.empty(),
            stale_coviews=NodeSet.empty(),
            views=np.zeros(1, VIEW),
            remote_viewers=np.zeros(0, np.int32),
        )
        self.arrays.nodes["erased_at"][NOBODY] = -math.inf
        self.present = np.zeros(3, np.int64)
        """The number of present users, items and tags."""
        self.unreviewed = np.zeros((0, 2), np.int32)
        """Users and items whose watches wait to be muted or unmuted."""

    @property
    def capacity(self) -> int:
        """The number of nodes that the arrays can hold."""
        return len(self.arrays.nodes)

    @property
    def watches(self) -> int:
        """The number of watches that are not muted."""
        return int(self.arrays.header["watches"][0])

    def set_time(self, now: float, horizon: float) -> None:
        """Give the kernels the stream's time, and the time before which activity has expired."""
        header = self.arrays.header[0]
        header["now"] = now
        header["horizon"] = horizon

    @property
    def half_life(self) -> float:
        """The seconds in which watches and co-views lose half their weight. It may be infinite."""
        return float(self.arrays.header["half_life"][0])

    def set_half_life(self, seconds: float) -> None:
        """Change the rate of decay from now on. Co-views keep the decay that they have had."""
        self.arrays.header["half_life"] = seconds
        times = self.arrays.nodes["coview_time"]
        np.minimum(times, self.arrays.header["now"][0], out=times)

    def mark_coviews_stale_after(self, time: float) -> None:
        """Queue for rebuilding the rows that a wrong clock has decayed to past a time."""
        times = self.arrays.nodes["coview_time"]
        items = np.flatnonzero(times > time + self.half_life / STEPS_PER_HALF_LIFE)
        times[items] = self.arrays.header["now"][0]
        self.arrays.stale_coviews.update(items)

    def add_nodes(self, nodes: list[int], records: Array) -> None:
        """Store a `NODE` record for each of some new nodes, and make room for their rows."""
        old = self.arrays
        size = max(nodes) + 1
        if size > self.capacity:
            records_with_room = grown(old.nodes, size)
            capacity = len(records_with_room)
            self.arrays = old._replace(
                nodes=records_with_room,
                rows=grown(old.rows, capacity),
                touched=old.touched.with_room(capacity),
                stale_coviews=old.stale_coviews.with_room(capacity),
            )
        self.arrays.nodes[nodes] = records

    def set_remote_viewers(self, items: Array, counts: Array) -> None:
        """Store how many viewers each of some items has in other shards."""
        remote_viewers = grown(self.arrays.remote_viewers, self.capacity)
        remote_viewers[items] = counts
        self.arrays = self.arrays._replace(remote_viewers=remote_viewers)

    def edit(self, edits: Array) -> None:
        """Apply `EDIT` records in order."""
        assert edits.dtype == EDIT
        for start in range(0, len(edits), CHUNK):
            chunk = edits[start : start + CHUNK]
            self.reserve(len(chunk))
            apply_edits(self.arrays, chunk)

    def review_viewers(self, item: int) -> None:
        """Mute or unmute the watches of an item that has been hidden or shown.

        All but the newest `PROMPT_REVIEWS` wait for `review_waiting`. They replace those of the
        item that were waiting, so that each viewer waits once.
        """
        watches = self.arrays.listed.slice(self.arrays.rows[item, USER])["id"][::-1]
        pairs = np.full((len(watches), 2), item, np.int32)
        pairs[:, 0] = self.arrays.edges["a"][watches]
        self._review(pairs[:PROMPT_REVIEWS])
        if len(pairs) > PROMPT_REVIEWS:
            others = self.unreviewed[self.unreviewed[:, 1] != item]
            self.unreviewed = np.concatenate([others, pairs[PROMPT_REVIEWS:]])

    def drop_repeated_reviews(self) -> None:
        """Let each watch wait for review only once.

        Some checkpoints hold a viewer once for each time that the item was hidden or shown.
        """
        _, firsts = np.unique(self.unreviewed.view(np.int64), return_index=True)
        self.unreviewed = self.unreviewed[np.sort(firsts)]

    def review_waiting(self, limit: int) -> None:
        """Mute or unmute up to `limit` of the watches that `review_viewers` has left."""
        pairs = self.unreviewed[:limit]
        self.unreviewed = self.unreviewed[limit:]
        self._review(pairs)

    def _review(self, pairs: Array) -> None:
        edits = np.zeros(len(pairs), EDIT)
        edits["action"] = REVIEW
        edits["a"], edits["b"] = pairs.T
        self.edit(edits)

    def rebuild_coviews(self, limit: int) -> None:
        """Rebuild up to `limit` of the co-view rows that removals have left stale."""
        items = self.arrays.stale_coviews.take(limit)
        self.reserve(len(items))
        rebuild_coviews(self.arrays, items)

    def compact_coviews(self) -> None:
        """Move the co-view rows together, if much is free between them."""
        self.arrays.coviews.compact(self.arrays.rows[:, COVIEWS])

    def discard_views(self) -> None:
        """Forget the views that this batch has noted, for a caller that takes no changes."""
        self.arrays.header["views"] = 0

    @property
    def edge_bytes(self) -> int:
        """The memory that the edges use, in the table, the index and the rows."""
        graph = self.arrays
        table = int(graph.header["edge_slots"][0]) * graph.edges.itemsize
        return table + graph.lookup.nbytes + graph.listed.used * graph.listed.cells.itemsize

    def edges(self, node: int, row: int) -> Array:
        """Return a copy of the `EDGE` records in one row of a node, oldest first."""
        graph = self.arrays
        return graph.edges.take(graph.listed.slice(graph.rows[node, row])["id"])

    def last_watched(self, nodes: Array, row: int = ITEM) -> Array:
        """Return the time of the newest watch in a row of each node, or -inf if it is empty."""
        rows = self.arrays.rows[nodes, row]
        last_cells = np.maximum(rows["start"] + rows["size"], 1) - 1
        edge_ids = self.arrays.listed.cells["id"][last_cells]
        return np.where(rows["size"] > 0, self.arrays.edges["time"][edge_ids], -np.inf)

    def coviews(self, item: int) -> Array:
        """Return a view of an item's co-views, as cells with an `id` and a `score`."""
        return self.arrays.coviews.slice(self.arrays.rows[item, COVIEWS])

    def take_changes(self, described: Array) -> Changes:
        """End a batch, and return its changes. `described` are the items with new metadata."""
        graph = self.arrays
        graph.touched.update(described)
        nodes = graph.touched.take()
        nodes = nodes[nodes != NOBODY]
        churn = np.empty((len(nodes), RELATIONS), np.float32)
        transitions = np.empty(len(nodes), TRANSITION)
        views = graph.views[: graph.header[0]["views"]].copy()
        end_batch(graph, nodes, churn, transitions, self.present)
        return Changes(
            nodes=nodes,
            kinds=graph.nodes["kind"][nodes],
            churn=churn,
            lost_edge=nodes[transitions["lost_edge"]],
            appeared=nodes[transitions["appeared"]],
            vanished=nodes[transitions["vanished"]],
            described=described,
            views=views,
        )

    def reserve(self, edits: int) -> None:
        """Make room for the most that this many edits can need."""
        old = self.arrays
        header = self.arrays.header[0]
        slots = int(header["edge_slots"]) + 1
        edges = slots + 3 * edits  # a tagging makes two pairs
        rows_per_edit = 2 * (2 * header["coview_window"] + 1)
        coview_rows = min(edits * rows_per_edit, len(old.nodes))
        self.arrays = old._replace(
            edges=grown(old.edges, edges, slots),
            listed=old.listed.with_room(GROWTH_COST * 2 * edges),
            coviews=old.coviews.with_room(int(GROWTH_COST * coview_rows * header["coview_width"])),
            views=grown(old.views, int(header["views"]) + 2 * edits),
        )
        if edges > MAX_LOAD * len(old.lookup):
            size = math.ceil(GROWTH * edges / MAX_LOAD)
            self.arrays = self.arrays._replace(lookup=np.zeros(size, np.uint32))
            header["id_mask"] = (1 << size.bit_length()) - 1
            index_edges(self.arrays)
