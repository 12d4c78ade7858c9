"""The local clusters: the choice of seeds (Gargi et al. 2011, section 3), and when to regrow."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial

import msgspec

from ...store.graph.graph import Graph
from ...store.settings.topics import TopicSettings
from .candidates import SeedCandidates, SeedRank
from .grower import Grower
from .neighbours import Neighbours
from .refinement import MIN_SIZE, Subcluster, refine
from .term_index import TermIndex

COST_OF_GROWTH = 20
"""The units of work that it costs to grow a cluster, beside `COST_OF_MEMBER` for each member."""
COST_OF_MEMBER = 2
COST_OF_CANDIDATE = 0.2
"""The units that it costs to take one candidate from the queue."""


class LocalCluster(msgspec.Struct, eq=False):
    """The items that grew from one seed, and the sub-clusters that they were refined into."""

    members: set[int]
    subclusters: list[Subcluster] = msgspec.field(name="parts")
    drift: float = msgspec.field(default=0.0, name="wear")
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
        self._grower = Grower(settings.clustering, settings.cluster_size, term_index)
        self.by_seed: dict[int, LocalCluster] = {}
        self._covering_seeds: dict[int, list[int]] = {}
        """For each covered item, the seeds of its clusters."""
        self.stale_seeds: dict[int, None] = {}
        """The seeds of the clusters that wait to be grown again, as a set in order of arrival."""
        self.candidates = SeedCandidates()
        self.growths = 0
        """How many times a cluster has been grown in this process."""

    @property
    def pending(self) -> int:
        """The number of clusters and candidates that wait for work."""
        return len(self.stale_seeds) + len(self.candidates)

    def add_drift(self, changed: Mapping[int, float]) -> None:
        """Add to the drift of some items' clusters, and queue those that pass `cluster_drift`.

        Args:
            changed: For each item, the share of its edges or its text that has changed.
        """
        for item, share in changed.items():
            for seed in self._covering_seeds.get(item, ()):
                cluster = self.by_seed[seed]
                cluster.drift += share
                if cluster.drift >= self._settings.cluster_drift * len(cluster.members):
                    self.stale_seeds[seed] = None

    def add_candidates(self, items: Iterable[int]) -> None:
        """Queue as candidate seeds those of the `items` that no cluster covers."""
        self.candidates.update(item for item in items if item not in self._covering_seeds)

    def remove_item(self, item: int) -> None:
        """Take an item out of its clusters, and have those grown again."""
        for seed in self._covering_seeds.pop(item, ()):
            cluster = self.by_seed[seed]
            cluster.members.discard(item)
            for subcluster in cluster.subclusters:
                subcluster.members.discard(item)
            self.stale_seeds[seed] = None

    def work(self, neighbours: Neighbours, units: float, changes: SubclusterChanges) -> float:
        """Grow stale clusters again, and then new ones, and return the units that are left.

        Args:
            neighbours: The graph that clusters grow on.
            units: How much work to do. Half is kept for new clusters, if any candidates wait.
            changes: Where the sub-clusters that come and go are noted.
        """
        reserve = units / 2 if self.candidates else 0
        while self.stale_seeds and units > reserve:
            members = self._retire(next(iter(self.stale_seeds)), changes)
            uncovered = [
                item
                for item in members
                if item not in self._covering_seeds and item not in self.by_seed
            ]
            if uncovered:
                best_member = min(uncovered, key=partial(self._rank, neighbours))
                units -= self._grow(neighbours, best_member, changes)
            self.add_candidates(members)
        while self.candidates and units > 0:
            if seed := self._next_seed(neighbours):
                units -= self._grow(neighbours, seed, changes)
            units -= COST_OF_CANDIDATE
        return units

    def install(self, seed: int, cluster: LocalCluster) -> None:
        """Add a `cluster` under its `seed`, and count its members as covered."""
        self.by_seed[seed] = cluster
        for item in cluster.members:
            self._covering_seeds.setdefault(item, []).append(seed)

    def _next_seed(self, neighbours: Neighbours) -> int | None:
        """Take the best candidate, and return it if a cluster should grow from it now."""

        def is_wanted(item: int) -> bool:
            has_room = len(self.by_seed) < self._settings.cluster_seeds
            return has_room and item not in self._covering_seeds

        def is_beside_a_seed(item: int) -> bool:
            if not is_wanted(item):
                return False
            return bool(self.by_seed.keys() & neighbours.of_item(item)["id"].tolist())

        item = self.candidates.pop(partial(self._rank, neighbours), is_beside_a_seed)
        return item if item and is_wanted(item) and item not in self.by_seed else None

    def _grow(self, neighbours: Neighbours, seed: int, changes: SubclusterChanges) -> float:
        """Grow and refine a cluster, retire the worse seeds that it covers, and return the cost."""
        if not (neighbours.rows["size"][seed] and self._graph.is_present(seed)):
            return 0
        self.growths += 1
        rank = self._rank(neighbours, seed)
        members = self._grower.grow(neighbours, seed, fingerprint=rank[2])
        members = {item for item in members if self._graph.is_present(item)}
        if len(members) >= MIN_SIZE:
            covered_seeds = [other for other in sorted(members) if other in self.by_seed]
            subclusters = refine(members, self._term_index, neighbours)
            self.install(seed, LocalCluster(members, subclusters))
            changes.added += subclusters
            for other in covered_seeds:
                if self._rank(neighbours, other) > rank:
                    self.add_candidates(self._retire(other, changes))
        return COST_OF_GROWTH + COST_OF_MEMBER * len(members)

    def _retire(self, seed: int, changes: SubclusterChanges) -> set[int]:
        """Remove the cluster of a seed, and return its members."""
        cluster = self.by_seed.pop(seed)
        self.stale_seeds.pop(seed, None)
        changes.removed += cluster.subclusters
        for item in cluster.members:
            self._covering_seeds[item].remove(seed)
            if not self._covering_seeds[item]:
                del self._covering_seeds[item]
        return cluster.members

    def _rank(self, neighbours: Neighbours, item: int) -> SeedRank:
        views = int(self._graph.viewer_counts([item])[0])
        degree = float(neighbours.rows["degree"][item])
        return -views, -degree, self._graph.fingerprint_of(item)
