"""The trending items under several half-lives, decoded once for all the requests that rank them."""

from typing import NamedTuple, Self

import numpy as np

from ...records.formats import Cells
from ...records.learned import ITEM_CELL, TAG_BITS, TREND_SCALES, RankerRecord

__all__: list[str] = []

LEAST_TAG_RATE = 0.02
"""This is added to the share of items that have a tag, so that no tag is infinitely rare."""


class TrendTable(NamedTuple):
    """The items of a `RankerRecord`."""

    cells: bytes
    """Their `ITEM_CELL` records."""
    keys: frozenset[int]
    shares: Cells
    """A row with their shares for each of `TREND_SCALES`. Column 0 stands for any other item."""
    places: Cells
    """The column of each, which is one more than its place among the cells."""
    tag_rates: Cells | None
    """By bit of `tags`, the share of them that have it. It is None if none has any tag."""
    half_life: float

    @classmethod
    def of(cls, record: RankerRecord) -> Self:
        """Return the table in a record."""
        cells = np.frombuffer(record.items, ITEM_CELL)
        tags = cells["tags"]
        scales = len(TREND_SCALES)
        shares = np.zeros((scales, len(cells) + 1), np.float32)
        shares[:, 1:] = np.frombuffer(record.shares, "<f4").reshape(scales, len(cells))
        return cls(
            cells=record.items,
            keys=frozenset(cells["key"].tolist()),
            shares=shares,
            places=np.arange(1, len(cells) + 1),
            tag_rates=tag_bits(tags).mean(axis=0) + LEAST_TAG_RATE if tags.any() else None,
            half_life=record.half_life,
        )


def tag_bits(tags: Cells) -> Cells:
    """Return a matrix of zeros and ones, with a row of `TAG_BITS` for each value of `tags`."""
    bits = np.unpackbits(np.ascontiguousarray(tags).view(np.uint8), bitorder="little")
    return bits.reshape(-1, TAG_BITS).astype(np.float32)
