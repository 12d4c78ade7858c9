"""An array into which kernels write many records, one after another."""

from typing import Any, NamedTuple, Self

import numpy as np

from ...store.kernels.arrays import Array
from ...store.kernels.jit import helper
from ...store.records.joined import JoinedValues


class Buffer(NamedTuple):
    """Values of varying length, written one after another into one array of cells."""

    cells: Array
    ends: Array
    """Value i is `cells[ends[i]:ends[i + 1]]`."""

    @classmethod
    def of(cls, values: int, cells: int, cell: np.dtype[Any]) -> Self:
        """Return an empty buffer. A kernel does not check its bounds, so it must be large enough.

        Args:
            values: How many values will be written.
            cells: The most cells that they can have together.
            cell: The type of a cell.
        """
        return cls(np.empty(cells, cell), np.zeros(values + 1, np.int64))

    @classmethod
    def of_one(cls, cells: Array) -> Self:
        """Return a full buffer whose only value is some cells."""
        return cls(cells, np.array([0, len(cells)]))

    @property
    def written(self) -> Array:
        """The cells of all the values, without the room that is left."""
        return self.cells[: self.ends[-1]]

    def cut(self, sizes: Array) -> "Buffer":
        """Return a full buffer in which each value has at most its number of `sizes` cells."""
        counts = np.minimum(np.diff(self.ends), sizes)
        ends = np.concatenate([[0], counts.cumsum()])
        places = np.arange(ends[-1]) + np.repeat(self.ends[:-1] - ends[:-1], counts)
        return Buffer(self.cells.take(places), ends)

    def values(self) -> list[bytes]:
        """Return the bytes of each value."""
        return list(self.joined())

    def joined(self) -> JoinedValues:
        """Return the same as `values`, with no copy if the cells are contiguous."""
        octets = np.ascontiguousarray(self.written).view(np.uint8)
        return JoinedValues(octets, self.ends * self.cells.itemsize)


@helper
def put(buffer: Buffer, at: int, key: int, score: float) -> int:
    """Write a `CELL` with a key and a score at position `at`, and return the next position."""
    cell = buffer.cells[at]
    cell.key = key
    cell.score = score
    return at + 1
