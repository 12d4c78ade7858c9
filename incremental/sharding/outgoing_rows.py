"""Which rows a shard has yet to send, and those rows for each recipient."""

import secrets
from collections.abc import Callable, Mapping

import numpy as np

from ...store.graph.access import GraphArrays
from ...store.graph.adjacency import Changes
from ...store.graph.schema import COVIEWS, ITEM, TAG, USER
from ...store.kernels.arrays import Array
from ..adsorption.update import Workspace
from ..core import EngineCore
from ..wide_coviews import WideCoviews
from ..wide_coviews.counting import PARTIAL_COUNT
from .messages import LABEL_SECTIONS, Rows, Section, SumsBuilder
from .ownership import RANKER_SHARD, Ownership
from .received_counts import ReceivedCounts
from .send_queue import ALL_SHARDS, SendQueue, includes, masks_of
from .summing import (
    MAX_WIDE_COUNTS,
    RowBuffer,
    buffer_of,
    copy_coviews,
    count_wide_coviews,
    find_strongest_coviews,
    sum_viewers,
)

MAX_CELLS = 200_000
"""Each queue gives the next messages as many nodes as could fill this many cells."""
URGENCY = 0.5
"""A row is sent with its batch once it has moved by this much of `drift`. In idle time it is sent
once it has moved by `settled_drift`."""

Builders = Mapping[int, SumsBuilder]
"""The next message to each shard, which is made when it is first looked up."""


