"""Adsorption (Baluja et al. 2008), kept current as the graph changes.

A node's *labels* are the probabilities that a random walk from it ends at each item.

- `walk` gives the probability of each step, and `watches` says how watches decay in it.
- `labels` stores the labels, and recomputes one node's as the average of its neighbours'.
- `queue` orders the nodes that wait to be recomputed.
- `update` finds the nodes that a change reaches, and works through the queue.
- `remote` says how shards divide the items, and stores what the others have sent.
"""

import sys
from typing import NamedTuple

from ...store.graph.adjacency import Changes
from ...store.graph.graph import Graph
from ...store.kernels.accumulator import Accumulator
from ...store.kernels.arrays import Array
from ...store.settings.adsorption import AdsorptionSettings
from .labels import Labels
from .queue import IDLE, REQUIRED, URGENT, URGENT_SHARED, DriftQueue
from .remote import Remote
from .update import Workspace, propagate_deferred, queue_changes, queue_removals, recompute_queued
from .walk import Walk

__all__: list[str] = []

NODES_PER_CALL = 4096
"""Before each call of a kernel, room is reserved for the new labels of this many nodes."""
FOLLOW_UP_SHARE = 0.03
"""A batch may spend this share of its budget on urgent nodes after its own users.

It is small because other users' lists can wait for idle time.
"""
MIN_FOLLOW_UP = 500
"""That share is raised to this many edges read, if the batch has so much budget left."""


class AdsorptionState(NamedTuple):
    """The part of a `Workspace` that a checkpoint holds."""

    labels: Labels
    queue: DriftQueue


class Adsorption:
    """The labels of every node of a graph, and the work that waits on them.

    Every budget is counted in edges read.

    Args:
        graph: The graph to walk on. Pass each batch's changes to `update`.
        settings: The walk's probabilities, the number of labels, and the thresholds of drift.
        shards: The number of shards that divide the users between them.
    """

    SAVED = ("saved",)

    def __init__(self, graph: Graph, settings: AdsorptionSettings, shards: int = 1) -> None:
        self._graph = graph
        self._width = settings.labels
        self._capacity = 0
        self.space = Workspace(
            walk=Walk.of(settings, shards),
            labels=Labels.of(settings.labels, settings.viewer_labels),
            queue=DriftQueue.of(settings),
            accumulator=Accumulator.empty(),
        )
        """The arrays that kernels take. They are replaced as they grow, so do not keep them."""
        self.follow_growth()

    @property
    def pending(self) -> int:
        """The number of nodes that wait to be recomputed, or to propagate a change."""
        labels = self.space.labels
        is_propagating = bool(labels.header["source"][0])
        return self.space.queue.size + labels.deferred.size + is_propagating

    @property
    def recomputations(self) -> int:
        """The number of times that any node's labels have been computed."""
        return int(self.space.labels.header["recomputations"][0])

    @property
    def saved(self) -> AdsorptionState:
        """The state that a checkpoint saves and restores."""
        return AdsorptionState(self.space.labels, self.space.queue)

    @saved.setter
    def saved(self, saved: AdsorptionState) -> None:
        self.space = self.space._replace(labels=saved.labels, queue=saved.queue)
        self._capacity = 0
        self.follow_growth()

    @property
    def remote(self) -> Remote:
        """The rows that other shards have sent. They are replaced as they grow."""
        return self.space.walk.remote

    def labels(self, node: int) -> Array:
        """Return a view of a node's labels, as `SCORED_CELL` records in no order."""
        labels = self.space.labels
        return labels.pool.slice(labels.states[node])

    def labels_with_room(self, nodes: int) -> Labels:
        """Return all the labels, after reserving room to replace those of `nodes` nodes."""
        labels = self.space.labels
        pool = labels.pool.with_room(2 * self._width * nodes)
        if pool is not labels.pool:
            self.space = self.space._replace(labels=labels._replace(pool=pool))
        return self.space.labels

    def compact(self, max_free: float) -> None:
        """Move the nodes' labels together, as `Pool.compact` does."""
        labels = self.space.labels
        labels.pool.compact(labels.states, max_free)
        self.remote.compact(max_free)

    def set_authority(self, authority: Array) -> None:
        """Scale injection by new HITS authorities, given by node as shares of the greatest."""
        self.space = self.space._replace(walk=self.space.walk._replace(authority=authority))

    def set_remote(self, remote: Remote) -> None:
        """Replace the arrays that hold other shards' partial sums, as when they have grown."""
        walk = self.space.walk._replace(remote=remote.with_room(self._capacity))
        self.space = self.space._replace(walk=walk)

    def update(self, changes: Changes, budget: int) -> Array:
        """Recompute a batch's own users, and the urgent nodes that the budget allows.

        Urgent items and tags come first, since the users' labels are made from theirs.

        Args:
            changes: What the batch has done to the graph.
            budget: The work allowed beyond the batch's own users, who are always recomputed.

        Returns:
            The nodes that have been recomputed.
        """
        self.queue(changes)
        budget_left = self._recompute(URGENT_SHARED, REQUIRED - 1, budget)
        self._recompute(REQUIRED, REQUIRED, sys.maxsize)
        follow_up_budget = max(MIN_FOLLOW_UP, int(FOLLOW_UP_SHARE * budget))
        self._recompute(URGENT, REQUIRED, min(budget_left, follow_up_budget))
        return self.space.labels.recomputed.take()

    def queue(self, changes: Changes) -> None:
        """Queue the nodes that a batch has changed, as `update` does, but recompute none."""
        self.follow_growth()
        graph = self._graph.for_kernels
        queue_changes(graph, self.space, changes.nodes, changes.churn)
        if len(changes.lost_edge):
            queue_removals(graph, self.space, changes.lost_edge)

    def work(self, budget: int) -> Array:
        """Recompute the nodes that have drifted most, within `budget`, and return them."""
        budget = self._recompute(URGENT_SHARED, REQUIRED, budget)
        budget = propagate_deferred(self._graph.for_kernels, self.space, budget)
        self._recompute(IDLE, REQUIRED, budget)
        return self.space.labels.recomputed.take()

    def follow_growth(self) -> None:
        """Grow the arrays that are indexed by node to the graph's capacity."""
        capacity = self._graph.capacity
        if self._capacity < capacity:
            walk, labels, queue, accumulator = self.space
            self.space = Workspace(
                walk.with_room(capacity),
                labels.with_room(capacity),
                queue.with_room(capacity),
                accumulator.with_room(capacity),
            )
            self._capacity = capacity

    def _recompute(self, lowest: int, highest: int, budget: int) -> int:
        """Recompute the nodes in a range of the queue's buckets, and return the budget left."""
        while budget > 0 and self.space.queue.holds(lowest, highest):
            self.labels_with_room(NODES_PER_CALL)
            budget = recompute_queued(self._graph.for_kernels, self.space, lowest, highest, budget)
        return budget
