"""Zeroed arrays that grow. A large one grows in place, so that it is never held twice."""

import math
import mmap
import sys
from collections.abc import Iterable
from contextlib import suppress
from typing import Any
from weakref import WeakSet

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

LARGE_BYTES = 1 << 21
"""`malloc` would fill such an array with zeros, and keep its memory once it is freed."""
HEADROOM = 64
"""A large array reserves this many times its size in addresses, which cost no memory."""
_NO_RESERVE = 0x4000 if sys.platform == "linux" else 0
_mappings = WeakSet[mmap.mmap]()


def zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    if (size := math.prod(shape) * dtype.itemsize) >= LARGE_BYTES:
        with suppress(OSError):  # addresses are limited
            memory = mmap.mmap(-1, HEADROOM * size, mmap.MAP_PRIVATE | _NO_RESERVE)
            _advise(memory, "MADV_HUGEPAGE")
            _mappings.add(memory)
            return np.ndarray(shape, dtype, memory)
    return np.zeros(shape, dtype)


def grown(array: Array, size: int, used: int | None = None) -> Array:
    """`array` if it has `size` rows, else a larger one that starts with its first `used` rows."""
    if len(array) >= size:
        return array
    shape, memory = (size + size // 4, *array.shape[1:]), _mapping(array)
    if memory is not None and math.prod(shape) * array.itemsize <= len(memory):
        return np.ndarray(shape, array.dtype, memory)
    larger, kept = zeros((2 * size, *array.shape[1:]), array.dtype), array[:used]
    larger[: len(kept)] = kept
    return larger


def give_up(array: Array) -> None:
    """Return a large array's memory to the system. It then reads as zeros."""
    if (memory := _mapping(array)) is not None:
        _advise(memory, "MADV_DONTNEED")


def give_up_all_but(arrays: Iterable[Array]) -> None:
    """For a forked copy that needs only these."""
    for memory in set(_mappings).difference(map(_mapping, arrays)):
        _advise(memory, "MADV_DONTNEED")


def _mapping(array: Array) -> mmap.mmap | None:
    base: object = array
    while isinstance(base, np.ndarray):
        base = base.base
    return base if isinstance(base, mmap.mmap) else None


def _advise(memory: mmap.mmap, advice: str) -> None:
    with suppress(AttributeError, OSError):
        memory.madvise(getattr(mmap, advice))
