"""The part of the published graph that walks have met, in arrays on which a hop is a few look-ups.

Each node that has been named has a *slot*. One that has been left has its sample in the arrays, and
a *guide*: for each of `GUIDE` equal ranges of a random number, the first cell that it can pick. A
cell's neighbour gets its slot when a walker first takes it. One thread uses an atlas at a time.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..fingerprints import KIND_BITS
from ..records.formats import CELL, DEAD_END, KEY, Cells

__all__: list[str] = []

GUIDE = 128
UNKNOWN = -1
NO_SAMPLE = np.array([(DEAD_END, 1)], CELL).tobytes()

Samples = Callable[[list[int]], Sequence[bytes]]
"""Fetches the neighbour samples of nodes, with `NO_SAMPLE` for an unknown one."""


class Subgraph:
    def __init__(self) -> None:
        self._slots: dict[int, int] = {}
        self.keys = np.zeros(256, KEY)
        self.kinds = np.zeros(256, np.int8)
        self._guide_starts = np.full(256, UNKNOWN)
        """These three are by slot."""
        self._guides = np.zeros(0, np.int32)
        self._bounds = np.zeros(0, np.float32)
        self._neighbours = np.zeros(0, KEY)
        self._targets = np.zeros(0, np.int64)
        """These three are by cell."""
        self._cells = self.loaded = 0

    def __len__(self) -> int:
        return len(self._slots)

    def slots(self, keys: list[int]) -> Cells:
        known, start = self._slots, len(self._slots)
        slots = np.array([known.setdefault(key, len(known)) for key in keys], np.int64)
        if len(known) > start:
            self.keys, self.kinds = _put(self.keys, len(known)), _put(self.kinds, len(known))
            self._guide_starts = _put(self._guide_starts, len(known))
            self._guide_starts[start : len(known)] = UNKNOWN
            self.keys[slots] = keys
            self.kinds[slots] = self.keys[slots] & KIND_BITS
        return slots

    def hop(self, samples: Samples, slots: Cells, rng: np.random.Generator) -> Cells:
        """Where each of some walkers steps to. It fetches at most once."""
        guides = self._guide_starts.take(slots)
        if guides.min() == UNKNOWN:
            self._load(samples, np.unique(slots[guides == UNKNOWN]))
            guides = self._guide_starts.take(slots)
        draws = rng.random(len(slots), np.float32)
        guides += (draws * GUIDE).astype(np.int64)
        picks = self._guides.take(guides).astype(np.int64)
        short = (self._bounds.take(picks) <= draws).nonzero()[0]
        while len(short):
            picks[short] = further = picks.take(short) + 1
            short = short[self._bounds.take(further) <= draws.take(short)]
        reached: Cells = self._targets.take(picks)
        if reached.min() == UNKNOWN:
            new = picks[reached == UNKNOWN]
            self._targets[new] = self.slots(self._neighbours.take(new).tolist())
            reached = self._targets.take(picks)
        return reached

    def _load(self, samples: Samples, slots: Cells) -> None:
        values = samples(self.keys[slots].tolist())
        cells = np.frombuffer(b"".join(values), CELL)
        is_last = cells["key"] & KIND_BITS == DEAD_END
        bounds = np.minimum(cells["score"], 1)  # a last cell has more, and no draw passes it
        ranges = np.ceil(bounds * GUIDE).astype(np.int64)
        before = np.roll(np.where(is_last, 0, ranges), 1)
        guides = np.repeat(np.arange(self._cells, self._cells + len(cells)), ranges - before)
        self._guides = _put(self._guides, self.loaded * GUIDE, guides)
        self._guide_starts[slots] = GUIDE * np.arange(self.loaded, self.loaded + len(slots))
        self._bounds = _put(self._bounds, self._cells, bounds)
        self._neighbours = _put(
            self._neighbours, self._cells, np.where(is_last, DEAD_END, cells["key"])
        )
        self._targets = _put(self._targets, self._cells, np.full(len(cells), UNKNOWN))
        self._cells, self.loaded = self._cells + len(cells), self.loaded + len(slots)


def _put(array: Cells, at: int, values: Sequence[object] | Cells = ()) -> Cells:
    """The array, or a larger one, with some values written from a place on."""
    if len(array) < (stop := at + len(values)):
        array = np.concatenate([array, np.empty(2 * stop - len(array), array.dtype)])
    array[at:stop] = values
    return array
