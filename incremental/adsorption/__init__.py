"""Adsorption (Baluja et al. 2008), kept current as the graph changes."""

from typing import NamedTuple

from ...store.graph import Changes, Graph
from ...store.graph.arrays import Array
from ...store.settings import Settings
from .labels import Labels
from .queue import IDLE, REQUIRED, URGENT, Queue
from .tally import Tally
from .update import Workspace, queue_changes, queue_removals, work_off
from .walk import Walk

__all__: list[str] = []

NODES_PER_CALL = 4096


class Saved(NamedTuple):
    labels: Labels
    queue: Queue


class Adsorption:
    """The labels of every node of a graph, and the work that waits on them."""

    SAVED = ("saved",)

    def __init__(self, graph: Graph, settings: Settings) -> None:
        self._graph = graph
        self._width = settings.labels
        self._capacity = 0
        self.space = Workspace(
            Walk.of(settings), Labels.of(settings.labels), Queue.of(settings), Tally.empty()
        )
        self._follow_growth()

    @property
    def pending(self) -> int:
        """How many nodes wait to be recomputed."""
        return self.space.queue.size

    @property
    def recomputations(self) -> int:
        return int(self.space.labels.header["recomputations"][0])

    @property
    def saved(self) -> Saved:
        return Saved(self.space.labels, self.space.queue)

    @saved.setter
    def saved(self, saved: Saved) -> None:
        self.space, self._capacity = self.space._replace(**saved._asdict()), 0
        self._follow_growth()

    def labels(self, node: int) -> Array:
        return self.space.labels.pool.slice(self.space.labels.states[node])

    def set_authority(self, authority: Array) -> None:
        self.space = self.space._replace(walk=self.space.walk._replace(authority=authority))

    def update(self, changes: Changes, budget: int) -> Array:
        """Refresh a batch's users, and urgent nodes within the budget. Return all those."""
        self._follow_growth()
        queue_changes(self._graph.arrays, self.space, changes.nodes, changes.churn)
        queue_removals(self._graph.arrays, self.space, changes.severed)
        return self._work_off(URGENT, budget)

    def work(self, budget: int) -> Array:
        """Recompute the nodes that have drifted most, within the budget, and return them."""
        return self._work_off(IDLE, budget)

    def _work_off(self, tier: int, budget: int) -> Array:
        while self.space.queue.holds(tier if budget > 0 else REQUIRED):
            labels = self.space.labels
            pool = labels.pool.with_room(2 * self._width * NODES_PER_CALL)
            self.space = self.space._replace(labels=labels._replace(pool=pool))
            budget = work_off(self._graph.arrays, self.space, tier, budget)
        return self.space.labels.recomputed.take()

    def _follow_growth(self) -> None:
        if self._capacity < (nodes := self._graph.adjacency.capacity):
            walk, labels, queue, tally = self.space
            self.space = Workspace(
                walk.with_room(nodes),
                labels.with_room(nodes),
                queue.with_room(nodes),
                tally.with_room(nodes),
            )
            self._capacity = nodes
