"""The two local algorithms of Gargi et al. 2011, section 4, which grow a cluster from a seed.

They are the Evolving Set process (ES) and Dense Partitioning (DP). Both pass through many sets.
Conductance alone would choose the largest of them and density alone the smallest, so the best is
the one of highest *fitness*: (1 - conductance) * density ** 2. The best set is then polished, by
moving single items in or out while that raises its fitness.

Each kernel takes the graph that the cluster grows on as `neighbours`, and the set as `growth`.
"""

from typing import NamedTuple, Self

import numpy as np

from ...store.kernels.accumulator import node_of, pack, score_of, select
from ...store.kernels.arrays import Array, grown
from ...store.kernels.jit import helper, kernel
from .neighbours import Neighbours

DENSITY_PRIOR = 30
"""Fitness measures density as if a set had this many more members, so that a triangle is not
already perfect."""
RUNS = 4
"""How many times the Evolving Set process runs for each seed."""
STEPS = 30
"""The most steps in one run, which also stops at the greatest size."""
GOAL_CONDUCTANCE = 0.02
"""A run stops at a set whose conductance is this low."""
POLISHING_PASSES = 10
"""The most passes over the visited items in `polish`."""
FRINGE_DEPTH = 3
"""The number of passes in `add_fringe`, each of which may reach one step further."""
FRINGE_SHARE = 0.6
"""An item is in a set's fringe if more than this share of its degree leads into the set."""

ITEM_STATE = np.dtype(
    [
        ("inflow", "f8"),
        ("value", "f8"),
        ("visited", "?"),
        ("inside", "?"),
        ("next", "?"),
        ("best", "?"),
    ],
    align=True,
)
"""What is known of each item. `inflow` is the weight of its edges into the set, and `value` its
element of Dense Partitioning's vector. The flags say whether it has been visited, is in the set,
will be in the set after this step, and is in the best set so far."""
HEADER = np.dtype(
    [(name, "i8") for name in ("seed", "max_size", "visited_count", "size", "random")]
    + [(name, "f8") for name in ("volume", "internal", "best_fitness")]
)
"""What is known of the set. `volume` is the sum of its members' degrees, `internal` twice the
weight of the edges among them, and `random` the state of the random generator."""


class GrowingSet(NamedTuple):
    """A set of items that grows and shrinks. Moving one in or out costs its number of edges."""

    header: Array
    """One `HEADER` record."""
    states: Array
    """An `ITEM_STATE` record for each node."""
    visited: Array
    """The items that have been in the set or next to it, since `begin`."""
    scratch: Array
    """Room for the packed elements of Dense Partitioning's vector."""

    @classmethod
    def of(cls, max_size: int) -> Self:
        """Return an empty set that will grow to at most `max_size` items."""
        header = np.zeros(1, HEADER)
        header["max_size"] = max_size
        return cls(header, np.zeros(0, ITEM_STATE), np.zeros(0, np.int32), np.zeros(0, np.int64))

    def with_room(self, nodes: int) -> Self:
        """Return this set, able to hold any node below `nodes`. Use only the result afterwards."""
        return type(self)(self.header, *(grown(array, nodes, 0) for array in self[1:]))

    def members(self) -> list[int]:
        """Return the items in the set, in the order in which they were first visited."""
        visited = self.visited[: self.header["visited_count"][0]]
        items: list[int] = visited[self.states["inside"][visited]].tolist()
        return items


@kernel
def begin(neighbours: Neighbours, growth: GrowingSet, seed: int, random: int) -> None:
    """Make the set hold only `seed`, and start the random generator from `random`."""
    header = growth.header[0]
    for item in growth.visited[: header.visited_count]:
        state = growth.states[item]
        state.inflow = state.value = 0
        state.visited = state.inside = state.next = state.best = False
    header.visited_count = header.size = 0
    header.volume = header.internal = header.best_fitness = 0
    header.seed = seed
    header.random = random
    _visit(growth, seed)
    _toggle(neighbours, growth, seed)
    growth.states[seed].value = 1
    growth.states[seed].best = True


@kernel
def evolve(neighbours: Neighbours, growth: GrowingSet) -> None:
    """Run the volume-biased Evolving Set process (Andersen and Peres 2009), and note its best set.

    A walker takes one lazy step, and the threshold is drawn below its probability of stepping into
    the set. Thus the set always holds the walker, where the unbiased process nearly always dies.
    """
    header = growth.header[0]
    for run in range(RUNS):
        walker = header.seed
        while run and walker == header.seed:  # from a seed between two clusters, both would grow
            walker = _lazy_step(neighbours, growth, walker)
        for item in growth.visited[: header.visited_count]:
            growth.states[item].next = item == walker
        _move_to_next(neighbours, growth)
        for _ in range(STEPS):
            walker = _lazy_step(neighbours, growth, walker)
            threshold = (1 - _random(growth)) * _probability_into_set(neighbours, growth, walker)
            size = 0
            for item in growth.visited[: header.visited_count]:
                probability = _probability_into_set(neighbours, growth, item)
                growth.states[item].next = probability >= threshold
                size += growth.states[item].next
            if size > header.max_size:
                break
            _move_to_next(neighbours, growth)
            keep_if_best(growth)
            conductance = 1 - header.internal / header.volume
            if conductance <= GOAL_CONDUCTANCE:
                break


@helper
def _probability_into_set(neighbours: Neighbours, growth: GrowingSet, item: int) -> float:
    """Return the paper's p(v, C): the probability that a lazy step from an item ends in the set."""
    state = growth.states[item]
    return float(state.inflow / neighbours.rows[item].degree + state.inside) / 2


