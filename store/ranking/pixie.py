"""Pixie (Eksombatchai et al. 2018): short random walks from a few query items.

A step leads from an item through one of its viewers or tags to another item, or straight to a
co-viewed or linked item. All walkers advance together, and each hop fetches its distinct nodes at
once, so a walk takes a bounded number of round trips however many steps it has.
"""

import math
from collections.abc import Callable, Container, Mapping, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ..fingerprints import ITEM, KIND_BITS
from ..records.formats import CELL, DEAD_END, Cells, ReaderSettings
from .score_arrays import ScoreArrays
from .subgraph import Samples, Subgraph

__all__: list[str] = []

ROUNDS = 3
"""The steps are taken in this many parts, and a walk may stop early after each."""
LONGEST_TAIL = 1e-3
"""Walks are cut at the length that this share of them would pass."""

ItemWeights = Callable[[list[int]], Sequence[float]]
"""A function that returns a weight for each of some items."""
TakeStep = Callable[[Subgraph, Samples, Cells, np.random.Generator], Cells]
"""A function that does what `take_step` does."""
_Step = tuple[Cells, Cells]
"""For each walker of one step, the place of its query item, and the slot that it reached."""


class Visits(NamedTuple):
    """What the walks from some query items have visited."""

    items: Cells
    """The sorted fingerprints of the visited items."""
    shares: Cells
    """The boosted visits of each item, which add up to 1."""
    mass: float
    """The mean probability that a walk leaves a query item, which measures their evidence."""
    query: list[int]
    counts: Cells
    """The number of visits, with a row for each query item and a column for each item."""
    representatives: dict[int, int]
    """For each query item that pruning has found to be a duplicate, the item that stands for it."""

    def representatives_of(self, items: Container[int]) -> list[int]:
        """Return the items that stand for those query items that are among `items`."""
        return [other for item, other in self.representatives.items() if item in items]

    def scores(self) -> ScoreArrays:
        """Return the score of each visited item, on the scale of Adsorption's labels."""
        return ScoreArrays(self.items, self.shares * self.mass)

    def parts(self, item: int) -> dict[int, float]:
        """Return the part of an item's score that each query item has under the booster."""
        score = self.scores().get(item, 0)
        roots = np.sqrt(self.counts[:, self.items == np.uint64(item)].sum(axis=1))
        parts = score * roots / max(roots.sum(), 1)
        return dict(zip(self.query, parts.tolist(), strict=True))


def take_step(
    subgraph: Subgraph, samples: Samples, slots: Cells, rng: np.random.Generator
) -> Cells:
    """Move each of some walkers to an item, and return the slots that they reach."""
    reached = subgraph.hop(samples, slots, rng.random(len(slots), np.float32))
    if going_on := int(np.count_nonzero(subgraph.kinds.take(reached) != ITEM)):
        subgraph.hop_from_users_and_tags(samples, reached, rng.random(going_on, np.float32))
    return reached


def walk(
    samples: Samples,
    query: Mapping[int, float],
    settings: ReaderSettings,
    max_degree: int,
    seed: int,
    subgraph: Subgraph | None = None,
    take_step: TakeStep = take_step,
) -> Visits:
    """Walk from weighted query items, as in the paper's Algorithm 3.

    Args:
        samples: Where the samples of the nodes' neighbours are fetched.
        query: The weight of each item or tag to start from.
        settings: The number of steps, the restart probability and the rule for stopping early.
        max_degree: The largest degree of any item.
        seed: The seed of the random draws.
        subgraph: Samples that earlier walks have loaded, to which this walk adds its own.
        take_step: The function that moves the walkers.
    """
    representatives = _representatives(samples, list(query))
    weights = np.array(list(query.values()))
    starts = [representatives.get(node, node) for node in query]
    # A sample's last cell holds the node's degree, and 1 plus the probability of leaving it.
    last_cells = np.frombuffer(b"".join(value[-CELL.itemsize :] for value in samples(starts)), CELL)
    steps = share_steps(settings.pixie_steps, weights, last_cells["key"] >> 2, max_degree)
    walkers = np.ceil(steps * settings.pixie_restart / ROUNDS).astype(np.int64)

    if subgraph is None:
        subgraph = Subgraph()
    rng = np.random.default_rng(seed)
    slots = subgraph.slots(starts)
    step = partial(take_step, subgraph, samples)
    taken: list[_Step] = [(slots[:0], slots[:0])]
    for _ in range(ROUNDS):
        walkers_by_length = rng.multinomial(walkers, _length_probabilities(settings.pixie_restart))
        taken += _take_steps(step, slots, walkers_by_length, rng)
        items, counts = _count_visits(subgraph, taken, len(starts))
        well_visited = (counts >= settings.pixie_stop_visits).sum(axis=1)
        walkers[well_visited >= settings.pixie_stop_items] = 0
        if not np.count_nonzero(walkers):
            break

    boosted = boost(counts)
    shares = boosted / max(boosted.sum(), 1)
    mass = ((last_cells["score"] - 1) * weights).sum() / weights.sum()
    return Visits(items, shares, float(mass), list(query), counts, representatives)


def biased(samples: Samples, weights: ItemWeights) -> Samples:
    """Return samples in which each edge to an item also counts by that item's weight.

    This is the paper's PersonalizedNeighbor. A node's edges to items keep their total. If they all
    weigh 0, the walks that take one of them end.

    Args:
        samples: Where the unbiased samples are fetched.
        weights: The function that weighs the items.
    """
    reweighed: dict[int, bytes] = {}

    def fetch(nodes: list[int]) -> list[bytes]:
        if missing := [node for node in nodes if node not in reweighed]:
            reweighed.update(zip(missing, _reweighed(samples(missing), weights), strict=True))
        return [reweighed[node] for node in nodes]

    return fetch


