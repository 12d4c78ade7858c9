"""Fetches the decayed views of every item, by which a list goes on past the top of the trend."""

from collections.abc import Sequence
from functools import cached_property, partial

import msgspec
import numpy as np

from ...records.formats import Cells, Head
from ...records.index import LOG_COUNT, PAGE_SIZE, TREND_PAGE_VERSION, TrendPageRecord
from ...records.table import RecordType, Source
from ..loads import Load

__all__: list[str] = []

EXACT_DOUBLINGS = 60.0
"""Shares this far below the greatest are exact. Smaller ones keep only their order."""

_decode = msgspec.msgpack.Decoder(TrendPageRecord).decode


class ViewCounts:
    """The logarithm of each item's decayed views, as of one head.

    Args:
        versions: The version of each page, which is -1 for one that Redis lacked.
        log_counts: A row for each page.
    """

    def __init__(self, versions: Cells, log_counts: Cells) -> None:
        self.versions = versions
        self.log_counts = log_counts
        is_complete = (versions >= 0).all()
        self.encoded_versions = (
            versions.astype(TREND_PAGE_VERSION).tobytes() if is_complete else None
        )

    @cached_property
    def _greatest(self) -> float:
        greatest = float(self.log_counts.max(initial=-np.inf))
        return greatest if greatest > -np.inf else 0.0

    def log_shares(self, positions: Cells) -> Cells:
        """Return the base 2 logarithm of some items' views over those of the most viewed one.

        An item that nobody has watched for thousands of half-lives still has a positive share.
        """
        doublings = self._greatest - self.log_counts.ravel()[positions]
        beyond = np.maximum(doublings - EXACT_DOUBLINGS, 0)
        log_shares: Cells = -np.minimum(doublings, EXACT_DOUBLINGS) - np.log2(1 + beyond)
        return log_shares


class ViewCountCache:
    """Holds the latest counts. Threads may share one, since counts are replaced and never changed.

    A page of counts may be a little newer or older than the page of items that it is used with.
    That can misplace an item for a moment, and lets none pass a rule.

    Args:
        source: Where the records are fetched.
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        self._counts = ViewCounts(np.zeros(0, np.int64), np.zeros((0, PAGE_SIZE)))

    def counts(self, head: Head) -> ViewCounts:
        """Return the counts of a head. That takes at most one fetch."""
        counts = self._counts
        if counts.encoded_versions == head.trend_page_versions:
            return counts
        wanted, store = self._load(counts, head)
        loaded = store(self._source.fetch(wanted) if wanted else [])
        assert isinstance(loaded, ViewCounts)
        return loaded

    def load(self, head: Head) -> Load:
        """Return the load after which `counts` needs no fetch."""
        return self._load(self._counts, head)

    def _load(self, old: ViewCounts, head: Head) -> Load:
        versions = np.frombuffer(head.trend_page_versions, TREND_PAGE_VERSION).astype(np.int64)
        kept = min(len(versions), len(old.versions))
        changed = np.flatnonzero(versions[:kept] != old.versions[:kept]).tolist()
        stale = [*changed, *range(kept, len(versions))]
        wanted = [(RecordType.TREND_PAGE, number) for number in stale]
        return Load(wanted, partial(self._store, old, head, versions, stale))

    def _store(
        self,
        old: ViewCounts,
        head: Head,
        versions: Cells,
        fetched: list[int],
        values: Sequence[bytes | None],
    ) -> ViewCounts:
        log_counts = np.empty((len(versions), PAGE_SIZE))
        log_counts[: len(old.versions)] = old.log_counts[: len(versions)]
        for number, value in zip(fetched, values, strict=True):
            log_counts[number] = -np.inf
            if value is None:
                versions[number] = -1
                continue
            record = _decode(value)
            counts = np.frombuffer(record.log_counts, LOG_COUNT)
            # Under an earlier half-life, the count as of now is the best guess there is.
            shift = head.now / head.trend_half_life - head.now / record.half_life
            log_counts[number, : len(counts)] = counts + shift
        self._counts = ViewCounts(versions, log_counts)
        return self._counts
