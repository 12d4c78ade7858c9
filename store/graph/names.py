"""The names of nodes, with no Python object for any of them.

A name is found by its *key*: 62 bits of Python's hash, and its kind. The index probes linearly and
holds nodes. The entry of a released name stays, and matches nothing, until the index is rebuilt.
"""

from collections.abc import Sequence

import msgspec
import numpy as np

from ..fingerprints import KIND_BITS
from ..kernels.arrays import Array, grown
from ..kernels.intrinsics import prefetch
from ..kernels.jit import helper, kernel
from ..kernels.memory import zeros
from .schema import NOBODY

ENTRY = np.dtype([("key", "i8"), ("start", "u4"), ("size", "i4")], align=True)
MAX_LOAD = 0.6
LOOKAHEAD = 16
NAMELESS = KIND_BITS
"""The key of a free node. No kind has these bits."""
ARRAY_32 = b"\xdd"
OPENING = 5
"""An array in MessagePack opens with that byte, and a count."""

_encode = msgspec.msgpack.Encoder().encode
_decode_all = msgspec.msgpack.Decoder(list[str]).decode


class Names:
    """Gives each user, item and tag a dense node id, which is private to this process.

    A name takes its own bytes, and about 30 more.
    """

    _entries: Array
    """By node. `_keys` is their column, which Python reads faster."""
    _text: Array
    """Each name in MessagePack, up to `_used`."""
    _used: int
    _index: memoryview
    _filled: int

    def __init__(self) -> None:
        self.restore([""], np.zeros(1, np.int8))

    def __len__(self) -> int:
        """One more than the highest node id."""
        return self._count

    def __getitem__(self, node: int) -> str:
        """Empty for a free node."""
        _, start, size = self._entries.item(node)
        return msgspec.msgpack.decode(self._text.data[start : start + size], type=str)

    def of(self, nodes: Array) -> list[str]:
        return _decode_all(self._packed(nodes).data)

    def find(self, kind: int, name: str) -> int:
        """Its node, or 0."""
        return self._index[self._slot(hash(name) & ~KIND_BITS | kind)]

    def find_all(self, kind: int, names: Sequence[str]) -> Array:
        nodes = np.empty(len(names), np.int32)
        _find(np.asarray(self._index), self._entries, _keys_of(kind, names), nodes)
        return nodes

    def add(self, kind: int, name: str) -> int:
        """The node of a new name."""
        if self._filled >= MAX_LOAD * len(self._index):
            self._rebuild(self._packed(np.arange(self._count))[OPENING:])
        key, text = hash(name) & ~KIND_BITS | kind, _encode(name)
        node = self._free.pop() if self._free else self._count
        start, self._used = self._used, self._used + len(text)
        if self._used > len(self._text):
            self._text = grown(self._text, self._used)
        self._text.data[start : self._used] = text
        self._entries[node], self._index[self._slot(key)] = (key, start, len(text)), node
        self._count += node == self._count
        self._filled += 1
        return node

    def release(self, nodes: Array) -> None:
        """Forget some names, and let others take their nodes."""
        assert NOBODY not in nodes
        self._entries[nodes] = self._entries[NOBODY]
        self._free += nodes.tolist()

    def encoded(self) -> msgspec.Raw:
        """The list of each node's name, for a checkpoint."""
        return msgspec.Raw(self._packed(np.arange(self._count)).data)

    def restore(self, names: list[str], kinds: Array) -> None:
        self._count, self._entries = len(names), np.zeros(len(names), ENTRY)
        sizes = self._entries["size"] = np.fromiter(map(len, map(_encode, names)), np.int32)
        self._entries["key"] = np.where(sizes == 1, NAMELESS, _keys_of(kinds, names))
        self._free: list[int] = np.flatnonzero(sizes == 1)[1:].tolist()
        self._rebuild(np.frombuffer(_encode(names), np.uint8)[-int(sizes.sum()) :].copy())

    def _rebuild(self, text: Array) -> None:
        """From each node's name in turn. It makes room for at least half as many again."""
        slots = 1 << int(1.5 * self._count / MAX_LOAD).bit_length()
        self._entries, index = grown(self._entries, slots), zeros((slots,), np.dtype(np.int32))
        entries = self._entries[: self._count]
        entries["start"] = entries["size"].cumsum() - entries["size"]
        _fill(index, entries)
        self._text, self._used, self._filled = text, len(text), self._count
        self._index, self._keys = index.data, self._entries["key"].data

    def _slot(self, key: int) -> int:
        index, keys, mask = self._index, self._keys, len(self._index) - 1
        slot = key >> 2 & mask
        while (node := index[slot]) and keys[node] != key:
            slot = slot + 1 & mask
        return slot

    def _packed(self, nodes: Array) -> Array:
        """The names as an array in MessagePack, which is decoded or saved in one call."""
        entries = self._entries.take(nodes)
        packed = np.empty(OPENING + int(entries["size"].sum()), np.uint8)
        packed.data[:OPENING] = ARRAY_32 + len(nodes).to_bytes(OPENING - 1)
        _gather(self._text, entries, packed[OPENING:])
        return packed


def _keys_of(kinds: int | Array, names: Sequence[str]) -> Array:
    return np.fromiter(map(hash, names), np.int64, len(names)) & ~KIND_BITS | kinds


@helper
def _slot_of(index: Array, entries: Array, key: int) -> int:
    mask = len(index) - 1
    slot = key >> 2 & mask
    while index[slot] and entries[index[slot]].key != key:
        slot = slot + 1 & mask
    return slot


@kernel
def _find(index: Array, entries: Array, keys: Array, nodes: Array) -> None:
    for i, key in enumerate(keys):
        prefetch(index, keys[min(i + LOOKAHEAD, len(keys) - 1)] >> 2 & len(index) - 1)
        nodes[i] = index[_slot_of(index, entries, key)]


@kernel
def _fill(index: Array, entries: Array) -> None:
    for node, entry in enumerate(entries):
        if entry.key != NAMELESS:
            index[_slot_of(index, entries, entry.key)] = node


@kernel
def _gather(text: Array, entries: Array, packed: Array) -> None:
    at = 0
    for i, entry in enumerate(entries):
        prefetch(text, entries[min(i + LOOKAHEAD, len(entries) - 1)].start)
        for byte in text[entry.start : entry.start + entry.size]:
            packed[np.uint64(at)] = byte
            at += 1
