"""Which records an outbox has handed out, and so which keys Redis must have."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import starmap

import numpy as np

from ...store.checkpoint.format import Values
from ...store.graph.graph import Graph
from ...store.kernels.arrays import Array, grown
from ...store.records.table import PUBLISHED_TYPES, Naming, Records, RecordType, WrittenBy
from .groups import RecordGroup, decoded_groups, encoded_groups

NODES_PER_SLICE = 500
"""A slice of the audit has the records of at most this many nodes."""
NAMES_PER_SLICE = 2000
"""A slice of the audit has at most this many records that belong to no node."""

_NODE_TYPES = tuple(record_type for record_type in PUBLISHED_TYPES if record_type.traits.kinds)
_BITS = {record_type: 1 << place for place, record_type in enumerate(_NODE_TYPES)}
_FLAGS = np.min_scalar_type(sum(_BITS.values()))
_ESSENTIAL = [record_type for record_type in PUBLISHED_TYPES if record_type.traits.is_essential]


def record_names(graph: Graph, record_type: RecordType, nodes: Array) -> Sequence[int | str]:
    """Return the names of some nodes' records of one type: their ids, or their fingerprints."""
    if record_type.traits.naming is Naming.ID:
        return graph.names.of(nodes)
    fingerprints: list[int] = graph.fingerprints(nodes).tolist()
    return fingerprints


class Inventory:
    """The records of a graph that have been written and not deleted, for the audit to look for.

    It keeps a bit for each node and each type that nodes own, and a set of names for each other
    type.
    """

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._flags = np.zeros(0, _FLAGS)
        self._names: dict[RecordType, set[int | str]] = {
            record_type: set() for record_type in PUBLISHED_TYPES if not record_type.traits.kinds
        }
        self._last_slice: Array = np.zeros(0, np.int32)
        """The nodes of the last slice that had any."""
        self.changed: list[RecordGroup] = []
        """The records that were written or deleted since the outbox last emptied this. A type that
        has only one record is left out, since every writer begins by writing it. So is a
        deletion that may name an erased user."""

    def save(self, without: Iterable[RecordGroup]) -> Values:
        """Return the inventory for a checkpoint, without some records that belong to no node."""
        names = dict(self._names)
        for (record_type,), numbers in without:
            names[record_type] = names[record_type].difference(numbers.tolist())
        groups = starmap(RecordGroup.of, names.items())
        return {"flags": self._flags, "numbers": encoded_groups(groups)}

    def restore(self, values: Values) -> None:
        """Give a new inventory what `save` returned."""
        self._flags = values["flags"]
        self.include(decoded_groups(values["numbers"]))

    def include(self, groups: Iterable[RecordGroup]) -> None:
        """Take it that those of some records which belong to no node are stored."""
        for group in groups:
            for record_type in () if group.is_of_nodes else group.record_types:
                self._names[record_type].update(group.members.tolist())

    def numbers(self, record_type: RecordType) -> list[int]:
        """Return the numbers of the records of a type that belongs to no node."""
        return list(map(int, self._names[record_type]))

    def add(self, record_types: tuple[RecordType, ...], nodes: Array) -> None:
        """Note that some nodes have a record of each of those types that their kind owns."""
        if len(nodes):
            self._flags_with_room()[nodes] |= sum(map(_BITS.__getitem__, record_types))
            self.changed.append(RecordGroup(record_types, nodes))

    def discard(self, record_type: RecordType, nodes: Array) -> None:
        """Note that some nodes have no record of one type."""
        self._flags_with_room()[nodes] &= ~_FLAGS.type(_BITS[record_type])
        self.changed.append(RecordGroup((record_type,), nodes))

    def forget(self, nodes: Array) -> None:
        """Note that some nodes have no records at all."""
        self._flags_with_room()[nodes] = 0
        if len(nodes):
            self.changed.append(RecordGroup(_NODE_TYPES, nodes))

    def lacking(self, record_type: RecordType, nodes: Array) -> Array:
        """Return those of some nodes that have no record of one type."""
        return np.compress(self._flags_with_room()[nodes] & _BITS[record_type] == 0, nodes)

    def note(self, records: Iterable[Records]) -> None:
        """Follow those of some values and deletions that belong to no node."""
        for record_type, names, values in records:
            if names and record_type in self._names:
                traits = record_type.traits
                is_users_deletion = values is None and traits.written_by is WrittenBy.USER_SHARD
                if traits.naming is not Naming.SINGLE and not is_users_deletion:
                    self.changed.append(RecordGroup.of(record_type, names))
                if values is None:
                    self._names[record_type].difference_update(names)
                else:
                    self._names[record_type].update(names)

    def slices(self) -> Iterator[list[Records]]:
        """Yield the names of all the records, a slice at a time, and the essential ones with each.

        A slice is true at the time when it is yielded.
        """
        for record_type, current in self._names.items():
            names = [] if record_type.traits.is_essential else list(current)
            for start in range(0, len(names), NAMES_PER_SLICE):
                candidates = names[start : start + NAMES_PER_SLICE]
                remaining = [name for name in candidates if name in current]
                yield [Records(record_type, remaining, None), *self._essential()]
        for start in range(0, len(self._graph.names), NODES_PER_SLICE):
            self._last_slice = start + np.flatnonzero(self._flags[start : start + NODES_PER_SLICE])
            yield [*self._of_nodes(self._last_slice), *self._essential()]

    def take_lost(self, missing: list[Records]) -> tuple[Array, dict[RecordType, list[int]]]:
        """Forget some records of the last slice, and all the other records of their nodes.

        Returns:
            Those nodes, and by type the numbers of the records that belong to no node.
        """
        self.note(missing)
        numbers: dict[RecordType, list[int]] = defaultdict(list)
        nodes = [np.zeros(0, np.int32)]
        fingerprints = self._graph.fingerprints(self._last_slice)
        for record_type, names, _ in missing:
            traits = record_type.traits
            if not names:
                continue
            if not traits.kinds:
                numbers[record_type] += map(int, names)
            elif traits.naming is Naming.ID:
                nodes.append(self._graph.names.find_all(traits.kinds[0], list(map(str, names))))
            else:
                nodes.append(self._last_slice[np.isin(fingerprints, np.array(names, np.uint64))])
        lost = np.unique(np.concatenate(nodes))
        self.forget(lost)
        return lost, numbers

    def _essential(self) -> list[Records]:
        return [
            Records(record_type, list(self._names[record_type]), None) for record_type in _ESSENTIAL
        ]

    def _of_nodes(self, nodes: Array) -> Iterator[Records]:
        flags = self._flags[nodes]
        kinds = self._graph.kinds(nodes)
        for record_type, bit in _BITS.items():
            is_owner = np.logical_or.reduce([kinds == kind for kind in record_type.traits.kinds])
            owners = nodes[is_owner & (flags & bit > 0)]
            yield Records(record_type, record_names(self._graph, record_type, owners), None)

    def _flags_with_room(self) -> Array:
        self._flags = grown(self._flags, self._graph.capacity)
        return self._flags
