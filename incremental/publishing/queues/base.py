"""What the outbox asks of a queue, and what it gives one."""

# ruff: noqa: B027  # A queue overrides only the methods that concern its records.

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ....store.graph.adjacency import Changes
from ....store.graph.graph import Graph
from ....store.kernels.arrays import Array, NodeSet
from ....store.records.table import ALL_KINDS, Records, RecordType
from ..dormancy import Dormancy
from ..groups import RecordGroup
from ..inventory import Inventory, record_names
from ..json_lists import ListEncoder
from ..list_contents import ListContents
from ..pace import Pace

if TYPE_CHECKING:
    from ..renderer import Models, Outdated, Renderer


class QueueContext(NamedTuple):
    """What the queues of one outbox share."""

    graph: Graph
    models: Models
    renderer: Renderer
    inventory: Inventory
    encoder: ListEncoder
    contents: ListContents
    dormancy: Dormancy


class AppliedBatch(NamedTuple):
    """What one batch of events, or of deferred edits, has changed."""

    changes: Changes
    recomputed: Array
    """The nodes whose labels were computed again."""
    outdated: Outdated


@dataclass(slots=True)
class Drain:
    """One call of `Outbox.drain`, with what its queues must know of each other."""

    limit: int
    """How many of the records that can wait a queue may add to those that are due."""
    is_settled: bool
    """Whether the engine has no deferred work."""
    pace: Pace = Pace.LIVE
    is_republishing: bool = False
    """Whether any queue still has a backlog, once this drain's part of it has been admitted."""
    listed_items: list[Array] = field(default_factory=list)
    """The items in the lists of this drain."""
    packed_users: list[Array] = field(default_factory=list)
    """The users whom the lists of this drain pack."""
    unpacked_users: list[Array] = field(default_factory=list)
    """The users who are not packed in the lists of this drain, and may have been before."""
    republished_nodes: Array | None = None
    """The items and tags whose metadata this drain has taken from the backlog."""


class RecordQueue(ABC):
    """Holds the names of outdated records until they are drained.

    A new queue is offered all records of its types, or those that Redis may lack, which are its
    *backlog*. A record is *due* if the next drain writes it whatever its limit, and *stale* if it
    is written as there is time. The outbox deletes the records of a node that has gone.

    Args:
        context: What the queues of the outbox share.
        record_types: The types whose rows in `RENDERINGS` have this queue's schedule.
    """

    precedes_lists = False
    """Whether its records are written before the lists of the same drain."""
    can_be_held = False
    """Whether it is left undrained under `Pace.HOLD`."""

    def __init__(self, context: QueueContext, record_types: tuple[RecordType, ...]) -> None:
        self.record_types = record_types
        self._graph = context.graph
        self._renderer = context.renderer
        self._inventory = context.inventory

    @property
    @abstractmethod
    def pending(self) -> int:
        """Roughly how much waits. It must be 0 once further drains would give nothing."""

    @property
    def has_backlog(self) -> bool:
        """Whether some of what was there before the queue has yet to be drained."""
        return False

    @property
    def urgent(self) -> int:
        """How much of `pending` a drain would give even under `Pace.HOLD`."""
        return 0 if self.can_be_held else self.pending

    @abstractmethod
    def offer_all(self) -> None:
        """Make a backlog of all the records. The queue must be new."""

    @abstractmethod
    def offer(self, record_type: RecordType, members: Array) -> None:
        """Add some records of one of the queue's types to the backlog. The queue must be new.

        Args:
            record_type: The type.
            members: Distinct present nodes of any kind, or the numbers of records that may be gone.
        """

    @abstractmethod
    def waiting(self) -> list[RecordGroup]:
        """Return what a new queue must be offered, to take this one's place."""

    def withdraw(self, is_withdrawn: Array) -> None:
        """Drop from what `offer_all` has just offered the nodes that `rewrite` will be given.

        Args:
            is_withdrawn: By node, whether it is one of those.
        """

    def end_hold(self) -> None:
        """Make a backlog of what has piled up, so that drains are bounded and batches go first."""

    def note_batch(self, batch: AppliedBatch) -> None:
        """Queue the records that a batch has outdated."""

    def note_recomputed(self, nodes: Array) -> None:
        """Queue the records that follow from the labels of some nodes."""

    def rewrite(self, nodes: Array) -> None:
        """Make due the records of some present nodes of any kind, though they have not changed."""

    def note_unavailable(self, items: Array) -> None:
        """Queue the records that name some items which have gone, or whose windows have turned."""

    def note_viewers(self, users: Array) -> None:
        """Queue the records of some users who have an edge to such an item."""

    def note_lost(self, record_type: RecordType, numbers: list[int]) -> None:
        """Make due some lost records that belong to no node. Those of nodes go to `rewrite`."""

    def admit_backlog(self, drain: Drain) -> None:
        """Make a bounded part of the backlog due, before any queue is drained."""

    @abstractmethod
    def drain(self, drain: Drain) -> list[Records]:
        """Render and return all that is due, and as much else as the drain's limit allows."""

    def _node_records(self, record_type: RecordType, nodes: Array) -> list[Records]:
        """Render some nodes' records, and tell the inventory which of the nodes have one."""
        # A node that waited may have expired, and been given to a name of another kind.
        nodes = self._of_kinds(nodes, record_type.traits.kinds)
        if not len(nodes):
            return []
        names = record_names(self._graph, record_type, nodes)
        values = self._renderer.render_nodes(record_type, nodes)
        if not all(values):
            self._inventory.discard(record_type, nodes)
            nodes = np.compress(list(map(bool, values)), nodes)
        self._inventory.add((record_type,), nodes)
        return _stored_or_deleted(record_type, names, values)

    def _of_kinds(self, nodes: Array, kinds: Collection[int]) -> Array:
        """Return those of some nodes that are of any of some kinds."""
        if len(kinds) == len(ALL_KINDS):
            return nodes
        is_wanted = np.array([kind in kinds for kind in ALL_KINDS])
        return np.compress(is_wanted[self._graph.kinds(nodes)], nodes)

    def _numbered_records(self, record_type: RecordType, numbers: list[int]) -> list[Records]:
        """Render some records that belong to no node."""
        if not numbers:
            return []
        values = self._renderer.render_numbers(record_type, numbers)
        return _stored_or_deleted(record_type, numbers, values)


