"""Pixie (Eksombatchai et al. 2018): short random walks from a few query items.

A step leads from an item through one of its viewers or tags to another item, or straight to a
co-viewed or linked item. All walkers advance together, and each hop fetches its distinct nodes at
once, so a walk takes a bounded number of round trips however many steps it has.
"""

import math
from collections.abc import Callable, Container, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..fingerprints import ITEM_KIND, KIND_BITS
from ..records.formats import CELL, DEAD_END, Cells, ReaderSettings
from .subgraph import Samples, Subgraph

__all__: list[str] = []

ROUNDS = 3
"""The steps are taken in this many parts, and a walk may stop early after each."""
LONGEST_TAIL = 1e-3
"""Walks are cut at the length that this share of them would pass."""


class Visits(NamedTuple):
    items: Cells
    shares: Cells
    """Boosted visits, which add up to 1."""
    mass: float
    """How much evidence the query items have: the mean probability that a walk leaves them."""
    query: list[int]
    counts: Cells
    """By query item and item."""
    duplicates: dict[int, int]
    """The item that stands for each query item that pruning has folded."""

    def stand_ins(self, items: Container[int]) -> list[int]:
        return [other for item, other in self.duplicates.items() if item in items]

    def scores(self) -> dict[int, float]:
        return dict(zip(self.items.tolist(), (self.shares * self.mass).tolist(), strict=True))

    def parts(self, item: int) -> tuple[float, dict[int, float]]:
        """An item's score, and the part of it that each query item has under the booster."""
        score, roots = (
            self.scores().get(item, 0),
            np.sqrt(self.counts[:, self.items == item].sum(axis=1)),
        )
        return score, dict(
            zip(self.query, (score * roots / max(roots.sum(), 1)).tolist(), strict=True)
        )


def walk(
    samples: Samples,
    query: Mapping[int, float],
    rules: ReaderSettings,
    max_degree: int,
    seed: int,
    subgraph: Subgraph | None = None,
) -> Visits:
    """Walk from weighted query items (Algorithm 3). `subgraph` keeps samples for later walks."""
    duplicates, weights = _duplicates(samples, list(query)), np.array(list(query.values()))
    starts = np.array([duplicates.get(node, node) for node in query], np.uint64)
    ends = np.frombuffer(b"".join(s[-CELL.itemsize :] for s in samples(starts.tolist())), CELL)
    steps = share_steps(rules.pixie_steps, weights, ends["key"] >> 2, max_degree)
    walkers = np.ceil(steps * rules.pixie_restart / ROUNDS).astype(np.int64)
    subgraph = Subgraph() if subgraph is None else subgraph
    rng, slots = np.random.default_rng(seed), subgraph.slots(starts.tolist())
    hop, trail = partial(subgraph.hop, samples, rng=rng), [(slots[:0], slots[:0])]
    for _ in range(ROUNDS):
        trail += _run(hop, subgraph, slots, _lasting(walkers, rules.pixie_restart, rng))
        items, visits = _count(subgraph, trail, len(starts))
        walkers[(visits >= rules.pixie_stop_visits).sum(axis=1) >= rules.pixie_stop_items] = 0
        if not walkers.any():
            break
    boosted = boost(visits)
    mass = np.average(ends["score"] - 1, weights=weights)
    shares = boosted / max(boosted.sum(), 1)
    return Visits(items, shares, float(mass), list(query), visits, duplicates)


def biased(samples: Samples, weights: Callable[[list[int]], Sequence[float]]) -> Samples:
    """The paper's PersonalizedNeighbor: each edge to an item counts by that item's weight.

    A node's edges to items keep their total. If all weigh 0, the walks that take one end.
    """
    known: dict[int, bytes] = {}

    def fetch(nodes: list[int]) -> list[bytes]:
        if missing := [node for node in nodes if node not in known]:
            known.update(zip(missing, _reweighed(samples(missing), weights), strict=True))
        return [known[node] for node in nodes]

    return fetch


