"""The two local algorithms of Gargi et al. 2011, section 4, which grow a cluster from a seed.

Both pass through many sets. Conductance alone would choose the largest of them and density alone
the smallest, so the best is the one of highest *fitness*: (1 - conductance) * density ** 2, where
density counts `SLACK` absent members so that a triangle is not already perfect. The best set is
then polished, by moving single items in or out while that raises its fitness.
"""

from typing import NamedTuple, Self

import numpy as np

from ...store.kernels.accumulator import node_of, pack, score_of, select
from ...store.kernels.arrays import Array, grown
from ...store.kernels.jit import helper, kernel
from .neighbours import Neighbours

SLACK = 30
RUNS = 4
STEPS = 30
"""Of each run of the Evolving Set process, which also stops at the size cap or at..."""
GOAL_CONDUCTANCE = 0.02
POLISHING_PASSES = 10
FRINGE_DEPTH = 3
FRINGE_SHARE = 0.6

MARK = np.dtype(
    [
        ("inflow", "f8"),
        ("value", "f8"),
        ("met", "?"),
        ("inside", "?"),
        ("next", "?"),
        ("best", "?"),
    ],
    align=True,
)
"""An item's weight of edges into the set; its value in Dense Partitioning's vector; and whether it
is in `met`, in the set, in the set after this step, and in the best set so far."""
HEADER = np.dtype(
    [(name, "i8") for name in ("seed", "cap", "met", "size", "random")]
    + [(name, "f8") for name in ("volume", "internal", "best_fitness")]
)


class Growth(NamedTuple):
    """A set of items that grows and shrinks. Moving one in or out costs its degree."""

    header: Array
    marks: Array
    met: Array
    """The items that have been in the set or next to it."""
    scratch: Array

    @classmethod
    def of(cls, cap: int) -> Self:
        header = np.zeros(1, HEADER)
        header["cap"] = cap
        return cls(header, np.zeros(0, MARK), np.zeros(0, np.int32), np.zeros(0, np.int64))

    def with_room(self, nodes: int) -> Self:
        return type(self)(self.header, *(grown(array, nodes, 0) for array in self[1:]))

    def members(self) -> list[int]:
        met = self.met[: self.header["met"][0]]
        items: list[int] = met[self.marks["inside"][met]].tolist()
        return items


@kernel
def begin(near: Neighbours, growth: Growth, seed: int, random: int) -> None:
    """Start again from one item."""
    header = growth.header[0]
    for item in growth.met[: header.met]:
        mark = growth.marks[item]
        mark.inflow = mark.value = 0
        mark.met = mark.inside = mark.next = mark.best = False
    header.met = header.size = 0
    header.volume = header.internal = header.best_fitness = 0
    header.seed, header.random = seed, random
    _meet(growth, seed)
    _toggle(near, growth, seed)
    growth.marks[seed].value, growth.marks[seed].best = 1, True


@kernel
def evolve(near: Neighbours, growth: Growth) -> None:
    """The volume-biased Evolving Set process (Andersen and Peres 2009).

    A walker takes one lazy step, and the threshold is drawn below its probability of stepping into
    the set. Thus the set always holds the walker, where the unbiased process nearly always dies.
    """
    header = growth.header[0]
    for run in range(RUNS):
        walker = header.seed
        while run and walker == header.seed:  # from a seed between two clusters, both would grow
            walker = _lazy_step(near, growth, walker)
        for item in growth.met[: header.met]:
            growth.marks[item].next = item == walker
        _move(near, growth)
        for _ in range(STEPS):
            walker = _lazy_step(near, growth, walker)
            threshold = (1 - _random(growth)) * _stickiness(near, growth, walker)
            size = 0
            for item in growth.met[: header.met]:
                growth.marks[item].next = _stickiness(near, growth, item) >= threshold
                size += growth.marks[item].next
            if size > header.cap:
                break
            _move(near, growth)
            keep_if_best(growth)
            if 1 - header.internal / header.volume <= GOAL_CONDUCTANCE:
                break


@helper
def _stickiness(near: Neighbours, growth: Growth, item: int) -> float:
    """The paper's p(v, C): the probability that a lazy step from the item ends in the set."""
    mark = growth.marks[item]
    return float(mark.inflow / near.rows[item].degree + mark.inside) / 2


@helper
def _lazy_step(near: Neighbours, growth: Growth, item: int) -> int:
    row = near.rows[item]
    left = 2 * _random(growth) * row.degree
    for cell in near.pool.cells[row.start : row.start + row.size]:
        left -= cell.score
        if left < 0:
            return int(cell.id)
    return item


