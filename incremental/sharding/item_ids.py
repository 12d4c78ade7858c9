"""The ids of the items that a message names, and their nodes in the shard that receives it.

A message may name most of the catalogue, and nearly all of those items are known to its recipient.
So each id goes with its fingerprint, and is decoded only if that fingerprint is not in a cache.
"""

import msgspec
import numpy as np

from ...store.graph.graph import Graph
from ...store.graph.schema import ITEM
from ...store.kernels.arrays import Array

FINGERPRINT = np.dtype("<u8")
ID_SIZE = np.dtype("<u2")
SLOTS_PER_ITEM = 3
"""The cache has at least this many slots for each item that is present."""
SLOT_SHIFTS = (8, 36)
"""An item may take either of two slots, which the bits of its fingerprint from these on choose."""

_decode_id = msgspec.msgpack.Decoder(str).decode


class ItemIds(msgspec.Struct, array_like=True):
    """Some items, each at the same place in three arrays."""

    fingerprints: bytes = b""
    sizes: bytes = b""
    """This has the number of bytes that each id takes in `text`."""
    text: bytes = b""
    """This has each id as a string in MessagePack, one after another."""


def item_ids(graph: Graph, items: Array) -> ItemIds:
    """Return the ids of some items for a message."""
    text, sizes = graph.names.encoded_each(items)
    fingerprints = graph.fingerprints(items).astype(FINGERPRINT)
    return ItemIds(fingerprints.tobytes(), sizes.astype(ID_SIZE).tobytes(), text.tobytes())


class ItemFinder:
    """Finds the nodes of the items in messages.

    Its cache may forget any item, and each hit is checked against the graph. So it need not be told
    when a node is given to another name.

    Args:
        graph: This shard's graph, which gets a node for each item that has none.
    """

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._cache = np.zeros(1, np.int32)

    def nodes_of(self, ids: ItemIds) -> Array:
        """Return the node of each of some distinct items."""
        graph = self._graph
        fingerprints = np.frombuffer(ids.fingerprints, FINGERPRINT).astype(
            graph.fingerprints().dtype
        )
        self._make_room(max(len(fingerprints), int(graph.present_counts[ITEM])))
        nodes = np.zeros(len(fingerprints), np.int32)
        missed = np.arange(len(fingerprints))
        for shift in SLOT_SHIFTS:
            wanted = fingerprints[missed]
            nodes[missed] = found = self._cache.take(self._slots(wanted, shift))
            missed = missed[graph.fingerprints(found) != wanted]
        if len(missed):
            sizes = np.frombuffer(ids.sizes, ID_SIZE)
            ends = sizes.cumsum(dtype=np.int64)[missed]
            bounds = zip((ends - sizes[missed]).tolist(), ends.tolist(), strict=True)
            names = [_decode_id(ids.text[start:end]) for start, end in bounds]
            nodes[missed] = graph.nodes_of(ITEM, names)
            self._remember(nodes[missed])
        return nodes

    def _slots(self, fingerprints: Array, shift: int) -> Array:
        return (fingerprints >> shift).astype(np.intp) & (len(self._cache) - 1)

    def _remember(self, items: Array) -> None:
        """Give each item its first slot if that is free, and otherwise its second."""
        first_shift, second_shift = SLOT_SHIFTS
        fingerprints = self._graph.fingerprints(items)
        slots = self._slots(fingerprints, first_shift)
        is_free = self._graph.fingerprints(self._cache.take(slots)) == 0
        self._cache[slots[is_free]] = items[is_free]
        is_left = self._cache.take(slots) != items
        self._cache[self._slots(fingerprints[is_left], second_shift)] = items[is_left]

    def _make_room(self, items: int) -> None:
        if len(self._cache) < SLOTS_PER_ITEM * items:
            known = self._cache[self._cache > 0]
            self._cache = np.zeros(1 << (SLOTS_PER_ITEM * items).bit_length(), np.int32)
            self._remember(known)