@helper
def _lazy_step(neighbours: Neighbours, growth: GrowingSet, item: int) -> int:
    """Return the item itself half the time, and else a neighbour, in proportion to its weight."""
    row = neighbours.rows[item]
    left = 2 * _random(growth) * row.degree
    for cell in neighbours.pool.cells[row.start : row.start + row.size]:
        left -= cell.score
        if left < 0:
            return int(cell.id)
    return item


@kernel
def multiply_and_prune(neighbours: Neighbours, growth: GrowingSet, keep: int) -> float:
    """Take one step of Dense Partitioning (Andersen 2008), and return the set's density.

    The vector is multiplied by the adjacency matrix, with a loop at each item so that it does not
    swing between the two sides of a tree. All but its `keep` largest values are pruned, and the set
    becomes the items that are left, with the seed.
    """
    header = growth.header[0]
    states = growth.states
    count = 0
    largest = 0.0
    for item in growth.visited[: header.visited_count]:
        row = neighbours.rows[item]
        value = states[item].value
        for cell in neighbours.pool.cells[row.start : row.start + row.size]:
            value += cell.score * states[cell.id].value * row.size / row.degree
        if value > 0:
            growth.scratch[count] = pack(item, value)
            count += 1
            largest = max(largest, value)
    for item in growth.visited[: header.visited_count]:
        states[item].value = 0
        states[item].next = False
    for packed in growth.scratch[: select(growth.scratch, count, keep)]:
        state = states[node_of(packed)]
        state.value = score_of(packed) / largest
        state.next = True
    states[header.seed].value = 1
    states[header.seed].next = True
    _move_to_next(neighbours, growth)
    return float(header.internal / max(1, header.size * (header.size - 1)))


@kernel
def keep_if_best(growth: GrowingSet) -> None:
    """Note the set as the best, with the seed, if it is the fittest yet and touches the seed."""
    header = growth.header[0]
    fitness = _fitness(header.size, header.internal, header.volume)
    seed = growth.states[header.seed]
    if fitness > header.best_fitness and (seed.inside or seed.inflow > 0):
        header.best_fitness = fitness
        for item in growth.visited[: header.visited_count]:
            growth.states[item].best = growth.states[item].inside
        seed.best = True


@kernel
def return_to_best(neighbours: Neighbours, growth: GrowingSet) -> None:
    """Make the set, and Dense Partitioning's vector, those of the best set so far."""
    for item in growth.visited[: growth.header[0].visited_count]:
        state = growth.states[item]
        state.value = state.next = state.best
    _move_to_next(neighbours, growth)


@kernel
def polish(neighbours: Neighbours, growth: GrowingSet) -> None:
    """Move single items in or out of the set while that raises its fitness. The seed stays."""
    header = growth.header[0]
    for _ in range(POLISHING_PASSES):
        fitness = _fitness(header.size, header.internal, header.volume)
        fitness_before = fitness
        for item in growth.visited[: header.visited_count]:
            state = growth.states[item]
            sign = -1 if state.inside else 1
            if item == header.seed or header.size + sign > header.max_size:
                continue
            internal = header.internal + sign * 2 * state.inflow
            volume = header.volume + sign * neighbours.rows[item].degree
            fitness_if_moved = _fitness(header.size + sign, internal, volume)
            if fitness_if_moved > fitness:
                _toggle(neighbours, growth, item)
                fitness = fitness_if_moved
        if fitness == fitness_before:
            break


@kernel
def add_fringe(neighbours: Neighbours, growth: GrowingSet) -> None:
    """Add the items that have most of their edges in the set. Each would else seed it again."""
    header = growth.header[0]
    for _ in range(FRINGE_DEPTH):
        for item in growth.visited[: header.visited_count]:
            state = growth.states[item]
            is_fringe = state.inflow > FRINGE_SHARE * neighbours.rows[item].degree
            if is_fringe and not state.inside and header.size < header.max_size:
                _toggle(neighbours, growth, item)


@helper
def _fitness(size: int, internal: float, volume: float) -> float:
    """Return (1 - conductance) * density ** 2, for a set with these fields of `HEADER`."""
    if size < 2 or internal <= 0:
        return 0.0
    density = internal / (size * (size - 1 + DENSITY_PRIOR))
    return internal / volume * density**2


@helper
def _move_to_next(neighbours: Neighbours, growth: GrowingSet) -> None:
    """Make the set the items whose `next` flag is set."""
    for item in growth.visited[: growth.header[0].visited_count]:
        if growth.states[item].next != growth.states[item].inside:
            _toggle(neighbours, growth, item)


@helper
def _toggle(neighbours: Neighbours, growth: GrowingSet, item: int) -> None:
    """Move an item into the set or out of it, and keep the sums and the inflows true."""
    header = growth.header[0]
    state = growth.states[item]
    row = neighbours.rows[item]
    sign = -1 if state.inside else 1
    state.inside = not state.inside
    header.size += sign
    header.volume += sign * row.degree
    header.internal += sign * 2 * state.inflow
    for cell in neighbours.pool.cells[row.start : row.start + row.size]:
        _visit(growth, cell.id)
        growth.states[cell.id].inflow += sign * cell.score


@helper
def _visit(growth: GrowingSet, item: int) -> None:
    if not growth.states[item].visited:
        growth.states[item].visited = True
        growth.visited[growth.header[0].visited_count] = item
        growth.header[0].visited_count += 1


@helper
def _random(growth: GrowingSet) -> float:
    """Return a uniform number in [0, 1), from Knuth's linear congruential generator."""
    header = growth.header[0]
    header.random = header.random * 6364136223846793005 + 1442695040888963407
    return float((header.random >> 24) & (2**40 - 1)) / 2.0**40
