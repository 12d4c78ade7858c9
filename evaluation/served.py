"""What readers would have been served, at moments in a log."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import msgspec
from msgspec.structs import replace

from ..incremental.durable import DurableEngine
from ..store.kernels.arrays import Array
from ..store.ranking.ranker import Ranker
from ..store.records.table import Records, RecordType
from ..store.settings import Settings
from .history import History

BATCH = 500
"""Events are applied and published at most this many at a time."""


class Mirror:
    """Holds the records that Redis would hold, as a `Source` that a `Ranker` can read."""

    def __init__(self) -> None:
        self._values: dict[RecordType, dict[int | str, bytes]] = {
            record_type: {} for record_type in RecordType
        }

    def write(self, records: Iterable[Records]) -> None:
        """Store and delete records, in the order in which a feed has drained them."""
        for record_type, names, values in records:
            if values is None:
                for name in names:
                    self._values[record_type].pop(name, None)
            else:
                self._values[record_type].update(zip(names, values, strict=True))

    def fetch(self, wanted: Sequence[tuple[RecordType, int]]) -> Sequence[bytes | None]:
        """Return the value of each record, given by type and name, or None if there is none."""
        return [self._values[record_type].get(name) for record_type, name in wanted]

    def plain_list(self, user: str) -> list[str]:
        """Return the items that an app gets if it reads a user's key, and else the trending one."""
        own_list = self._values[RecordType.USER_LIST].get(user)
        value = own_list or self._values[RecordType.TRENDING].get(0)
        return list(msgspec.json.decode(value)["items"]) if value else []


class Served:
    """An engine that publishes to a `Mirror` after each batch, and a reader of that mirror.

    The engine gets no idle time, as under full load.

    Args:
        settings: The engine's settings. Topics are turned off unless they prune the graph, since
            they otherwise move no list.
        on_records: Is given the records of each batch too, as for writing them to a real Redis.
    """

    def __init__(
        self, settings: Settings, on_records: Callable[[list[Records]], None] | None = None
    ) -> None:
        if not settings.prunes_by_topic:
            settings = replace(settings, clustering="off")
        self.engine = DurableEngine(settings)
        self.engine.feed.start()
        self.mirror = Mirror()
        self.reader = Ranker(self.mirror, sample_seconds=0)
        self._on_records = on_records

    def before_each(self, history: History, watches: Array) -> Iterator[str]:
        """Apply and publish all that came before each of some watches, and then yield its user.

        Args:
            history: The log, which is applied from its start.
            watches: The indexes of some of its watches, in ascending order.
        """
        applied = 0
        for position, user in zip(history.positions[watches], history.users[watches], strict=True):
            while applied < position:
                batch = history.events[applied : min(position, applied + BATCH)]
                self.engine.apply(batch)
                records = self.engine.feed.drain()
                self.mirror.write(records)
                if self._on_records:
                    self._on_records(records)
                applied += len(batch)
            yield history.user_names[user]