def _reweighed(
    values: Sequence[bytes], weights: Callable[[list[int]], Sequence[float]]
) -> list[bytes]:
    cells = np.frombuffer(bytearray().join(values), CELL)
    sizes = np.fromiter(map(len, values), np.int64, len(values)) // CELL.itemsize
    starts, owners = sizes.cumsum() - sizes, np.repeat(np.arange(len(values)), sizes)
    kinds = cells["key"] & KIND_BITS
    steps = np.diff(cells["score"].astype(float), prepend=0)
    steps[starts] = cells["score"][starts]
    steps[kinds == DEAD_END] = 0
    to_items = np.flatnonzero(kinds == ITEM_KIND)
    items, which = np.unique(cells["key"][to_items], return_inverse=True)
    before = np.bincount(owners[to_items], steps[to_items], len(values))
    steps[to_items] *= np.array(weights(items.tolist()), float)[which]
    after = np.bincount(owners[to_items], steps[to_items], len(values))
    steps[to_items] *= (before / np.where(after > 0, after, 1))[owners[to_items]]
    bounds = steps.cumsum()
    bounds -= (bounds - steps)[starts][owners]
    cells["score"] = np.where(kinds == DEAD_END, cells["score"], np.minimum(bounds, 1))
    return [part.tobytes() for part in np.split(cells, starts[1:])]


def _duplicates(samples: Samples, nodes: list[int]) -> dict[int, int]:
    pairs = (
        (node, np.frombuffer(value, CELL)["key"].tolist())
        for node, value in zip(nodes, samples(nodes), strict=True)
        if len(value) == 2 * CELL.itemsize
    )
    return {node: other for node, (other, end) in pairs if end == DEAD_END}


def share_steps(steps: int, weights: Cells, degrees: Cells, max_degree: int) -> Cells:
    """Steps for each query item, rising sublinearly with its degree (equations 1 and 2).

    The paper's C is the largest degree, which would make steps nearly linear in degree. With
    C = 1 + ln(largest degree) they are as it intends.
    """
    c = 1 + math.log(max(max_degree, int(degrees.max()), 1))
    scaled = weights * degrees * (c - np.log(np.maximum(degrees, 1)))
    shared: Cells = steps * scaled / (scaled.sum() or 1)
    return shared


def boost(visits: Cells) -> Cells:
    """Favour items that walks from several query items reach (equation 3)."""
    boosted: Cells = np.sqrt(visits).sum(axis=0) ** 2
    return boosted


def longest_walk(restart: float) -> int:
    return math.ceil(math.log(LONGEST_TAIL) / math.log(1 - restart)) if restart < 1 else 1


def _run(
    hop: Callable[[Cells], Cells], subgraph: Subgraph, starts: Cells, lasting: Cells
) -> list[tuple[Cells, Cells]]:
    """For each step, the query items that walked and the slots of what they met.

    `lasting` is how many walkers of each query item take a first step, a second and so on. They
    stand in order of their length, so those that go on are always at the front.
    """
    stopping = -np.diff(lasting, axis=0, append=0)[::-1]
    origins = np.repeat(np.resize(np.arange(len(starts)), stopping.size), stopping.ravel())
    slots, trail = starts.take(origins), []
    for going in filter(None, lasting.sum(axis=1).tolist()):
        slots = hop(slots[:going])
        if len(between := (subgraph.kinds.take(slots) != ITEM_KIND).nonzero()[0]):
            slots[between] = hop(slots.take(between))
        trail.append((origins[:going], slots))
    return trail


def _lasting(walkers: Cells, restart: float, rng: np.random.Generator) -> Cells:
    lengths = restart * (1 - restart) ** np.arange(longest_walk(restart))
    by_length = rng.multinomial(walkers, lengths).T  # the longest takes the remainder
    lasting: Cells = by_length[::-1].cumsum(axis=0)[::-1]
    return lasting


def _count(
    subgraph: Subgraph, trail: list[tuple[Cells, Cells]], queries: int
) -> tuple[Cells, Cells]:
    """The sorted items met, and their visits from each query item."""
    origins, met = map(np.concatenate, zip(*trail, strict=True))
    is_met = np.zeros(len(subgraph), np.bool_)
    is_met[met] = True
    slots = is_met.nonzero()[0]
    slots = slots[subgraph.keys.take(slots).argsort()]
    columns = np.empty(len(subgraph), np.int64)
    columns[slots] = np.arange(len(slots))
    visits = np.bincount(origins * len(slots) + columns.take(met), minlength=queries * len(slots))
    is_item = subgraph.kinds.take(slots) == ITEM_KIND
    return subgraph.keys.take(slots[is_item]), visits.reshape(queries, len(slots))[:, is_item]
