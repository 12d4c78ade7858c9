"""The two local algorithms of Gargi et al. 2011, section 4, which grow a cluster from a seed.

They are the Evolving Set process (ES) and Dense Partitioning (DP). Both pass through many sets.
Conductance alone would choose the largest of them and density alone the smallest, so the best is
the one of highest *fitness*: (1 - conductance) * density ** 2. The best set is then polished, by
moving single items in or out while that raises its fitness. Neither choice ends at a set under
`MIN_SIZE` if it has a larger one, since a heavy pair would leave its seed without a cluster.

Each kernel takes the graph that the cluster grows on as `neighbours`, and the set as `growth`.
"""

from typing import NamedTuple, Self

import numpy as np

from ...store.graph.access import GraphArrays, fingerprint_of, is_present
from ...store.kernels.accumulator import node_of, pack, score_of, select
from ...store.kernels.arrays import Array, Record, grown
from ...store.kernels.jit import helper, inlined, kernel
from .neighbours import Neighbours
from .refinement import MIN_SIZE

DENSITY_PRIOR = 30
"""Fitness measures density as if a set had this many more members, so that a triangle is not
already perfect."""
RUNS = 4
"""How many times the Evolving Set process runs for each seed."""
STEPS = 30
"""The most steps in one run, which also stops at the greatest size."""
GOAL_CONDUCTANCE = 0.02
"""A run stops at a set whose conductance is this low."""
OVERSHOOT = 5
FITNESS_FALL = 0.6
"""A run also stops at a set that has over `OVERSHOOT` more items than the best so far, and under
this share of its fitness. Such a set has leaked out of the cluster and seldom recovers, and growing
it to the greatest size would be nearly all of the cost."""
POLISHING_PASSES = 10
"""The most passes over the visited items in `polish`."""
FRINGE_DEPTH = 3
"""The number of passes in `add_fringe`, each of which may reach one step further."""
FRINGE_SHARE = 0.6
"""An item is in a set's fringe if more than this share of its degree leads into the set."""

ITEM_STATE = np.dtype(
    [
        ("item", "i4"),
        ("degree", "f4"),
        ("inflow", "f8"),
        ("value", "f8"),
        ("inside", "?"),
        ("next", "?"),
        ("best", "?"),
    ],
    align=True,
)
"""What is known of a visited item. `inflow` is the weight of its edges into the set, and `value`
its element of Dense Partitioning's vector. The flags say whether it is in the set, will be in the
set after this step of Dense Partitioning, and is in the best set so far."""
HEADER = np.dtype(
    [(name, "i8") for name in ("max_size", "visited_count", "size", "best_size", "random")]
    + [(name, "f8") for name in ("volume", "internal", "best_fitness")]
)
"""What is known of the set. `volume` is the sum of its members' degrees, `internal` twice the
weight of the edges among them, and `random` the state of the random generator."""


class GrowingSet(NamedTuple):
    """A set of items that grows and shrinks. Moving one in or out costs its number of edges."""

    header: Array
    """One `HEADER` record."""
    states: Array
    """An `ITEM_STATE` record for each item that has been in the set or next to it since `begin`.
    They lie together in order of their first visit, so the seed's is the first."""
    places: Array
    """For each node, one more than its index in `states`, or 0 if it has not been visited."""
    scratch: Array
    """Room for the moves of a step, Dense Partitioning's packed vector, or the result."""

    @classmethod
    def of(cls, max_size: int) -> Self:
        """Return an empty set that will grow to at most `max_size` items."""
        header = np.zeros(1, HEADER)
        header["max_size"] = max_size
        return cls(header, np.zeros(0, ITEM_STATE), np.zeros(0, np.int32), np.zeros(0, np.int64))

    def with_room(self, nodes: int) -> Self:
        """Return this set, able to hold any node below `nodes`. Use only the result afterwards."""
        if nodes <= min(map(len, self[1:])):
            return self
        # `begin` clears the places of the items that the states name, so both must be kept.
        states = grown(self.states, nodes, self.header["visited_count"][0])
        places = grown(self.places, nodes)
        return type(self)(self.header, states, places, grown(self.scratch, nodes, 0))

    def members(self) -> list[int]:
        """Return the items in the set, in the order in which they were first visited."""
        visited = self.states[: self.header["visited_count"][0]]
        items: list[int] = visited["item"][visited["inside"]].tolist()
        return items


@kernel
def grow_evolving_set(
    graph: GraphArrays, neighbours: Neighbours, growth: GrowingSet, seed: int
) -> int:
    """Grow a seed's cluster by the Evolving Set process, and return what `finish` does, or 0."""
    if not begin(graph, neighbours, growth, seed):
        return 0
    evolve(neighbours, growth)
    return_to_best(neighbours, growth)
    return finish(graph, neighbours, growth)


