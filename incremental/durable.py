"""An engine whose state can be saved, restored and published."""

import copy
import logging
import time
from collections.abc import Iterable, Mapping
from itertools import islice
from math import inf
from typing import Protocol

import numpy as np

from ..store.checkpoint.facts import erasures_in, events_in
from ..store.checkpoint.format import Values
from ..store.checkpoint.healing import Healed, heal_times
from ..store.checkpoint.objects import restored, values_of
from ..store.events import EraseUser, Event
from ..store.graph.clock import RECENT_USERS
from ..store.graph.impression_columns import NO_IMPRESSIONS, ImpressionColumns
from ..store.ranking.ranker import Ranker
from ..store.settings import Settings
from .core import EngineCore, Role
from .feed import ChangeFeed
from .saved_learning import restore_learning, restore_watch_rates, save_learning

__all__: list[str] = []

log = logging.getLogger(__name__)

LAYOUT = 4
"""Raise this when any saved value changes its name, form or meaning. State of another layout is
recomputed from its facts."""
ADDED_VALUES: Values = {
    "graph.saved_imported_erasures": [],
    "graph.merges.saved_targets": {},
    "graph.merges.origins": {},
    "graph.saved_moved_events": [],
    "graph.adjacency.arrays.remote_viewers": np.zeros(0, np.int32),
    "graph.adjacency.stand_ins": np.zeros(0, np.int32),
    "graph.ignored_fields": {},
    "graph.impressions": 0,
    "graph.impression_log.saved_values": {},
    "graph.impression_log.forgotten_until": -inf,
    "renderer.index._first_known": np.zeros(0),
    "graph.clock._newest": [],
    "relearning.late_views": 0,
    "relearning._batch_size": 0,
    "graph.saved_topic_edits": {},
    "topics.saved_names": {},
    "topics._method": "",
}
"""These stand in for the values that some checkpoints of this layout lack."""


class WorkerEngine(Protocol):
    """What a pipeline needs of its engine, which is a `DurableEngine` or a `ShardEngine`."""

    core: EngineCore
    feed: ChangeFeed

    def apply(
        self,
        events: Iterable[Mapping[str, object] | Event],
        impressions: ImpressionColumns = NO_IMPRESSIONS,
    ) -> None:
        """Apply one batch of events, as `EngineCore.apply` does."""

    def save(self) -> Values:
        """Return the whole state, between two batches. Its arrays are not copies."""

    def restore(self, values: Values, *, recompute: bool) -> None:
        """Give a new engine a saved state, or with `recompute` only the facts in it."""


class SavedExtension(Protocol):
    """State outside the core that a checkpoint holds too. It lists its attributes in `SAVED`."""

    def heal(self) -> bool:
        """Take restored times back to the wall clock, and return whether any lay past it."""


