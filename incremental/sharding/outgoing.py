"""Which of a shard's partial sums have yet to be sent to the others, and those as a message."""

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
from .messages import ITEM_COUNTS, ROW_HEADER, Sums
from .rows import Rows, sum_rows

MAX_CELLS = 250_000
"""One message takes as many nodes as can fill this many cells with their rows."""
MAX_COUNTS = 8192
"""One message has the counts of up to this many items, beside those whose rows it has."""
MIN_DEFERRED = 64
"""Each message takes this many of the nodes that can wait, so that they are sent under any load."""
URGENCY = 0.5
"""An item's rows are sent with their batch once they have drifted by this much of `drift`, and in
idle time by this much of `settled_drift`."""


class Outgoing:
    """Queues an item's counts whenever they change, and a node's rows when they have drifted.

    Args:
        graph: This shard's graph.
        adsorption: The labels, which are summed over each item's viewers, and their drift.
        trend: The trend, which has the view counts.
        incoming: The others' sums, which must not be sent back as ours.
        settings: The settings that give the drifts and the widths of rows.
    """

    def __init__(
        self,
        graph: Graph,
        adsorption: Adsorption,
        trend: Trend,
        incoming: Incoming,
        settings: Settings,
    ) -> None:
        self._graph = graph
        self._adsorption = adsorption
        self._trend = trend
        self._incoming = incoming
        self._settings = settings
        coview_cells = settings.coview_width if settings.coview_window else 0
        self._cells_per_node = settings.labels + coview_cells
        self._due_counts = NodeSet.empty()
        """The counts of these items are sent with their batch."""
        self._due_rows = NodeSet.empty()
        """The rows of these nodes are sent with their batch."""
        self._deferred_rows = NodeSet.empty()
        """The rows of these nodes are sent as there is room."""
        self._has_new_tags = np.zeros(0, np.bool_)
        """This says by node whether its tags go with its next counts."""
        self._was_announced = np.zeros(0, np.bool_)
        """This says by node whether the others may think that our events name it."""
        self._wanted_users: set[int] = set()
        """The next message asks for the labels of these users of other shards."""
        self.resync_backlog = 0
        """This many deferred nodes must be sent before everything has been sent again."""

    @property
    def urgent(self) -> int:
        """Return how many counts, rows and requests must be sent with the current batch."""
        return self._due_counts.size + self._due_rows.size + len(self._wanted_users)

    @property
    def pending(self) -> int:
        """Return how many wait to be sent, urgent or not."""
        return self.urgent + self._deferred_rows.size

    def note_batch(self, changes: Changes) -> None:
        """Queue the counts and tags that a batch has changed, and ask for new friends' labels."""
        self._make_room()
        is_item = changes.kinds == ITEM
        items = changes.nodes[is_item]
        self._due_counts.update(self._shared_items(items))
        self._has_new_tags[changes.nodes[is_item & (changes.churn[:, TAG] > 0)]] = True
        self._want_labels(changes.nodes[changes.kinds == USER])
        self.note_drift(items)

    def note_drift(self, nodes: Array) -> None:
        """Queue the rows of those of some nodes that have drifted enough since they were sent."""
        self._make_room()
        unsent = self._adsorption.space.queue.entries["unsent"]
        has_drifted = unsent[nodes] >= URGENCY * self._settings.settled_drift
        nodes = self._shared_nodes(nodes[has_drifted])
        is_due = unsent[nodes] >= URGENCY * self._settings.drift
        self._due_rows.update(nodes[is_due])
        self._deferred_rows.update(nodes[~is_due])

    def resend_counts(self) -> None:
        """Queue the counts of every item that the others know of from us."""
        self._make_room()
        self._due_counts.update(np.flatnonzero(self._was_announced))

    def resend(self, nodes: Array) -> None:
        """Queue all that we have of some nodes."""
        self._make_room()
        nodes = self._shared_nodes(nodes)
        self._adsorption.space.queue.entries["unsent"][nodes] += 1
        self._deferred_rows.update(nodes)
        self._has_new_tags[nodes] = True

    def resend_everything(self) -> None:
        """Begin a resync. It is complete when `resync_backlog` has fallen to 0."""
        nodes = np.arange(1, len(self._graph.names))
        self.resend(nodes)
        self._want_labels(nodes[self._graph.kinds(nodes) == USER])
        self.resync_backlog = self._deferred_rows.size

    def take(self, is_idle: bool) -> Sums:
        """Return the sums for one message, and take them out of the queues.

        Args:
            is_idle: Whether no events are coming, so that the message may be filled up with the
                rows that can wait.
        """
        self._make_room()
        graph = self._graph
        nodes = self._take_row_nodes(is_idle)
        kinds = graph.kinds(nodes)
        summed_items = nodes[kinds == ITEM]
        users = nodes[kinds == USER]
        counted = self._named(np.union1d(summed_items, self._due_counts.take(MAX_COUNTS)))
        counted = counted[graph.kinds(counted) == ITEM]
        own_users = users[~graph.are_hidden(users)]
        rows = self._rows(np.concatenate([summed_items, own_users]))
        items, places = _enumerated(np.concatenate([counted, rows.cells["id"]]), graph.capacity)
        rows.cells["id"] = places[rows.cells["id"]]
        wanted_users = self._named(np.fromiter(self._wanted_users, np.int32))
        self._wanted_users = set()
        return Sums(
            items=graph.names.of(items),
            counts=self._counts(counted, places).tobytes(),
            tags={int(places[item]): self._tags(item) for item in self._take_retagged(counted)},
            summed_items=places[summed_items].tobytes(),
            users=graph.names.of(rows.nodes[len(summed_items) :]),
            drifts=rows.drifts.tobytes(),
            headers=rows.headers.tobytes(),
            cells=rows.cells.tobytes(),
            wanted_users=graph.names.of(wanted_users),
        )

    def _take_row_nodes(self, is_idle: bool) -> Array:
        """Return the nodes whose rows go into the next message, in ascending order."""
        limit = max(1, MAX_CELLS // self._cells_per_node)
        due = self._due_rows.take(limit)
        # A shard that has requested a resync publishes nothing until it ends, so that cannot wait.
        room = limit - len(due) if is_idle or self.resync_backlog else 0
        deferred = self._deferred_rows.take(max(MIN_DEFERRED, room))
        self.resync_backlog = max(0, self.resync_backlog - len(deferred))
        return self._named(np.union1d(due, deferred))

    def _rows(self, nodes: Array) -> Rows:
        """Return this shard's rows of some nodes, and count their drift as sent."""
        count = len(nodes)
        rows = Rows(
            nodes=nodes.astype(np.int32),
            drifts=np.zeros(count, np.float32),
            headers=np.zeros((count, 2), ROW_HEADER),
            cells=np.empty(count * self._cells_per_node, SCORED_CELL),
        )
        cell_count = sum_rows(self._graph.for_kernels, self._adsorption.space, rows)
        return rows._replace(cells=rows.cells[:cell_count])

    def _counts(self, items: Array, places: Array) -> Array:
        """Return the `ITEM_COUNTS` of some items, and remember which are announced as present."""
        is_present = self._incoming.own_facts(items) > 0
        self._was_announced[items] = is_present
        counts = np.zeros(len(items), ITEM_COUNTS)
        counts["item"] = places[items]
        counts["present"] = is_present
        counts["views"], counts["time"] = self._trend.own_views(items)
        return counts

    def _take_retagged(self, items: Array) -> list[int]:
        """Return those of some items whose tags must be sent, and count those as sent."""
        retagged: list[int] = items[self._has_new_tags[items]].tolist()
        self._has_new_tags[items] = False
        return retagged

    def _tags(self, item: int) -> dict[str, int]:
        """Return how many of our users have given an item each tag."""
        edges = self._graph.edges_of(item, UNWALKED)
        is_live_tagging = (edges["kind"] >= 0) & (edges["weight"] > 0)
        return dict(Counter(self._graph.names.of(edges["kind"][is_live_tagging])))

    def _shared_items(self, items: Array) -> Array:
        """Return those of some items that our events name, or that the others think they do."""
        shared: Array = items[self._was_announced[items] | (self._incoming.own_facts(items) > 0)]
        return shared

    def _shared_nodes(self, nodes: Array) -> Array:
        """Return the shared items among some nodes, and our users with friends in other shards."""
        kinds = self._graph.kinds(nodes)
        has_friends = (kinds == USER) & (self._graph.degrees(nodes, USER) > 0)
        users = [user for user in nodes[has_friends].tolist() if self._has_remote_friend(user)]
        items = self._shared_items(nodes[kinds == ITEM])
        return np.concatenate([items, np.array(users, np.int32)])

    def _has_remote_friend(self, user: int) -> bool:
        """Return whether a user is ours, and is linked to another shard's, who is hidden here."""
        if self._graph.is_hidden(user):
            return False
        links = self._graph.edges_of(user, USER)
        friends = links["a"] + links["b"] - user
        return bool(self._graph.are_hidden(friends).any())

    def _want_labels(self, users: Array) -> None:
        """Ask for the labels of those who are another shard's, have a friend here and lack them."""
        is_remote_friend = self._graph.are_hidden(users) & (self._graph.degrees(users, USER) > 0)
        self._wanted_users.update(self._incoming.without_sums(users[is_remote_friend]).tolist())

    def _named(self, nodes: Array) -> Array:
        """Leave out the nodes that have been released since they were queued."""
        named: Array = nodes[self._graph.fingerprints(nodes) != 0]
        return named

    def _make_room(self) -> None:
        capacity = self._graph.capacity
        self._due_counts = self._due_counts.with_room(capacity)
        self._due_rows = self._due_rows.with_room(capacity)
        self._deferred_rows = self._deferred_rows.with_room(capacity)
        self._was_announced = grown(self._was_announced, capacity)
        self._has_new_tags = grown(self._has_new_tags, capacity)


def _enumerated(nodes: Array, capacity: int) -> tuple[Array, Array]:
    """Return the distinct ones of some nodes, and by node its place among those, without a sort."""
    places = np.empty(capacity, np.uint32)
    order = np.arange(len(nodes), dtype=np.uint32)
    places[nodes] = order
    distinct = nodes[places[nodes] == order]
    places[distinct] = order[: len(distinct)]
    return distinct, places
