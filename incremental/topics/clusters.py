"""The local clusters: their seeds (Gargi et al. 2011, section 3), and when each is grown again."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial

from ...store.graph.graph import Graph
from ...store.graph.schema import USER
from ...store.settings import Settings
from .candidates import Candidates, Rank
from .grower import Grower
from .lexicon import Lexicon
from .neighbours import Neighbours
from .refinement import MIN_SIZE, Subcluster, refine

COST_OF_GROWTH = 20
"""Beside 2 for each member, in the units of `Topics`."""


@dataclass(eq=False, slots=True)
class Cluster:
    members: set[int]
    parts: list[Subcluster]
    wear: float = 0.0
    """The members' shares of changed edges, and 1 for each changed text, since it was grown."""


@dataclass
class Turnover:
    added: list[Subcluster] = field(default_factory=list)
    removed: list[Subcluster] = field(default_factory=list)


class Clusters:
    """Overlapping clusters, by seed.

    Any linked item that no cluster covers is a candidate seed. Candidates go by views and then by
    degree, and the neighbours of seeds go last. A worn cluster grows again from its best member,
    and a seed that a better seed's cluster covers retires, so the seeds stay much as a fresh start
    would choose them.
    """

    def __init__(self, graph: Graph, lexicon: Lexicon, settings: Settings) -> None:
        self._graph, self._lexicon, self._settings = graph, lexicon, settings
        self._grower = Grower(settings.clustering, settings.cluster_size, lexicon)
        self.by_seed: dict[int, Cluster] = {}
        self._seeds_over: dict[int, list[int]] = {}
        """For each covered item, the seeds of its clusters."""
        self.worn: dict[int, None] = {}
        self.candidates = Candidates()
        self.growths = 0

    @property
    def pending(self) -> int:
        return len(self.worn) + len(self.candidates)

    def wear(self, changed: Mapping[int, float]) -> None:
        """Take note of items whose edges or text have changed, each by a share."""
        for item, share in changed.items():
            for seed in self._seeds_over.get(item, ()):
                cluster = self.by_seed[seed]
                cluster.wear += share
                if cluster.wear >= self._settings.cluster_drift * len(cluster.members):
                    self.worn[seed] = None

    def nominate(self, items: Iterable[int]) -> None:
        self.candidates.update(item for item in items if item not in self._seeds_over)

    def expel(self, item: int) -> None:
        """Take an item out of its clusters, and have those grown again."""
        for seed in self._seeds_over.pop(item, ()):
            cluster = self.by_seed[seed]
            for members in (cluster.members, *(part.members for part in cluster.parts)):
                members.discard(item)
            self.worn[seed] = None

    def work(self, near: Neighbours, budget: float, turnover: Turnover) -> float:
        """Grow worn clusters again, then new ones. Return what is left of the budget."""
        reserve = budget / 2 if self.candidates else 0
        while self.worn and budget > reserve:
            members = self._retire(next(iter(self.worn)), turnover)
            if free := [i for i in members if i not in self._seeds_over and i not in self.by_seed]:
                budget -= self._grow(near, min(free, key=partial(self._rank, near)), turnover)
            self.nominate(members)
        while self.candidates and budget > 0:
            if new := self._next_seed(near):
                budget -= self._grow(near, new, turnover)
            budget -= 0.2
        return budget

    def install(self, seed: int, cluster: Cluster) -> None:
        self.by_seed[seed] = cluster
        for item in cluster.members:
            self._seeds_over.setdefault(item, []).append(seed)

    def _next_seed(self, near: Neighbours) -> int | None:
        def is_wanted(item: int) -> bool:
            return item not in self._seeds_over and len(self.by_seed) < self._settings.cluster_seeds

        def must_yield(item: int) -> bool:
            return is_wanted(item) and bool(self.by_seed.keys() & near.of_item(item)["id"].tolist())

        item = self.candidates.pop(partial(self._rank, near), must_yield)
        return item if item and is_wanted(item) and item not in self.by_seed else None

    def _grow(self, near: Neighbours, seed: int, turnover: Turnover) -> float:
        if not (near.rows["size"][seed] and self._graph.arrays.nodes["present"][seed]):
            return 0
        self.growths += 1
        rank = self._rank(near, seed)
        members = self._grower.grow(near, seed, rank[2])
        members = {item for item in members if self._graph.arrays.nodes["present"][item]}
        if len(members) >= MIN_SIZE:
            rivals = [other for other in sorted(members) if other in self.by_seed]
            self.install(seed, Cluster(members, refine(members, self._lexicon, near)))
            turnover.added += self.by_seed[seed].parts
            for other in rivals:
                if self._rank(near, other) > rank:
                    self.nominate(self._retire(other, turnover))
        return COST_OF_GROWTH + 2 * len(members)

    def _retire(self, seed: int, turnover: Turnover) -> set[int]:
        cluster = self.by_seed.pop(seed)
        self.worn.pop(seed, None)
        turnover.removed += cluster.parts
        for item in cluster.members:
            self._seeds_over[item].remove(seed)
            if not self._seeds_over[item]:
                del self._seeds_over[item]
        return cluster.members

    def _rank(self, near: Neighbours, item: int) -> Rank:
        """The lower, the sooner an item is a seed."""
        graph = self._graph.arrays
        views, degree = int(graph.rows["size"][item, USER]), float(near.rows["degree"][item])
        return -views, -degree, int(graph.nodes["fingerprint"][item])