class DurableEngine:
    """Saves and restores a core, and has the feed from which it is published.

    Args:
        settings: The settings of the graph and of every model.
        role: What makes it the engine of a shard.
    """

    def __init__(self, settings: Settings, role: Role = Role()) -> None:  # noqa: B008
        self.core = EngineCore(settings, role)
        self.feed = ChangeFeed(self.core, role.ownership)
        self.ranker = Ranker(self.core.renderer)
        """It answers look-ups from the state as it is now, whatever has been published."""
        self._extensions: dict[str, SavedExtension] = {}

    def add_extension(self, name: str, extension: SavedExtension) -> None:
        """Save and restore some state together with the core's.

        Args:
            name: What the names of its values start with in a checkpoint.
            extension: The state. It stays as it is when the core is recomputed.
        """
        self._extensions[name] = extension

    def apply(
        self,
        events: Iterable[Mapping[str, object] | Event],
        impressions: ImpressionColumns = NO_IMPRESSIONS,
    ) -> None:
        """Apply one batch of events, as `EngineCore.apply` does."""
        self.core.apply(events, impressions)

    def save(self) -> Values:
        """Return the whole state, between two batches. Its arrays are not copies."""
        values: Values = {
            "layout": LAYOUT,
            "events": self.core.events_applied,
            "retention": self.core.settings.retention,
        }
        for name, component in self._components().items():
            values.update(values_of(name, component))
        values |= self.core.renderer.exploration.save()
        values |= self.core.models.experiments.save()
        return values | save_learning(self.core)

    def restore(self, values: Values, *, recompute: bool) -> None:
        """Give a new engine a saved state. Times in it that lie in the future are healed.

        Args:
            values: What `save` returned, in this version or in an earlier one.
            recompute: Whether to take only the facts, and compute all else from them. That is
                always done with a state of another layout.

        Raises:
            StateError: So much of the state lies in the future that the wall clock must be wrong.
        """
        values = copy.deepcopy(ADDED_VALUES) | values
        healed = heal_times(values, time.time())
        if recompute or not has_current_layout(values):
            self._recompute(values)
        else:
            self._restore_derived(values, healed)
        self.core.renderer.exploration.restore(values)
        self.core.models.experiments.restore(values)
        restore_watch_rates(self.core, values)
        if healed:
            self.apply([EraseUser(user=user, ts=healed.latest) for user in healed.erased_users])
            self._warn_of_healing(healed)
        self.core.events_applied = values["events"]
        self.core.graph.impressions = values["graph.impressions"]

    def _components(self) -> dict[str, object]:
        """Return all that is saved, by the name that starts its values' names."""
        core = self.core
        return {
            "graph": core.graph,
            "adsorption": core.adsorption,
            "trend": core.trend,
            "topics": core.topics,
            "centrality": core.centrality,
            "likeness": core.similarity,
            "retention": core.retention,
            "relearning": core.relearning,
            "renderer": core.renderer,
            **self._extensions,
        }

    def _recompute(self, values: Values) -> None:
        """Apply the erasures and the events that the facts of a checkpoint stand for."""
        log.info("recomputing the state from the events that stand in the checkpoint")
        own_key, _ = values["graph.saved_erasures"]
        self.core.graph.saved_erasures = (own_key, {})
        for key, times in erasures_in(values):
            self.core.import_erasures(key, times)
        events = events_in(values)
        while batch := list(islice(events, self.core.settings.batch_size)):
            self.apply(batch)
        restored("graph.impression_log", self.core.graph.impression_log, values)

    def _restore_derived(self, values: Values, healed: Healed | None) -> None:
        """Take the facts and all that was derived from them, and follow the times that moved."""
        core = self.core
        has_clock = len(values["graph.clock._witnesses"]) == RECENT_USERS
        values.setdefault("graph.clock.confirmed", values["graph.clock.now"] if has_clock else -inf)
        for name, component in self._components().items():
            restored(name, component, values)
        core.graph.drop_repeated_reviews()
        core.renderer.resume()
        core.refresh_authority()
        core.relearning.resume()
        restore_learning(core, values)
        if healed:
            core.graph.rewind(healed.latest, healed.nodes)
            core.trend.recount()
            core.relearning.relearn_all()
            core.learner.sampler.forget_all()
        else:
            self.feed.restore(values)
        core.topics.resume()
        extensions_healed = [extension.heal() for extension in self._extensions.values()]
        if healed or any(extensions_healed):
            core.update_models()

    def _warn_of_healing(self, healed: Healed) -> None:
        advice = ": if `retention` has dropped events for them, --rebuild brings those back"
        log.warning(
            "the state held times up to %s s in the future, which count as when it was saved%s",
            f"{healed.seconds_ahead:,.0f}",
            advice if self.core.settings.retention else "",
        )


def has_current_layout(values: Values) -> bool:
    """Return whether this version can use a checkpoint's derived state, and not only its facts."""
    return bool(values["layout"] == LAYOUT)