class OutgoingRows:
    """Sends a replica's partial sums to its owner, and an owner's results to those who read them.

    A shard reads the labels of the items that its events name, or that have a tag of its own, and
    of all tags and of its users' friends.

    Args:
        core: This shard's core.
        ownership: It says whose each node is.
        received: It says which shards' events name each of our items.
        topic_shards: The mask of the shards that find topics.
    """

    def __init__(
        self, core: EngineCore, ownership: Ownership, received: ReceivedCounts, topic_shards: int
    ) -> None:
        self._core = core
        self._graph = core.graph
        self._adsorption = core.adsorption
        self._wide_coviews = core.ranker.wide_coviews if core.ranker else None
        self._ownership = ownership
        self._received = received
        others = ~(1 << ownership.shard.index)
        self._coview_readers = topic_shards & others if core.settings.coview_window else 0
        self.labels = SendQueue(core.graph, ownership.shard.count)
        """The nodes whose labels, or whose partial sums of those, have moved."""
        self.wide = SendQueue(core.graph, ownership.shard.count)
        """The items whose wide co-views, or whose counts of those, have moved."""
        self.coviews = SendQueue(core.graph, ownership.shard.count)
        """Our items whose co-views have changed. Only topics read those, so they can wait."""
        self.wanted_users: set[int] = set()
        """The next messages ask for the labels of these remote users."""

    def note_batch(self, changes: Changes, recounted: Array) -> None:
        """Queue what an update has changed beside labels, and ask for new friends' labels.

        Args:
            changes: What the update has followed.
            recounted: The items whose wide co-views it has changed.
        """
        is_retagged = (changes.kinds == ITEM) & (changes.churn[:, TAG] > 0)
        has_new_friend = (changes.kinds == USER) & (changes.churn[:, USER] > 0)
        self.send_labels(changes.nodes[is_retagged | has_new_friend], ALL_SHARDS)
        self._want_labels(changes.nodes[has_new_friend])
        self.note_changed_coviews(changes.nodes[changes.churn[:, COVIEWS] > 0])
        if self._core.topics.is_wide:
            self._queue_for_topics(recounted)
        if self._wide_coviews:
            self.wide.add(self._wide_coviews.unsent.take())
            if not self._ownership.trains_ranker:
                self.wide.add(self._ours(recounted))

    def note_recomputed(self, nodes: Array) -> None:
        """Queue those of some nodes that have moved enough since they were sent."""
        settings = self._core.settings
        unsent = self._adsorption.remote.sharing["unsent"]
        nodes = self._shared(nodes[unsent[nodes] >= settings.settled_drift])
        is_due = unsent[nodes] >= URGENCY * settings.drift
        self.labels.add(nodes[is_due])
        self.labels.add(nodes[~is_due], is_due=False)

    def note_changed_coviews(self, items: Array) -> None:
        """Queue ours among some items whose co-views have changed, here or in another shard."""
        if not self._core.topics.is_wide:
            self._queue_for_topics(items)

    def _queue_for_topics(self, items: Array) -> None:
        if self._coview_readers:
            self.coviews.add(self._ours(items), self._coview_readers, is_due=False)

    def note_new_readers(self, shard: int, items: Array) -> None:
        """Queue the results for some of our items that a shard's events have begun to name."""
        self.send_labels(items, 1 << shard)
        if self._wide_coviews and shard == RANKER_SHARD:
            self.wide.add(items)

    def send_labels(self, nodes: Array, shards: int) -> None:
        """Queue the labels of ours among some nodes for a mask of shards, which may lack them."""
        if len(nodes):
            nodes = self._shared(self._ours(nodes))
            self._adsorption.remote.sharing["unsent"][nodes] = np.inf
            self.labels.add(nodes, shards)

    def resend(self, shards: int) -> None:
        """Queue all that a mask of shards must have."""
        self._adsorption.follow_growth()
        nodes = np.arange(1, len(self._graph.names))
        self._want_labels(nodes[self._graph.kinds(nodes) == USER])
        nodes = self._shared(nodes)
        nodes = nodes[self._are_ours(nodes) | (self._owner_masks(nodes) & np.uint64(shards) != 0)]
        sharing = self._adsorption.remote.sharing
        are_ours = self._are_ours(nodes)
        sharing["unsent"][nodes[are_ours]] = np.inf
        sharing["is_resent"][nodes[~are_ours]] = True
        self.labels.resend(nodes, shards)
        items = nodes[self._graph.kinds(nodes) == ITEM]
        if self._wide_coviews:
            self.wide.resend(items, shards)
        if readers := shards & self._coview_readers:
            self.coviews.add(self._ours(items), readers, is_due=False)

    def take(self, builders: Builders, is_idle: bool, with_results: bool) -> None:
        """Take some nodes out of the queues, and add their rows to the recipients' messages.

        Args:
            builders: The next message to each shard.
            is_idle: Whether the messages may be filled up with what can wait.
            with_results: If false, the rows of our own nodes are dropped.
        """
        self._adsorption.follow_growth()
        if self.labels.pending:
            self._take_labels(builders, is_idle, with_results)
        if self._wide_coviews and self.wide.pending:
            self._take_wide(builders, self._wide_coviews, is_idle, with_results)
        if with_results and self.coviews.pending:
            self._take_strongest_coviews(builders, is_idle)
        for user in filter(None, self._graph.names.of(np.fromiter(self.wanted_users, np.int32))):
            if not self._ownership.has_user(user):
                builders[self._ownership.owner(user)].wanted_users.append(user)
        self.wanted_users = set()

    def _take_labels(self, builders: Builders, is_idle: bool, with_results: bool) -> None:
        settings = self._core.settings
        limit = max(1, MAX_CELLS // (settings.labels + settings.coview_width))
        nodes, owed = self.labels.take(limit, is_idle)
        kinds = self._graph.kinds(nodes)
        is_ours = self._are_ours(nodes)
        is_partial = ~is_ours & (kinds == ITEM)
        self._add_partial_sums(builders, nodes[is_partial], owed[is_partial])
        for section in LABEL_SECTIONS if with_results else ():
            is_sent = is_ours & (kinds == section.kind)
            if is_sent.any():
                self._add_labels(builders, section, nodes[is_sent], owed[is_sent])
        sharing = self._adsorption.remote.sharing
        sharing["unsent"][nodes] = 0
        sharing["is_edited"][nodes] = False
        sharing["is_resent"][nodes] = False

    def _add_partial_sums(self, builders: Builders, items: Array, owed: Array) -> None:
        """Add the summed labels of some replicas' viewers, and their co-views if those have moved.

        A change of labels is sent with one row only. Counted twice, it could circle for ever.
        """
        settings = self._core.settings
        recipients = owed & self._owner_masks(items)
        sharing = self._adsorption.remote.sharing[items]
        has_moved = sharing["unsent"] >= settings.settled_drift
        has_moved |= sharing["is_edited"] | (sharing["version"] == 0)
        sharing["version"][has_moved] = 1 + secrets.randbits(31)
        self._adsorption.remote.sharing["version"][items] = sharing["version"]
        has_new_coviews = sharing["is_edited"] | sharing["is_resent"]
        has_new_coviews &= settings.coview_window > 0
        for section, compute, width, is_sent in (
            (Section.VIEWERS, sum_viewers, settings.labels, recipients != 0),
            (Section.COVIEWS, copy_coviews, settings.coview_width, has_new_coviews),
        ):
            if is_sent.any():
                rows = self._computed(compute, items[is_sent], width)
                rows.headers["drift"] = np.minimum(sharing["unsent"][is_sent], 2)
                for name in ("version", "is_edited", "is_resent"):
                    rows.headers[name] = sharing[name][is_sent]
                self._add(builders, section, rows, recipients[is_sent])

    def _add_labels(self, builders: Builders, section: Section, nodes: Array, owed: Array) -> None:
        labels = self._adsorption.space.labels
        states = labels.states[nodes]
        rows = Rows.copied(nodes, states, labels.pool.cells)
        rows.headers["weight"] = states["mass"]
        rows.headers["drift"] = self._adsorption.remote.sharing["unsent"][nodes]
        self._add(builders, section, rows, owed & self._readers(section.kind, nodes))

    def _take_strongest_coviews(self, builders: Builders, is_idle: bool) -> None:
        width = self._core.settings.cluster_neighbours
        items, owed = self.coviews.take(max(1, MAX_CELLS // width), is_idle)
        is_ours = (self._graph.kinds(items) == ITEM) & self._are_ours(items)
        if is_ours.any():
            rows = Rows.with_room(items[is_ours], width)
            source = self._core.topics.coview_source
            accumulator = self._adsorption.space.accumulator
            find_strongest_coviews(self._graph.for_kernels, source, accumulator, buffer_of(rows))
            self._add(builders, Section.STRONGEST_COVIEWS, rows.filled(), owed[is_ours])

    def _take_wide(
        self, builders: Builders, wide_coviews: WideCoviews, is_idle: bool, with_results: bool
    ) -> None:
        wide_coviews.follow_growth()
        coviews = wide_coviews.rows
        nodes, owed = self.wide.take(MAX_CELLS // MAX_WIDE_COUNTS, is_idle)
        is_item = self._graph.kinds(nodes) == ITEM
        is_ours = self._are_ours(nodes)
        is_partial = is_item & ~is_ours
        rows = Rows.with_room(nodes[is_partial], MAX_WIDE_COUNTS)
        buffer = buffer_of(rows, PARTIAL_COUNT)
        count_wide_coviews(self._graph.for_kernels, self._adsorption.space, coviews, buffer)
        self._add(builders, Section.WIDE_COUNTS, rows.filled(), self._owner_masks(rows.nodes))
        if with_results and not self._ownership.trains_ranker:
            items = nodes[is_item & is_ours & includes(owed, RANKER_SHARD)]
            items = items[self._received.by_shard(items)["present"][:, RANKER_SHARD]]
            if len(items):
                copies = Rows.copied(items, coviews.states[items], coviews.pool.cells)
                builders[RANKER_SHARD].rows[Section.WIDE_COVIEWS] = copies

    def _computed(
        self, compute: Callable[[GraphArrays, Workspace, RowBuffer], None], items: Array, width: int
    ) -> Rows:
        rows = Rows.with_room(items, width)
        compute(self._graph.for_kernels, self._adsorption.space, buffer_of(rows))
        return rows.filled()

    def _add(self, builders: Builders, section: Section, rows: Rows, recipients: Array) -> None:
        """Add each row to the messages for the other shards in the mask beside it."""
        anyone = int(np.bitwise_or.reduce(recipients))
        for shard in self._ownership.other_shards:
            if anyone >> shard & 1:
                builders[shard].rows[section] = rows.where(includes(recipients, shard))

    def _readers(self, kind: int, nodes: Array) -> Array:
        """Return the mask of the shards that read the labels of each of some nodes of ours."""
        graph = self._graph
        if kind == TAG:
            return np.full(len(nodes), ALL_SHARDS, np.uint64)
        if kind == USER:
            return np.array([self._shards_of_friends(user) for user in nodes.tolist()], np.uint64)
        is_named = self._received.by_shard(nodes)["present"]
        readers: Array = is_named @ masks_of(np.arange(is_named.shape[1]))
        pairs, counts = graph.edges_of_each(nodes, (TAG,))
        places = np.arange(len(nodes)).repeat(counts)
        np.bitwise_or.at(readers, places, self._owner_masks(pairs["b"]))
        return readers

    def _shards_of_friends(self, user: int) -> int:
        """Return the mask of the other shards in which one of our users has a friend."""
        links = self._graph.edges_of(user, USER)
        friends = links["a"] + links["b"] - user
        remote_friends = self._graph.names.of(friends[self._graph.are_hidden(friends)])
        return sum(1 << shard for shard in set(map(self._ownership.owner, remote_friends)))

    def _shared(self, nodes: Array) -> Array:
        """Return those of some nodes of which another shard may need a row."""
        graph = self._graph
        kinds = graph.kinds(nodes)
        is_shared = self._are_ours(nodes) & ((kinds != USER) | (graph.degrees(nodes, USER) > 0))
        is_replica = (kinds == ITEM) & ~is_shared
        # When an item loses its last fact here, its counts tell the owner to drop its rows.
        is_shared[is_replica] = self._received.own_facts(nodes[is_replica]) > 0
        return np.compress(is_shared, nodes)

    def _want_labels(self, users: Array) -> None:
        """Ask for the labels of those who are remote users, have a friend here and lack them."""
        is_remote_friend = self._graph.are_hidden(users) & (self._graph.degrees(users, USER) > 0)
        has_labels = self._adsorption.remote.sharing["has_labels"][users]
        self.wanted_users.update(users[is_remote_friend & ~has_labels].tolist())

    def _are_ours(self, nodes: Array) -> Array:
        graph = self._graph
        is_remote_user = (graph.kinds(nodes) == USER) & graph.are_hidden(nodes)
        are_ours: Array = self._ownership.has_nodes(graph.fingerprints(nodes)) & ~is_remote_user
        return are_ours

    def _ours(self, nodes: Array) -> Array:
        return np.compress(self._are_ours(nodes), nodes)

    def _owner_masks(self, nodes: Array) -> Array:
        return masks_of(self._ownership.owners(self._graph.fingerprints(nodes)))
