"""Gives a column to each distinct unseen item among a request's entries."""

import numpy as np

from ..kernels.arrays import Array
from ..kernels.intrinsics import bit_length
from ..kernels.jit import helper

__all__: list[str] = []

SLOTS_PER_KEY = 3
"""The hash table has up to two slots for each key, and one more so that no search wraps around."""


@helper
def merge(keys: Array, seen: int, slots: Array, columns: Array, items: Array) -> int:
    """Give a column to each distinct unseen key, in ascending order, and return their number.

    Args:
        keys: Fingerprints, which may repeat.
        seen: How many of the first keys are those of seen items.
        slots: Scratch space, with room for `SLOTS_PER_KEY` for each key.
        columns: It gets each key's column, which is 0 for a seen item.
        items: It gets the key of each column from 1 on.
    """
    bits = bit_length(len(keys))
    table_size = (1 << bits) + len(keys)
    for slot in range(table_size):
        slots[slot] = 0
    for place in range(len(keys)):
        slot = int(np.int64(keys[place] >> np.uint64(64 - bits)))
        while slots[slot] and keys[slots[slot] - 1] != keys[place]:
            slot += 1
        if not slots[slot]:
            slots[slot] = place + 1
        columns[place] = slots[slot] - 1  # For now, this is the first place of the same key.

    count = 0
    for slot in range(table_size):
        first_place = slots[slot] - 1
        slots[count] = first_place
        count += first_place >= seen
    # A key's highest bits have chosen its slot, so an insertion sort has little to move.
    for index in range(count):
        first_place = slots[index]
        target = index
        while target and items[target - 1] > keys[first_place]:
            items[target] = items[target - 1]
            slots[target] = slots[target - 1]
            target -= 1
        items[target] = keys[first_place]
        slots[target] = first_place

    # A first place gets its column negated, which tells it from the places that refer to it.
    for index in range(count):
        columns[slots[index]] = -(index + 1)
    for place in range(seen):
        columns[place] = 0
    for place in range(seen, len(keys)):
        noted = columns[place]
        columns[place] = -noted if noted < 0 else columns[noted]
    return count
