"""The part of the published graph that walks have met, in arrays on which a hop is a few look-ups.

Each node that a walk has reached has a *slot*. Once a walk leaves a node, its sample is loaded into
the arrays, with a *guide table* for drawing from it: for each of `GUIDE_SIZE`
equal ranges of a random number, the first cell that such a number can pick. A cell's neighbour gets
its slot when a walker first takes it. One thread uses a subgraph at a time.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..fingerprints import ITEM, KIND_BITS
from ..records.formats import CELL, DEAD_END, KEY, Cells

__all__: list[str] = []

GUIDE_SIZE = 128
FIRST_CAPACITY = 256
UNKNOWN = -1
NO_SAMPLE = np.array([(DEAD_END, 1)], CELL).tobytes()
"""The sample of a node that has no record. A walk that reaches it ends."""

Samples = Callable[[list[int]], Sequence[bytes]]
"""A function that returns the samples of some nodes, with `NO_SAMPLE` for an unknown one."""


class Subgraph:
    """A graph that starts empty, and grows as walkers hop through it."""

    def __init__(self) -> None:
        self._slots: dict[int, int] = {}
        # These arrays have an entry for each slot.
        self.keys = np.zeros(FIRST_CAPACITY, KEY)
        self.kinds = np.zeros(FIRST_CAPACITY, np.int8)
        self._guide_starts = np.full(FIRST_CAPACITY, UNKNOWN)
        # This one has `GUIDE_SIZE` entries for each loaded sample.
        self._guides = np.zeros(0, np.int32)
        self.samples_loaded = 0
        # These have an entry for each cell of the loaded samples.
        self._cumulative = np.zeros(0, np.float32)
        self._neighbours = np.zeros(0, KEY)
        self._neighbour_slots = np.zeros(0, np.int64)
        self._cells_loaded = 0

    def __len__(self) -> int:
        """Return the number of slots in use."""
        return len(self._slots)

    @property
    def for_kernels(self) -> tuple[Cells, Cells, Cells, Cells, Cells]:
        """The arrays that a hop reads. They are replaced as the subgraph grows."""
        return self.kinds, self._guide_starts, self._guides, self._cumulative, self._neighbour_slots

    def slots(self, keys: list[int]) -> Cells:
        """Return the slot of each fingerprint, giving new ones to those that have none."""
        known = self._slots
        first_new = len(known)
        slots = np.array([known.setdefault(key, len(known)) for key in keys], np.int64)
        if len(known) > first_new:
            self.keys = _with_room(self.keys, len(known))
            self.kinds = _with_room(self.kinds, len(known))
            self._guide_starts = _with_room(self._guide_starts, len(known))
            self._guide_starts[first_new : len(known)] = UNKNOWN
            self.keys[slots] = keys
            self.kinds[slots] = self.keys[slots] & KIND_BITS
        return slots

    def hop(self, samples: Samples, slots: Cells, draws: Cells) -> Cells:
        """Move each of some walkers to a random neighbour, and return the slots that they reach.

        Args:
            samples: Where samples that are not loaded are fetched. It is called at most once.
            slots: The slot at which each walker stands.
            draws: A random float32 from 0 to 1 for each walker.
        """
        guides = self._guide_starts.take(slots)
        if guides[guides.argmin()] == UNKNOWN:  # `min` takes three times as long.
            self._load(samples, np.unique(slots[guides == UNKNOWN]))
            guides = self._guide_starts.take(slots)
        guides += (draws * GUIDE_SIZE).astype(np.int64)
        picks = self._guides.take(guides).astype(np.int64)
        # A guide gives the first cell that a draw can pick, so some walkers must search on.
        searching = (self._cumulative.take(picks) <= draws).nonzero()[0]
        while len(searching):
            next_cells = picks.take(searching) + 1
            picks[searching] = next_cells
            searching = searching[self._cumulative.take(next_cells) <= draws.take(searching)]
        reached: Cells = self._neighbour_slots.take(picks)
        if reached[reached.argmin()] == UNKNOWN:
            new = picks[reached == UNKNOWN]
            self._neighbour_slots[new] = self.slots(self._neighbours.take(new).tolist())
            reached = self._neighbour_slots.take(picks)
        return reached

    def hop_from_users_and_tags(self, samples: Samples, slots: Cells, draws: Cells) -> None:
        """Move those walkers on that stand at no item, with a draw for each. It changes `slots`."""
        (walkers,) = (self.kinds.take(slots) != ITEM).nonzero()
        slots[walkers] = self.hop(samples, slots.take(walkers), draws)

    def _load(self, samples: Samples, slots: Cells) -> None:
        """Append the samples of some slots to the arrays, and build their guide tables."""
        cells = np.frombuffer(b"".join(samples(self.keys[slots].tolist())), CELL)
        first_cell = self._cells_loaded
        first_sample = self.samples_loaded
        self._cells_loaded += len(cells)
        self.samples_loaded += len(slots)

        is_last = cells["key"] & KIND_BITS == DEAD_END
        # A sample's last cell has a score above 1, which no draw passes.
        cumulative = np.minimum(cells["score"], 1)
        range_ends = np.ceil(cumulative * GUIDE_SIZE).astype(np.int64)
        range_starts = np.roll(np.where(is_last, 0, range_ends), 1)
        guides = np.repeat(np.arange(first_cell, self._cells_loaded), range_ends - range_starts)
        neighbours = np.where(is_last, DEAD_END, cells["key"])

        self._guides = _written(self._guides, first_sample * GUIDE_SIZE, guides)
        self._guide_starts[slots] = GUIDE_SIZE * np.arange(first_sample, self.samples_loaded)
        self._cumulative = _written(self._cumulative, first_cell, cumulative)
        self._neighbours = _written(self._neighbours, first_cell, neighbours)
        self._neighbour_slots = _written(
            self._neighbour_slots, first_cell, np.full(len(cells), UNKNOWN)
        )


def _with_room(array: Cells, size: int) -> Cells:
    """Return the array, or a longer copy of it if it has fewer than `size` entries."""
    if len(array) >= size:
        return array
    return np.concatenate([array, np.empty(2 * size - len(array), array.dtype)])


def _written(array: Cells, start: int, values: Cells) -> Cells:
    """Return the array, or a longer copy of it, with some values written from `start` on."""
    stop = start + len(values)
    array = _with_room(array, stop)
    array[start:stop] = values
    return array
