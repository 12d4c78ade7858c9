"""Each user's impressions and watches in each experiment, and their sums.

An event counts for the variants that its `list_id` names, and for the user that it was sent with.
Only the ids of known experiments count, so a foreign one makes no state. `counting` has the rules.
"""

import math
from collections.abc import Iterator, Sequence
from time import time as wall_clock
from zlib import crc32

import numpy as np

from ...store.checkpoint.format import Values
from ...store.experiments.list_ids import prefixes_of, tokens_in, variant_tokens
from ...store.fingerprints import USER, fingerprint
from ...store.graph.graph import Graph
from ...store.kernels.arrays import Array
from ...store.records.experiments import ExperimentSums, encode_experiments
from ...store.settings import Settings
from ...store.views import view_weight
from ..feedback import Feedback
from .counting import OBSERVATION
from .history import LookHistory
from .viewers import ViewerTable

__all__: list[str] = []

MAX_ENDED = 8
"""The totals of this many experiments are kept after the settings have dropped or changed them."""
KNOWN = "experiments.known"
"""This value of a checkpoint lists the experiments. Each one's arrays are named after its id."""


class _KnownExperiment:
    """An experiment as `TrafficSplit` describes it, with its users."""

    def __init__(
        self, key: str, scenario: str, variants: list[str], shares: list[float], shards: int
    ) -> None:
        self.id = key
        self.scenario = scenario
        self.variants = variants
        self.shares = shares
        self.saved_name = f"experiments.{key}"
        self.table = ViewerTable(len(variants))
        self.history = LookHistory(shards)
        self.latest = -math.inf
        """The time of the latest event that has been counted since the start."""
        self._variant_of = {token: i for i, token in enumerate(variant_tokens(key, variants))}

    def variant_in(self, tokens: Sequence[str]) -> int:
        """Return the index of the first variant that any of some tokens stands for, or -1."""
        return next((self._variant_of[token] for token in tokens if token in self._variant_of), -1)


