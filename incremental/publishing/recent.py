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
from ...store.graph.schema import USER
from ...store.kernels.arrays import Array
from ...store.records.table import ALL_KINDS, PUBLIC_LIST_TYPES, Records, private_types_of

_PRIVATE_TYPES = {kind: private_types_of(kind) for kind in ALL_KINDS}
"""The types of the private records that are deleted with a node of each kind."""
NODES_KEPT = 100_000
"""This many of the nodes that changed last are remembered."""
REMOVALS_KEPT = 10_000
"""While nothing is published, this many removals are remembered. The sweep finds older ones."""
UNCONFIRMED_WRITES = 2
"""A write is known to be stored once the one after it has been sent."""


class Removal(NamedTuple):
    """A node whose stored records must not stay as they are."""

    kind: int
    name: str
    fingerprint: int


class RecentChanges:
    """The nodes of a graph that changed last, and the removals that Redis may not have yet."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._batches: deque[Array] = deque()
        """The nodes that each of the latest batches changed, oldest first."""
        self._nodes_kept = 0
        self._removals: dict[Removal, None] = {}
        """The removals that have yet to be taken, oldest first."""
        self._unconfirmed: deque[dict[Removal, None]] = deque()
        """The removals of each of the last writes, which may not have been stored."""
        self._deleted: deque[Removal] = deque(maxlen=REMOVALS_KEPT)
        """The removals whose keys are gone, and whom other nodes' records may still name."""
        self.erased_users: deque[int] = deque(maxlen=REMOVALS_KEPT)
        """The fingerprints of the users who were erased last. They may have had no node, and yet
        a record of impressions."""

    @property
    def removals(self) -> int:
        """How many removals wait for `take_removals`."""
        return len(self._removals)

    def note_batch(self, changes: Changes) -> None:
        """Remember a batch's changes. Call it before the batch's unused names are released."""
        if not len(changes.nodes):
            return
        self._batches.append(changes.nodes)
        self._nodes_kept += len(changes.nodes)
        while self._nodes_kept - len(self._batches[0]) >= NODES_KEPT:
            self._nodes_kept -= len(self._batches.popleft())
        gone = self._gone(changes)
        if len(gone):
            kinds = self._graph.kinds(gone).tolist()
            names = self._graph.names.of(gone)
            fingerprints = self._graph.fingerprints(gone).tolist()
            self._removals.update(dict.fromkeys(map(Removal, kinds, names, fingerprints)))

    def forget_old_removals(self) -> None:
        """Bound the removals that wait. Call it after each batch while nothing is published."""
        if len(self._removals) > REMOVALS_KEPT:
            newest = list(islice(reversed(self._removals), REMOVALS_KEPT // 2))
            self._removals = dict.fromkeys(reversed(newest))

    def nodes(self) -> Array:
        """Return the distinct nodes that changed, the latest batch's first. Some may have gone."""
        nodes = np.concatenate([np.zeros(0, np.int32), *reversed(self._batches)])[:NODES_KEPT]
        _, first_places = np.unique(nodes, return_index=True)
        return nodes[np.sort(first_places)]

    def take_removals(self) -> tuple[list[Removal], dict[Removal, int]]:
        """Hand the waiting removals to one write.

        Returns:
            Those that are still gone, and those that are present again, each with its node.
        """
        taken = self._removals
        self._removals = {}
        self._unconfirmed.append(taken)
        if len(self._unconfirmed) > UNCONFIRMED_WRITES:
            self._deleted.extend(self._unconfirmed.popleft())
        returned = {removal: node for removal in taken if (node := self._present_node(removal))}
        return [removal for removal in taken if removal not in returned], returned

    def note_settled(self) -> None:
        """Forget the stored removals, now that no record which waits names any of them."""
        self._deleted.clear()

    def offer_again(self) -> None:
        """Make the latest removals wait again.

        Call it when the last writes may have been lost, and the next ones will not be made.
        """
        while self._unconfirmed:
            self._removals = self._unconfirmed.pop() | self._removals
        absent = (removal for removal in self._deleted if not self._present_node(removal))
        self._removals = dict.fromkeys(absent) | self._removals
        self._deleted.clear()

    def _present_node(self, removal: Removal) -> int:
        """Return the present node that now has a removal's name, or 0."""
        node = self._graph.names.find(removal.kind, removal.name)
        return node if self._graph.is_present(node) else 0

    def _gone(self, changes: Changes) -> Array:
        """Return what has vanished, and the users who were erased, even if they have come back.

        That includes a user who came and went within the batch, whom another writer may have
        stored. A hidden user is another shard's.
        """
        graph = self._graph
        changed_users = changes.nodes[changes.kinds == USER]
        absent = changed_users[~graph.are_present(changed_users)]
        erased = changes.lost_edge[graph.erasure_times(changes.lost_edge) > -np.inf]
        users = np.concatenate([absent, erased[graph.kinds(erased) == USER]])
        return np.concatenate([changes.vanished, users[~graph.are_hidden(users)]])


def deletions_of(removals: list[Removal]) -> list[Records]:
    """Return the deletions of all the records that go with some removed nodes."""
    records = []
    for kind, private_types in _PRIVATE_TYPES.items():
        if of_kind := [removal for removal in removals if removal.kind == kind]:
            fingerprints = [removal.fingerprint for removal in of_kind]
            records += [Records(record_type, fingerprints, None) for record_type in private_types]
            if public_type := PUBLIC_LIST_TYPES.get(kind):
                records.append(Records(public_type, [removal.name for removal in of_kind], None))
    return records
