"""When the record of a user's latest impressions is written."""

from itertools import islice

from ....store.kernels.arrays import Array
from ....store.records.table import Records, RecordType
from ..groups import RecordGroup
from ..pace import Pace
from .base import AppliedBatch, Drain, QueueContext, RecordQueue

CHANGED_PER_DRAIN = 2000
"""A drain writes this many of the records that have changed. Any others wait."""


class ImpressionQueue(RecordQueue):
    """A changed record is written with its batch, as a rule, and an erased user's always."""

    def __init__(self, context: QueueContext, record_types: tuple[RecordType, ...]) -> None:
        super().__init__(context, record_types)
        self._due: set[int] = set()
        self._changed: dict[int, None] = {}
        """The users whose records have changed, in the order in which they began to wait."""
        self._backlog: set[int] = set()

    @property
    def pending(self) -> int:
        return len(self._due) + len(self._changed) + len(self._backlog)

    @property
    def has_backlog(self) -> bool:
        return bool(self._backlog)

    @property
    def urgent(self) -> int:
        return len(self._due)

    def offer_all(self) -> None:
        self._backlog = self._graph.impression_log.users()

    def offer(self, record_type: RecordType, members: Array) -> None:
        self._backlog = set(members.tolist())

    def waiting(self) -> list[RecordGroup]:
        users = self._due.union(self._changed, self._backlog)
        return [RecordGroup.of(RecordType.IMPRESSIONS, users)]

    def note_batch(self, batch: AppliedBatch) -> None:
        self._changed.update(dict.fromkeys(batch.outdated.impressions.changed))

    def note_lost(self, record_type: RecordType, numbers: list[int]) -> None:
        self._due.update(numbers)

    def drain(self, drain: Drain) -> list[Records]:
        users = self._due
        self._due = set()
        if drain.pace is Pace.HOLD:
            return self._numbered_records(RecordType.IMPRESSIONS, list(users))
        for user in list(islice(self._changed, CHANGED_PER_DRAIN)):
            del self._changed[user]
            users.add(user)
        users.update(self._backlog.pop() for _ in range(min(drain.limit, len(self._backlog))))
        return self._numbered_records(RecordType.IMPRESSIONS, list(users))
