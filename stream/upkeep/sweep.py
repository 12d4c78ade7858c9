"""Passes over the stored keys that delete what the state does not explain."""

import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

from ...incremental.durable import DurableEngine
from ...store.errors import UnsupportedError
from ...store.records.table import Records, RecordType
from ...store.redis import scrubbing
from ...store.redis.connection import Connection

__all__: list[str] = []

log = logging.getLogger(__name__)

SECONDS_BETWEEN_PAGES = 0.05
SECONDS_BETWEEN_PASSES = 60.0
"""These two hold while Redis is full."""

Page = dict[RecordType, list[int | str]]


class Sweep:
    """One pass at a time, a page of keys with each write."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._pages: Iterator[Page] | None = None
        self._has_warned = False

    @property
    def is_running(self) -> bool:
        return self._pages is not None

    def start(self) -> None:
        self._pages = self._connection.scan()

    def stop(self) -> None:
        self._pages = None

    def step(self, engine: DurableEngine) -> tuple[Page, list[Records]]:
        """The next page, and the deletions for it."""
        if self._pages is None:
            return {}, []
        try:
            page = next(self._pages, None)
        except UnsupportedError as error:
            page = None
            if not self._has_warned:
                log.warning("%s; keys that this state does not explain will stay there", error)
                self._has_warned = True
        if page is None:
            self.stop()
            engine.end_sweep()
            return {}, []
        found = (engine.unexplained(part, names) for part, names in page.items())
        return page, [records for some in found for records in some]


@dataclass
class Gone:
    users: set[int] = field(default_factory=set)
    items: set[str] = field(default_factory=set)

    def __bool__(self) -> bool:
        return bool(self.users or self.items)

    def add(self, users: set[int], items: set[str]) -> None:
        self.users |= users
        self.items |= items


class Scrub:
    """What is written while Redis is full: deletions, and records with something taken out.

    What the engine has lately removed goes at once. A sweep finds the other keys that must go, and
    the other records that name what has gone.
    """

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._sweep = Sweep(connection)
        self._next_page_at = 0.0
        self._next_pass_at = 0.0
        self._sought = Gone()
        """What this pass looks for."""
        self._waiting = Gone()
        """What the next one will."""

    def restart(self) -> None:
        """Begin a pass with the next write."""
        self._sweep.stop()
        self._next_pass_at = 0.0
        self._waiting.add(self._sought.users, self._sought.items)

    def records(self, engine: DurableEngine) -> list[Records]:
        page, swept = self._step(engine)
        deletions = [*engine.drain_deletions(), *swept]
        self._waiting.add(scrubbing.users_in(deletions), scrubbing.items_in(deletions))
        # Where both change one record, the next pass makes the change that is overwritten here.
        records = [*deletions, *scrubbing.without_traces(self._connection, deletions)]
        return [some for some in (*records, *self._scrubbed(page)) if some.names]

    def _scrubbed(self, page: Page) -> Iterator[Records]:
        for part, names in page.items():
            if self._sought.items and part in (RecordType.USER_LIST, RecordType.ITEM_LIST):
                yield scrubbing.without_items(self._connection, part, names, self._sought.items)
            elif self._sought.users and part in scrubbing.WITH_EDGES:
                yield scrubbing.without_users(self._connection, part, names, self._sought.users)

    def _step(self, engine: DurableEngine) -> tuple[Page, list[Records]]:
        now = time.monotonic()
        if not self._sweep.is_running and (self._waiting or now >= self._next_pass_at):
            self._sought = self._waiting
            self._waiting = Gone()
            self._sweep.start()
        if not self._sweep.is_running or now < self._next_page_at:
            return {}, []
        self._next_page_at = now + SECONDS_BETWEEN_PAGES
        self._next_pass_at = now + SECONDS_BETWEEN_PASSES
        return self._sweep.step(engine)
