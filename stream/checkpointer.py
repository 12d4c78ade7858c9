"""When a pipeline's state is saved, and how much of it is not yet on disk."""

import math
import time
from functools import partial

from ..incremental.durable import WorkerEngine
from ..store.checkpoint.folder import StateFolder
from ..store.checkpoint.format import Values
from ..store.errors import StateError
from ..store.settings import Settings
from .kafka.messages import Partition
from .position import Position

__all__: list[str] = []

CHECKPOINTS_KEPT = 2
"""A state folder holds this many checkpoints."""
YIELD_SECONDS = 2.0
"""An overloaded worker waits up to this long for a checkpoint, before each batch."""
IDLE_YIELD_SECONDS = 0.003
"""An idle worker waits this long instead of doing a slice of deferred work."""
YIELDING_SECONDS = 20.0
"""Both wait only in this first part of the time that the checkpoint takes."""


class Checkpointer:
    """Saves an engine and its position together, at once or in the background.

    Args:
        folder: The locked state folder, which the caller closes.
        settings: The settings, which give the interval and are recorded in each checkpoint.
        engine: The engine to save.
    """

    def __init__(self, folder: StateFolder, settings: Settings, engine: WorkerEngine) -> None:
        self._folder = folder
        self._settings = settings
        self._engine = engine
        self.unsaved_since = 0.0
        """This is the monotonic time of the first change that is in no checkpoint, or 0."""
        self._changed_since_begin = 0.0
        """This is the time of the first change after the last background save began, or 0."""
        self._saved_at = time.monotonic()
        self._saving_offsets: dict[Partition, int] = {}
        self._saving_mark = 0
        self._saves_owed = 1
        """After a change, both checkpoints are replaced, so that an erased user leaves both."""

    @property
    def is_saved(self) -> bool:
        """Return whether both checkpoints hold all that has been applied."""
        return not self._saves_owed and not self._folder.is_saving

    @property
    def is_due(self) -> bool:
        """Return whether a checkpoint is owed, none is being written, and the interval is over."""
        has_waited = time.monotonic() - self._saved_at >= self._settings.checkpoint_interval
        if not has_waited or self._folder.is_saving:
            return False
        return self._saves_owed > 0 or self._has_finished_publishing

    def note_change(self) -> None:
        """Take note that the state or its position is about to change."""
        now = time.monotonic()
        self._saves_owed = CHECKPOINTS_KEPT
        self.unsaved_since = self.unsaved_since or now
        self._changed_since_begin = self._changed_since_begin or now

    def make_due(self) -> None:
        """Owe both checkpoints, the first at once, since the state came from another folder."""
        self._saves_owed = CHECKPOINTS_KEPT
        self._saved_at = -math.inf

    def save(self, position: Position) -> None:
        """Write a checkpoint of the engine at a position, and wait until it is on disk.

        Raises:
            StateError: It cannot be written. The earlier ones then stay.
        """
        if not self._folder.is_saving:
            self._engine.core.compact()
        self._saved_at = time.monotonic()
        self._folder.save(self._values(position), irreplaceable=position.irreplaceable)
        self._engine.feed.note_saved(self._engine.feed.stored_mark)
        self._saves_owed = max(0, self._saves_owed - 1)
        self.unsaved_since = 0

    def begin(self, position: Position) -> None:
        """Begin to save the engine as it is at a position, while events go on. Then poll `end`."""
        self._engine.core.compact()
        self._saved_at = time.monotonic()
        self._saving_offsets = position.by_partition()
        values = partial(self._values, position)
        self._folder.begin_saving(values, irreplaceable=position.irreplaceable)
        self._saving_mark = self._engine.feed.stored_mark
        self._saves_owed = max(0, self._saves_owed - 1)
        self._changed_since_begin = 0

    def end(self) -> dict[Partition, int] | None:
        """Return the offsets in the checkpoint that has just been finished, if one has.

        Raises:
            StateError: It could not be written, and is owed again.
        """
        try:
            if not self._folder.end_saving():
                return None
        except StateError:
            self._saves_owed += 1
            raise
        self._saved_at = time.monotonic()
        self._engine.feed.note_saved(self._saving_mark)
        self.unsaved_since = self._changed_since_begin
        return self._saving_offsets

    def yield_to_saving(self, is_idle: bool = False) -> bool:
        """Wait a little for a checkpoint that has lately begun, and return if it still needs that.

        The saving process shares our memory. At full speed we would change most pages before it
        has written them, and so double them.
        """
        if time.monotonic() - self._saved_at >= YIELDING_SECONDS:
            return False
        return not self._folder.wait_for_saving(IDLE_YIELD_SECONDS if is_idle else YIELD_SECONDS)

    @property
    def _has_finished_publishing(self) -> bool:
        """Return whether all is now written, and the last checkpoint does not know that."""
        feed = self._engine.feed
        has_written = feed.stored_mark not in (0, feed.saved_mark)
        return has_written and not (feed.unwritten or self._engine.core.pending)

    def _values(self, position: Position) -> Values:
        settings = {"model": self._settings.model(), "chosen": self._settings.chosen()}
        return self._engine.save() | self._engine.feed.save() | settings | {"position": position}