@kernel
def multiply_and_prune(near: Neighbours, growth: Growth, keep: int) -> float:
    """One step of Dense Partitioning (Andersen 2008), which returns the set's density.

    The vector is multiplied by the adjacency matrix, with a loop at each item so that it does not
    swing between the two sides of a tree, and all but its `keep` largest values are pruned.
    """
    header, marks = growth.header[0], growth.marks
    count, largest = 0, 0.0
    for item in growth.met[: header.met]:
        row, value = near.rows[item], marks[item].value
        for cell in near.pool.cells[row.start : row.start + row.size]:
            value += cell.score * marks[cell.id].value * row.size / row.degree
        if value > 0:
            growth.scratch[count] = pack(item, value)
            count, largest = count + 1, max(largest, value)
    for item in growth.met[: header.met]:
        marks[item].value, marks[item].next = 0, False
    for packed in growth.scratch[: select(growth.scratch, count, keep)]:
        mark = marks[node_of(packed)]
        mark.value, mark.next = score_of(packed) / largest, True
    marks[header.seed].value, marks[header.seed].next = 1, True
    _move(near, growth)
    return float(header.internal / max(1, header.size * (header.size - 1)))


@kernel
def keep_if_best(growth: Growth) -> None:
    header = growth.header[0]
    fitness = _fitness(header.size, header.internal, header.volume)
    seed = growth.marks[header.seed]
    if fitness > header.best_fitness and (seed.inside or seed.inflow > 0):
        header.best_fitness = fitness
        for item in growth.met[: header.met]:
            growth.marks[item].best = growth.marks[item].inside
        seed.best = True


@kernel
def return_to_best(near: Neighbours, growth: Growth) -> None:
    for item in growth.met[: growth.header[0].met]:
        mark = growth.marks[item]
        mark.value = mark.next = mark.best
    _move(near, growth)


@kernel
def polish(near: Neighbours, growth: Growth) -> None:
    header = growth.header[0]
    for _ in range(POLISHING_PASSES):
        fitness = _fitness(header.size, header.internal, header.volume)
        before = fitness
        for item in growth.met[: header.met]:
            mark = growth.marks[item]
            sign = -1 if mark.inside else 1
            if item == header.seed or header.size + sign > header.cap:
                continue
            internal = header.internal + sign * 2 * mark.inflow
            volume = header.volume + sign * near.rows[item].degree
            moved = _fitness(header.size + sign, internal, volume)
            if moved > fitness:
                _toggle(near, growth, item)
                fitness = moved
        if fitness == before:
            break


@kernel
def take_in_fringe(near: Neighbours, growth: Growth) -> None:
    """Add the items that have most of their edges in the set. Each would else seed it again."""
    header = growth.header[0]
    for _ in range(FRINGE_DEPTH):
        for item in growth.met[: header.met]:
            mark = growth.marks[item]
            leans_in = mark.inflow > FRINGE_SHARE * near.rows[item].degree
            if leans_in and not mark.inside and header.size < header.cap:
                _toggle(near, growth, item)


@helper
def _fitness(size: int, internal: float, volume: float) -> float:
    if size < 2 or internal <= 0:
        return 0.0
    return internal / volume * (internal / (size * (size - 1 + SLACK))) ** 2


@helper
def _move(near: Neighbours, growth: Growth) -> None:
    """Make the set what `next` says."""
    for item in growth.met[: growth.header[0].met]:
        if growth.marks[item].next != growth.marks[item].inside:
            _toggle(near, growth, item)


@helper
def _toggle(near: Neighbours, growth: Growth, item: int) -> None:
    header, mark, row = growth.header[0], growth.marks[item], near.rows[item]
    sign = -1 if mark.inside else 1
    mark.inside = not mark.inside
    header.size += sign
    header.volume += sign * row.degree
    header.internal += sign * 2 * mark.inflow
    for cell in near.pool.cells[row.start : row.start + row.size]:
        _meet(growth, cell.id)
        growth.marks[cell.id].inflow += sign * cell.score


@helper
def _meet(growth: Growth, item: int) -> None:
    if not growth.marks[item].met:
        growth.marks[item].met = True
        growth.met[growth.header[0].met] = item
        growth.header[0].met += 1


@helper
def _random(growth: Growth) -> float:
    """Uniform in [0, 1), from Knuth's linear congruential generator."""
    header = growth.header[0]
    header.random = header.random * 6364136223846793005 + 1442695040888963407
    return float((header.random >> 24) & (2**40 - 1)) / 2.0**40
