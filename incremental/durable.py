"""An engine whose state can be saved and published."""

import copy
import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from math import inf

from ..store.checkpoint.facts import erasures_in, events_in
from ..store.checkpoint.format import Values
from ..store.checkpoint.healing import Healed, heal_times
from ..store.checkpoint.objects import restored, values_of
from ..store.events import EraseUser
from ..store.graph.adjacency import Changes
from ..store.graph.clock import WITNESSES
from ..store.graph.schema import COVIEWS, USER
from ..store.kernels.arrays import Array
from ..store.records.table import Records, RecordType
from ..store.settings import Settings
from .engine import Engine
from .publishing.outbox import Outbox
from .publishing.recent import RecentChanges, deletions_of
from .publishing.renderer import Outdated

__all__: list[str] = []

log = logging.getLogger(__name__)

LAYOUT = 4
"""Raise this when any saved value changes its name, form or meaning. State of another layout is
recomputed from its facts."""
ADDED_VALUES: Values = {
    "graph.saved_imported_erasures": [],
    "graph.clock._newest": [],
    "relearning.late_views": 0,
    "relearning._batch_size": 0,
}
"""What stands for each value that some checkpoints of this layout lack."""
IDLE_LISTS = 200
BUSY_LISTS = 20
"""Stale lists written at a time while labels still move. Writing more would repeat itself."""


class DurableEngine(Engine):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings=settings)
        self._outbox: Outbox | None = None
        self._recent = RecentChanges(self._graph)

    def save(self) -> Values:
        """The whole state, between two batches. Its arrays are not copies."""
        values: Values = {"layout": LAYOUT, "events": self._events}
        values["retention"] = self.settings.retention
        for name, component in self._components().items():
            values.update(values_of(name, component))
        return values

    def compact(self) -> None:
        """Make the state smaller. Co-view rows all grow, so few reuse what others have left."""
        graph = self._graph.arrays
        graph.coviews.compact(graph.rows[:, COVIEWS])

    def restore(self, values: Values, *, recompute: bool) -> None:
        """Give a new engine a saved state, or with `recompute` only the facts in it.

        Times in it that lie in the future are healed.
        """
        values = copy.deepcopy(ADDED_VALUES) | values
        healed = heal_times(values, time.time())
        if self._recomputes(values, recompute):
            log.info("recomputing the state from the events that stand in the checkpoint")
            own_key, _ = values["graph.saved_erasures"]
            self._graph.saved_erasures = (own_key, {})
            for key, times in erasures_in(values):
                self.import_erasures(key, times)
            events = events_in(values)
            while batch := list(islice(events, self.settings.batch_size)):
                self.apply(batch)
        else:
            self._restore_derived(values, healed)
        if healed:
            self.apply([EraseUser(user=user, ts=healed.latest) for user in healed.erased_users])
            log.warning(
                "the state held times up to %s s in the future, which count as when it was saved%s",
                f"{healed.seconds_ahead:,.0f}",
                ": if `retention` has dropped events for them, --rebuild brings those back"
                if self.settings.retention
                else "",
            )
        self._events = values["events"]

    def import_erasures(self, key: bytes, times: Mapping[bytes, float]) -> None:
        """Take in another state's erasures, as `erasures_in` gives them.

        Each acts as an `erase_user` at its time. Every shard must be given all of them.
        """
        now = time.time()
        self._graph.import_erasures(key, {token: min(at, now) for token, at in times.items()})
        self._update(0)

    def start_publishing(self) -> None:
        """Have every record written again, and from now on those that change."""
        self._recent.offer_again()
        size = self.settings.list_size
        self._outbox = Outbox(self._graph, self._models, self._renderer, self._recent, size)

    def stop_publishing(self) -> None:
        self._recent.offer_again()
        self._outbox = None

    @property
    def is_republishing(self) -> bool:
        """Whether some records have not been drained since `start_publishing`."""
        return self._outbox is not None and self._outbox.is_republishing

    @property
    def unwritten(self) -> int:
        return self._outbox.pending if self._outbox else 0

    def drain(self) -> list[Records]:
        """What to write now. The caller must write it, for it is not offered again."""
        assert self._outbox
        limit = BUSY_LISTS if self.pending and not self._outbox.is_republishing else IDLE_LISTS
        return self._outbox.drain(limit, settled=not self.pending)

    def drain_deletions(self) -> list[Records]:
        """In place of `drain`, while nothing can be stored: the keys of what has lately gone.

        Those of an erased user go even if the user is back, since they hold what was erased.
        """
        gone, returned = self._recent.take_removals()
        erased = [removal for removal in returned if removal.kind == USER]
        return self._kept(deletions_of(gone + erased))

    def expected(self) -> Iterator[list[Records]]:
        """The names of all the keys that Redis must have by now, some at a time."""
        assert self._outbox
        return map(self._kept, self._outbox.expected())

    def note_lost(self, missing: list[Records]) -> None:
        """Have some keys of the last slice of `expected` written again."""
        assert self._outbox
        self._outbox.note_lost(missing)

    def unexplained(self, part: RecordType, names: Sequence[int | str]) -> list[Records]:
        """Deletions for those of some stored keys that this state has no record for."""
        deletions = Records(part, [n for n in names if not self._renderer.has(part, n)], None)
        if deletions.names and self._outbox:
            self._outbox.note_swept(deletions)
        return [deletions]

    def end_sweep(self) -> None:
        """`unexplained` will not be called for a long time."""
        self._graph.forget_fingerprints()

    def _restore_derived(self, values: Values, healed: Healed | None) -> None:
        has_clock = len(values["graph.clock._witnesses"]) == WITNESSES
        values.setdefault("graph.clock.confirmed", values["graph.clock.now"] if has_clock else -inf)
        for name, component in self._components().items():
            restored(name, component, values)
        self._graph.adjacency.drop_repeated_reviews()
        self._feed_authority()
        self._relearning.resume()
        if healed:
            self._graph.rewind(healed.latest, healed.nodes)
            self._trend.recount()
            self._relearning.distrust()
        if self._heal_others() or healed:
            self._update(0)

    def _heal_others(self) -> bool:
        """Heal the times that other shards have sent, and say whether any lay in the future."""
        return False

    def _kept(self, records: list[Records]) -> list[Records]:
        """Those of some records that this engine writes."""
        return records

    def _recomputes(self, values: Values, asked: bool) -> bool:
        return asked or values["layout"] != LAYOUT

    def _components(self) -> dict[str, object]:
        return {
            "graph": self._graph,
            "adsorption": self._adsorption,
            "trend": self._trend,
            "topics": self._topics,
            "centrality": self._centrality,
            "likeness": self._similarity,
            "retention": self._retention,
            "relearning": self._relearning,
            "renderer": self._renderer,
        }

    def _after_batch(self, changes: Changes, recomputed: Array, outdated: Outdated) -> None:
        self._recent.note_batch(changes)
        if self._outbox:
            self._outbox.note_batch(changes, recomputed, outdated)
        else:
            self._recent.forget_old_removals()
            self._renderer.pruner.current()  # Its first call reads every item, so it must not wait.
            super()._after_batch(changes, recomputed, outdated)

    def _after_release(self) -> None:
        if self._outbox:
            self._outbox.note_release()

    def _after_work(self, recomputed: Array) -> None:
        if self._outbox:
            self._outbox.note_recomputed(recomputed)
