"""The records that a writer must store and delete, to keep Redis in step with a core."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence

from ..store.checkpoint.format import Values
from ..store.fingerprints import USER, fingerprint
from ..store.graph.adjacency import Changes
from ..store.kernels.arrays import Array
from ..store.records.table import Records, RecordType, private_types_of
from .core import EngineCore
from .publishing.groups import RecordGroup
from .publishing.outbox import Outbox
from .publishing.pace import Pace as Pace
from .publishing.recent import REMOVALS_KEPT, RecentChanges, deletions_of
from .publishing.renderer import Outdated
from .saved_publishing import usable_values, with_version
from .sharding.ownership import Ownership

__all__: list[str] = []

IDLE_LISTS = 200
"""A drain takes up to this many stale lists once the core has settled, or while republishing."""
BUSY_LISTS = 20
"""It takes this many while labels still move, since more would only have to be written again."""
BULK_LISTS = 4000
"""It takes this many under `Pace.BULK`."""


class ChangeFeed:
    """Listens to a core, and offers the records that its changes have made due.

    The feed starts stopped. A stopped feed remembers only the latest changes and removals, so that
    those are written first when it starts. A *suspended* feed offers nothing either, but knows what
    it has given out and queues what changes, so that it can `resume`.

    Args:
        core: The core to follow. The feed adds itself to its listeners.
        ownership: Which keys this shard writes. Without it, the feed offers all of them.
    """

    def __init__(self, core: EngineCore, ownership: Ownership | None = None) -> None:
        self._core = core
        self._ownership = ownership
        self._recent = RecentChanges(core.graph)
        self._outbox: Outbox | None = None
        self._suspended: Outbox | None = None
        self.stored_mark = 0
        """The mark of the last write that is known to be stored, or 0. The writer keeps it."""
        self.saved_mark = 0
        """The `stored_mark` in the last checkpoint."""
        self.on_saved: Callable[[int], None] = lambda mark: None
        """The writer may set this, to be given each new `saved_mark`."""
        self.keeps_drained = False
        """Whether the writer calls `take_drained`. If not, each drain forgets the one before."""
        self.has_old_readers = False
        """Whether an earlier release's apps may read. It counts from a `start` or a `resume` on."""
        self._pace = Pace.LIVE
        self._undeleted_users: deque[int] = deque(maxlen=REMOVALS_KEPT)
        """The erased users whose impressions no drain has deleted yet, by their fingerprints."""
        core.add_listener(self)

    @property
    def pace(self) -> Pace:
        """Return how much a drain gives. It can be set at any time, and outlasts a `stop`."""
        return self._pace

    @pace.setter
    def pace(self, pace: Pace) -> None:
        if self._outbox and self._pace is Pace.HOLD and pace is not Pace.HOLD:
            self._outbox.end_hold()
        self._pace = pace

    @property
    def can_drain(self) -> bool:
        """Return whether anything waits that the pace does not hold back."""
        if self._outbox and self._pace is Pace.HOLD:
            return self._outbox.urgent > 0
        return self.unwritten > 0

    @property
    def is_republishing(self) -> bool:
        """Return whether some of the records that waited at `start`, or after a hold, still do."""
        return self._outbox is not None and self._outbox.is_republishing

    @property
    def unwritten(self) -> int:
        """Return how many records wait to be drained. None do unless the feed is running."""
        return self._outbox.pending if self._outbox else 0

    def start(self) -> None:
        """Offer every record again, and from now on those that change."""
        self._recent.offer_again()
        self._suspended = None
        self.stored_mark = 0
        self._outbox = self._new_outbox()
        self._outbox.dormancy.seconds = self._core.settings.dormant_seconds(self.has_old_readers)
        self._outbox.offer_all()

    def stop(self) -> None:
        """Stop offering records, and assume that any of those drained may not be stored."""
        self.suspend()
        self._suspended = None
        self.stored_mark = 0

    def suspend(self) -> None:
        """Stop offering records. Unless some write is known to be stored, that is a `stop`."""
        self._recent.offer_again()
        self._undeleted_users = self._recent.erased_users.copy()
        self._suspended = (self._outbox or self._suspended) if self.stored_mark else None
        self._outbox = None

    def resume(self, doubtful: list[RecordGroup]) -> None:
        """Offer what has changed since `stored_mark`. The feed must be suspended.

        Args:
            doubtful: What `take_drained` has returned since then, in this or an earlier process.
        """
        assert self._suspended
        self._outbox = self._suspended
        self._suspended = None
        self._outbox.dormancy.seconds = self._core.settings.dormant_seconds(self.has_old_readers)
        self._outbox.offer_again(doubtful)

    def take_drained(self) -> list[RecordGroup]:
        """Return the records that have been drained, or deleted, since the last call."""
        assert self._outbox
        return self._outbox.take_drained()

    def save(self) -> Values:
        """Return what a checkpoint needs beside the core's state, for a later feed to resume."""
        outbox = self._outbox or self._suspended
        if not (outbox and self.stored_mark):
            return {}
        return with_version(outbox.save() | {"mark": self.stored_mark}, self._core.settings)

    def note_saved(self, mark: int) -> None:
        """Take note that a checkpoint is on disk, which was begun at some `stored_mark`."""
        self.saved_mark = mark
        self.on_saved(mark)

    def restore(self, checkpoint: Values) -> None:
        """Become suspended, if the checkpoint that the core was just given allows that."""
        if values := usable_values(checkpoint, self._core.settings):
            self._suspended = self._new_outbox()
            self._suspended.restore(values)
            self.stored_mark = self.saved_mark = values["mark"]

    def drain(self) -> list[Records]:
        """Return what to write now. The caller must write it, for it is not offered again."""
        assert self._outbox
        self._undeleted_users.clear()
        is_settled = not self._core.pending
        limit = IDLE_LISTS if is_settled or self._outbox.is_republishing else BUSY_LISTS
        if self._pace is Pace.BULK:
            limit = BULK_LISTS
        if not self.keeps_drained:
            self._outbox.take_drained()
        records = self._outbox.drain(limit, is_settled, self._pace)
        if self._ownership and not records:
            # Other shards change samples unseen, and only a new head makes readers fetch those.
            records = [Records(RecordType.HEAD, [0], [self._core.renderer.head(False)])]
        return self._owned(records)

    def drain_deletions(self) -> list[Records]:
        """Return the deletions for what has lately gone, in place of `drain` while Redis is full.

        The keys of an erased user go even if the user is back, since they hold what was erased.
        """
        gone, returned = self._recent.take_removals()
        erased = [removal for removal in returned if removal.kind == USER]
        impressions = Records(RecordType.IMPRESSIONS, list(self._undeleted_users), None)
        self._undeleted_users.clear()
        return self._owned([*deletions_of(gone + erased), impressions])

    def expected(self) -> Iterator[list[Records]]:
        """Yield the names of all the keys that Redis must have by now, a slice at a time."""
        assert self._outbox
        return map(self._owned, self._outbox.expected())

    def note_lost(self, missing: list[Records]) -> None:
        """Offer those keys of the last slice of `expected` again that are missing from Redis."""
        assert self._outbox
        self._outbox.note_lost(missing)

    def unexplained(self, record_type: RecordType, names: Sequence[int | str]) -> list[Records]:
        """Return deletions for those of some stored keys that the core has no record for.

        Args:
            record_type: The type of the keys.
            names: Their names, as a sweep has found them. Other shards' keys are left alone.
        """
        if self._ownership:
            names = [name for name in names if self._ownership.has_key(record_type, name)]
        unknown = [name for name in names if not self._core.renderer.has(record_type, name)]
        deletions = [Records(record_type, unknown, None)]
        if unknown and self._outbox:
            self._outbox.note_swept(deletions[0])
        if self._ownership and record_type is RecordType.USER_LIST:
            # No shard can claim a user's private keys by their names, so they go with the list.
            keys = [fingerprint(USER, str(user)) for user in unknown]
            deletions += [Records(private, keys, None) for private in private_types_of(USER)]
            unshown = [
                key for key in keys if not self._core.renderer.has(RecordType.IMPRESSIONS, key)
            ]
            deletions.append(Records(RecordType.IMPRESSIONS, unshown, None))
        return deletions

    def end_sweep(self) -> None:
        """Free the index that `unexplained` needs, which will not be called for a long time."""
        self._core.graph.forget_fingerprints()

    def note_batch(self, changes: Changes, recomputed: Array, outdated: Outdated) -> None:
        """Make the records due that an update has changed. See `ChangeListener`."""
        self._recent.note_batch(changes)
        self._recent.erased_users.extend(outdated.impressions.erased)
        self._undeleted_users.extend(outdated.impressions.erased)
        if not self._outbox:
            self._recent.forget_old_removals()
        if outbox := self._outbox or self._suspended:
            outbox.note_batch(changes, recomputed, outdated)
        else:
            # The pruner's first call reads every item, so it must not wait until the feed starts.
            self._core.renderer.pruner.current()
            self._core.discard_topic_changes()

    def note_recomputed(self, nodes: Array) -> None:
        """Mark the records of some nodes as stale, since their labels have moved."""
        if outbox := self._outbox or self._suspended:
            outbox.note_recomputed(nodes)

    def note_release(self) -> None:
        """Forget what is cached by node, since some nodes may now be given to other names."""
        if outbox := self._outbox or self._suspended:
            outbox.note_release()

    def _new_outbox(self) -> Outbox:
        core = self._core
        return Outbox(core.graph, core.models, core.renderer, self._recent)

    def _owned(self, records: list[Records]) -> list[Records]:
        """Leave out the keys that another shard writes."""
        return list(map(self._ownership.owned_records, records)) if self._ownership else records
