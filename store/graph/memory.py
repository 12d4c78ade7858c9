"""Zeroed arrays that grow. A large one grows in place, so that it is never held twice."""

import math
import mmap
import sys
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

LARGE_BYTES = 1 << 24
HEADROOM = 64
"""A large array reserves this many times its size in addresses, which cost no memory."""
_NO_RESERVE = 0x4000 if sys.platform == "linux" else 0


def zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    if (size := math.prod(shape) * dtype.itemsize) >= LARGE_BYTES:
        with suppress(OSError):  # addresses are limited
            memory = mmap.mmap(-1, HEADROOM * size, mmap.MAP_PRIVATE | _NO_RESERVE)
            _advise(memory, "MADV_HUGEPAGE")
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


def _mapping(array: Array) -> mmap.mmap | None:
    base: object = array
    while isinstance(base, np.ndarray):
        base = base.base
    return base if isinstance(base, mmap.mmap) else None


def _advise(memory: mmap.mmap, advice: str) -> None:
    with suppress(AttributeError, OSError):
        memory.madvise(getattr(mmap, advice))
