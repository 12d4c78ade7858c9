"""Turns many records into the bytes of Redis's `MSET` commands, in a kernel.

Formatting each key in Python and packing each argument with hiredis would take a third of the time
of publishing. `KeyedValues.commands` is the plain form of the same commands.
"""

from typing import NamedTuple

import numpy as np

from ..store.kernels.arrays import Array
from ..store.kernels.intrinsics import bit_length
from ..store.kernels.jit import helper, kernel
from ..store.records.joined import JoinedValues
from ..store.records.table import Naming
from ..store.redis.transactions import KEYS_PER_MSET, KeyedValues

__all__: list[str] = []

MAX_KEPT_BYTES = 1 << 24
"""Room up to this size is used again, since fresh memory costs more than filling it."""
FRAME_BYTES = 96
"""The protocol adds no more than this to one record, with the digits of a number in its key."""
MSET = np.frombuffer(b"$4\r\nMSET\r\n", np.uint8)
LINE_END = np.frombuffer(b"\r\n", np.uint8)
DIGITS = np.frombuffer(b"0123456789abcdef", np.uint8)
ARRAY = ord("*")
STRING = ord("$")


class Keys(NamedTuple):
    """Keys that have one prefix, followed by either a number in hexadecimal or a text."""

    prefix: Array
    numbers: Array
    """It is empty if the keys end in texts."""
    texts: Array
    text_ends: Array


class CommandPacker:
    """Packs the commands of one `KeyedValues` at a time, into memory that it uses again."""

    def __init__(self) -> None:
        self._room = np.zeros(0, np.uint8)

    def __call__(self, keyed: KeyedValues) -> memoryview:
        """Return the commands for records that are named by ids or in hexadecimal.

        The result is valid until the next call.
        """
        keys = _keys_of(keyed)
        values = JoinedValues.of(keyed.values)
        size = len(values) * (len(keys.prefix) + FRAME_BYTES) + len(keys.texts) + len(values.octets)
        room = self._room
        if size > len(room):
            room = np.empty(2 * size, np.uint8)
            if size <= MAX_KEPT_BYTES:
                self._room = room
        return room.data[: _pack(keys, values.octets, values.ends, room)]


def compile_packing_kernel() -> None:
    """Compile the kernel, or load it from the cache."""
    CommandPacker()(KeyedValues(Naming.HEX, "%x", [0], [b"0"]))


def _keys_of(keyed: KeyedValues) -> Keys:
    if keyed.naming is Naming.HEX:
        prefix = (keyed.pattern % 0).removesuffix("0")
        numbers = np.fromiter(keyed.names, np.uint64, len(keyed.names))
        texts = JoinedValues.of([])
    else:
        prefix = keyed.pattern % ""
        numbers = np.zeros(0, np.uint64)
        texts = JoinedValues.of(list(map(str.encode, keyed.names)))  # type: ignore[arg-type]
    return Keys(JoinedValues.of([prefix.encode()]).octets, numbers, texts.octets, texts.ends)


@kernel
def _pack(keys: Keys, values: Array, ends: Array, out: Array) -> int:
    """Write an `MSET` for each `KEYS_PER_MSET` records, and return the number of bytes."""
    count = len(ends) - 1
    at = 0
    for i in range(count):
        if i % KEYS_PER_MSET == 0:
            at = _put_length(out, at, ARRAY, 1 + 2 * min(KEYS_PER_MSET, count - i))
            at = _copy(out, at, MSET)
        at = _copy(out, _put_key(out, at, keys, i), LINE_END)
        at = _put_length(out, at, STRING, ends[i + 1] - ends[i])
        at = _copy(out, _copy(out, at, values[ends[i] : ends[i + 1]]), LINE_END)
    return at


@helper
def _put_key(out: Array, at: int, keys: Keys, i: int) -> int:
    """Write the length and the bytes of one key, and return the position after them."""
    if not len(keys.numbers):
        text = keys.texts[keys.text_ends[i] : keys.text_ends[i + 1]]
        at = _put_length(out, at, STRING, len(keys.prefix) + len(text))
        return _copy(out, _copy(out, at, keys.prefix), text)
    number = keys.numbers[i]
    digits = 1 + (bit_length(int(np.int64(number >> np.uint64(4)))) + 3) // 4
    at = _copy(out, _put_length(out, at, STRING, len(keys.prefix) + digits), keys.prefix)
    for place in range(at + digits - 1, at - 1, -1):
        out[place] = DIGITS[number & np.uint64(15)]
        number >>= np.uint64(4)
    return at + digits


@helper
def _put_length(out: Array, at: int, marker: int, length: int) -> int:
    """Write the line that opens an array or a string, and return the position after it."""
    out[at] = marker
    last = at + 1
    bound = 10
    while length >= bound:
        last += 1
        bound *= 10
    for place in range(last, at, -1):
        out[place] = DIGITS[length % 10]
        length //= 10
    return _copy(out, last + 1, LINE_END)


@helper
def _copy(out: Array, at: int, piece: Array) -> int:
    """Write some bytes at a position, and return the position after them."""
    for i in range(len(piece)):
        out[np.uint64(at + i)] = piece[i]
    return at + len(piece)
