"""Schedules that fit any type of record: by node, by number, and by a version."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ....store.kernels.arrays import Array, NodeSet
from ....store.records.table import Records, RecordType, WrittenBy
from ..groups import RecordGroup
from ..order import latest_first
from .base import (
    AppliedBatch,
    Drain,
    QueueContext,
    RecordQueue,
    Schedule,
    SetQueue,
    StaleNodeQueue,
    members_of,
)

if TYPE_CHECKING:
    from ..renderer import Renderer

    OutdatedNodes = Callable[[Renderer, AppliedBatch], Array]
    OutdatedNumbers = Callable[[Renderer, AppliedBatch], Iterable[int]]

_UNWRITTEN = object()
"""It differs from every version."""


def when_nodes_change(
    outdated: OutdatedNodes, *, is_urgent: bool = False, follows_labels: bool = False
) -> Schedule:
    """Return a schedule for records that belong to nodes.

    Args:
        outdated: Returns the nodes whose records a batch has outdated. It may leave out those that
            have appeared, and may include absent nodes and those of other kinds.
        is_urgent: Whether those records are written with their batch, and not as there is time.
        follows_labels: Whether a record is also stale once its node's labels are computed again.
    """
    return partial(
        _ChangedNodeQueue, outdated=outdated, is_urgent=is_urgent, follows_labels=follows_labels
    )


def when_numbers_change(
    existing: Callable[[Renderer], set[int]], outdated: OutdatedNumbers
) -> Schedule:
    """Return a schedule for records that are named by numbers, and are written with their batch.

    Args:
        existing: Returns a new set of the numbers of all the records.
        outdated: Returns the numbers of the records that a batch has added, changed or removed.
    """
    return partial(_NumberQueue, existing=existing, outdated=outdated)


def when_version_changes(version: Callable[[Renderer], Hashable]) -> Schedule:
    """Return a schedule for single records, which are written whenever `version` gives a new value.

    That function is called several times for each drain, so it must be quick. The schedule also
    fits a type of which each shard writes one record.
    """
    return partial(VersionQueue, version=version)


class NodeQueue(StaleNodeQueue):
    """A queue of due and of stale nodes, which a subclass fills in `note_batch`.

    Without `has_records`, the engine has no record of these types, and nothing is ever queued.
    """

    def __init__(
        self, context: QueueContext, record_types: tuple[RecordType, ...], has_records: bool = True
    ) -> None:
        super().__init__(context, record_types)
        kinds = {kind for record_type in record_types for kind in record_type.traits.kinds}
        self._kinds = kinds if has_records else set()
        self._due = NodeSet.empty()
        self._make_room()

    @property
    def pending(self) -> int:
        return self._due.size + self._stale.size

    def offer_all(self) -> None:
        self._add_to_backlog(self._of_kinds(self._graph.present_nodes(), self._kinds))

    def offer(self, record_type: RecordType, members: Array) -> None:
        self._add_to_backlog(latest_first(self._graph, self._of_kinds(members, self._kinds)))

    def waiting(self) -> list[RecordGroup]:
        return [RecordGroup(self.record_types, members_of(self._due, self._stale))]

    def end_hold(self) -> None:
        self._stale.update(self._due.take())
        self._add_to_backlog(latest_first(self._graph, self._stale.take()))

    def rewrite(self, nodes: Array) -> None:
        self._make_room()
        self._due.update(self._of_kinds(nodes, self._kinds))

    def drain(self, drain: Drain) -> list[Records]:
        self._due.update(self._stale.take(drain.limit))
        self._backlog_size -= drain.limit
        if not self._due.size:
            return []
        due = self._due.take()
        records = []
        for record_type in self.record_types:
            if record_type.traits.written_by is WrittenBy.NODE_SHARD:
                nodes = self._renderer.ours(due)
            else:
                nodes = due[self._graph.are_present(due)]
            records += self._node_records(record_type, nodes)
        return records

    def _make_room(self) -> None:
        capacity = self._graph.capacity
        self._due = self._due.with_room(capacity)
        self._stale = self._stale.with_room(capacity)


class _ChangedNodeQueue(NodeQueue):
    """The queue of `when_nodes_change`."""

    def __init__(
        self,
        context: QueueContext,
        record_types: tuple[RecordType, ...],
        outdated: OutdatedNodes,
        is_urgent: bool,
        follows_labels: bool,
    ) -> None:
        super().__init__(context, record_types)
        self._outdated = outdated
        self._is_urgent = is_urgent
        self.can_be_held = not is_urgent
        self._follows_labels = follows_labels

    def note_batch(self, batch: AppliedBatch) -> None:
        self._make_room()
        nodes = np.concatenate([batch.changes.appeared, self._outdated(self._renderer, batch)])
        waiting = self._due if self._is_urgent else self._stale
        waiting.update(self._of_kinds(nodes, self._kinds))
        self.note_recomputed(batch.recomputed[~self._due.contains[batch.recomputed]])

    def note_recomputed(self, nodes: Array) -> None:
        if self._follows_labels:
            self._stale.update(self._of_kinds(nodes, self._kinds))


class _NumberQueue(SetQueue):
    """The queue of `when_numbers_change`."""

    def __init__(
        self,
        context: QueueContext,
        record_types: tuple[RecordType, ...],
        existing: Callable[[Renderer], set[int]],
        outdated: OutdatedNumbers,
    ) -> None:
        super().__init__(context, record_types)
        self._existing = existing
        self._outdated = outdated

    def offer_all(self) -> None:
        self._backlog = self._existing(self._renderer)

    def note_batch(self, batch: AppliedBatch) -> None:
        self._due.update(self._outdated(self._renderer, batch))

    def note_lost(self, record_type: RecordType, numbers: list[int]) -> None:
        self._due.update(numbers)

    def drain(self, drain: Drain) -> list[Records]:
        numbers = self._take(drain.limit)
        records = []
        for record_type in self.record_types:
            records += self._numbered_records(record_type, numbers)
        return records


class VersionQueue(RecordQueue):
    """The queue of `when_version_changes`. A new one writes its records, whatever it is offered."""

    def __init__(
        self,
        context: QueueContext,
        record_types: tuple[RecordType, ...],
        version: Callable[[Renderer], Hashable],
    ) -> None:
        super().__init__(context, record_types)
        self._version = version
        self._written_version: Hashable = _UNWRITTEN

    @property
    def pending(self) -> int:
        return self._written_version != self._version(self._renderer)

    def offer_all(self) -> None:
        pass

    def offer(self, record_type: RecordType, members: Array) -> None:
        pass

    def waiting(self) -> list[RecordGroup]:
        return []

    def note_lost(self, record_type: RecordType, numbers: list[int]) -> None:
        self._written_version = _UNWRITTEN

    def drain(self, drain: Drain) -> list[Records]:
        if not self.pending:
            return []
        self._written_version = self._version(self._renderer)
        records = []
        for record_type in self.record_types:
            is_per_shard = record_type.traits.written_by is WrittenBy.EACH_SHARD
            number = self._renderer.shard.index if is_per_shard else 0
            records += self._numbered_records(record_type, [number])
        return records
