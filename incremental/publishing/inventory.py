"""Which records an outbox has handed out, and so which keys Redis must have."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from enum import IntEnum

import numpy as np

from ...store.graph.graph import Graph
from ...store.graph.schema import ITEM, TAG, USER
from ...store.kernels.arrays import Array, grown
from ...store.records.table import Records, RecordType
from .recent import PUBLIC

NODES_PER_SLICE = 500
NAMES_PER_SLICE = 2000
RANKED = {USER: RecordType.PROFILE, ITEM: RecordType.RELATED, TAG: RecordType.RELATED}
ESSENTIAL = (RecordType.HEAD, RecordType.TRENDING)
"""Every reader needs these, so each slice has them."""
WITHOUT_NODES = (
    *ESSENTIAL,
    RecordType.ITEM_PAGE,
    RecordType.TOPIC,
    RecordType.TOPIC_PAGE,
    RecordType.POSTINGS,
    RecordType.RANKS,
    RecordType.BACKGROUND,
)


class Group(IntEnum):
    """The records of a node that are written together, as a bit."""

    LISTS = 1
    """Its sample, its ranked list and any public one."""
    METADATA = 2
    NEIGHBOURS = 4
    MEMBERSHIP = 8
    FACETS = 16


SINGLE_PARTS = {
    Group.LISTS: RecordType.SAMPLE,
    Group.METADATA: RecordType.METADATA,
    Group.NEIGHBOURS: RecordType.NEIGHBOURS,
    Group.MEMBERSHIP: RecordType.MEMBERSHIP,
    Group.FACETS: RecordType.FACETS,
}


class Inventory:
    """It takes a byte for each node, and a set of names for each part that belongs to no node."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._groups = np.zeros(0, np.uint8)
        self._names: dict[RecordType, set[int | str]] = {part: set() for part in WITHOUT_NODES}
        self._slice: Array = np.zeros(0, np.int32)
        """The nodes of the last slice."""

    def add(self, group: Group, nodes: Array) -> None:
        if len(nodes):
            self._with_room()[nodes] |= np.uint8(group)

    def discard(self, group: Group, nodes: Array) -> None:
        if len(nodes):
            self._with_room()[nodes] &= ~np.uint8(group)

    def forget(self, nodes: Array) -> None:
        self._with_room()[nodes] = 0

    def lacking(self, group: Group, nodes: Array) -> Array:
        return np.compress(self._with_room()[nodes] & np.uint8(group) == 0, nodes)

    def note(self, records: Iterable[Records]) -> None:
        """Follow those of some values and deletions that belong to no node."""
        for part, names, values in records:
            if names and part in WITHOUT_NODES:
                if values is None:
                    self._names[part].difference_update(names)
                else:
                    self._names[part].update(names)

    def slices(self) -> Iterator[list[Records]]:
        """The names of all the records, some at a time. Each slice is true when it is given."""
        for part, current in self._names.items():
            names = [] if part in ESSENTIAL else list(current)
            for start in range(0, len(names), NAMES_PER_SLICE):
                some = [name for name in names[start : start + NAMES_PER_SLICE] if name in current]
                yield [Records(part, some, None), *self._essential()]
        for start in range(0, len(self._graph.names), NODES_PER_SLICE):
            self._slice = start + np.flatnonzero(self._groups[start : start + NODES_PER_SLICE])
            yield [*self._of_nodes(self._slice), *self._essential()]

    def take_lost(self, missing: list[Records]) -> tuple[Array, dict[RecordType, list[int]]]:
        """Forget some records of the last slice. Return their nodes, and the names of the rest."""
        self.note(missing)
        others: dict[RecordType, list[int]] = defaultdict(list)
        nodes = [np.zeros(0, np.int32)]
        fingerprints = self._graph.arrays.nodes["fingerprint"][self._slice]
        for part, names, _ in missing:
            if part in WITHOUT_NODES:
                others[part] += map(int, names)
            elif part in PUBLIC.values():
                kind = USER if part is RecordType.USER_LIST else ITEM
                nodes.append(self._graph.names.find_all(kind, list(map(str, names))))
            else:
                nodes.append(self._slice[np.isin(fingerprints, np.array(names, np.uint64))])
        lost = np.unique(np.concatenate(nodes))
        self.forget(lost)
        return lost, others

    def _essential(self) -> list[Records]:
        return [Records(part, list(self._names[part]), None) for part in ESSENTIAL]

    def _of_nodes(self, nodes: Array) -> Iterator[Records]:
        records = self._graph.arrays.nodes[nodes]
        groups = self._groups[nodes]
        for group, part in SINGLE_PARTS.items():
            yield Records(part, records["fingerprint"][groups & np.uint8(group) > 0].tolist(), None)
        for kind, part in RANKED.items():
            is_listed = (groups & np.uint8(Group.LISTS) > 0) & (records["kind"] == kind)
            yield Records(part, records["fingerprint"][is_listed].tolist(), None)
            if kind in PUBLIC:
                yield Records(PUBLIC[kind], self._graph.names.of(nodes[is_listed]), None)

    def _with_room(self) -> Array:
        self._groups = grown(self._groups, self._graph.adjacency.capacity)
        return self._groups
