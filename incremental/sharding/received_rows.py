"""The rows that other shards have sent, as a part of this shard's models."""

import time
from collections.abc import Callable

import numpy as np

from ...store.graph.adjacency import Changes
from ...store.graph.clock import SKEW_SECONDS
from ...store.graph.coviews import STEPS_PER_HALF_LIFE
from ...store.graph.schema import COVIEWS, TAG, USER
from ...store.kernels.arrays import Array, grown
from ..adsorption.remote import COVIEWS_ROW, VIEWERS_ROW, WIDE_ROW, Remote
from ..core import EngineCore
from ..wide_coviews.rows import COVIEW
from .incomplete_rows import IncompleteRows
from .messages import LABEL_SECTIONS, EncodedRows, Rows, Section, decoded_rows
from .storing import blank_released, queue_moved, queue_recounts, replace_rows, store_labels
from .summing import buffer_of

_ROW_OF_SECTION = {
    Section.VIEWERS: VIEWERS_ROW,
    Section.COVIEWS: COVIEWS_ROW,
    Section.WIDE_COUNTS: WIDE_ROW,
}
_RELATION_OF_ROW = {VIEWERS_ROW: USER, COVIEWS_ROW: COVIEWS}


class ReceivedRows:
    """Stores the partial sums for this shard's items, and its replicas' copies.

    Args:
        core: This shard's core, whose models read the rows.
    """

    SAVED = ("remote", "_slots_used")

    def __init__(self, core: EngineCore) -> None:
        self._core = core
        self._graph = core.graph
        self._adsorption = core.adsorption
        self._wide_coviews = core.ranker.wide_coviews if core.ranker else None
        self._slots_used = 1
        """Slot 0 stands for every item of which nothing has been received."""
        self._incomplete_labels = IncompleteRows(core, in_wide_counts=False)
        self._incomplete_counts = IncompleteRows(core, in_wide_counts=True)
        self.on_changed_coviews: Callable[[Array], None] = lambda _: None
        """It is given those of our items of which another shard's co-views have changed."""

    @property
    def remote(self) -> Remote:
        """The others' rows. Adsorption holds them, and they are saved from here."""
        return self._adsorption.remote

    @remote.setter
    def remote(self, remote: Remote) -> None:
        self._adsorption.set_remote(remote)

    @property
    def pending(self) -> int:
        """The number of nodes that wait for `follow_new_items`."""
        return self._incomplete_labels.pending + self._incomplete_counts.pending

    def slots_of(self, items: Array) -> Array:
        """Return the slots of some distinct items of ours, and give one to each that has none.

        A node keeps its slot, also when it is given to another name.
        """
        self._adsorption.follow_growth()
        slots = self.remote.slots
        new_items = items[slots[items] == 0]
        if len(new_items):
            first_slot = self._slots_used
            self._slots_used += len(new_items)
            slots[new_items] = np.arange(first_slot, self._slots_used)
            self.remote = self.remote._replace(rows=grown(self.remote.rows, self._slots_used))
        return np.take(slots, items)

    def take(self, shard: int, encoded: EncodedRows, items: Array) -> None:
        """Store one section of a message.

        Args:
            shard: The index of the sender.
            encoded: The section.
            items: The node of each item that the message names.
        """
        section = encoded.section
        rows = decoded_rows(encoded, items)
        if section.kind == TAG:
            rows.headers["node"] = self._graph.nodes_of(TAG, encoded.names)
        elif section.kind == USER:
            users = self._graph.names.find_all(USER, encoded.names)
            rows.headers["node"] = users
            rows = rows.where((users > 0) & (self._graph.degrees(users, USER) > 0))
        self._adsorption.follow_growth()
        if section in _ROW_OF_SECTION:
            self._store_partial_sums(shard, _ROW_OF_SECTION[section], rows)
        elif section in LABEL_SECTIONS:
            self._store_labels(rows)
        elif section is Section.STRONGEST_COVIEWS:
            self._store_strongest_coviews(rows)
        else:
            self._store_wide_coviews(rows)

    def clear(self, shard: int, items: Array) -> None:
        """Empty a shard's partial sums for some of our items, which it no longer has."""
        for which in _ROW_OF_SECTION.values():
            self._store_partial_sums(shard, which, _edited(items))

    def follow_new_items(self) -> None:
        """Queue again some of the nodes whose rows had named items that are now known here."""
        if len(nodes := self._incomplete_labels.take_completed()):
            queue_moved(self._graph.for_kernels, self._adsorption.space, buffer_of(_edited(nodes)))
            self.on_changed_coviews(nodes)
        if len(items := self._incomplete_counts.take_completed()):
            self._queue_recounts(_edited(items))

    def note_batch(self, changes: Changes) -> None:
        """Follow new items, and forget the remote users who have lost their last friend here."""
        if (self._graph.kinds(changes.appeared) != USER).any():
            self._incomplete_labels.note_new_items()
            self._incomplete_counts.note_new_items()
        users = changes.nodes[changes.kinds == USER]
        has_labels = self.remote.sharing["has_labels"]
        friendless = users[has_labels[users] & (self._graph.degrees(users, USER) == 0)]
        if len(friendless):
            self._store_labels(_edited(friendless))
            has_labels[friendless] = False

    def note_release(self) -> None:
        """Take the items whose nodes may now be given to others out of the stored rows."""
        blank_released(self._graph.for_kernels, self.remote)

    def heal(self) -> bool:
        """Take restored times back to the wall clock. No model need be updated for that."""
        for which in _RELATION_OF_ROW:
            self._clamp_to_wall_clock(self.remote.rows["time"][..., which], which)
        return False

    def _clamp_to_wall_clock(self, times: Array, which: int) -> None:
        # Co-views are decayed to the end of a step, which lies ahead.
        step = self._graph.half_life / STEPS_PER_HALF_LIFE if which == COVIEWS_ROW else 0
        np.minimum(times, time.time() + SKEW_SECONDS + step, out=times)

    def _store_partial_sums(self, shard: int, which: int, rows: Rows) -> None:
        """Replace one of a shard's rows of some of our items, and queue the items."""
        rows = self._without_repeats(shard, which, rows)
        headers = rows.headers
        slots = self.slots_of(rows.nodes)
        self._reserve(rows)
        stored = self.remote.rows[:, shard, which]
        weights = np.maximum(stored["weight"][slots], headers["weight"])
        replace_rows(self.remote.pool, stored, buffer_of(rows)._replace(nodes=slots))
        self._clamp_to_wall_clock(headers["time"], which)
        stored["weight"][slots] = headers["weight"]
        stored["time"][slots] = headers["time"]
        stored["version"][slots] = headers["version"]
        if which == WIDE_ROW:
            self._queue_recounts(rows)
            self._incomplete_counts.note_rows(rows)
        else:
            self._queue_by_share(rows, _RELATION_OF_ROW[which], weights)
            self._incomplete_labels.note_rows(rows)
        if which == COVIEWS_ROW and not self._core.topics.is_wide:
            self._core.topics.note_changed_coviews(rows.nodes)
            self.on_changed_coviews(rows.nodes)

    def _without_repeats(self, shard: int, which: int, rows: Rows) -> Rows:
        """Leave out the rows of a resync that are stored already, and mark the rest as edited.

        So a restart makes only those items be computed and published again that have changed.
        """
        headers = rows.headers
        may_repeat = headers["drift"] == 0 if which == WIDE_ROW else headers["is_resent"]
        if not may_repeat.any():
            return rows
        slots = self.slots_of(rows.nodes)
        stored = self.remote.rows[slots, shard, which]
        if which == VIEWERS_ROW:  # Labels that nearly tie swap places, so their cells would differ.
            is_repeat = may_repeat & (stored["version"] == headers["version"])
        else:
            is_alike = (stored["weight"] == headers["weight"]) & (stored["time"] == headers["time"])
            is_repeat = self._have_cells(stored, rows, may_repeat & is_alike)
        headers["drift"][headers["is_resent"]] = 1
        headers["is_edited"] |= headers["is_resent"]
        return rows.where(~is_repeat)

    def _have_cells(self, spans: Array, rows: Rows, is_asked: Array) -> Array:
        """Return whether each slice of the pool equals the row beside it, where that is asked."""
        is_same: Array = is_asked & (spans["size"] == rows.headers["size"])
        stored = Rows.copied(rows.nodes[is_same], spans[is_same], self.remote.pool.cells)
        places = np.flatnonzero(is_same).repeat(stored.headers["size"])
        differing = places[stored.cells != rows.where(is_same).cells]
        is_same[differing] = False
        return is_same

    def _queue_by_share(self, rows: Rows, relation: int, weights: Array) -> None:
        """Add the sender's drift, which is relative to its own edges, by its share of all edges.

        A drift of 1 or more may be that of a removal, which counts however small its share.
        """
        space = self._adsorption.space
        totals = space.labels.relations["total"][rows.nodes, relation]
        prior = self._core.settings.coview_prior if relation == COVIEWS else 0
        shares = np.minimum((weights + prior) / np.maximum(totals, 1e-30), 1)
        drifts = rows.headers["drift"]
        drifts *= np.where(drifts < 1, shares, 1)
        queue_moved(self._graph.for_kernels, space, buffer_of(rows))

    def _queue_recounts(self, rows: Rows) -> None:
        """Have some items counted again. Any change may be a removal, which must leave no trace."""
        if wide_coviews := self._wide_coviews:
            wide_coviews.follow_growth()
            np.maximum(rows.headers["drift"], 1e-6, out=rows.headers["drift"])
            graph = self._graph.for_kernels
            queue_recounts(graph, self.remote, wide_coviews.rows, buffer_of(rows))
            wide_coviews.rows.outdated.update(rows.nodes)

    def _store_labels(self, rows: Rows) -> None:
        self._adsorption.labels_with_room(len(rows.headers))
        store_labels(self._graph.for_kernels, self._adsorption.space, buffer_of(rows))
        self._incomplete_labels.note_rows(rows)

    def _store_strongest_coviews(self, rows: Rows) -> None:
        spans = self.remote.sharing[rows.nodes]
        rows = rows.where(~self._have_cells(spans, rows, np.ones(len(spans), np.bool_)))
        self._reserve(rows)
        replace_rows(self.remote.pool, self.remote.sharing, buffer_of(rows))
        self._core.topics.note_changed_coviews(rows.nodes)

    def _store_wide_coviews(self, rows: Rows) -> None:
        if wide_coviews := self._wide_coviews:
            wide_coviews.follow_growth()
            wide_coviews.reserve(len(rows.headers))
            replace_rows(wide_coviews.rows.pool, wide_coviews.rows.states, buffer_of(rows, COVIEW))

    def _reserve(self, rows: Rows) -> None:
        self.remote = self.remote._replace(pool=self.remote.pool.with_room(2 * len(rows.cells)))


def _edited(nodes: Array) -> Rows:
    """Return an empty row for each of some nodes, with the drift of a removal."""
    rows = Rows.with_room(nodes, 0)
    rows.headers["drift"] = 1
    rows.headers["is_edited"] = True
    return rows
