"""Grows one local cluster from a seed, by the Evolving Set process or Dense Partitioning."""

from ...store.graph.graph import Graph
from .growth import (
    GrowingSet,
    begin,
    finish,
    grow_evolving_set,
    keep_if_best,
    multiply_and_prune,
    return_to_best,
)
from .members import Members, members_of
from .metrics import coherence
from .neighbours import Neighbours
from .refinement import MIN_SIZE
from .term_index import TermIndex

GROWTH_PER_STEP = 1.5
"""The factor by which each step of Dense Partitioning raises the number of items that it keeps."""
MAX_STEPS = 20
"""The most steps of Dense Partitioning for one seed."""
MAX_REVERTS = 2
"""How often Dense Partitioning may revert to its best cluster before it gives up."""
GOAL_DENSITY = 0.9
"""A set that has stopped growing, and is this dense, is finished."""
COHERENCE_TERMS = 3
"""The t of the paper's coherence(t), which Dense Partitioning monitors."""
COHERENCE_FALL = 0.8
"""Coherence has fallen when it is under this share of its peak."""


class Grower:
    """Grows clusters one after another, in the same working arrays.

    Args:
        graph: The graph, which says whether an item is still there.
        algorithm: "dense" for Dense Partitioning, or else the Evolving Set process.
        max_size: The most items in a cluster.
        term_index: The items' terms, which give a cluster's text coherence.
    """

    def __init__(self, graph: Graph, algorithm: str, max_size: int, term_index: TermIndex) -> None:
        self._graph = graph
        self._algorithm = algorithm
        self._max_size = max_size
        self._term_index = term_index
        self._growth = GrowingSet.of(max_size)

    def grow(self, neighbours: Neighbours, seed: int) -> Members:
        """Return the items of the cluster around a seed, or none if it is gone or has no edges.

        Args:
            neighbours: The graph that the cluster grows on.
            seed: The item to start from. Its fingerprint decides the random choices.
        """
        self._growth = self._growth.with_room(len(neighbours.rows))
        growth = self._growth
        graph = self._graph.for_kernels
        if self._algorithm != "dense":
            count = grow_evolving_set(graph, neighbours, growth, seed)
        elif begin(graph, neighbours, growth, seed):
            self._partition_densely(neighbours, growth)
            return_to_best(neighbours, growth)
            count = finish(graph, neighbours, growth)
        else:
            count = 0
        return members_of(growth.scratch[:count].tolist())

    def _partition_densely(self, neighbours: Neighbours, growth: GrowingSet) -> None:
        """Run the pruned growth process, and revert to the best set when coherence falls."""
        keep = float(MIN_SIZE)
        previous_size = 0
        peak_coherence = 0.0
        reverts = 0
        for _ in range(MAX_STEPS):
            density = multiply_and_prune(neighbours, growth, min(self._max_size - 1, round(keep)))
            members = growth.members()
            current_coherence = coherence(members, self._informative_terms, COHERENCE_TERMS)
            # A smaller set is coherent whatever its text.
            if len(members) > 2 * COHERENCE_TERMS:
                peak_coherence = max(peak_coherence, current_coherence)
            if current_coherence < COHERENCE_FALL * peak_coherence:
                reverts += 1
                if reverts > MAX_REVERTS:
                    return
                return_to_best(neighbours, growth)
                keep = len(growth.members()) + 1
                continue
            keep_if_best(growth)
            has_stopped_growing = len(members) == previous_size
            if has_stopped_growing and (density >= GOAL_DENSITY or keep >= self._max_size):
                return
            keep *= GROWTH_PER_STEP
            previous_size = len(members)

    def _informative_terms(self, item: int) -> list[str]:
        """Return an item's terms but for those of most items, which make any set coherent."""
        index = self._term_index
        terms = index.terms.get(item, ())
        return [term for term in terms if 2 * index.frequency(term) <= len(index.terms)]
