"""The formats of the catalogue's index, from which readers answer filters, `latest` and `search`.

The items that may be served stand in a list, and an item's *position* is its place there. Each
*page* of that list has these records:

| Record type | Holds |
|---|---|
| `INDEX_PAGE` | The items' fingerprints, and a checksum of each of the page's columns |
| `INDEX_COLUMN` | For one attribute or other column, the page's *rows* that have each value |
| `TREND_PAGE` | Each item's decayed views |

The head has a version of each page, so a reader fetches only the pages that have changed. It uses a
page only if every column that it needs has the right checksum. So a lost key can hide items from a
list, and can never let one pass a filter.
"""

import zlib
from collections.abc import Iterable, Mapping
from functools import lru_cache
from hashlib import blake2b
from itertools import chain
from typing import Any, Self

import msgspec
import numpy as np

from ..attributes import Attribute, Scalar

__all__: list[str] = []

PAGE_SIZE = 1024
"""Each page but the last has this many items."""
PAGE_BITS = 20
"""The name of an `INDEX_COLUMN` record has the page in this many bits, below the column's id."""
ROW = np.dtype("<u2")
START = np.dtype("<u4")
PAGE_VERSION = np.dtype("<u4")
TREND_PAGE_VERSION = np.dtype("<u2")
LOG_COUNT = np.dtype("<f8")
NOT_LISTED = 1e12
"""Under `catalogue_only`, an item without an entry is available only from this distant time."""


class Postings(msgspec.Struct, frozen=True, array_like=True):
    """The distinct values of one type in ascending order, and the rows that have each."""

    values: list[Any] = []
    starts: bytes = bytes(START.itemsize)
    """An array of `START`, with where each value's rows start, and then where the last ones end."""
    rows: bytes = b""
    """An array of `ROW`."""

    @classmethod
    def of(cls, rows_by_value: Mapping[Any, list[int]]) -> Self:
        """Return the postings of some values, which are all text, all numbers or all booleans."""
        values = sorted(rows_by_value)
        rows = list(map(rows_by_value.__getitem__, values))
        starts = np.cumsum([0, *map(len, rows)], dtype=START)
        return cls(values, starts.tobytes(), np.fromiter(chain(*rows), ROW).tobytes())

    @classmethod
    def of_numbers(cls, numbers: Any, rows: Any) -> Self:
        """Return what `of` does, for an array of numbers and one with the row of each."""
        order = np.argsort(numbers, kind="stable")
        values, starts = np.unique(numbers[order], return_index=True)
        starts = np.append(starts, len(order)).astype(START)
        return cls(values.tolist(), starts.tobytes(), rows[order].astype(ROW).tobytes())


class ColumnRecord(msgspec.Struct, frozen=True, array_like=True):
    """One column of one page, as MessagePack. A row that holds a list has each of its values."""

    texts: Postings = Postings()
    numbers: Postings = Postings()
    booleans: Postings = Postings()
    empty_lists: list[int] = []
    """The rows that hold an empty list."""

    @classmethod
    def of(cls, cells: Iterable[tuple[int, Attribute]]) -> Self:
        """Return the column in which some rows each have a value."""
        by_type: dict[type, dict[Scalar, list[int]]] = {str: {}, int: {}, bool: {}}
        by_type[float] = by_type[int]
        empty_lists = []
        for row, value in cells:
            if not isinstance(value, list):
                by_type[type(value)].setdefault(value, []).append(row)
                continue
            for scalar in value:
                by_type[type(scalar)].setdefault(scalar, []).append(row)
            if not value:
                empty_lists.append(row)
        texts, numbers, booleans = (Postings.of(by_type[kind]) for kind in (str, int, bool))
        return cls(texts, numbers, booleans, empty_lists)


class PageRecord(msgspec.Struct, frozen=True, array_like=True):
    """An `INDEX_PAGE`, as MessagePack."""

    keys: bytes
    """An array of `KEY`, with the fingerprint of each row's item."""
    checksums: dict[int, int]
    """The `column_checksum` of each column that any row has, by `column_id`."""


class TrendPageRecord(msgspec.Struct, frozen=True, array_like=True):
    """A `TREND_PAGE`, as MessagePack."""

    half_life: float
    log_counts: bytes
    """An array of `LOG_COUNT`, which is -inf for an item without views. A view at the time t counts
    2 ** (t / `half_life`), so the passing of time changes nothing."""


@lru_cache(4096)
def column_id(column: str) -> int:
    """Return a hash of a column's name, which leaves room for a page in 64 bits."""
    digest = blake2b(column.encode("utf-8", "surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> PAGE_BITS


def column_record_name(column: int, page: int) -> int:
    """Return the name of the `INDEX_COLUMN` record for a column's id and a page."""
    return column << PAGE_BITS | page


def column_and_page(name: int) -> tuple[int, int]:
    """Return what `column_record_name` was given."""
    return divmod(name, 1 << PAGE_BITS)


def column_checksum(keys: bytes, value: bytes) -> int:
    """Return a checksum of a stored column, together with the items that its rows stand for."""
    return zlib.crc32(value, zlib.crc32(keys))
