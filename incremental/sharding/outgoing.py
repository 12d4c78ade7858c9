"""Which of a shard's partial sums the others have yet to hear, and those as a message."""

from collections import Counter

import numpy as np

from ...store.graph.adjacency import Changes
from ...store.graph.graph import Graph
from ...store.graph.schema import ITEM, TAG, UNWALKED, USER
from ...store.kernels.arrays import SCORED_CELL, Array, NodeSet, grown
from ...store.settings import Settings
from ..adsorption import Adsorption
from ..trend import Trend
from .incoming import Incoming
from .messages import COUNTS, HEAD, Sums
from .rows import Rows, sum_rows

MAX_CELLS = 250_000
MAX_COUNTS = 8192
"""In one message."""
LEAST_WAITING = 64
"""Rows that each message takes of those that can wait, so that they are sent under any load."""
URGENCY = 0.5
"""An item's rows are sent with their batch once they have drifted by this much of `drift`, and in
idle time by this much of `settled_drift`."""


class Outgoing:
    """Counts are sent whenever they change, and rows when they have drifted."""

    def __init__(
        self, graph: Graph, adsorption: Adsorption, trend: Trend, heard: Incoming, s: Settings
    ) -> None:
        self._graph, self._adsorption, self._trend, self._heard = graph, adsorption, trend, heard
        self._settings, self._width = s, s.labels + s.coview_width * bool(s.coview_window)
        self._counted, self._due, self._waiting = (NodeSet.empty() for _ in range(3))
        self._tagged = np.zeros(0, np.bool_)
        """By node, whether its tags go with its next counts."""
        self._told = np.zeros(0, np.bool_)
        """By node, whether the others may think that our events name it."""
        self._wanted: set[int] = set()
        self.owed = 0
        """How many must leave `_waiting` before everything has been sent again."""

    @property
    def urgent(self) -> int:
        return self._counted.size + self._due.size + len(self._wanted)

    @property
    def pending(self) -> int:
        return self.urgent + self._waiting.size

    def note_batch(self, changes: Changes) -> None:
        self._make_room()
        is_item = changes.kinds == ITEM
        self._counted.update(self._worth_telling(changes.nodes[is_item]))
        self._tagged[changes.nodes[is_item & (changes.churn[:, TAG] > 0)]] = True
        self._want(changes.nodes[changes.kinds == USER])
        self.note_drift(changes.nodes[is_item])

    def note_drift(self, nodes: Array) -> None:
        self._make_room()
        unsent = self._adsorption.space.queue.entries["unsent"]
        nodes = self._shared(nodes[unsent[nodes] >= URGENCY * self._settings.settled_drift])
        is_due = unsent[nodes] >= URGENCY * self._settings.drift
        self._due.update(nodes[is_due])
        self._waiting.update(nodes[~is_due])

    def repeat_counts(self) -> None:
        self._make_room()
        self._counted.update(np.flatnonzero(self._told))

    def repeat(self, nodes: Array) -> None:
        """Send all that we have of some nodes."""
        self._make_room()
        nodes = self._shared(nodes)
        self._adsorption.space.queue.entries["unsent"][nodes] += 1
        self._waiting.update(nodes)
        self._tagged[nodes] = True

    def repeat_everything(self) -> None:
        self.repeat(nodes := np.arange(1, len(self._graph.names)))
        self._want(nodes[self._graph.arrays.nodes["kind"][nodes] == USER])
        self.owed = self._waiting.size

    def take(self, is_idle: bool) -> Sums:
        self._make_room()
        records, limit = self._graph.arrays.nodes, max(1, MAX_CELLS // self._width)
        due = self._due.take(limit)
        room = limit - len(due) if is_idle or self.owed else 0  # a shard that asked is silent
        waiting = self._waiting.take(max(LEAST_WAITING, room))
        self.owed = max(0, self.owed - len(waiting))
        nodes = self._named(np.union1d(due, waiting))
        summed, users = (nodes[records["kind"][nodes] == kind] for kind in (ITEM, USER))
        counted = self._named(np.union1d(summed, self._counted.take(MAX_COUNTS)))
        counted = counted[records["kind"][counted] == ITEM]
        rows = self._rows(np.concatenate([summed, users[~records["hidden"][users]]]))
        items, places = _tabled(np.concatenate([counted, rows.cells["id"]]), len(records))
        rows.cells["id"] = places[rows.cells["id"]]
        wanted, self._wanted = self._named(np.fromiter(self._wanted, np.int32)), set()
        return Sums(
            items=self._names(items),
            counts=self._counts(counted, places).tobytes(),
            tags={int(places[item]): self._tags(item) for item in self._take_tagged(counted)},
            summed=places[summed].tobytes(),
            users=self._names(rows.nodes[len(summed) :]),
            drifts=rows.drifts.tobytes(),
            heads=rows.heads.tobytes(),
            cells=rows.cells.tobytes(),
            wanted=self._names(wanted),
        )

    def _rows(self, nodes: Array) -> Rows:
        count, cells = len(nodes), np.empty(len(nodes) * self._width, SCORED_CELL)
        heads = np.zeros((count, 2), HEAD)
        rows = Rows(nodes.astype(np.int32), np.zeros(count, np.float32), heads, cells)
        return rows._replace(
            cells=cells[: sum_rows(self._graph.arrays, self._adsorption.space, rows)]
        )

    def _counts(self, items: Array, places: Array) -> Array:
        counts = np.zeros(len(items), COUNTS)
        counts["item"] = places[items]
        counts["present"] = self._told[items] = self._heard.own_facts(items) > 0
        counts["views"], counts["time"] = self._trend.own_views(items)
        return counts

    def _take_tagged(self, counted: Array) -> list[int]:
        tagged: list[int] = counted[self._tagged[counted]].tolist()
        self._tagged[counted] = False
        return tagged

    def _tags(self, item: int) -> dict[str, int]:
        edges = self._graph.adjacency.edges(item, UNWALKED)
        tags = edges["kind"][(edges["kind"] >= 0) & (edges["weight"] > 0)]
        return dict(Counter(self._names(tags)))

    def _worth_telling(self, items: Array) -> Array:
        worth: Array = items[self._told[items] | (self._heard.own_facts(items) > 0)]
        return worth

    def _shared(self, nodes: Array) -> Array:
        """The items that our events name, and our users who have a friend in another shard."""
        graph = self._graph.arrays
        kinds = graph.nodes["kind"][nodes]
        users = nodes[(kinds == USER) & (graph.rows["size"][nodes, USER] > 0)].tolist()
        users = [user for user in users if self._has_ghosts(user)]
        return np.concatenate(
            [self._worth_telling(nodes[kinds == ITEM]), np.array(users, np.int32)]
        )

    def _has_ghosts(self, user: int) -> bool:
        links, hidden = self._graph.adjacency.edges(user, USER), self._graph.arrays.nodes["hidden"]
        return bool(not hidden[user] and hidden[links["a"] + links["b"] - user].any())

    def _want(self, users: Array) -> None:
        graph = self._graph.arrays
        ghosts = users[graph.nodes["hidden"][users] & (graph.rows["size"][users, USER] > 0)]
        self._wanted.update(self._heard.unheard(ghosts).tolist())

    def _named(self, nodes: Array) -> Array:
        named: Array = nodes[self._graph.arrays.nodes["fingerprint"][nodes] != 0]
        return named

    def _names(self, nodes: Array) -> list[str]:
        return self._graph.names.of(nodes)

    def _make_room(self) -> None:
        nodes = self._graph.adjacency.capacity
        self._counted, self._due, self._waiting = (
            some.with_room(nodes) for some in (self._counted, self._due, self._waiting)
        )
        self._told, self._tagged = grown(self._told, nodes), grown(self._tagged, nodes)


def _tabled(nodes: Array, capacity: int) -> tuple[Array, Array]:
    """The distinct ones of some nodes, and by node its place among those. It needs no sorting."""
    places, order = np.empty(capacity, np.uint32), np.arange(len(nodes), dtype=np.uint32)
    places[nodes] = order
    distinct = nodes[places[nodes] == order]
    places[distinct] = order[: len(distinct)]
    return distinct, places
