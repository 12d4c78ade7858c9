"""Which users and items are *dormant*, and so are stored in a smaller form.

A user is dormant once their last view is older than `dormant_after`. So is an item with few viewers
that has been neither viewed nor added since. Their lists are short, and most dormant users are also
packed, as `store.records.dormant` describes. The public list of one that is long dormant is shorter
still. An engine's own look-ups never use these forms.
"""

import math
from enum import IntEnum

import numpy as np

from ...store.checkpoint.format import Values
from ...store.graph.graph import Graph
from ...store.graph.schema import ITEM, USER
from ...store.kernels.arrays import Array, grown
from ..trend import Trend
from .index_pages import IndexPages

FEW_VIEWERS = 10
"""An item with this many viewers is never dormant."""
LONG = 7
"""A node is *long dormant* after this many times `dormant_after`."""
STEPS = 8
"""The time before which a node is dormant moves on this many times in `dormant_after`."""
NODES_PER_SLICE = 20_000
"""One call of `take_changed` looks at this many nodes."""


class Form(IntEnum):
    """How a node was last written."""

    FULL = 0
    """It has all its records and whole lists, or has never been written."""
    SHORT = 1
    """It has all its records, and short lists."""
    PACKED = 2
    """It is a user whose profile stands for their neighbourhood and their facts."""
    UNDECIDED = 3
    """It is a user for whom those two records will be written or deleted with the next profile."""


class Dormancy:
    """The form in which each node is stored, and a search for those whose form no longer fits.

    Args:
        graph: The graph.
        index: It knows when each item was added.
        trend: It knows when other shards' users last viewed each item.
    """

    def __init__(self, graph: Graph, index: IndexPages, trend: Trend) -> None:
        self._graph = graph
        self._index = index
        self._trend = trend
        self.seconds = 0.0
        """The time after which a node is dormant, or 0 for never. It can be set at any time."""
        self._forms = np.zeros(0, np.uint8)
        self._is_long_dormant = np.zeros(0, np.bool_)
        """By node, whether it was when it was last written."""
        self._searched_horizon = -math.inf
        """The `_horizon` when the last search began."""
        self._unsearched = 0
        """That search has yet to look at the nodes below this one."""

    @property
    def pending(self) -> bool:
        """Whether `take_changed` may have anything to return."""
        return self._unsearched > 0 or self._searched_horizon != self._horizon

    def save(self) -> Values:
        """Return the forms for a checkpoint."""
        return {"forms": self._forms, "is_long_dormant": self._is_long_dormant}

    def restore(self, values: Values) -> None:
        """Take what `save` returned, and search all nodes again."""
        self._forms = values["forms"]
        self._is_long_dormant = values["is_long_dormant"]
        self._searched_horizon = math.nan

    def are_dormant(self, nodes: Array) -> Array:
        """Return whether each of some present nodes is dormant now."""
        return np.less(self._last_uses(nodes), self._horizon)

    def are_long_dormant(self, nodes: Array) -> Array:
        """Return whether each of some present nodes has been unused for `LONG` times as long."""
        return np.less(self._last_uses(nodes), self._long_horizon)

    def take_changed(self) -> Array:
        """Look at some nodes, and return those that are not stored in the form that fits them."""
        if not self._unsearched:
            self._searched_horizon = self._horizon
            self._unsearched = len(self._graph.names)
        stop = self._unsearched
        self._unsearched = max(0, stop - NODES_PER_SLICE)
        nodes = self._unsearched + np.flatnonzero(
            self._graph.are_present(slice(self._unsearched, stop))
        )
        forms = self._forms_with_room()[nodes]
        last_uses = self._last_uses(nodes)
        has_changed = (last_uses < self._horizon) != (forms != Form.FULL)
        has_changed |= (last_uses < self._long_horizon) != self._is_long_dormant[nodes]
        changed: Array = nodes[has_changed | (forms == Form.UNDECIDED)].astype(np.int32)
        return changed

    def note_new(self, nodes: Array) -> None:
        """Forget the forms of some nodes that have appeared, and may have had other names."""
        self._forms_with_room()[nodes] = Form.FULL

    def note_doubtful(self, nodes: Array) -> None:
        """Allow for some nodes, whose lists wait, having been written in any form."""
        forms = self._forms_with_room()
        forms[nodes[forms[nodes] == Form.PACKED]] = Form.UNDECIDED

    def note_written(self, nodes: Array, form: Form, are_long_dormant: Array | bool) -> Array:
        """Note how some nodes' lists are being written.

        Returns:
            The users whose neighbourhood and facts must be deleted with them if the form is
            `PACKED`, and otherwise those for whom these must be written.
        """
        forms = self._forms_with_room()
        former = forms[nodes]
        forms[nodes] = form
        self._is_long_dormant[nodes] = are_long_dormant
        return np.compress(former != form if form is Form.PACKED else former >= Form.PACKED, nodes)

    def unpacked(self, nodes: Array) -> Array:
        """Return those of some present nodes whose neighbourhood and facts may be written now.

        Those of a user who may be about to be packed are put off until their profile is written.
        """
        if not len(nodes):
            return nodes
        forms = self._forms_with_room()
        full_users = nodes[(forms[nodes] == Form.FULL) & (self._graph.kinds(nodes) == USER)]
        forms[full_users[self.are_dormant(full_users)]] = Form.UNDECIDED
        return np.compress(forms[nodes] < Form.PACKED, nodes)

    def _last_uses(self, nodes: Array) -> Array:
        """Return when each node was last used, or infinity if it cannot be dormant."""
        graph = self._graph
        times = np.full(len(nodes), math.inf)
        if not self.seconds:
            return times
        kinds = graph.kinds(nodes)
        if (is_user := kinds == USER).any():
            last_views = graph.last_watched(nodes[is_user])
            times[is_user] = np.where(last_views > -math.inf, last_views, math.inf)
        if (is_item := kinds == ITEM).any():
            items = nodes[is_item]
            last_uses = np.maximum(graph.last_watched(items, USER), self._index.first_known(items))
            remote_views = self._trend.last_remote_views(items)
            np.maximum(last_uses, remote_views, out=last_uses, where=remote_views < math.inf)
            times[is_item] = np.where(graph.viewer_counts(items) < FEW_VIEWERS, last_uses, math.inf)
        return times

    @property
    def _long_horizon(self) -> float:
        return self._horizon - (LONG - 1) * self.seconds

    @property
    def _horizon(self) -> float:
        """The time before which the last use of a dormant node lies."""
        clock = self._graph.clock
        if not (self.seconds and clock.is_set):
            return -math.inf
        return (clock.now * STEPS // self.seconds - STEPS) * self.seconds / STEPS

    def _forms_with_room(self) -> Array:
        self._forms = grown(self._forms, self._graph.capacity)
        self._is_long_dormant = grown(self._is_long_dormant, self._graph.capacity)
        return self._forms
