"""Takes the steps of a Pixie walk as `pixie.take_step` does, with the same draws."""

import numpy as np

from ..fingerprints import ITEM
from ..kernels.arrays import Array
from ..kernels.jit import offline_kernel
from ..ranking.subgraph import GUIDE_SIZE, UNKNOWN, Samples, Subgraph

__all__: list[str] = []


def take_step(
    subgraph: Subgraph, samples: Samples, slots: Array, rng: np.random.Generator
) -> Array:
    """Move each of some walkers to an item, and return the slots that they reach."""
    reached = slots.copy()
    draws = rng.random(len(slots), np.float32)
    going_on = hop(reached, draws, False, *subgraph.for_kernels)
    if going_on == UNKNOWN:
        reached = subgraph.hop(samples, slots, draws)
        going_on = int(np.count_nonzero(subgraph.kinds.take(reached) != ITEM))
    if not going_on:
        return reached
    slots = reached.copy()
    draws = rng.random(going_on, np.float32)
    if hop(slots, draws, True, *subgraph.for_kernels) != UNKNOWN:
        return slots
    subgraph.hop_from_users_and_tags(samples, reached, draws)
    return reached


@offline_kernel
def hop(
    slots: Array,
    draws: Array,
    items_stay: bool,
    kinds: Array,
    guide_starts: Array,
    guides: Array,
    cumulative: Array,
    neighbour_slots: Array,
) -> int:
    """Move walkers to the neighbours that their draws pick.

    Args:
        slots: The slot at which each walker stands, which is replaced with the one that it reaches.
        draws: A number from 0 to 1 for each walker that moves.
        items_stay: Whether only those move that stand at no item.
        kinds: This and the others are `Subgraph.for_kernels`.
        guide_starts: By slot, where its guide table starts.
        guides: The guide tables.
        cumulative: By cell, the cumulative probability.
        neighbour_slots: By cell, the neighbour's slot.

    Returns:
        How many walkers have reached no item, or `UNKNOWN` if the subgraph must grow first. Only
        some have been moved then.
    """
    moved = 0
    not_at_items = 0
    for walker in range(len(slots)):
        if items_stay and kinds[slots[walker]] == ITEM:
            continue
        guide_start = guide_starts[slots[walker]]
        if guide_start == UNKNOWN:
            return UNKNOWN
        draw = draws[moved]
        moved += 1
        cell = np.int64(guides[guide_start + int(draw * GUIDE_SIZE)])
        while cumulative[cell] <= draw:
            cell += 1
        if neighbour_slots[cell] == UNKNOWN:
            return UNKNOWN
        slots[walker] = neighbour_slots[cell]
        not_at_items += kinds[slots[walker]] != ITEM
    return not_at_items
