"""An array into which kernels write many records, one after another."""

from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from ...store.kernels.arrays import Array
from ...store.kernels.jit import helper


class Buffer(NamedTuple):
    """Values written one after another."""

    cells: Array
    ends: Array
    """Value i is `cells[ends[i]:ends[i + 1]]`."""

    @classmethod
    def of(cls, values: int, cells: int, cell: np.dtype[Any]) -> Self:
        return cls(np.empty(cells, cell), np.zeros(values + 1, np.int64))

    def values(self) -> list[bytes]:
        whole = self.cells[: self.ends[-1]].tobytes()
        return [whole[a:b] for a, b in pairwise((self.ends * self.cells.itemsize).tolist())]


@helper
def put(buffer: Buffer, at: int, key: int, score: float) -> int:
    cell = buffer.cells[at]
    cell.key, cell.score = key, score
    return at + 1
