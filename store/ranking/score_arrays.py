"""Scores that stay in arrays unless something looks them up by item."""

from collections.abc import ItemsView, Iterator, Mapping, ValuesView

import numpy as np

from ..records.formats import KEY, Cells

__all__: list[str] = []


class ScoreArrays(Mapping[int, float]):
    """A score for each of some items. The dictionary behind the mapping is made on first use.

    Args:
        fingerprints: The distinct items.
        scores: The score of each.
    """

    def __init__(self, fingerprints: Cells, scores: Cells) -> None:
        self.fingerprints = fingerprints
        self.scores = scores
        self._by_item: dict[int, float] | None = None

    def __len__(self) -> int:
        return len(self.scores)

    def __iter__(self) -> Iterator[int]:
        return iter(self.by_item())

    def __getitem__(self, item: int) -> float:
        return self.by_item()[item]

    def by_item(self) -> dict[int, float]:
        """Return the dictionary, which is faster for many look-ups. It must not be changed."""
        if self._by_item is None:
            self._by_item = dict(self._pairs())
        return self._by_item

    def items(self) -> ItemsView[int, float]:
        """Return the pairs, without a call of `__getitem__` for each."""
        return self.by_item().items()

    def values(self) -> ValuesView[float]:
        """Return the scores, without a call of `__getitem__` for each."""
        return self.by_item().values()

    def _pairs(self) -> Iterator[tuple[int, float]]:
        return zip(self.fingerprints.tolist(), self.scores.tolist(), strict=True)


def as_arrays(scores: Mapping[int, float]) -> tuple[Cells, Cells]:
    """Return the items of some scores, and the scores as a new array of float32."""
    if isinstance(scores, ScoreArrays):
        return scores.fingerprints, scores.scores.astype(np.float32)
    count = len(scores)
    return np.fromiter(scores, KEY, count), np.fromiter(scores.values(), np.float32, count)


def for_look_ups(scores: Mapping[int, float]) -> Mapping[int, float]:
    """Return some scores in the form in which many look-ups are fastest."""
    return scores.by_item() if isinstance(scores, ScoreArrays) else scores
