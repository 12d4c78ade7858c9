"""The owner of the graph's arrays: it reserves room, and calls the kernels."""

import math
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import GROWTH_COST, ID_CELL, SCORED_CELL, Array, NodeSet, Pool, grown
from .coviews import STEPS_PER_HALF_LIFE, rebuild_coviews
from .edge_kinds import PAIR, WATCH
from .edits import COUNT, EDIT, FORGET, HAND_OVER, REVIEW, SET, TRANSITION, apply_edits, end_batch
from .index_growth import EDGES_PER_EDIT, FULL_LOAD, MAX_LOAD, LargerIndex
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
from .stand_ins import HANDED_ROWS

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

    SAVED = ("arrays", "present", "unreviewed", "stand_ins")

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
        self.stand_ins = np.zeros(0, np.int32)
        """The nodes that hold erased users' edges until those are deleted, oldest first."""
        self._larger_index: LargerIndex | None = None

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
            self._follow_in_larger_index(chunk)

    def _follow_in_larger_index(self, edits: Array) -> None:
        if self._larger_index and self._larger_index.follow(self.arrays, edits):
            self._switch_to(self._larger_index)

    def delete(self, edges: Array) -> None:
        """Delete some `EDGE` records, with no tombstones. The last goes first, to shift no row."""
        self.edit(_edits_of(edges[::-1], FORGET))

    def hand_over(self, user: int, stand_in: int, time: float) -> None:
        """Give a new stand-in a user's edges up to a time, of which none may be a link."""
        self.reserve(1)
        apply_edits(self.arrays, np.array([(HAND_OVER, user, stand_in, WATCH, 0, time)], EDIT))
        if self._larger_index:
            edges = np.concatenate([self.edges(stand_in, row) for row in HANDED_ROWS])
            if EDGES_PER_EDIT * len(edges) > len(self.arrays.lookup):
                self._larger_index = None  # their old entries would crowd it
            self._follow_in_larger_index(_edits_of(edges, SET))
        self.stand_ins = np.append(self.stand_ins, np.int32(stand_in))
        marks = self.edges(stand_in, UNWALKED)
        taggings = marks[(marks["kind"] >= 0) & (marks["weight"] > 0)]
        tags, counts = np.unique(taggings["kind"], return_counts=True)
        for node, sign in ((stand_in, 1), (user, -1)):
            edits = np.zeros(len(tags), EDIT)
            edits["action"] = COUNT
            edits["a"] = node
            edits["b"] = tags
            edits["kind"] = PAIR
            edits["weight"] = sign * counts
            self.edit(edits)

    @property
    def undeleted(self) -> int:
        """The number of edges that stand-ins hold."""
        if not len(self.stand_ins):
            return 0
        return int(self.arrays.rows["size"][self.stand_ins][:, HANDED_ROWS].sum())

    def delete_handed_over(self, limit: int) -> None:
        """Delete up to `limit` of the edges that stand-ins hold."""
        while limit > 0 and len(self.stand_ins):
            graph = self.arrays
            rows = (graph.listed.slice(graph.rows[self.stand_ins[0], row]) for row in HANDED_ROWS)
            newest = next((cells["id"][-limit:] for cells in rows if len(cells)), None)
            if newest is None:
                self.stand_ins = self.stand_ins[1:]
            else:
                limit -= len(newest)
                self.delete(graph.edges.take(newest))

    def forget_stand_ins(self, released: Array) -> None:
        """Take note that some nodes have been released, and may be given to real users."""
        if len(self.stand_ins):
            self.stand_ins = self.stand_ins[~np.isin(self.stand_ins, released)]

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

    def compact_coviews(self, max_free: float) -> None:
        """Move the co-view rows together, as `Pool.compact` does."""
        self.arrays.coviews.compact(self.arrays.rows[:, COVIEWS], max_free)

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
        self._reserve_index(edges)

    def _reserve_index(self, edges: int) -> None:
        """Begin a larger index if `edges` would crowd this one, and finish it if they fill it."""
        slots = len(self.arrays.lookup)
        if edges <= MAX_LOAD * slots:
            return
        if not self._larger_index or edges > MAX_LOAD * len(self._larger_index.lookup):
            self._larger_index = LargerIndex(edges)
        if edges > FULL_LOAD * slots:
            self._switch_to(self._larger_index)

    def _switch_to(self, index: LargerIndex) -> None:
        self.arrays = index.finish(self.arrays)
        self._larger_index = None


def _edits_of(edges: Array, action: int) -> Array:
    """Return an `EDIT` record with an action for each `EDGE` record, with no weight or time."""
    edits = np.zeros(len(edges), EDIT)
    edits["action"] = action
    for field in ("a", "b", "kind"):
        edits[field] = edges[field]
    return edits