class ExperimentTotals:
    """Keeps the totals of this shard's users, and renders their record.

    Args:
        graph: The graph, which knows of erasures and of the impressions that it has dropped.
        settings: The settings, whose scenarios have the running experiments.
        shards: The number of shards.
    """

    def __init__(self, graph: Graph, settings: Settings, shards: int = 1) -> None:
        self.version = 0
        """It changes whenever `record` may have."""
        self._graph = graph
        self._shards = shards
        self._min_fraction = settings.min_fraction
        self._known = [
            _KnownExperiment(split.id, split.scenario, split.variants, split.shares, shards)
            for split in settings.splits
        ]
        """The running experiments, and then those that have ended, the latest first."""
        self._running = len(self._known)

    def observe(self, feedback: Feedback) -> None:
        """Count a batch's impressions and watches, and forget the users whom it has erased."""
        if not self._known:
            return
        # The erasures go first, so that what a user does after theirs still counts.
        if feedback.erasures:
            users = [fingerprint(USER, user) for user, _ in feedback.erasures]
            self._erase(users, [time for _, time in feedback.erasures])
        if feedback.impressions:
            self._count_impressions(feedback)
        self._count_watches(feedback)
        for known in self._known:
            if known.latest > -math.inf and known.history.is_due(known.latest):
                known.history.add(known.latest, known.table.sums)

    def note_imported_erasures(self) -> None:
        """Forget the users whom another state has erased. Only `Graph.erased_at` can tell which."""
        users = list({user for known in self._known for user in known.table.users().tolist()})
        self._erase(users, list(map(self._graph.erased_at, users)))

    def record(self) -> bytes:
        """Return this shard's `EXPERIMENTS` record, which is empty if there is none."""
        totals = [
            ExperimentSums(
                id=known.id,
                scenario=known.scenario,
                is_running=place < self._running,
                variants=known.variants,
                shares=known.shares,
                sums=known.table.sums,
                crossovers=known.table.crossovers,
                looks=known.history.looks,
            )
            for place, known in enumerate(self._known)
        ]
        return encode_experiments(totals) if totals else b""

    def save(self) -> Values:
        """Return what a checkpoint must hold. Each name starts with `experiments.`."""
        in_use = [known for known in self._known if not known.table.is_empty]
        values: Values = {}
        for known in in_use:
            values |= known.table.save(known.saved_name)
            values[f"{known.saved_name}.looks"] = known.history.looks
        if in_use:
            values[KNOWN] = [
                [each.id, each.scenario, each.variants, each.shares] for each in in_use
            ]
        return values

    def restore(self, values: Values) -> None:
        """Take back what `save` gave. An experiment that the settings lack has ended."""
        running = {known.id: known for known in self._known[: self._running]}
        ended: list[_KnownExperiment] = []
        for key, scenario, variants, shares in values.get(KNOWN, ()):
            known = running.get(key)
            if known is None and len(ended) < MAX_ENDED:
                known = _KnownExperiment(key, scenario, variants, shares, self._shards)
                ended.append(known)
            if known is not None:
                known.table.restore(values, known.saved_name)
                known.history.restore(values.get(f"{known.saved_name}.looks", []), wall_clock())
        self._known = [*running.values(), *ended]
        self.version += 1

    def _count_impressions(self, feedback: Feedback) -> None:
        events = feedback.impressions
        list_ids = events.list_ids.tolist()
        if not any(list_ids):
            return
        if not all(list_ids):
            list_ids = [list_id or "" for list_id in list_ids]
        impressions = _observations(events.users, events.times)
        # The graph's log clears the last bit of a time.
        unsure_until = math.nextafter(self._graph.impression_log.forgotten_until, math.inf)
        is_kept = np.ones(len(events), np.bool_)
        if feedback.erasures:
            erased = {user for user, _ in feedback.erasures}
            for place, user in enumerate(events.names):
                if user in erased:
                    erased_at = self._graph.erased_at(int(events.users[place]))
                    is_kept[place] = impressions["time"][place] > erased_at
        for table, theirs in self._by_experiment(impressions, list_ids, is_kept):
            table.add_impressions(theirs, unsure_until)

    def _count_watches(self, feedback: Feedback) -> None:
        users = []
        times = []
        checksums = []
        list_ids = []
        for watch, time in feedback.watches:
            if (list_id := watch.list_id) and view_weight(watch, self._min_fraction):
                users.append(watch.user)
                times.append(time)
                checksums.append(crc32((list_id + watch.item).encode()))
                list_ids.append(list_id)
        if not users:
            return
        keys = {user: fingerprint(USER, user) for user in set(users)}
        watches = _observations(list(map(keys.__getitem__, users)), times)
        watches["watch"] = checksums
        for table, theirs in self._by_experiment(watches, list_ids):
            table.add_watches(theirs)

    def _by_experiment(
        self, events: Array, list_ids: Sequence[str], is_kept: Array | bool = True
    ) -> Iterator[tuple[ViewerTable, Array]]:
        """Yield the table of each experiment that some events name, and those with their variants.

        Args:
            events: The events, as `OBSERVATION`.
            list_ids: The id of each.
            is_kept: Which of them may count.
        """
        prefixes = prefixes_of(list_ids)
        numbers = {prefix: number for number, prefix in enumerate(set(prefixes))}
        tokens = list(map(tokens_in, numbers))
        prefix_numbers = np.fromiter(map(numbers.__getitem__, prefixes), np.intp, len(prefixes))
        for known in self._known:
            variants = np.array(list(map(known.variant_in, tokens)))[prefix_numbers]
            is_theirs = (variants >= 0) & is_kept
            if is_theirs.any():
                theirs = events.compress(is_theirs)
                theirs["variant"] = variants[is_theirs]
                self.version += 1
                known.latest = max(known.latest, float(theirs["time"].max()))
                yield known.table, theirs

    def _erase(self, users: Sequence[int], times: Sequence[float]) -> None:
        erasures = _observations(users, times)
        for known in self._known:
            known.table.erase(erasures)
            self.version += 1


def _observations(users: Sequence[int] | Array, times: Sequence[float] | Array) -> Array:
    """Return an `OBSERVATION` for each fingerprint of a user, with the time beside it."""
    events = np.zeros(len(users), OBSERVATION)
    events["user"] = np.asarray(users, np.uint64)
    events["time"] = times
    return events
