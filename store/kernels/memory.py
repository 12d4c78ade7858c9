"""Zeroed arrays that grow. A large one grows in place, so that it is never held twice."""

import ctypes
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

MAPPED_BYTES = 1 << 17
"""An array of this size or more gets a memory mapping of its own. `malloc` would fill it with
zeros, and keep its memory once it is freed."""
LARGE_BYTES = 1 << 23
"""An array of this size or more is large, and gets huge pages. They are faster to reach, but the
last one is half empty on average, which is too much for a smaller array."""
HEADROOM = 256
"""A large array reserves this many times its size in addresses, which cost no memory."""
_NO_RESERVE = 0x4000 if sys.platform == "linux" else 0
_mappings = WeakSet[mmap.mmap]()


def zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """Return an array of zeros, as `np.zeros` does. Unless it is small, it can grow in place."""
    size = math.prod(shape) * dtype.itemsize
    if size >= MAPPED_BYTES and not dtype.hasobject:
        is_large = size >= LARGE_BYTES
        reserved = HEADROOM * size if is_large else LARGE_BYTES
        with suppress(OSError):  # addresses are limited
            memory = mmap.mmap(-1, reserved, mmap.MAP_PRIVATE | _NO_RESERVE)
            _advise(memory, "MADV_HUGEPAGE" if is_large else "MADV_NOHUGEPAGE")
            _mappings.add(memory)
            return np.ndarray(shape, dtype, memory)
    return np.zeros(shape, dtype)


def grown(array: Array, size: int, used: int | None = None) -> Array:
    """Return an array with at least `size` rows, which starts as `array` does.

    That is `array` itself if it is large enough. Otherwise use only the result from then on, as the
    two may share their memory.

    Args:
        array: The array to grow along its first axis.
        size: The least number of rows. Spare ones are added, so that growing is amortised O(1).
        used: How many leading rows must be kept, or None for all of them.
    """
    if len(array) >= size:
        return array
    shape = (size + size // 4, *array.shape[1:])
    memory = _mapping(array)
    fits = memory is not None and math.prod(shape) * array.itemsize <= len(memory)
    if fits and _offset(array) == 0:
        return np.ndarray(shape, array.dtype, memory)
    larger = zeros((2 * size, *array.shape[1:]), array.dtype)
    kept = array[:used]
    larger[: len(kept)] = kept
    return larger


def give_up(array: Array) -> None:
    """Return the whole pages of an array, or of a slice of one, to the system.

    They then read as zeros. A small array, and a view with gaps, stay as they are.
    """
    offset = _offset(array)
    if offset is not None:
        start = -(-offset // mmap.PAGESIZE) * mmap.PAGESIZE
        stop = (offset + array.nbytes) // mmap.PAGESIZE * mmap.PAGESIZE
        if start < stop:
            _advise(_mapping(array), "MADV_DONTNEED", start, stop - start)


def give_up_all_but(arrays: Iterable[Array]) -> None:
    """Return the memory of all mapped arrays but these to the system, in a forked process."""
    for memory in set(_mappings).difference(map(_mapping, arrays)):
        _advise(memory, "MADV_DONTNEED")


def trim_heap() -> None:
    """Have `malloc` return what it holds of freed arrays to the system, if it is glibc's."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def _mapping(array: Array) -> mmap.mmap | None:
    """Return the memory mapping that an array is a view of, if it has one."""
    base: object = array
    while isinstance(base, np.ndarray):
        base = base.base
    return base if isinstance(base, mmap.mmap) else None


def _offset(array: Array) -> int | None:
    """Return the byte of its mapping at which an array starts, if it has one and no gaps."""
    memory = _mapping(array)
    if memory is None or not array.flags.c_contiguous:
        return None
    return int(array.ctypes.data - np.frombuffer(memory, np.uint8, 1).ctypes.data)


def _advise(memory: Any, advice: str, *start_and_length: int) -> None:
    """Give the system a hint about a mapping or a part of it, if the system knows that hint."""
    with suppress(AttributeError, OSError):
        memory.madvise(getattr(mmap, advice), *start_and_length)
