"""Decides whether a writer that takes the lease can go on from what Redis holds."""

import logging

from ..incremental.feed import ChangeFeed
from ..store.records.lease import Lease
from ..store.redis.storing import Storer
from .write_journal import WriteJournal

__all__: list[str] = []

log = logging.getLogger(__name__)


class Resumption:
    """Keeps the journal of a feed's writes, and proves from it what Redis holds.

    The feed knows the mark of a write that was stored, and all that has changed since. It can
    resume if the journal leads from that mark to the one that each server of Redis has. In every
    other case, all records must be written again.

    Args:
        feed: The feed that is written.
        storer: What stores the writes, each with its mark.
        folder: The locked state folder.
    """

    def __init__(self, feed: ChangeFeed, storer: Storer, folder: str) -> None:
        self._feed = feed
        self._storer = storer
        self._journal = WriteJournal(folder)
        feed.keeps_drained = True
        feed.on_saved = self._journal.begin_at

    def mark_next_write(self, last_mark: int) -> int:
        """Put what has been drained in the journal, and return the mark to store with it.

        Args:
            last_mark: That of the write before, which stands if no record has been drained since.
        """
        groups = self._feed.take_drained()
        return self._journal.add(groups) if groups else last_mark

    def follow_lease(self, stored: Lease | None) -> None:
        """Give up resuming if the stored lease rules it out. Call it only while silent."""
        feed = self._feed
        if not (stored and self._journal.reaches(feed.stored_mark, stored.mark)):
            self.give_up()

    def mark_to_resume_from(self, stored: Lease | None) -> int:
        """Return the mark of the stored lease if the feed can resume from it, and otherwise 0."""
        self.follow_lease(stored)
        first = self._feed.stored_mark
        if stored and first:
            marks = self._storer.marks_on_servers()
            if all(self._journal.reaches(first, mark) for mark in marks):
                return stored.mark
        self.give_up()
        return 0

    def resume(self) -> bool:
        """Have the feed offer only what Redis may lack, and return whether it can do so."""
        feed = self._feed
        groups = self._journal.groups_after(feed.stored_mark) if feed.stored_mark else None
        if groups is None:
            self.give_up()
            return False
        feed.resume(groups)
        log.info("Redis has this state's records: only what has changed is written")
        return True

    def give_up(self) -> None:
        """Forget what Redis holds, so that all is written again."""
        self._feed.stop()
        self._journal.clear()
