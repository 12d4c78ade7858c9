"""When the record of all the facts about a user is written."""

from ....store.graph.schema import USER
from ....store.kernels.arrays import Array
from .base import AppliedBatch
from .packable import PackableQueue


class UserDataQueue(PackableQueue):
    """No list needs these records, so they are written as there is time."""

    def note_batch(self, batch: AppliedBatch) -> None:
        self.note_viewers(batch.changes.nodes[batch.changes.kinds == USER])

    def note_viewers(self, users: Array) -> None:
        self._make_room()
        self._stale.update(users)
