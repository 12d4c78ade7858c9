"""Adsorption (Baluja et al. 2008), kept current as the graph changes."""

import sys
from typing import NamedTuple

from ...store.graph.adjacency import Changes
from ...store.graph.graph import Graph
from ...store.kernels.accumulator import Accumulator
from ...store.kernels.arrays import Array
from ...store.settings import Settings
from .labels import Labels
from .queue import IDLE, REQUIRED, URGENT, URGENT_SHARED, Queue
from .remote import Remote
from .update import Workspace, pay_debts, queue_changes, queue_removals, work_off
from .walk import Walk

__all__: list[str] = []

NODES_PER_CALL = 4096
REST_SHARE = 0.03
LEAST_REST = 500
"""Of a batch's budget, for what follows its own users. Other users' lists wait for idle time."""


class Saved(NamedTuple):
    labels: Labels
    queue: Queue


class Adsorption:
    """The labels of every node of a graph, and the work that waits on them."""

    SAVED = ("saved",)

    def __init__(self, graph: Graph, settings: Settings, shards: int = 1) -> None:
        self._graph = graph
        self._width = settings.labels
        self._capacity = 0
        labels = Labels.of(settings.labels, settings.viewer_labels)
        self.space = Workspace(
            Walk.of(settings, shards), labels, Queue.of(settings), Accumulator.empty()
        )
        self.follow_growth()

    @property
    def pending(self) -> int:
        """How many nodes wait to be recomputed, or to pass a change on."""
        labels = self.space.labels
        return self.space.queue.size + labels.debtors.size + bool(labels.header["debtor"][0])

    @property
    def recomputations(self) -> int:
        return int(self.space.labels.header["recomputations"][0])

    @property
    def saved(self) -> Saved:
        return Saved(self.space.labels, self.space.queue)

    @saved.setter
    def saved(self, saved: Saved) -> None:
        self.space, self._capacity = self.space._replace(**saved._asdict()), 0
        self.follow_growth()

    def labels(self, node: int) -> Array:
        return self.space.labels.pool.slice(self.space.labels.states[node])

    def labels_with_room(self, nodes: int) -> Labels:
        """The labels, with room to replace those of so many nodes."""
        labels = self.space.labels
        if (pool := labels.pool.with_room(2 * self._width * nodes)) is not labels.pool:
            self.space = self.space._replace(labels=labels._replace(pool=pool))
        return self.space.labels

    def set_authority(self, authority: Array) -> None:
        self.space = self.space._replace(walk=self.space.walk._replace(authority=authority))

    def set_remote(self, remote: Remote) -> None:
        self.space = self.space._replace(walk=self.space.walk._replace(remote=remote))

    def update(self, changes: Changes, budget: int) -> Array:
        """Refresh a batch's users, and urgent nodes within the budget. Return all those."""
        self.follow_growth()
        queue_changes(self._graph.arrays, self.space, changes.nodes, changes.churn)
        if len(changes.lost_edge):
            queue_removals(self._graph.arrays, self.space, changes.lost_edge)
        left = self._work_off(URGENT_SHARED, REQUIRED - 1, budget)
        self._work_off(REQUIRED, REQUIRED, sys.maxsize)
        self._work_off(URGENT, REQUIRED, min(left, max(LEAST_REST, int(REST_SHARE * budget))))
        return self.space.labels.recomputed.take()

    def work(self, budget: int) -> Array:
        """Recompute the nodes that have drifted most, within the budget, and return them."""
        budget = self._work_off(URGENT_SHARED, REQUIRED, budget)
        self._work_off(IDLE, REQUIRED, pay_debts(self._graph.arrays, self.space, budget))
        return self.space.labels.recomputed.take()

    def _work_off(self, lowest: int, highest: int, budget: int) -> int:
        while budget > 0 and self.space.queue.holds(lowest, highest):
            self.labels_with_room(NODES_PER_CALL)
            budget = work_off(self._graph.arrays, self.space, lowest, highest, budget)
        return budget

    def follow_growth(self) -> None:
        if self._capacity < (nodes := self._graph.adjacency.capacity):
            walk, labels, queue, accumulator = self.space
            self.space = Workspace(
                walk.with_room(nodes),
                labels.with_room(nodes),
                queue.with_room(nodes),
                accumulator.with_room(nodes),
            )
            self._capacity = nodes
