"""Runs the chosen local algorithm from a seed."""

from .growth import (
    Growth,
    begin,
    evolve,
    keep_if_best,
    multiply_and_prune,
    polish,
    return_to_best,
    take_in_fringe,
)
from .lexicon import Lexicon
from .metrics import coherence
from .neighbours import Neighbours
from .refinement import MIN_SIZE

# Dense Partitioning
GROWTH_PER_STEP = 1.5
MAX_STEPS = 20
MAX_RETURNS = 2
GOAL_DENSITY = 0.9
"""A set that has stopped growing, and is this dense, is finished."""
COHERENCE_TERMS = 3
COHERENCE_FALL = 0.8
"""Coherence has fallen when it is under this share of its peak."""


class Grower:
    def __init__(self, algorithm: str, cap: int, lexicon: Lexicon) -> None:
        self._algorithm, self._cap, self._lexicon = algorithm, cap, lexicon
        self._growth = Growth.of(cap)

    def grow(self, near: Neighbours, seed: int, fingerprint: int) -> set[int]:
        """The cluster around a seed. Its fingerprint decides the random choices."""
        growth = self._growth = self._growth.with_room(len(near.rows))
        begin(near, growth, seed, fingerprint >> 1)
        if self._algorithm == "dense":
            self._partition_densely(near, growth)
        else:
            evolve(near, growth)
        return_to_best(near, growth)
        polish(near, growth)
        take_in_fringe(near, growth)
        return set(growth.members())

    def _partition_densely(self, near: Neighbours, growth: Growth) -> None:
        """Pruned growth, which goes back to the best cluster when text coherence falls."""
        keep, size, peak, returns = float(MIN_SIZE), 0, 0.0, 0
        for _ in range(MAX_STEPS):
            density = multiply_and_prune(near, growth, min(self._cap - 1, round(keep)))
            members = growth.members()
            coherent = coherence(members, self._telling_terms, COHERENCE_TERMS)
            if len(members) > 2 * COHERENCE_TERMS:  # fewer are coherent whatever their text
                peak = max(peak, coherent)
            if coherent < COHERENCE_FALL * peak:
                if (returns := returns + 1) > MAX_RETURNS:
                    return
                return_to_best(near, growth)
                keep = len(growth.members()) + 1
                continue
            keep_if_best(growth)
            if len(members) == size and (density >= GOAL_DENSITY or keep >= self._cap):
                return
            keep, size = keep * GROWTH_PER_STEP, len(members)

    def _telling_terms(self, item: int) -> list[str]:
        """Without those that half the catalogue has, which would make any set coherent."""
        lexicon = self._lexicon
        terms = lexicon.terms.get(item, ())
        return [term for term in terms if 2 * lexicon.frequency(term) <= len(lexicon.terms)]
