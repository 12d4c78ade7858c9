"""What has changed since it was last published."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ...store.checkpoint.format import Values
from ...store.graph.adjacency import Changes
from ...store.graph.graph import Graph
from ...store.graph.schema import ITEM, USER
from ...store.kernels.arrays import Array
from ...store.records.table import Records, RecordType, WrittenBy
from .dormancy import Dormancy
from .groups import RecordGroup, decoded_groups, encoded_groups
from .inventory import Inventory
from .json_lists import ListEncoder
from .list_contents import ListContents
from .pace import Pace
from .queues.base import AppliedBatch, Drain, QueueContext, RecordQueue, Schedule
from .recent import RecentChanges, Removal, deletions_of
from .renderer import Models, Outdated, Renderer
from .renderings import RENDERINGS
from .viewer_sweep import ViewerSweep

RECENT_PER_DRAIN = 1000
"""A drain rewrites at least this many of the nodes that changed shortly before the outbox."""


class Outbox:
    """Decides which records are written when, with a queue for each schedule in `RENDERINGS`.

    Names wait here, not values: a record is rendered when it is written, and so only once.

    Give a new outbox a backlog with `offer_all` or `restore`. Each drain takes a bounded part of
    it, and what a new batch changes goes ahead of it all.

    Args:
        graph: The engine's graph.
        models: What the engine computes from it.
        renderer: Renders the records of that graph and those models.
        recent: The latest changes, from before the outbox too. It supplies the removals.
    """

    def __init__(
        self,
        graph: Graph,
        models: Models,
        renderer: Renderer,
        recent: RecentChanges,
    ) -> None:
        self._graph = graph
        self._renderer = renderer
        self._recent = recent
        self._inventory = Inventory(graph)
        self._encoder = ListEncoder(graph.names)
        self._contents = ListContents()
        self.dormancy = Dormancy(graph, renderer.index, models.trend)
        self._recent_backlog = np.zeros(0, np.int32)
        self._is_head_outdated = True
        self._viewer_sweep = ViewerSweep(graph)
        self._context = QueueContext(
            graph, models, renderer, self._inventory, self._encoder, self._contents, self.dormancy
        )
        self._queues = _queues_for(self._context)

    def offer_all(self) -> None:
        """Make a backlog of every record.

        What changed last comes first, then the items and tags, and then the users, latest first.
        """
        self._recent_backlog = self._recent.nodes()
        is_recent = np.zeros(self._graph.capacity, np.bool_)
        is_recent[self._recent_backlog] = True
        self._renderer.availability.take_flipped()  # Every list is about to be written anyway.
        for queue in self._queues:
            queue.offer_all()
            queue.withdraw(is_recent)
        self._rewrite_numbered(RecordType.IMPRESSIONS, list(self._recent.erased_users))

    def offer_again(self, doubtful: list[RecordGroup]) -> None:
        """Make a backlog of all that waits, and of some records that Redis may have in any form."""
        doubtful = doubtful + self.take_drained()
        self._inventory.include(doubtful)
        self._offer(self._waiting() + doubtful)
        self._rewrite_numbered(RecordType.IMPRESSIONS, list(self._recent.erased_users))

    def take_drained(self) -> list[RecordGroup]:
        """Return the records that were drained or deleted since the last call."""
        drained = self._inventory.changed
        self._inventory.changed = []
        return drained

    def save(self) -> Values:
        """Return for a checkpoint what has been drained, and what waits."""
        groups = self._waiting() + self._inventory.changed
        waiting = []
        erased = []  # No checkpoint may keep the fingerprint of an erased user.
        for group in groups:
            record_type = group.record_types[0]
            if record_type.traits.written_by is WrittenBy.USER_SHARD:
                exist = [self._renderer.has(record_type, user) for user in group.members.tolist()]
                is_kept = np.array(exist, np.bool_)
                erased.append(group._replace(members=group.members[~is_kept]))
                waiting.append(group._replace(members=group.members[is_kept]))
            else:
                waiting.append(group)
        return {
            "waiting": encoded_groups(waiting),
            "recent": self._recent_backlog,
            "unavailable": self._viewer_sweep.unfinished(),
            **self._inventory.save(without=erased),
            **self._contents.save(),
            **self.dormancy.save(),
            **self._renderer.availability.save(),
        }

    def restore(self, values: Values) -> None:
        """Give a new outbox what `save` returned. The engine must have been restored."""
        self._recent_backlog = values["recent"]
        self._viewer_sweep.note(values["unavailable"])
        self._inventory.restore(values)
        self._contents.restore(values)
        self.dormancy.restore(values)
        self._renderer.availability.restore(values)
        # Restoring them has made the pruner and the topics take all that they have for changed.
        self._renderer.pruner.current()
        self._renderer.pruner.take_changed()
        self._context.models.topics.take_changes()
        self._offer(decoded_groups(values["waiting"]))

    @property
    def is_republishing(self) -> bool:
        """Whether some of what was there before the outbox has yet to be drained."""
        return len(self._recent_backlog) > 0 or any(queue.has_backlog for queue in self._queues)

    @property
    def pending(self) -> int:
        """Roughly how many nodes and records wait. It is 0 only if nothing does."""
        waiting = self._recent.removals + len(self._recent_backlog) + self._is_head_outdated
        waiting += self._renderer.availability.pending + self._viewer_sweep.pending
        for queue in self._queues:
            waiting += queue.pending
        return waiting

    @property
    def urgent(self) -> int:
        """How much of `pending` is drained even under `Pace.HOLD`."""
        waiting = self._recent.removals + self._is_head_outdated
        waiting += self._renderer.availability.pending
        return waiting + sum(queue.urgent for queue in self._queues)

    def end_hold(self) -> None:
        """Make a backlog of what has piled up under `Pace.HOLD`."""
        for queue in self._queues:
            if queue.can_be_held:
                queue.end_hold()

    def note_batch(self, changes: Changes, recomputed: Array, outdated: Outdated) -> None:
        """Queue what a batch has outdated. Call it before the batch's unused names are released.

        Args:
            changes: What the batch did to the graph.
            recomputed: The nodes whose labels were computed again with it.
            outdated: What `Renderer.update` has returned for it.
        """
        batch = AppliedBatch(changes, recomputed, outdated)
        for queue in self._queues:
            queue.note_batch(batch)
        self._rewrite_numbered(RecordType.IMPRESSIONS, outdated.impressions.erased)
        self._is_head_outdated = True
        if len(changes.vanished):
            self._inventory.forget(changes.vanished)
            self._note_unavailable(changes.vanished[self._graph.kinds(changes.vanished) == ITEM])

    def note_recomputed(self, nodes: Array) -> None:
        """Queue the records of some nodes whose labels were computed again in idle time."""
        for queue in self._queues:
            queue.note_recomputed(nodes)

    def note_release(self) -> None:
        """Allow for the nodes of some items or tags being given to other names from now on."""
        self._encoder.forget_ids()

    def note_swept(self, deletions: Records) -> None:
        """Make readers forget what they have cached of some keys that the sweep deletes."""
        self._inventory.note([deletions])
        if invalidate_caches := RENDERINGS[deletions.record_type].invalidate_caches:
            invalidate_caches(self._renderer)
            self._is_head_outdated = True

    def expected(self) -> Iterator[list[Records]]:
        """Return the names of the records that were drained and not deleted, a slice at a time."""
        return self._inventory.slices()

    def note_lost(self, missing: list[Records]) -> None:
        """Write again those records of the last slice of `expected` that Redis does not have."""
        nodes, numbers_by_type = self._inventory.take_lost(missing)
        self._rewrite(nodes)
        for record_type, numbers in numbers_by_type.items():
            self._rewrite_numbered(record_type, numbers)
        self._is_head_outdated = True

    def drain(self, limit: int, settled: bool, pace: Pace = Pace.LIVE) -> list[Records]:
        """Return the records to write now, in writing order. They are not offered again.

        Args:
            limit: How many of the records that can wait each queue adds to those that are due.
            settled: Whether the engine has no deferred work.
            pace: Whether lists are held back, or are written in bulk.
        """
        is_held = pace is Pace.HOLD
        if is_held and not self.urgent:
            return []
        if not self.pending:
            if settled:
                self._recent.note_settled()
            return []
        gone, returned = self._recent.take_removals()
        if returned:
            self._rewrite(np.array(list(returned.values()), np.int32))
            if is_held:
                gone += self._forget_erased(returned)
        self._follow_availability(settled and not is_held)
        drain = Drain(limit, settled, pace)
        if self.is_republishing:
            self._admit_backlog(drain)
            drain.is_republishing = self.is_republishing
        records = deletions_of(gone) + self._drain_queues(drain)
        self._is_head_outdated = False
        trending = self._renderer.trending(self._encoder)
        head = self._renderer.head(settled=settled and not self.pending)
        records.append(Records(RecordType.TRENDING, [0], [trending]))
        records.append(Records(RecordType.HEAD, [0], [head]))
        self._inventory.note(records)
        return records

    def _waiting(self) -> list[RecordGroup]:
        return [group for queue in self._queues for group in queue.waiting()]

    def _offer(self, groups: list[RecordGroup]) -> None:
        """Replace the queues with ones whose backlog is some records."""
        parts: dict[RecordType, list[Array]] = defaultdict(list)
        for record_types, members in groups:
            for record_type in record_types:
                parts[record_type].append(members)
        self._queues = _queues_for(self._context)
        self._is_head_outdated = True
        for queue in self._queues:
            for record_type in filter(parts.__contains__, queue.record_types):
                if record_type.traits.kinds:
                    queue.offer(record_type, self._present_among(parts[record_type]))
                else:
                    queue.offer(record_type, np.unique(np.concatenate(parts[record_type])))

    def _present_among(self, parts: list[Array]) -> Array:
        """Return the distinct present nodes in some arrays, which may have nodes that we lack."""
        is_named = np.zeros(len(self._graph.names), np.bool_)
        for nodes in parts:
            is_named[nodes[nodes < len(is_named)]] = True
        named = np.flatnonzero(is_named).astype(np.int32)
        return np.compress(self._graph.are_present(named), named)

    def _forget_erased(self, returned: dict[Removal, int]) -> list[Removal]:
        """Return the erased users who are back. Their keys must go, as the new ones will wait."""
        erased = [removal for removal in returned if removal.kind == USER]
        self._inventory.forget(np.array([returned[removal] for removal in erased], np.int32))
        return erased

    def _follow_availability(self, settled: bool) -> None:
        """Queue the records that name an item whose window has turned, or that has gone."""
        if self._renderer.availability.pending:
            self._note_unavailable(self._renderer.availability.take_flipped())
        if settled and self._viewer_sweep.pending:
            users = self._viewer_sweep.take()
            for queue in self._queues:
                queue.note_viewers(users)

    def _note_unavailable(self, items: Array) -> None:
        self._viewer_sweep.note(items)
        for queue in self._queues:
            queue.note_unavailable(items)

    def _admit_backlog(self, drain: Drain) -> None:
        """Make due a bounded part of what was there before the outbox."""
        count = max(RECENT_PER_DRAIN, drain.limit)
        self._rewrite(self._recent_backlog[:count])
        self._recent_backlog = self._recent_backlog[count:]
        for queue in self._queues:
            queue.admit_backlog(drain)

    def _drain_queues(self, drain: Drain) -> list[Records]:
        """What must be written before the lists depends on them, and so is drained after them."""
        earlier: list[Records] = []
        later: list[Records] = []
        is_held = drain.pace is Pace.HOLD
        queues = [queue for queue in self._queues if not (is_held and queue.can_be_held)]
        for queue in queues:
            if not queue.precedes_lists:
                later += queue.drain(drain)
        for queue in queues:
            if queue.precedes_lists:
                earlier += queue.drain(drain)
        return earlier + later

    def _rewrite_numbered(self, record_type: RecordType, numbers: list[int]) -> None:
        """Make due some records that belong to no node."""
        for queue in self._queues if numbers else ():
            if record_type in queue.record_types:
                queue.note_lost(record_type, numbers)

    def _rewrite(self, nodes: Array) -> None:
        """Make all the records of some nodes due."""
        nodes = nodes[self._graph.are_present(nodes)]
        if len(nodes):
            for queue in self._queues:
                queue.rewrite(nodes)


def _queues_for(context: QueueContext) -> list[RecordQueue]:
    """Return a queue for each schedule, in the order of `RENDERINGS`.

    Only the first shard has the queues whose records are all its own.
    """
    types_by_schedule: dict[Schedule, list[RecordType]] = defaultdict(list)
    for record_type, rendering in RENDERINGS.items():
        if rendering.schedule:
            types_by_schedule[rendering.schedule].append(record_type)
    return [
        schedule(context, tuple(types))
        for schedule, types in types_by_schedule.items()
        if context.renderer.shard.index == 0
        or any(each.traits.written_by is not WrittenBy.FIRST_SHARD for each in types)
    ]
