"""The local clusters: the choice of seeds (Gargi et al. 2011, section 3), and when to regrow."""

from collections import OrderedDict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...store.graph.graph import Graph
from ...store.kernels.arrays import Array
from ...store.settings.topics import TopicSettings
from .candidates import COVERED, SEED, SeedCandidates, add_uncovered, next_seed
from .grower import Grower
from .members import Members, Memberships, without
from .neighbours import Neighbours
from .ranks import best_first
from .refinement import MIN_SIZE, Subcluster, refine
from .term_index import TermIndex

COST_OF_GROWTH = 5
"""The units of work that it costs to grow a cluster, beside `COST_OF_MEMBER` for each member."""
COST_OF_MEMBER = 0.5
COST_OF_CANDIDATE = 0.05
"""The units that it costs to take one candidate from the queue."""


@dataclass(eq=False, slots=True)
class LocalCluster:
    """The items that grew from one seed, and the sub-clusters that they were refined into."""

    members: Members
    subclusters: tuple[Subcluster, ...]
    drift: float = 0.0
    """How much has changed since it was grown: the sum of each member's share of changed edges,
    and 1 for each changed text."""


@dataclass
class SubclusterChanges:
    """The sub-clusters that have come and gone in one round of work, for merging to apply."""

    added: list[Subcluster] = field(default_factory=list)
    removed: list[Subcluster] = field(default_factory=list)


class LocalClusters:
    """The overlapping local clusters, each under the seed that it grew from.

    Any item that has neighbours and that no cluster covers is a candidate seed. Candidates go by
    views and then by degree, and the neighbours of seeds go last. A cluster that has drifted grows
    again from its best member, and a seed that a better seed's cluster covers retires, so the seeds
    stay much as a fresh start would choose them.

    Args:
        graph: The graph, which gives each item's views.
        term_index: The items' terms, by which clusters are refined.
        settings: The algorithm, and the limits on size, seeds and drift.
    """

    def __init__(self, graph: Graph, term_index: TermIndex, settings: TopicSettings) -> None:
        self._graph = graph
        self._term_index = term_index
        self._settings = settings
        self._grower = Grower(graph, settings.clustering, settings.cluster_size, term_index)
        self.by_seed: dict[int, LocalCluster] = {}
        self._covering_seeds = Memberships[int]()
        """For each covered item, the seeds of its clusters."""
        self.stale_seeds = OrderedDict[int, None]()
        """The seeds of the clusters that wait to be grown again, as a set in order of arrival."""
        self.candidates = SeedCandidates.empty()
        self.growths = 0
        """How many times a cluster has been grown in this process."""

    @property
    def pending(self) -> int:
        """The number of clusters and candidates that wait for work."""
        return len(self.stale_seeds) + self.candidates.size

    def add_drift(self, items: Array | Sequence[int], shares: Array | float) -> None:
        """Add to the drift of some items' clusters, and queue those that pass `cluster_drift`.

        Args:
            items: The items that have changed.
            shares: The share of its edges or its text that has changed, for each item or for all.
        """
        self._make_room()
        items = np.asarray(items, np.int32)
        covered = np.flatnonzero(self.candidates.flags[items] & COVERED)
        shares = np.broadcast_to(shares, len(items))
        for item, share in zip(items[covered].tolist(), shares[covered].tolist(), strict=True):
            for seed in self._covering_seeds.of(item):
                cluster = self.by_seed[seed]
                cluster.drift += share
                if cluster.drift >= self._settings.cluster_drift * len(cluster.members):
                    self.stale_seeds[seed] = None

    def add_candidates(self, items: Array | Sequence[int]) -> None:
        """Queue as candidate seeds those of the `items` that no cluster covers."""
        if len(items):
            self._make_room()
            add_uncovered(self.candidates, np.asarray(items, np.int32))

    def remove_item(self, item: int) -> None:
        """Take an item out of its clusters, and have those grown again."""
        for seed in self._covering_seeds.of(item):
            cluster = self.by_seed[seed]
            cluster.members = without(cluster.members, item)
            for subcluster in cluster.subclusters:
                subcluster.members = without(subcluster.members, item)
            self._flip(COVERED, self._covering_seeds.remove(seed, [item]))
            self.stale_seeds[seed] = None

    def work(self, neighbours: Neighbours, units: float, changes: SubclusterChanges) -> float:
        """Grow stale clusters again, and then new ones, and return the units that are left.

        Args:
            neighbours: The graph that clusters grow on.
            units: How much work to do. Half is kept for new clusters, if any candidates wait.
            changes: Where the sub-clusters that come and go are noted.
        """
        self._make_room()
        reserve = units / 2 if self.candidates.size else 0
        while self.stale_seeds and units > reserve:
            uncovered = self._retire(next(iter(self.stale_seeds)), changes)
            if eligible := [item for item in uncovered if item not in self.by_seed]:
                best_member = best_first(self._graph, neighbours, eligible).item(0)
                units -= self._grow(neighbours, best_member, changes)
            self.add_candidates(uncovered)
        graph = self._graph.for_kernels
        while self.candidates.size and units > 0:
            has_room = len(self.by_seed) < self._settings.cluster_seeds
            limit = int(units / COST_OF_CANDIDATE) + 1
            seed, tried = next_seed(graph, neighbours, self.candidates, limit, has_room)
            units -= COST_OF_CANDIDATE * tried
            if seed:
                units -= self._grow(neighbours, seed, changes)
        return units

    def install(self, seed: int, cluster: LocalCluster) -> None:
        """Add a `cluster` under its `seed`, and count its members as covered."""
        self._make_room()
        self.by_seed[seed] = cluster
        self._flip(SEED, [seed])
        self._flip(COVERED, self._covering_seeds.add(seed, cluster.members))

    def _grow(self, neighbours: Neighbours, seed: int, changes: SubclusterChanges) -> float:
        """Grow and refine a cluster, retire the worse seeds that it covers, and return the cost."""
        members = self._grower.grow(neighbours, seed)
        if not members:
            return 0
        self.growths += 1
        if len(members) >= MIN_SIZE:
            covered_seeds = [other for other in members if other in self.by_seed]
            subclusters = refine(members, self._term_index, neighbours)
            self.install(seed, LocalCluster(members, subclusters))
            changes.added += subclusters
            if covered_seeds:
                seeds = best_first(self._graph, neighbours, [seed, *covered_seeds]).tolist()
                for worse_seed in sorted(seeds[seeds.index(seed) + 1 :]):
                    self.add_candidates(self._retire(worse_seed, changes))
        return COST_OF_GROWTH + COST_OF_MEMBER * len(members)

    def _retire(self, seed: int, changes: SubclusterChanges) -> list[int]:
        """Remove the cluster of a seed, and return its members that no other cluster covers."""
        cluster = self.by_seed.pop(seed)
        self.stale_seeds.pop(seed, None)
        changes.removed += cluster.subclusters
        uncovered = self._covering_seeds.remove(seed, cluster.members)
        self._flip(SEED, [seed])
        self._flip(COVERED, uncovered)
        return uncovered

    def _flip(self, flag: int, items: Iterable[int]) -> None:
        """Set one of the queue's flags for some items that lack it, or clear it if they have it."""
        flags = self.candidates.flags.data
        for item in items:
            flags[item] ^= flag

    def _make_room(self) -> None:
        self.candidates = self.candidates.with_room(self._graph.capacity)