@kernel
def begin(graph: GraphArrays, neighbours: Neighbours, growth: GrowingSet, seed: int) -> bool:
    """Make the set hold only `seed`, or return False if no cluster can grow from that item."""
    if not (neighbours.rows[seed].size and is_present(graph, seed)):
        return False
    header = growth.header[0]
    for state in growth.states[: header.visited_count]:
        growth.places[state.item] = 0
    header.visited_count = header.best_size = 0
    header.best_fitness = 0
    header.random = fingerprint_of(graph, seed) >> np.uint64(1)
    _restart_at(neighbours, growth, seed)
    growth.states[0].value = 1
    growth.states[0].best = True
    return True


@kernel
def finish(graph: GraphArrays, neighbours: Neighbours, growth: GrowingSet) -> int:
    """Improve the set, list its present items in `scratch`, and return their number."""
    polish(neighbours, growth)
    add_fringe(neighbours, growth)
    count = 0
    for state in growth.states[: growth.header[0].visited_count]:
        if state.inside and is_present(graph, state.item):
            growth.scratch[count] = state.item
            count += 1
    return count


@helper
def evolve(neighbours: Neighbours, growth: GrowingSet) -> None:
    """Run the volume-biased Evolving Set process (Andersen and Peres 2009), and note its best set.

    A walker takes one lazy step, and the threshold is drawn below its probability of stepping into
    the set. Thus the set always holds the walker, where the unbiased process nearly always dies.
    """
    header = growth.header[0]
    seed = growth.states[0].item
    for run in range(RUNS):
        walker = seed
        while run and walker == seed:  # from a seed between two clusters, both would grow
            walker = _lazy_step(neighbours, growth, walker)
        _restart_at(neighbours, growth, walker)
        for _ in range(STEPS):
            walker = _lazy_step(neighbours, growth, walker)
            walker_state = growth.states[growth.places[walker] - 1]
            threshold = (1 - _random(growth)) * _probability_into_set(walker_state)
            count = _list_moves(growth, threshold)
            size = header.size + (-count if threshold > 0.5 else count)
            if size > header.max_size:
                break
            if count:
                _move(neighbours, growth, count)
                keep_if_best(growth)
            conductance = 1 - header.internal / header.volume
            if conductance <= GOAL_CONDUCTANCE or _has_passed_its_best(header):
                break


@inlined
def _has_passed_its_best(header: Record) -> bool:
    """Return whether the set is both larger and much less fit than the best so far."""
    if header.size <= header.best_size + OVERSHOOT:
        return False
    fitness = _fitness(header.size, header.internal, header.volume)
    return bool(fitness < FITNESS_FALL * header.best_fitness)


@inlined
def _probability_into_set(state: Record) -> float:
    """Return the paper's p(v, C): the probability that a lazy step from an item ends in the set."""
    return float(state.inflow / state.degree + state.inside) / 2


@inlined
def _list_moves(growth: GrowingSet, threshold: float) -> int:
    """List the items that a threshold moves, as indexes in `scratch`, and return their number.

    The next set has the items whose `_probability_into_set` reaches the threshold. So one above a
    half only takes items out, and any other only brings items in.
    """
    count = 0
    for place in range(growth.header[0].visited_count):
        state = growth.states[place]
        reaches = state.inflow >= (2 * threshold - state.inside) * state.degree
        growth.scratch[count] = place
        count += reaches != state.inside
    return count


@inlined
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
    places = growth.places
    count = 0
    largest = 0.0
    for state in growth.states[: header.visited_count]:
        row = neighbours.rows[state.item]
        value = state.value
        for cell in neighbours.pool.cells[row.start : row.start + row.size]:
            if places[cell.id]:
                value += cell.score * states[places[cell.id] - 1].value * row.size / row.degree
        if value > 0:
            growth.scratch[count] = pack(state.item, value)
            count += 1
            largest = max(largest, value)
    for state in growth.states[: header.visited_count]:
        state.value = 0
        state.next = False
    for packed in growth.scratch[: select(growth.scratch, count, keep)]:
        state = states[places[node_of(packed)] - 1]
        state.value = score_of(packed) / largest
        state.next = True
    states[0].value = 1
    states[0].next = True
    _move_to_next(neighbours, growth)
    return float(header.internal / max(1, header.size * (header.size - 1)))


@kernel
def keep_if_best(growth: GrowingSet) -> None:
    """Note the set as the best, with the seed, if it is the fittest yet and touches the seed."""
    header = growth.header[0]
    fitness = _fitness(header.size, header.internal, header.volume)
    seed = growth.states[0]
    can_hold_seed = seed.inside or (seed.inflow > 0 and header.size < header.max_size)
    if fitness > header.best_fitness and header.size >= MIN_SIZE and can_hold_seed:
        header.best_fitness = fitness
        header.best_size = header.size
        for state in growth.states[: header.visited_count]:
            state.best = state.inside
        seed.best = True


