"""Lists held to, or leaning towards, items with certain tags and attributes."""

from collections.abc import Iterator, Sequence
from itertools import compress, islice

import numpy as np

from ..records.formats import CELL
from ..records.table import RecordType, Source
from .snapshot import Snapshot

__all__: list[str] = []

CHECKED_AT_ONCE = 100


def having(
    view: Snapshot, facets: Sequence[int], ranked: Iterator[tuple[int, float]]
) -> Iterator[tuple[int, float]]:
    """Those of some scored items that have all the facets, checked some at a time."""
    while some := list(islice(ranked, CHECKED_AT_ONCE)):
        yield from compress(some, view.matches([item for item, _ in some], facets, fresh=True))


def candidates(source: Source, view: Snapshot, facets: Sequence[int]) -> Iterator[int]:
    """Items among which are all that have the facets: those listed under the rarest one, and if
    it has more, the whole shelf."""
    values = source.fetch([(RecordType.POSTINGS, facet) for facet in facets])
    records = (
        np.frombuffer(value or bytes(CELL.itemsize), CELL)["key"].tolist() for value in values
    )
    holders, *listed = min(records)
    yield from listed
    if holders > len(listed):
        yield from view.all_items()