Schedule = Callable[[QueueContext, tuple[RecordType, ...]], RecordQueue]
"""Makes the queue that decides when some types are written. A subclass of `RecordQueue` is one."""


class StaleNodeQueue(RecordQueue):
    """A queue whose backlog is the oldest of its stale nodes."""

    can_be_held = True

    def __init__(self, context: QueueContext, record_types: tuple[RecordType, ...]) -> None:
        super().__init__(context, record_types)
        self._stale = NodeSet.empty()
        self._backlog_size = 0
        """How many of the oldest stale nodes are the backlog."""

    @property
    def has_backlog(self) -> bool:
        return self._backlog_size > 0

    def withdraw(self, is_withdrawn: Array) -> None:
        nodes = self._stale.take()
        self._add_to_backlog(nodes[~is_withdrawn[nodes]])

    def _add_to_backlog(self, nodes: Array) -> None:
        """Make some nodes stale, and make a backlog of all that are stale."""
        self._stale.update(nodes)
        self._backlog_size = self._stale.size


class SetQueue(RecordQueue):
    """A queue of numbers or of nodes, which are all due but for its backlog."""

    def __init__(self, context: QueueContext, record_types: tuple[RecordType, ...]) -> None:
        super().__init__(context, record_types)
        self._due: set[int] = set()
        self._backlog: set[int] = set()

    @property
    def pending(self) -> int:
        return len(self._due) + len(self._backlog)

    @property
    def has_backlog(self) -> bool:
        return bool(self._backlog)

    def offer(self, record_type: RecordType, members: Array) -> None:
        self._backlog.update(members.tolist())

    def waiting(self) -> list[RecordGroup]:
        return [RecordGroup.of(each, self._due | self._backlog) for each in self.record_types]

    def _take(self, limit: int) -> list[int]:
        """Remove and return all that is due, and up to `limit` members of the backlog."""
        admitted = (self._backlog.pop() for _ in range(min(limit, len(self._backlog))))
        taken = list(self._due.union(admitted))
        self._due.clear()
        return taken


def members_of(*sets: NodeSet) -> Array:
    """Return the members of some sets, which keep them. A node may come more than once."""
    return np.concatenate([np.flatnonzero(nodes.contains) for nodes in sets]).astype(np.int32)


def _stored_or_deleted(
    record_type: RecordType, names: Sequence[int | str], values: Sequence[bytes]
) -> list[Records]:
    """Return deletions for the names whose values are empty, and then the other values."""
    if all(values):
        return [Records(record_type, names, values)]
    deleted = [name for name, value in zip(names, values, strict=True) if not value]
    return [
        Records(record_type, deleted, None),
        Records(record_type, list(compress(names, values)), list(filter(None, values))),
    ]