@kernel
def return_to_best(neighbours: Neighbours, growth: GrowingSet) -> None:
    """Make the set, and Dense Partitioning's vector, those of the best set so far."""
    _restart_at(neighbours, growth, growth.states[0].item)
    for state in growth.states[: growth.header[0].visited_count]:
        state.value = state.next = state.best
    _move_to_next(neighbours, growth)


@helper
def polish(neighbours: Neighbours, growth: GrowingSet) -> None:
    """Move single items in or out of the set while that raises its fitness. The seed stays."""
    header = growth.header[0]
    for _ in range(POLISHING_PASSES):
        fitness = _fitness(header.size, header.internal, header.volume)
        fitness_before = fitness
        for state in growth.states[1 : header.visited_count]:
            sign = -1 if state.inside else 1
            may_leave = header.size > MIN_SIZE
            may_join = state.inflow > 0 and header.size < header.max_size
            if not (may_leave if state.inside else may_join):
                continue
            internal = header.internal + sign * 2 * state.inflow
            volume = header.volume + sign * state.degree
            fitness_if_moved = _fitness(header.size + sign, internal, volume)
            if fitness_if_moved > fitness:
                _toggle(neighbours, growth, state)
                fitness = fitness_if_moved
        if fitness == fitness_before:
            break


@helper
def add_fringe(neighbours: Neighbours, growth: GrowingSet) -> None:
    """Add the items that have most of their edges in the set. Each would else seed it again."""
    header = growth.header[0]
    for _ in range(FRINGE_DEPTH):
        for state in growth.states[: header.visited_count]:
            is_fringe = state.inflow > FRINGE_SHARE * state.degree
            if is_fringe and not state.inside and header.size < header.max_size:
                _toggle(neighbours, growth, state)


@inlined
def _fitness(size: int, internal: float, volume: float) -> float:
    """Return (1 - conductance) * density ** 2, for a set with these fields of `HEADER`."""
    if size < 2 or internal <= 0:
        return 0.0
    density = internal / (size * (size - 1 + DENSITY_PRIOR))
    return internal / volume * density**2


@helper
def _restart_at(neighbours: Neighbours, growth: GrowingSet, item: int) -> None:
    """Make the set hold only one item. That reads none of the edges of those that leave."""
    header = growth.header[0]
    for state in growth.states[: header.visited_count]:
        state.inflow = 0
        state.inside = False
    header.size = 0
    header.volume = header.internal = 0
    _toggle(neighbours, growth, growth.states[_visit(neighbours, growth, item)])


@helper
def _move_to_next(neighbours: Neighbours, growth: GrowingSet) -> None:
    """Make the set the items whose `next` flag is set."""
    for state in growth.states[: growth.header[0].visited_count]:
        if state.next != state.inside:
            _toggle(neighbours, growth, state)


@inlined
def _move(neighbours: Neighbours, growth: GrowingSet, count: int) -> None:
    """Make the first `count` moves that `_list_moves` has listed."""
    for place in growth.scratch[:count]:
        _toggle(neighbours, growth, growth.states[place])


@inlined
def _toggle(neighbours: Neighbours, growth: GrowingSet, state: Record) -> None:
    """Move an item into the set or out of it, and keep the sums and the inflows true."""
    header = growth.header[0]
    row = neighbours.rows[state.item]
    sign = -1 if state.inside else 1
    state.inside = not state.inside
    header.size += sign
    header.volume += sign * row.degree
    header.internal += sign * 2 * state.inflow
    for cell in neighbours.pool.cells[row.start : row.start + row.size]:
        growth.states[_visit(neighbours, growth, cell.id)].inflow += sign * cell.score


@inlined
def _visit(neighbours: Neighbours, growth: GrowingSet, item: int) -> int:
    """Return the index of an item's state, which is made if this is its first visit."""
    if not growth.places[item]:
        header = growth.header[0]
        state = growth.states[header.visited_count]
        state.item = item
        state.degree = neighbours.rows[item].degree
        state.inflow = state.value = 0
        state.inside = state.next = state.best = False
        header.visited_count += 1
        growth.places[item] = header.visited_count
    return int(growth.places[item] - 1)


@inlined
def _random(growth: GrowingSet) -> float:
    """Return a uniform number in [0, 1), from Knuth's linear congruential generator."""
    header = growth.header[0]
    header.random = header.random * 6364136223846793005 + 1442695040888963407
    return float((header.random >> 24) & (2**40 - 1)) / 2.0**40
