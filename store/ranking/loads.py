"""Lets several caches fetch what they lack in one round trip."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from ..records.table import RecordType, Source

__all__: list[str] = []


class Load(NamedTuple):
    """Some records that a cache lacks, and the function that takes their values."""

    wanted: Sequence[tuple[RecordType, int]]
    store: Callable[[Sequence[bytes | None]], object]


def fetch_together(source: Source, loads: Iterable[Load]) -> None:
    """Carry out some loads with at most one fetch, which asks for each record once."""
    loads = [load for load in loads if load.wanted]
    if not loads:
        return
    wanted = list(dict.fromkeys(record for load in loads for record in load.wanted))
    values = dict(zip(wanted, source.fetch(wanted), strict=True))
    for load in loads:
        load.store([values[record] for record in load.wanted])
