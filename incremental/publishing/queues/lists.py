"""When the records that follow from a node's labels are written: its lists and its sample."""

import operator
from collections.abc import Sequence

import numpy as np

from ....store.graph.schema import ITEM, TAG, UNWALKED, USER
from ....store.kernels.arrays import Array, NodeSet
from ....store.records.dormant import appendices
from ....store.records.table import PUBLIC_LIST_TYPES, Records, RecordType
from ..dormancy import Form
from ..groups import RecordGroup
from ..inventory import record_names
from ..json_lists import DIGITS, DORMANT_DIGITS
from ..lists import ListBuffers
from ..order import latest_first
from ..pace import Pace
from ..packing import can_be_packed, packed_contents
from ..refresh import RefreshSampler
from .base import AppliedBatch, Drain, QueueContext, StaleNodeQueue, members_of

HISTORY_PER_DRAIN = 8192
"""A user with a longer history is *heavy*. Over time, a drain writes this many of heavy users'
history entries."""
SHARED_PER_DRAIN = 600
"""A drain writes this many of the items and tags that batches have recomputed. Under overload the
others wait, so that users are served first."""

_RANKED_TYPES = {TAG: RecordType.RELATED, ITEM: RecordType.RELATED, USER: RecordType.PROFILE}
"""The private record that `Renderer.lists` gives for each kind of node, in writing order."""


