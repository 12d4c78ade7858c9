"""The latest changes, kept whether or not the engine publishes, so that they can be written first.

A writer that starts does not know how far its predecessor got, or whether its own last write was
stored. What changed last is what Redis is most likely to lack. None of this is saved.
"""

from collections import deque
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...store.graph.adjacency import Changes
from ...store.graph.graph import Graph
from ...store.graph.schema import ITEM, TAG, USER
from ...store.kernels.arrays import Array
from ...store.records.table import Records, RecordType

PUBLIC = {USER: RecordType.USER_LIST, ITEM: RecordType.ITEM_LIST}
PRIVATE = {
    USER: (RecordType.PROFILE, RecordType.SAMPLE, RecordType.NEIGHBOURS),
    ITEM: (
        RecordType.METADATA,
        RecordType.RELATED,
        RecordType.SAMPLE,
        RecordType.NEIGHBOURS,
        RecordType.MEMBERSHIP,
    ),
    TAG: (RecordType.METADATA, RecordType.RELATED, RecordType.SAMPLE, RecordType.NEIGHBOURS),
}
NODES_KEPT = 100_000
REMOVALS_KEPT = 10_000
"""While nothing is published. The sweep finds the keys of older ones."""
UNCONFIRMED_WRITES = 2
"""A write is known to be stored once the one after it has been sent."""


class Removal(NamedTuple):
    """A node whose stored records must not stay as they are."""

    kind: int
    name: str
    fingerprint: int


class RecentChanges:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._batches: deque[Array] = deque()
        self._nodes_kept = 0
        self._removals: dict[Removal, None] = {}
        """Oldest first."""
        self._unconfirmed: deque[dict[Removal, None]] = deque()
        self._deleted: deque[Removal] = deque(maxlen=REMOVALS_KEPT)
        """Their keys are gone, and other nodes' records may still name them."""

    @property
    def removals(self) -> int:
        return len(self._removals)

    def note_batch(self, changes: Changes) -> None:
        """Call it before the batch's unused names are released."""
        if not len(changes.nodes):
            return
        self._batches.append(changes.nodes)
        self._nodes_kept += len(changes.nodes)
        while self._nodes_kept - len(self._batches[0]) >= NODES_KEPT:
            self._nodes_kept -= len(self._batches.popleft())
        if len(gone := self._gone(changes)):
            records = self._graph.arrays.nodes[gone]
            names = self._graph.names.of(gone)
            removals = map(
                Removal, records["kind"].tolist(), names, records["fingerprint"].tolist()
            )
            self._removals.update(dict.fromkeys(removals))

    def forget_old_removals(self) -> None:
        if len(self._removals) > REMOVALS_KEPT:
            newest = list(islice(reversed(self._removals), REMOVALS_KEPT // 2))
            self._removals = dict.fromkeys(reversed(newest))

    def nodes(self) -> Array:
        """Those of the latest batch first, with repeats. Some may have gone since."""
        return np.concatenate([np.zeros(0, np.int32), *reversed(self._batches)])[:NODES_KEPT]

    def take_removals(self) -> tuple[list[Removal], dict[Removal, int]]:
        """Those that are gone, and those that are present again, each with its node."""
        taken = self._removals
        self._removals = {}
        self._unconfirmed.append(taken)
        if len(self._unconfirmed) > UNCONFIRMED_WRITES:
            self._deleted.extend(self._unconfirmed.popleft())
        returned = {removal: node for removal in taken if (node := self._present_node(removal))}
        return [removal for removal in taken if removal not in returned], returned

    def note_settled(self) -> None:
        """No record that is still to be written names anything that has gone."""
        self._deleted.clear()

    def offer_again(self) -> None:
        """The last writes may have been lost, and the next ones will not be made."""
        while self._unconfirmed:
            self._removals = self._unconfirmed.pop() | self._removals
        absent = (removal for removal in self._deleted if not self._present_node(removal))
        self._removals = dict.fromkeys(absent) | self._removals
        self._deleted.clear()

    def _present_node(self, removal: Removal) -> int:
        node = self._graph.names.find(removal.kind, removal.name)
        return node if self._graph.arrays.nodes["present"][node] else 0

    def _gone(self, changes: Changes) -> Array:
        """What has vanished, and the users who were erased, even if they have come back since.

        That includes a user who came and went within the batch, whom another writer may have
        stored. A hidden user is another shard's.
        """
        records = self._graph.arrays.nodes
        users = changes.nodes[changes.kinds == USER]
        absent = users[~records["present"][users]]
        erased = changes.lost_edge[records["erased_at"][changes.lost_edge] > -np.inf]
        users = np.concatenate([absent, erased[records["kind"][erased] == USER]])
        return np.concatenate([changes.vanished, users[~records["hidden"][users]]])


def deletions_of(removals: list[Removal]) -> list[Records]:
    records = []
    for kind, parts in PRIVATE.items():
        if some := [removal for removal in removals if removal.kind == kind]:
            keys = [removal.fingerprint for removal in some]
            records += [Records(part, keys, None) for part in parts]
            if kind in PUBLIC:
                records.append(Records(PUBLIC[kind], [removal.name for removal in some], None))
    return records
