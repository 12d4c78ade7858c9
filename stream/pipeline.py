"""The one path from events to Redis and to checkpoints, shared by the worker and by replay.

The log is the truth, a checkpoint is a cache of it, and Redis is a cache of the state. In order:

1. Bad messages are set aside.
2. The events are applied, and what they changed is published.
3. The position moves past them.
4. Now and then, state and position are saved as one checkpoint.
5. Only then are offsets committed to Kafka, where they serve tools that watch lag.

A crash at any point repeats the events since the last checkpoint, which changes nothing.
"""

import logging
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing

import msgspec

from ..incremental.durable import DurableEngine, compile_kernels
from ..store.checkpoint.folder import StateFolder
from ..store.checkpoint.format import Values
from ..store.errors import StateError
from ..store.events import Event
from ..store.jit import is_cached
from ..store.serving.layout import Offsets, Status
from ..store.settings import Settings
from .kafka.messages import Partition
from .position import Position, Recovery
from .publisher import Publisher

__all__: list[str] = []

log = logging.getLogger(__name__)

CHECKPOINTS_KEPT = 2


class Pipeline:
    """An engine with its state folder and its Redis. Use it from one thread at a time.

    Building one connects to Redis and locks the folder. Call `load` next.
    """

    def __init__(self, settings: Settings, recovery: Recovery = Recovery(), line: str = "") -> None:  # noqa: B008
        self.settings, self.recovery = settings, recovery
        with ExitStack() as stack:
            takeover = recovery.takeover or recovery.rebuild or recovery.recompute
            self.publisher = stack.enter_context(closing(Publisher(settings, line, takeover)))
            self._folder = stack.enter_context(closing(StateFolder(settings.state)))
            self._resources = stack.pop_all()
        self.engine = DurableEngine(settings)
        self.position = Position()
        self.may_publish = True
        """While false, lists are held back, and only the status is written."""
        self._saved_at = time.monotonic()
        self._saving: dict[Partition, int] = {}
        self._saves_owed = 1
        """After a change, both checkpoints are replaced, so that an erased user leaves both."""

    @property
    def pending(self) -> int:
        return self.publisher.pending_with(self.engine)

    def status(self) -> Status:
        return self.publisher.status(self.engine, self.position.rejected)

    def load(self) -> None:
        """Compile the kernels, so that no batch has to, and restore the last checkpoint."""
        values = None if self.recovery.rebuild else self._folder.load()
        recompute = values is not None and self._must_recompute(values)
        if not is_cached():
            log.info("compiling the kernels: this takes about half a minute, once")
        compile_kernels()
        if values:
            self.position = msgspec.convert(values["position"], Position)
            self.engine.restore(values, recompute=recompute)
            log.info("restored %s events from %s", f"{values['events']:,}", self._folder.path)

    def apply(
        self, events: Sequence[Event], rejected: int = 0, offsets: Mapping[Partition, int] = {}
    ) -> None:
        """Apply events in batches. `offsets` are those after them and `rejected` bad ones."""
        self.position.rejected += rejected
        self._saves_owed = CHECKPOINTS_KEPT
        moved, size = self.position.moved_to(offsets), self.settings.batch_size
        for start in range(0, len(events) or 1, size):
            self.engine.apply(events[start : start + size])
            # The lease says how new the lists may be. To take it, ours must all be that new.
            is_claimed = self.publisher.is_publishing or start + size >= len(events)
            self._publish(moved if is_claimed else self.position.offsets)
        self.position.offsets = moved

    def work(self) -> bool:
        """Do a few milliseconds of deferred work, and say whether more can be done at once.

        Call it several times a second even when none is left: it keeps the status fresh.
        """
        if self.pending or self.publisher.is_due:
            self.engine.work()
            self._publish(self.position.offsets)
        return (self.pending if self.publisher.is_publishing else self.engine.pending) > 0

    def checkpoint_is_due(self) -> bool:
        if not self._saves_owed or self._folder.is_saving:
            return False
        return time.monotonic() - self._saved_at >= self.settings.checkpoint_interval

    def checkpoint(self) -> None:
        """Raises `StateError` if it cannot be written. The earlier ones then stay."""
        self._saved_at = time.monotonic()
        self._folder.save(self._values(), irreplaceable=self.position.irreplaceable)
        self._saves_owed = max(0, self._saves_owed - 1)

    def begin_checkpoint(self) -> None:
        """Save the state as it is now, while events go on. Then poll `end_checkpoint`."""
        self._saved_at, self._saving = time.monotonic(), self.position.by_partition()
        self._folder.begin_saving(self._values, irreplaceable=self.position.irreplaceable)
        self._saves_owed -= 1

    def end_checkpoint(self) -> dict[Partition, int] | None:
        """The offsets in the checkpoint that has just been finished, if one has."""
        try:
            if not self._folder.end_saving():
                return None
        except StateError:
            self._saves_owed += 1
            raise
        self._saved_at = time.monotonic()
        return self._saving

    def resign(self) -> None:
        self.publisher.resign(self.engine, self.position.rejected)

    def close(self) -> None:
        with self._resources:
            self.resign()

    def _publish(self, offsets: Offsets) -> None:
        self.publisher.publish(self.engine, self.position.rejected, offsets, self.may_publish)

    def _values(self) -> Values:
        described = {"model": self.settings.model(), "chosen": self.settings.chosen()}
        return self.engine.save() | described | {"position": self.position}

    def _must_recompute(self, values: Values) -> bool:
        """A new version's defaults need no flag. An operator's other settings do."""
        built, now = values["model"], self.settings.model()
        was, given = values["chosen"], self.settings.chosen()
        if self.recovery.recompute:
            return True
        if built == now:
            return False
        if was == given:
            return True
        differences = ", ".join(
            f"{name}={was.get(name, built.get(name))} (now {given.get(name, now.get(name))})"
            for name in sorted(was.keys() | given.keys())
            if was.get(name) != given.get(name)
        )
        raise StateError(
            f"the state in {self._folder.path} was built with other settings, {differences}: give "
            "those again, or --recompute to keep its events, or --rebuild to start from the log"
        )
