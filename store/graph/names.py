"""The names of nodes, with no Python object for any of them.

A name is found by its *key*: 62 bits of Python's hash, and its kind. The index probes linearly and
holds nodes. The entry of a released name stays, and matches nothing, until the index is rebuilt.
That is done in slices, as names are added, into a second table that then replaces the first.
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
ADDS_PER_SLICE = 128
NODES_PER_SLICE = 4096
"""A rebuild copies this many nodes, each time that `ADDS_PER_SLICE` names have been added."""
MIN_ADDED_TOGETHER = 12
"""Fewer names than this are added faster one by one."""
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
    _next_slice: float
    """When `_filled` reaches this, a slice of a rebuild is due."""
    _rebuilt: "_NewTable | None"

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
        return _decode_all(self._packed(self._entries.take(nodes)).data)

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
        if self._filled >= self._next_slice:
            self._rebuild(NODES_PER_SLICE)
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
        if self._rebuilt:
            self._rebuilt.changed.append(node)
        return node

    def add_all(self, kind: int, names: Sequence[str]) -> list[int]:
        """Do what `add` does for each of some distinct names, many at a time."""
        nodes: list[int] = []
        while (start := len(nodes)) < len(names):
            count = min(len(names) - start, int(self._next_slice) - self._filled)
            if self._free or count < MIN_ADDED_TOGETHER:
                nodes.append(self.add(kind, names[start]))
            else:
                nodes += self._append(kind, names[start : start + count])
        return nodes

    def release(self, nodes: Array) -> None:
        """Forget the names of some nodes, and let other names take those nodes."""
        assert NOBODY not in nodes
        self._entries[nodes] = self._entries[NOBODY]
        self._free += nodes.tolist()
        if self._rebuilt:
            self._rebuilt.changed += nodes.tolist()

    def encoded(self) -> msgspec.Raw:
        """Return the list of each node's name in MessagePack, for a checkpoint."""
        return msgspec.Raw(self._packed(self._entries[: self._count]).data)

    def encoded_each(self, nodes: Array) -> tuple[Array, Array]:
        """Return some nodes' names in MessagePack, one after another, and the size of each."""
        entries = self._entries.take(nodes)
        return self._packed(entries)[ARRAY_HEADER_BYTES:], entries["size"]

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
        self._entries["start"] = sizes.cumsum() - sizes
        self._text = np.frombuffer(_encode(names), np.uint8)[-int(sizes.sum()) :].copy()
        self._rebuilt = None
        self._rebuild(self._count)

    def _append(self, kind: int, names: Sequence[str]) -> range:
        """Give the next nodes to some names, for which the table has room."""
        texts = list(map(_encode, names))
        nodes = range(self._count, self._count + len(names))
        entries = self._entries[nodes.start : nodes.stop]
        entries["key"] = _keys_of(kind, names)
        entries["size"] = sizes = np.fromiter(map(len, texts), np.int64, len(texts))
        entries["start"] = self._used + sizes.cumsum() - sizes
        start = self._used
        self._used += int(sizes.sum())
        self._text = grown(self._text, self._used)
        self._text.data[start : self._used] = b"".join(texts)
        _fill(np.asarray(self._index), self._entries, np.arange(nodes.start, nodes.stop))
        self._count = nodes.stop
        self._filled += len(names)
        if self._rebuilt:
            self._rebuilt.changed += nodes
        return nodes

    def _rebuild(self, nodes: int) -> None:
        """Copy some more nodes to a new table, and switch to that once it has them all."""
        table = self._rebuilt = self._rebuilt or _NewTable(self._count)
        table.copy(self._entries, self._text, min(table.count + nodes, self._count))
        if table.count < self._count:
            self._next_slice = self._filled + ADDS_PER_SLICE
            return
        self._entries = table.entries
        self._text = table.text
        self._used = table.used
        self._filled = table.filled
        self._index = table.index.data
        self._keys = table.entries["key"].data
        self._next_slice = MAX_LOAD * len(table.index)
        self._rebuilt = None

    def _slot(self, key: int) -> int:
        """Return the slot of the index that holds a key, or the empty one that it would take."""
        index = self._index
        keys = self._keys
        mask = len(self._index) - 1
        slot = (key >> 2) & mask
        while (node := index[slot]) and keys[node] != key:
            slot = (slot + 1) & mask
        return slot

    def _packed(self, entries: Array) -> Array:
        """Return some entries' names as an array in MessagePack, to decode or save in one call."""
        packed = np.empty(ARRAY_HEADER_BYTES + int(entries["size"].sum()), np.uint8)
        count = len(entries).to_bytes(ARRAY_HEADER_BYTES - 1)
        packed.data[:ARRAY_HEADER_BYTES] = ARRAY_32 + count
        _gather(self._text, entries, packed[ARRAY_HEADER_BYTES:])
        return packed


class _NewTable:
    """The arrays of `Names` while they are rebuilt, with room for half as many names again."""

    def __init__(self, count: int) -> None:
        slots = 1 << int(1.5 * count / MAX_LOAD).bit_length()
        self.entries = zeros((slots,), ENTRY)
        self.index = zeros((slots,), np.dtype(np.int32))
        self.text = np.zeros(0, np.uint8)
        self.used = 0
        self.filled = 0
        self.count = 0
        """The nodes below this have been copied."""
        self.changed: list[int] = []
        """The nodes that have been added or released since the last `copy`."""

    def copy(self, entries: Array, text: Array, stop: int) -> None:
        """Copy the nodes up to `stop` from the table in use, and again those that have changed."""
        changed = np.unique(np.array(self.changed, np.int64))
        nodes = np.concatenate([changed[changed < self.count], np.arange(self.count, stop)])
        copied = entries.take(nodes)
        ends = self.used + copied["size"].cumsum()
        used = int(ends.max(initial=self.used))
        self.text = grown(self.text, used)
        _gather(text, copied, self.text[self.used : used])
        copied["start"] = ends - copied["size"]
        self.entries[nodes] = copied
        _fill(self.index, self.entries, nodes)
        self.used = used
        self.filled += len(nodes)
        self.count = stop
        self.changed.clear()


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
def _fill(index: Array, entries: Array, nodes: Array) -> None:
    """Put those of some nodes that have a name in the index."""
    for node in nodes:
        if entries[node].key != NAMELESS:
            index[_slot_of(index, entries, entries[node].key)] = node


@kernel
def _gather(text: Array, entries: Array, packed: Array) -> None:
    """Copy the bytes of some entries from `text` into `packed`, one after another."""
    written = 0
    for i, entry in enumerate(entries):
        prefetch(text, entries[min(i + LOOKAHEAD, len(entries) - 1)].start)
        for byte in text[entry.start : entry.start + entry.size]:
            packed[np.uint64(written)] = byte
            written += 1
