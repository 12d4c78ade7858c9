"""The step from names to node ids, and the edits that wait to be applied together."""

import math

import numpy as np

from ..fingerprints import fingerprint
from ..kernels.arrays import Array
from .adjacency import Adjacency
from .edits import EDIT
from .erasures import Erasures
from .names import Names
from .schema import NODE, USER


class PendingEdits:
    """Gathers new nodes and edits in Python, since a kernel call for each would be slow.

    A new name has its node at once, but the arrays may lack it, and any edit, until `flush`.

    Args:
        adjacency: The arrays that the nodes and edits are for.
        names: The names of the nodes, to which new ones are added.
        erasures: The erased users, whose earlier events a new node must go on refusing.
    """

    def __init__(self, adjacency: Adjacency, names: Names, erasures: Erasures) -> None:
        self.edits: list[tuple[int, int, int, int, float, float]] = []
        """The edits that wait, each with the fields of `EDIT`. Callers append to it."""
        self.by_fingerprint: dict[int, int] | None = None
        """The node of each fingerprint, while the graph keeps that. New nodes are added to it."""
        self._adjacency = adjacency
        self._names = names
        self._erasures = erasures
        self._new_nodes: dict[int, tuple[object, ...]] = {}

    def node(self, kind: int, name: str, hidden: bool = False) -> int:
        """Return the node of a name, and add it if it is new.

        Args:
            kind: `USER`, `ITEM` or `TAG`.
            name: The id of the user or the item, or the tag.
            hidden: Whether the node starts as hidden, if it is new.
        """
        return self._names.find(kind, name) or self._add(kind, name, hidden)

    def nodes_of(self, kind: int, names: list[str]) -> Array:
        """Return what `node` does, for each of many names of one kind."""
        nodes = self._names.find_all(kind, names)
        if places := np.flatnonzero(nodes == 0).tolist():
            unknown = [names[place] for place in places]
            distinct = list(dict.fromkeys(unknown))
            added = dict(zip(distinct, self._add_all(kind, distinct), strict=True))
            nodes[places] = [added[name] for name in unknown]
        return nodes

    def flush(self) -> None:
        """Store the new nodes, and apply the edits in order."""
        if self._new_nodes:
            records = np.array(list(self._new_nodes.values()), NODE)
            self._adjacency.add_nodes(list(self._new_nodes), records)
            self._new_nodes.clear()
        if self.edits:
            self._adjacency.edit(np.array(self.edits, EDIT))
            self.edits.clear()

    def _add_all(self, kind: int, names: list[str]) -> list[int]:
        """Do what `_add` does for each of some names, and store their nodes at once."""
        nodes = self._names.add_all(kind, names)
        keys = [fingerprint(kind, name) for name in names]
        if self.by_fingerprint is not None:
            self.by_fingerprint.update(zip(keys, nodes, strict=True))
        records = np.zeros(len(names), NODE)
        records["fingerprint"] = keys
        records["kind"] = kind
        records["erased_at"] = -math.inf
        if kind == USER and self._erasures:
            records["erased_at"] = list(map(self._erasures.time_of, keys))
        self._adjacency.add_nodes(nodes, records)
        return nodes

    def _add(self, kind: int, name: str, hidden: bool = False) -> int:
        node = self._names.add(kind, name)
        key = fingerprint(kind, name)
        if self.by_fingerprint is not None:
            self.by_fingerprint[key] = node
        erased_at = -math.inf
        if kind == USER and self._erasures:
            erased_at = self._erasures.time_of(key)
        # These are the fields of `NODE`, in order.
        self._new_nodes[node] = (key, erased_at, 0, 0, kind, False, hidden, False, False)
        return node