class ListQueue(StaleNodeQueue):
    """A batch's users and its new nodes are written with it, and the rest as there is time.

    A node's private and public lists come from one ranking, so they are always written together.
    This queue renders only those and the sample. Another type that follows the labels takes
    `when_nodes_change` for its schedule.
    """

    def __init__(self, context: QueueContext, record_types: tuple[RecordType, ...]) -> None:
        super().__init__(context, record_types)
        self._encoder = context.encoder
        self._contents = context.contents
        self._dormancy = context.dormancy
        self._refresh_sampler = RefreshSampler()
        self._has_new_views = False
        self._due = NodeSet.empty()
        self._shared = NodeSet.empty()
        """The items and tags that batches have recomputed."""
        self._heavy = NodeSet.empty()
        """The heavy users who are due, and wait for their turn."""
        self._history_credit = 0
        """It is negative until later drains have made up for the last heavy user's history."""
        self._make_room()

    @property
    def pending(self) -> int:
        nodes = self._due.size + self._shared.size + self._stale.size + self._heavy.size
        searches = self._contents.pending + self._dormancy.pending
        return nodes + self._renderer.pruner.pending + searches

    def offer_all(self) -> None:
        present = self._graph.present_nodes()
        is_user = self._graph.kinds(present) == USER
        self._stale.update(present[~is_user])
        self._add_to_backlog(latest_first(self._graph, present[is_user]))

    def offer(self, record_type: RecordType, members: Array) -> None:
        self._dormancy.note_doubtful(members)
        self._add_to_backlog(latest_first(self._graph, members[~self._stale.contains[members]]))

    def waiting(self) -> list[RecordGroup]:
        nodes = members_of(self._due, self._shared, self._stale, self._heavy)
        pruned = self._renderer.pruner.changed()
        return [RecordGroup(self.record_types, np.concatenate([nodes, pruned]))]

    def end_hold(self) -> None:
        self._stale.update(self._due.take())
        self._stale.update(self._shared.take())
        self._add_to_backlog(latest_first(self._graph, self._stale.take()))

    def note_batch(self, batch: AppliedBatch) -> None:
        changes = batch.changes
        kinds = self._graph.kinds()
        self._make_room()
        self._due.update(changes.nodes[changes.kinds == USER])
        self._due.update(changes.appeared)
        self._dormancy.note_new(changes.appeared)
        others = self._renderer.ours(batch.recomputed[~self._due.contains[batch.recomputed]])
        is_user = kinds[others] == USER
        self._shared.update(others[~is_user])
        self._stale.update(others[is_user])
        recounted = batch.outdated.recounted_items
        is_queued = self._due.contains[recounted] | self._shared.contains[recounted]
        self._stale.update(recounted[~is_queued])
        shown_to = batch.outdated.shown_to
        self._stale.update(shown_to[~self._due.contains[shown_to]])
        self._has_new_views |= len(changes.views) > 0

    def note_unavailable(self, items: Array) -> None:
        self._contents.note_removed(items)

    def note_viewers(self, users: Array) -> None:
        self._stale.update(self._renderer.ours(users))

    def note_recomputed(self, nodes: Array) -> None:
        self._stale.update(self._renderer.ours(nodes))

    def rewrite(self, nodes: Array) -> None:
        self._make_room()
        self._due.update(nodes)

    def drain(self, drain: Drain) -> list[Records]:
        if self._contents.pending and drain.is_settled:
            self._contents.sweep(self._stale)
        if self._dormancy.pending and not self._has_new_views:
            self._stale.update(self._renderer.ours(self._dormancy.take_changed()))
        self._stale.update(self._renderer.pruner.take_changed())
        self._due.update(self._shared.take(max(SHARED_PER_DRAIN, drain.limit)))
        is_busy = drain.pace is Pace.LIVE and not (drain.is_settled or drain.is_republishing)
        if self._has_new_views and is_busy:
            self._due.update(self._refresh_sampler.take(self._graph, drain.limit))
        else:
            self._due.update(self._stale.take(drain.limit))
        self._backlog_size -= drain.limit
        self._has_new_views = False
        nodes = self._renderer.ours(self._ration_heavy_users(self._due.take()))
        return self._render(nodes, drain)

    def _ration_heavy_users(self, nodes: Array) -> Array:
        """Hold back the heavy users among some nodes, and add one whose turn has come.

        A profile holds a user's whole history, so a bot's would otherwise slow every drain.
        """
        is_heavy = self._history_sizes(nodes) > HISTORY_PER_DRAIN
        self._heavy.update(nodes[is_heavy])
        self._history_credit = min(self._history_credit + HISTORY_PER_DRAIN, 0)
        admitted = self._heavy.take(1 if self._history_credit == 0 else 0)
        if len(admitted):
            self._history_credit -= int(self._history_sizes(admitted).sum())
        return np.concatenate([nodes[~is_heavy], admitted])

    def _history_sizes(self, nodes: Array) -> Array:
        graph = self._graph
        sizes = graph.degrees(nodes, ITEM) + graph.degrees(nodes, UNWALKED)
        return np.where(graph.kinds(nodes) == USER, sizes, 0)

    def _render(self, nodes: Array, drain: Drain) -> list[Records]:
        self._inventory.add(self.record_types, nodes)
        records = [self._records(RecordType.SAMPLE, nodes, self._renderer.samples(nodes))]
        kinds = self._graph.kinds(nodes)
        forms = self._forms_of(nodes)
        for kind in _RANKED_TYPES:
            is_of_kind = kinds == kind
            for form in np.flatnonzero(np.bincount(forms[is_of_kind])).tolist():
                group = nodes[is_of_kind & (forms == form)]
                records += self._render_lists(kind, group, Form(form), drain)
        return records

    def _forms_of(self, nodes: Array) -> Array:
        """Return the `Form` in which each of some nodes is to be written."""
        is_dormant = self._dormancy.are_dormant(nodes)
        forms = np.where(is_dormant, Form.SHORT, Form.FULL)
        places = np.flatnonzero(is_dormant & (self._graph.kinds(nodes) == USER))
        if len(places):
            sample_size = self._renderer.settings.sample_size
            forms[places[can_be_packed(self._graph, nodes[places], sample_size)]] = Form.PACKED
        return forms

    def _render_lists(self, kind: int, nodes: Array, form: Form, drain: Drain) -> list[Records]:
        """Render the private and the public lists of some nodes that are of one kind and form."""
        are_long_dormant = form is not Form.FULL and self._dormancy.are_long_dormant(nodes)
        if len(users := self._dormancy.note_written(nodes, form, are_long_dormant)):
            (drain.packed_users if form is Form.PACKED else drain.unpacked_users).append(users)
        lists = self._renderer.lists(nodes, are_dormant=form is not Form.FULL)
        private = self._private_values(kind, nodes, form, lists)
        records = [self._records(_RANKED_TYPES[kind], nodes, private)]
        drain.listed_items.append(lists.public.written["id"])
        if public_type := PUBLIC_LIST_TYPES.get(kind):
            public, fallbacks = self._renderer.public_lists(kind, nodes, lists.public)
            if public is not lists.public:
                drain.listed_items.append(public.written["id"])
            if np.any(are_long_dormant):
                size = self._renderer.settings.long_dormant_list_size
                public = public.cut(np.where(are_long_dormant, size, lists.size))
            # A withheld item is recorded too, so that the list is found when its window opens.
            self._contents.record(nodes, public)
            digits = DIGITS if form is Form.FULL else DORMANT_DIGITS
            encoded = self._renderer.encode_public(self._encoder, public, fallbacks, digits)
            records.append(self._records(public_type, nodes, encoded))
        return records

    def _private_values(
        self, kind: int, nodes: Array, form: Form, lists: ListBuffers
    ) -> Sequence[bytes]:
        """Return the nodes' private records, with what marks those of dormant nodes."""
        if form is Form.FULL:
            return lists.private.joined()
        are_cut = np.diff(lists.labels.ends) == lists.size
        if kind == ITEM:
            lists.private.cells["key"][lists.private.ends[:-1]] = are_cut
            return lists.private.joined()
        is_packed = form is Form.PACKED
        contents = packed_contents(self._graph, nodes) if is_packed else [b""] * len(nodes)
        return list(map(operator.add, lists.private.values(), appendices(contents, are_cut)))

    def _records(self, record_type: RecordType, nodes: Array, values: Sequence[bytes]) -> Records:
        return Records(record_type, record_names(self._graph, record_type, nodes), values)

    def _make_room(self) -> None:
        capacity = self._graph.capacity
        self._due = self._due.with_room(capacity)
        self._shared = self._shared.with_room(capacity)
        self._stale = self._stale.with_room(capacity)
        self._heavy = self._heavy.with_room(capacity)
