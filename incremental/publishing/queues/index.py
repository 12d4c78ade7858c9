"""When the pages of the catalogue's index are written."""

from itertools import islice

from ....store.kernels.arrays import Array
from ....store.records.index import column_and_page, column_checksum, column_record_name
from ....store.records.table import Records, RecordType
from ..groups import RecordGroup
from .base import AppliedBatch, Drain, QueueContext, RecordQueue

PAGES_PER_TURN = 4
"""A turn writes this many of the pages that can wait."""
TREND_PAGES_PER_TURN = 32
DRAINS_PER_TURN = 16
"""While the engine is busy, one in this many drains is a turn. Otherwise each is."""
UNKNOWN_CHECKSUM = -1
"""It stands for that of a column which an earlier queue has written."""


class IndexQueue(RecordQueue):
    """A page is written with the batch that changes what a filter tests of one of its items.

    Pages that have only gained items wait for a turn, as do the views. An item that is not in the
    index yet passes no filter. Of a page, only the columns that have changed are written.
    """

    precedes_lists = True

    def __init__(self, context: QueueContext, record_types: tuple[RecordType, ...]) -> None:
        super().__init__(context, record_types)
        self._index = self._renderer.index
        self._due: set[int] = set()
        self._backlog: dict[int, None] = {}
        self._stale: dict[int, None] = {}
        """These pages wait, oldest first."""
        self._stale_trend: dict[int, None] = {}
        """So do these trend pages."""
        self._checksums: dict[int, dict[int, int]] = {}
        """By page, the checksum of each column that has been written."""
        for column, page in map(column_and_page, self._inventory.numbers(RecordType.INDEX_COLUMN)):
            self._checksums.setdefault(page, {})[column] = UNKNOWN_CHECKSUM
        self._drains_to_turn = 0

    @property
    def pending(self) -> int:
        return len(self._due) + len(self._backlog) + len(self._stale) + len(self._stale_trend)

    @property
    def has_backlog(self) -> bool:
        return bool(self._backlog)

    def offer_all(self) -> None:
        self._backlog = dict.fromkeys(range(self._index.page_count))

    def offer(self, record_type: RecordType, members: Array) -> None:
        pages = dict.fromkeys(page for _, page in map(column_and_page, members.tolist()))
        if record_type is RecordType.TREND_PAGE:
            self._stale_trend |= pages
        else:
            self._backlog |= pages

    def waiting(self) -> list[RecordGroup]:
        return [
            RecordGroup.of(RecordType.INDEX_PAGE, self._due.union(self._backlog, self._stale)),
            RecordGroup.of(RecordType.TREND_PAGE, self._stale_trend),
        ]

    def note_batch(self, batch: AppliedBatch) -> None:
        changes = batch.outdated.index_pages
        self._due |= changes.described
        self._stale |= dict.fromkeys(sorted(changes.extended))
        self._stale_trend |= dict.fromkeys(sorted(changes.recounted))

    def note_lost(self, record_type: RecordType, numbers: list[int]) -> None:
        for number in numbers:
            column, page = column_and_page(number)
            self._due.add(page)
            if record_type is RecordType.INDEX_COLUMN:
                self._checksums.get(page, {}).pop(column, None)

    def admit_backlog(self, drain: Drain) -> None:
        self._due.update(islice(self._backlog, PAGES_PER_TURN))

    def drain(self, drain: Drain) -> list[Records]:
        pages = self._due
        self._due = set()
        trend_pages: set[int] = set()
        self._drains_to_turn -= 1
        if (self._stale or self._stale_trend) and (drain.is_settled or self._drains_to_turn <= 0):
            self._drains_to_turn = DRAINS_PER_TURN
            pages.update(islice(self._stale, PAGES_PER_TURN))
            trend_pages.update(islice(self._stale_trend, TREND_PAGES_PER_TURN))
        trend_pages |= pages
        if not trend_pages:
            return []
        for page in pages:
            self._backlog.pop(page, None)
            self._stale.pop(page, None)
        for page in trend_pages:
            self._stale_trend.pop(page, None)
        self._index.stored_versions.advance(pages, trend_pages)
        return [
            *self._numbered_records(RecordType.INDEX_COLUMN, self._changed_columns(pages)),
            *self._numbered_records(RecordType.INDEX_PAGE, sorted(pages)),
            *self._numbered_records(RecordType.TREND_PAGE, sorted(trend_pages)),
        ]

    def _changed_columns(self, pages: set[int]) -> list[int]:
        """Return the names of some pages' columns that are new, different or gone."""
        names = []
        for page in pages:
            stored = self._index.columns(page)
            new = {column: column_checksum(b"", value) for column, value in stored.items()}
            changed = {column for column, _ in new.items() ^ self._checksums.get(page, {}).items()}
            names += [column_record_name(column, page) for column in sorted(changed)]
            self._checksums[page] = new
        return names
