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


class Mirror:
    """The records that Redis would hold."""

    def __init__(self) -> None:
        self._values: dict[RecordType, dict[int | str, bytes]] = {part: {} for part in RecordType}

    def write(self, records: Iterable[Records]) -> None:
        for part, names, values in records:
            if values is None:
                for name in names:
                    self._values[part].pop(name, None)
            else:
                self._values[part].update(zip(names, values, strict=True))

    def fetch(self, wanted: Sequence[tuple[RecordType, int]]) -> Sequence[bytes | None]:
        return [self._values[part].get(name) for part, name in wanted]

    def plain_list(self, user: str) -> list[str]:
        """What an app gets that reads the user's key, and else the trending one."""
        value = self._values[RecordType.USER_LIST].get(user) or self._values[
            RecordType.TRENDING
        ].get(0)
        return list(msgspec.json.decode(value)["items"]) if value else []


class Served:
    """An engine that publishes after each batch. It gets no idle time, as under full load."""

    def __init__(
        self, settings: Settings, on_records: Callable[[list[Records]], None] | None = None
    ) -> None:
        if not settings.prunes_by_topic:  # else topics move no list
            settings = replace(settings, clustering="off")
        self.engine = DurableEngine(settings)
        self.engine.start_publishing()
        self.mirror, self._on_records = Mirror(), on_records
        self.reader = Ranker(self.mirror, sample_seconds=0)

    def before_each(self, history: History, watches: Array) -> Iterator[str]:
        """Apply all that came before each of some watches, and then give its user."""
        done = 0
        for position, user in zip(history.positions[watches], history.users[watches], strict=True):
            while done < position:
                batch = history.events[done : min(position, done + BATCH)]
                self.engine.apply(batch)
                self.mirror.write(records := self.engine.drain())
                if self._on_records:
                    self._on_records(records)
                done += len(batch)
            yield history.user_names[user]
