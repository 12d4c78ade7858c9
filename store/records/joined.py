"""Many values in one array, so that writing them needs no Python object for each."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

__all__: list[str] = []


class JoinedValues(Sequence[bytes]):
    """A sequence of values that stand one after another. They are cut apart when one is read.

    Args:
        octets: The bytes of all the values, as uint8. Nothing may change them afterwards.
        ends: Value i is `octets[ends[i]:ends[i + 1]]`. They are int64.
    """

    def __init__(self, octets: NDArray[Any], ends: NDArray[Any]) -> None:
        self.octets = octets
        self.ends = ends

    @classmethod
    def of(cls, values: Sequence[bytes]) -> Self:
        """Return some values in this form, which they may have already."""
        if isinstance(values, cls):
            return values
        ends = np.zeros(len(values) + 1, np.int64)
        np.fromiter(map(len, values), np.int64, len(values)).cumsum(out=ends[1:])
        return cls(np.frombuffer(bytearray().join(values), np.uint8), ends)

    def __len__(self) -> int:
        return len(self.ends) - 1

    def __getitem__(self, index: Any) -> Any:
        return self._separate[index]

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._separate)

    @cached_property
    def _separate(self) -> list[bytes]:
        whole = self.octets.tobytes()
        return [whole[start:stop] for start, stop in pairwise(self.ends.tolist())]