def share_steps(steps: int, weights: Cells, degrees: Cells, max_degree: int) -> Cells:
    """Return the steps of each query item, which rise sublinearly with its degree.

    These are the paper's equations 1 and 2. Its C is the largest degree, which would make steps
    nearly linear in degree. With C = 1 + ln(largest degree) they are as it intends.

    Args:
        steps: The number of steps to share out.
        weights: The weight of each query item.
        degrees: The degree of each query item.
        max_degree: The largest degree of any item.
    """
    c = 1 + math.log(max(max_degree, int(degrees.max()), 1))
    scaled = weights * degrees * (c - np.log(np.maximum(degrees, 1)))
    shared: Cells = steps * scaled / (scaled.sum() or 1)
    return shared


def boost(counts: Cells) -> Cells:
    """Sum each column of visits so as to favour items that several query items reach.

    This is the paper's multi-hit booster, its equation 3.
    """
    boosted: Cells = np.sqrt(counts).sum(axis=0) ** 2
    return boosted


def longest_walk(restart: float) -> int:
    """Return the most steps of one walk that restarts with this probability after each."""
    return math.ceil(math.log(LONGEST_TAIL) / math.log(1 - restart)) if restart < 1 else 1


def _reweighed(values: Sequence[bytes], weights: ItemWeights) -> list[bytes]:
    cells = np.frombuffer(bytearray().join(values), CELL)
    sizes = np.fromiter(map(len, values), np.int64, len(values)) // CELL.itemsize
    starts = sizes.cumsum() - sizes
    owners = np.repeat(np.arange(len(values)), sizes)
    kinds = cells["key"] & KIND_BITS

    probabilities = np.diff(cells["score"].astype(float), prepend=0)
    probabilities[starts] = cells["score"][starts]
    probabilities[kinds == DEAD_END] = 0

    to_items = np.flatnonzero(kinds == ITEM)
    items, item_places = np.unique(cells["key"][to_items], return_inverse=True)
    totals_before = np.bincount(owners[to_items], probabilities[to_items], len(values))
    probabilities[to_items] *= np.array(weights(items.tolist()), float)[item_places]
    totals_after = np.bincount(owners[to_items], probabilities[to_items], len(values))
    scales = totals_before / np.where(totals_after > 0, totals_after, 1)
    probabilities[to_items] *= scales[owners[to_items]]

    cumulative = probabilities.cumsum()
    cumulative -= (cumulative - probabilities)[starts][owners]
    cells["score"] = np.where(kinds == DEAD_END, cells["score"], np.minimum(cumulative, 1))
    return [sample.tobytes() for sample in np.split(cells, starts[1:])]


def _representatives(samples: Samples, nodes: list[int]) -> dict[int, int]:
    """Find the duplicates among some nodes. Their samples have one neighbour and the degree 0."""
    representatives = {}
    for node, value in zip(nodes, samples(nodes), strict=True):
        if len(value) == 2 * CELL.itemsize:
            neighbour, last_key = np.frombuffer(value, CELL)["key"].tolist()
            if last_key == DEAD_END:
                representatives[node] = neighbour
    return representatives


@lru_cache(4)
def _length_probabilities(restart: float) -> Cells:
    """Return the probability of each length of a walk. In a draw, the longest takes the rest."""
    return restart * (1 - restart) ** np.arange(longest_walk(restart))


def _take_steps(
    step: Callable[[Cells, np.random.Generator], Cells],
    starts: Cells,
    walkers_by_length: Cells,
    rng: np.random.Generator,
) -> list[_Step]:
    """Run one round of walks from the slots in `starts`.

    The walkers stand in order of their length, so those that go on are always at the front.

    Args:
        step: The function that moves the walkers in some slots.
        starts: The slot of each query item.
        walkers_by_length: By query item, how many walkers take one step, two steps and so on.
        rng: The source of the draws.
    """
    longest_first = walkers_by_length.T[::-1].ravel()
    origins = (np.arange(len(longest_first)) % len(starts)).repeat(longest_first)
    slots = starts.take(origins)
    walking = len(slots)
    steps = []
    for ending in walkers_by_length.sum(axis=0).tolist():
        if not walking:
            break
        slots = step(slots[:walking], rng)
        steps.append((origins[:walking], slots))
        walking -= ending
    return steps


def _count_visits(subgraph: Subgraph, steps: list[_Step], queries: int) -> tuple[Cells, Cells]:
    """Return the sorted items that were reached, and their visits from each query item."""
    origins, reached = map(np.concatenate, zip(*steps, strict=True))
    is_reached = np.zeros(len(subgraph), np.bool_)
    is_reached[reached] = True
    slots = is_reached.nonzero()[0]
    slots = slots[subgraph.keys.take(slots).argsort()]
    columns = np.empty(len(subgraph), np.int64)
    columns[slots] = np.arange(len(slots))
    places = origins * len(slots) + columns.take(reached)
    counts = np.bincount(places, minlength=queries * len(slots)).reshape(queries, len(slots))
    is_item = subgraph.kinds.take(slots) == ITEM
    return subgraph.keys.take(slots[is_item]), counts[:, is_item]
