"""Passes over the stored keys that delete what the state does not explain."""

import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ...incremental.feed import ChangeFeed
from ...store.errors import UnsupportedError
from ...store.records.table import PUBLIC_LIST_TYPES, Records, RecordType
from ...store.redis import scrubbing
from ...store.redis.connection import Connection

__all__: list[str] = []

log = logging.getLogger(__name__)

SECONDS_BETWEEN_PAGES = 0.05
"""While Redis is full, a pass rests this long after each page."""
SECONDS_BETWEEN_PASSES = 60.0
"""While Redis is full, a new pass begins after this long, even if nothing has been removed."""

KeyPage = dict[RecordType, list[int | str]]
"""The names of the keys that one step of a scan has found, by their type."""


class SweepStep(NamedTuple):
    """One page of stored keys, and the deletions for those that the state does not explain."""

    page: KeyPage
    deletions: list[Records]


class Sweep:
    """Makes one pass at a time over a namespace's keys, with a page of them for each write.

    Args:
        connection: The connection to the namespace.
        feed: The feed that says which keys the state does not explain.
    """

    def __init__(self, connection: Connection, feed: ChangeFeed) -> None:
        self._connection = connection
        self._feed = feed
        self._pages: Iterator[KeyPage] | None = None
        self._has_warned = False

    @property
    def is_running(self) -> bool:
        """Return whether a pass has begun, and has not reached the last key."""
        return self._pages is not None

    def start(self) -> None:
        """Begin a pass from the first key, in place of any that is running."""
        self._pages = self._connection.scan()

    def stop(self) -> None:
        """Give up the pass that is running, if any."""
        self._pages = None

    def step(self) -> SweepStep:
        """Return the next page and its deletions. Both are empty if no pass is running."""
        if self._pages is None:
            return SweepStep({}, [])
        try:
            page = next(self._pages, None)
        except UnsupportedError as error:
            page = None
            if not self._has_warned:
                log.warning("%s; keys that this state does not explain will stay there", error)
                self._has_warned = True
        if page is None:
            self.stop()
            self._feed.end_sweep()
            return SweepStep({}, [])
        deletions: list[Records] = []
        for record_type, names in page.items():
            deletions += self._feed.unexplained(record_type, names)
        return SweepStep(page, deletions)


@dataclass
class RemovedNodes:
    """Users by fingerprint and items by id, whose keys are gone and whom others may still name."""

    users: set[int] = field(default_factory=set)
    items: set[str] = field(default_factory=set)

    def __bool__(self) -> bool:
        return bool(self.users or self.items)

    def add(self, users: set[int], items: set[str]) -> None:
        """Add the fingerprints of some users and the ids of some items."""
        self.users |= users
        self.items |= items


class Scrub:
    """Finds what to write while Redis is full: deletions, and records with something taken out.

    What the engine has lately removed goes at once. A sweep finds the other keys that must go, and
    the other records that name what has gone.

    Args:
        connection: The connection to the namespace.
        feed: The feed that has the latest removals, and says which keys are not explained.
    """

    def __init__(self, connection: Connection, feed: ChangeFeed) -> None:
        self._connection = connection
        self._feed = feed
        self._sweep = Sweep(connection, feed)
        self._next_page_at = 0.0
        self._next_pass_at = 0.0
        self._sought = RemovedNodes()
        """This pass takes these out of the records that name them."""
        self._waiting = RemovedNodes()
        """The next pass will take these out."""

    def restart(self) -> None:
        """Begin a pass with the next write, since what the last one changed may not be stored."""
        self._sweep.stop()
        self._next_pass_at = 0.0
        self._waiting.add(self._sought.users, self._sought.items)

    def records(self) -> list[Records]:
        """Return the deletions and the reduced records for the next write, if there are any."""
        page, swept = self._step()
        deletions = [*self._feed.drain_deletions(), *swept]
        self._waiting.add(scrubbing.users_in(deletions), scrubbing.items_in(deletions))
        # Where both change one record, the next pass makes the change that is overwritten here.
        without_traces = scrubbing.without_traces(self._connection, deletions)
        changes = [*deletions, *without_traces, *self._scrubbed(page)]
        return [records for records in changes if records.names]

    def _scrubbed(self, page: KeyPage) -> Iterator[Records]:
        """Yield new values for those records of a page that name what this pass looks for."""
        sought = self._sought
        for record_type, names in page.items():
            if sought.items and record_type in PUBLIC_LIST_TYPES.values():
                yield scrubbing.without_items(self._connection, record_type, names, sought.items)
            elif sought.users and record_type.traits.leads_to_users:
                yield scrubbing.without_users(self._connection, record_type, names, sought.users)

    def _step(self) -> SweepStep:
        """Begin a pass if one is due, and take its next page if that is due."""
        now = time.monotonic()
        if not self._sweep.is_running and (self._waiting or now >= self._next_pass_at):
            self._sought = self._waiting
            self._waiting = RemovedNodes()
            self._sweep.start()
        if not self._sweep.is_running or now < self._next_page_at:
            return SweepStep({}, [])
        self._next_page_at = now + SECONDS_BETWEEN_PAGES
        self._next_pass_at = now + SECONDS_BETWEEN_PASSES
        return self._sweep.step()
