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
from .lookup import LOOKAHEAD
from .schema import NOBODY

ENTRY = np.dtype([("key", "i8"), ("start", "u4"), ("size", "i4")], align=True)
"""An entry holds a name's key, and where its bytes lie in the text of all names."""
MAX_LOAD = 0.6
"""The index is rebuilt once this share of its slots is filled."""
NAMELESS = KIND_BITS
"""This is the key of a free node. No kind has these bits."""
ARRAY_32 = b"\xdd"
ARRAY_HEADER_BYTES = 5
"""An array in MessagePack opens with the byte `ARRAY_32`, and a count of four bytes."""

_encode = msgspec.msgpack.Encoder().encode
_decode_all = msgspec.msgpack.Decoder(list[str]).decode


class Names:
    """A two-way map between names and dense node ids, which are private to this process.

    A user, an item and a tag may have the same name. A name takes its own bytes, and about 30 more.
    """

    _entries: Array
    """The `ENTRY` of each node. `_keys` is a view of their keys, which Python reads faster."""
    _text: Array
    """Each name in MessagePack, in the first `_used` bytes."""
    _used: int
    _index: memoryview
    """The hash table of nodes, of whose slots at most `_filled` are taken."""
    _filled: int

    def __init__(self) -> None:
        self.restore([""], np.zeros(1, np.int8))

    def __len__(self) -> int:
        """Return one more than the highest node id."""
        return self._count

    def __getitem__(self, node: int) -> str:
        """Return a node's name, which is empty if the node is free."""
        _, start, size = self._entries.item(node)
        return msgspec.msgpack.decode(self._text.data[start : start + size], type=str)

    def of(self, nodes: Array) -> list[str]:
        """Return the name of each of some nodes."""
        return _decode_all(self._packed(nodes).data)

    def find(self, kind: int, name: str) -> int:
        """Return the node of the user, item or tag with a name, or 0 if there is none."""
        return self._index[self._slot((hash(name) & ~KIND_BITS) | kind)]

    def find_all(self, kind: int, names: Sequence[str]) -> Array:
        """Return what `find` does, for each of many names of one kind."""
        nodes = np.empty(len(names), np.int32)
        _find(np.asarray(self._index), self._entries, _keys_of(kind, names), nodes)
        return nodes

    def add(self, kind: int, name: str) -> int:
        """Give a node to a name of a kind, which must not have one, and return the node."""
        if self._filled >= MAX_LOAD * len(self._index):
            self._rebuild(self._packed(np.arange(self._count))[ARRAY_HEADER_BYTES:])
        key = (hash(name) & ~KIND_BITS) | kind
        text = _encode(name)
        node = self._free.pop() if self._free else self._count
        start = self._used
        self._used += len(text)
        if self._used > len(self._text):
            self._text = grown(self._text, self._used)
        self._text.data[start : self._used] = text
        self._entries[node] = (key, start, len(text))
        self._index[self._slot(key)] = node
        self._count += node == self._count
        self._filled += 1
        return node

    def release(self, nodes: Array) -> None:
        """Forget the names of some nodes, and let other names take those nodes."""
        assert NOBODY not in nodes
        self._entries[nodes] = self._entries[NOBODY]
        self._free += nodes.tolist()

    def encoded(self) -> msgspec.Raw:
        """Return the list of each node's name in MessagePack, for a checkpoint."""
        return msgspec.Raw(self._packed(np.arange(self._count)).data)

    def restore(self, names: list[str], kinds: Array) -> None:
        """Replace all names with those of a checkpoint.

        Args:
            names: The name of each node, which is empty for a free one.
            kinds: The kind of each node.
        """
        self._count = len(names)
        self._entries = np.zeros(len(names), ENTRY)
        sizes = np.fromiter(map(len, map(_encode, names)), np.int32)
        is_nameless = sizes == len(_encode(""))
        self._entries["size"] = sizes
        self._entries["key"] = np.where(is_nameless, NAMELESS, _keys_of(kinds, names))
        self._free: list[int] = np.flatnonzero(is_nameless)[1:].tolist()  # all but `NOBODY`
        packed = np.frombuffer(_encode(names), np.uint8)
        self._rebuild(packed[-int(sizes.sum()) :].copy())

    def _rebuild(self, text: Array) -> None:
        """Index the `text` of each node's name in turn, with room for half as many again."""
        slots = 1 << int(1.5 * self._count / MAX_LOAD).bit_length()
        self._entries = grown(self._entries, slots)
        index = zeros((slots,), np.dtype(np.int32))
        entries = self._entries[: self._count]
        entries["start"] = entries["size"].cumsum() - entries["size"]
        _fill(index, entries)
        self._text = text
        self._used = len(text)
        self._filled = self._count
        self._index = index.data
        self._keys = self._entries["key"].data

    def _slot(self, key: int) -> int:
        """Return the slot of the index that holds a key, or the empty one that it would take."""
        index = self._index
        keys = self._keys
        mask = len(self._index) - 1
        slot = (key >> 2) & mask
        while (node := index[slot]) and keys[node] != key:
            slot = (slot + 1) & mask
        return slot

    def _packed(self, nodes: Array) -> Array:
        """Return some nodes' names as an array in MessagePack, to decode or save in one call."""
        entries = self._entries.take(nodes)
        packed = np.empty(ARRAY_HEADER_BYTES + int(entries["size"].sum()), np.uint8)
        packed.data[:ARRAY_HEADER_BYTES] = ARRAY_32 + len(nodes).to_bytes(ARRAY_HEADER_BYTES - 1)
        _gather(self._text, entries, packed[ARRAY_HEADER_BYTES:])
        return packed


def _keys_of(kinds: int | Array, names: Sequence[str]) -> Array:
    hashes = np.fromiter(map(hash, names), np.int64, len(names))
    return (hashes & ~KIND_BITS) | kinds


@helper
def _slot_of(index: Array, entries: Array, key: int) -> int:
    """Return what `Names._slot` does, in a kernel."""
    mask = len(index) - 1
    slot = (key >> 2) & mask
    while index[slot] and entries[index[slot]].key != key:
        slot = (slot + 1) & mask
    return slot


@kernel
def _find(index: Array, entries: Array, keys: Array, nodes: Array) -> None:
    """Fill `nodes` with the node of each key, or with 0."""
    for i, key in enumerate(keys):
        later = keys[min(i + LOOKAHEAD, len(keys) - 1)]
        prefetch(index, (later >> 2) & (len(index) - 1))
        nodes[i] = index[_slot_of(index, entries, key)]


@kernel
def _fill(index: Array, entries: Array) -> None:
    """Put each node that has a name in an empty index."""
    for node, entry in enumerate(entries):
        if entry.key != NAMELESS:
            index[_slot_of(index, entries, entry.key)] = node


@kernel
def _gather(text: Array, entries: Array, packed: Array) -> None:
    """Copy the bytes of some entries from `text` into `packed`, one after another."""
    written = 0
    for i, entry in enumerate(entries):
        prefetch(text, entries[min(i + LOOKAHEAD, len(entries) - 1)].start)
        for byte in text[entry.start : entry.start + entry.size]:
            packed[np.uint64(written)] = byte
            written += 1
