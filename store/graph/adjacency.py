"""The owner of the graph's arrays: it reserves room, and calls the kernels."""

import math
from typing import NamedTuple

import numpy as np

from ..settings import Settings
from .arrays import ID_CELL, SCORED_CELL, Array, NodeSet, Pool, grown
from .coviews import rebuild_coviews
from .edits import EDIT, apply_edits
from .lookup import MAX_LOAD, index_edges
from .schema import (
    COVIEWS,
    EDGE,
    HEADER,
    ITEM,
    MARKS,
    NOBODY,
    NODE,
    RELATIONS,
    ROW,
    VIEW,
    GraphArrays,
)

CHUNK = 2048
"""Edits per kernel call, which bounds the room that one call may need."""


class Changes(NamedTuple):
    """What a batch did to the graph, for what is computed from it."""

    nodes: Array
    churn: Array
    """For each of `nodes` and each relation, the weight gained and lost."""
    severed: Array
    """The nodes that lost an edge of their walk."""
    appeared: Array
    vanished: Array
    described: Array
    """The items whose catalogue entries changed."""
    views: Array


class Adjacency:
    """The mutable typed adjacency store. `schema` describes its arrays."""

    SAVED = ("arrays", "present")

    def __init__(self, settings: Settings) -> None:
        header = np.zeros(1, HEADER)
        header["half_life"] = settings.half_life or math.inf
        for name in ("window", "width", "falloff", "backward", "apart"):
            header[f"coview_{name}"] = getattr(settings, f"coview_{name}")
        self.arrays = GraphArrays(
            header=header,
            nodes=np.zeros(1, NODE),
            rows=np.zeros((1, MARKS + 1), ROW),
            edges=np.zeros(1, EDGE),
            lookup=np.zeros(2, np.int32),
            listed=Pool.of(ID_CELL),
            coviews=Pool.of(SCORED_CELL),
            touched=NodeSet.empty(),
            unsound=NodeSet.empty(),
            views=np.zeros(1, VIEW),
        )
        self.arrays.nodes["erased_at"][NOBODY] = -math.inf
        self.present = np.zeros(3, np.int64)
        """The number of present users, items and tags."""

    @property
    def capacity(self) -> int:
        """The number of nodes that the arrays can hold."""
        return len(self.arrays.nodes)

    @property
    def watches(self) -> int:
        return int(self.arrays.header["watches"][0])

    def set_time(self, now: float) -> None:
        self.arrays.header["now"] = now

    @property
    def half_life(self) -> float:
        return float(self.arrays.header["half_life"][0])

    def set_half_life(self, seconds: float) -> None:
        """Co-views keep the decay that they have had."""
        self.arrays.header["half_life"] = seconds
        times = self.arrays.nodes["coview_time"]
        np.minimum(times, self.arrays.header["now"][0], out=times)

    def add_nodes(self, nodes: list[int], records: Array) -> None:
        """Take in new nodes with their `NODE` records."""
        old, size = self.arrays, max(nodes) + 1
        if size > self.capacity:
            self.arrays = old._replace(
                nodes=grown(old.nodes, size),
                rows=grown(old.rows, size),
                touched=old.touched.with_room(2 * size),
                unsound=old.unsound.with_room(2 * size),
            )
        self.arrays.nodes[nodes] = records

    def edit(self, edits: Array) -> None:
        """Apply `EDIT` records in order."""
        assert edits.dtype == EDIT
        for start in range(0, len(edits), CHUNK):
            chunk = edits[start : start + CHUNK]
            self._reserve(len(chunk))
            apply_edits(self.arrays, chunk)

    def rebuild_coviews(self, limit: int) -> None:
        """Rebuild up to `limit` of the co-view rows that removals have left unsound."""
        items = self.arrays.unsound.take(limit)
        self._reserve(len(items))
        rebuild_coviews(self.arrays, items)

    def edges(self, node: int, row: int) -> Array:
        """The `EDGE` records in one row of a node, oldest first."""
        return self.arrays.edges.take(self.arrays.listed.slice(self.arrays.rows[node, row])["id"])

    def last_watched(self, users: Array) -> Array:
        """The time of each user's newest watch, or -inf."""
        rows = self.arrays.rows[users, ITEM]
        last = self.arrays.listed.cells["id"][np.maximum(rows["start"] + rows["size"], 1) - 1]
        return np.where(rows["size"] > 0, self.arrays.edges["time"][last], -np.inf)

    def coviews(self, item: int) -> Array:
        return self.arrays.coviews.slice(self.arrays.rows[item, COVIEWS])

    def take_changes(self, described: Array) -> Changes:
        """End a batch."""
        graph = self.arrays
        graph.touched.update(described)
        nodes = graph.touched.take()
        nodes = nodes[nodes != NOBODY]
        records = graph.nodes[nodes]
        present = ((records["facts"] > 0) | records["listed"]) & ~records["hidden"]
        gained = present.astype(np.int64) - records["present"]
        np.add.at(self.present, records["kind"], gained)
        changes = Changes(
            nodes=nodes,
            churn=np.ascontiguousarray(graph.rows["churn"][nodes, :RELATIONS]),
            severed=nodes[records["severed"]],
            appeared=nodes[gained > 0],
            vanished=nodes[gained < 0],
            described=described,
            views=graph.views[: graph.header["views"][0]].copy(),
        )
        graph.nodes["present"][nodes] = present
        graph.nodes["severed"][nodes] = False
        graph.rows["churn"][nodes] = 0
        graph.header["views"] = 0
        return changes

    def _reserve(self, edits: int) -> None:
        """Make room for the most that this many edits can need."""
        old, header = self.arrays, self.arrays.header[0]
        slots = int(header["edge_slots"]) + 1
        edges = slots + 3 * edits  # a tagging makes two pairs
        # A row that doubles up to n cells has taken fewer than 4n on its way.
        coviews_per_edit = 2 * (2 * header["coview_window"] + 1) * 4 * header["coview_width"]
        self.arrays = old._replace(
            edges=grown(old.edges, edges, slots),
            listed=old.listed.with_room(4 * 2 * edges),
            coviews=old.coviews.with_room(int(edits * coviews_per_edit)),
            views=grown(old.views, int(header["views"]) + 2 * edits),
        )
        if edges > MAX_LOAD * len(old.lookup):
            size = 1 << math.ceil(math.log2(edges / MAX_LOAD))
            self.arrays = self.arrays._replace(lookup=np.zeros(size, np.int32))
            index_edges(self.arrays)
