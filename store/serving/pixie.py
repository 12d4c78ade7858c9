"""Pixie (Eksombatchai et al. 2018): short random walks from a few query items.

A step leads from an item through one of its viewers or tags to another item, or straight to a
co-viewed or linked item. All walkers advance together, and each hop fetches its distinct nodes at
once, so a walk takes a bounded number of round trips however many steps it has.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..fingerprints import ITEM_KIND, KIND_BITS
from .layout import CELL, DEAD_END, Cells, Rules

__all__: list[str] = []

ROUNDS = 3
"""The steps are taken in this many parts, and a walk may stop early after each."""
LONGEST_TAIL = 1e-3
"""Walks are cut at the length that this share of them would pass."""
NO_SAMPLE = np.array([(DEAD_END, 1)], CELL).tobytes()

Samples = Callable[[list[int]], Sequence[bytes]]
"""Fetches the neighbour samples of nodes, with `NO_SAMPLE` for an unknown one."""


class Visits(NamedTuple):
    items: Cells
    shares: Cells
    """Boosted visits, which add up to 1."""
    mass: float
    """How much evidence the query items have: the mean probability that a walk leaves them."""
    query: list[int]
    counts: Cells
    """By query item and item."""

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
    samples: Samples, query: Mapping[int, float], rules: Rules, max_degree: int, seed: int
) -> Visits:
    """Walk from weighted query items (Algorithm 3)."""
    starts, weights = np.array(list(query), np.uint64), np.array(list(query.values()))
    ends = np.frombuffer(b"".join(s[-CELL.itemsize :] for s in samples(list(query))), CELL)
    steps = share_steps(rules.pixie_steps, weights, ends["key"] >> 2, max_degree)
    walkers = np.ceil(steps * rules.pixie_restart / ROUNDS).astype(np.int64)
    rng = np.random.default_rng(seed)
    trail = [(np.zeros(0, np.int64), starts[:0])]
    for _ in range(ROUNDS):
        origins = np.repeat(np.arange(len(starts)), walkers)
        trail += _run(samples, origins, starts[origins], rules.pixie_restart, rng)
        items, visits = _count(trail, len(starts))
        walkers[(visits >= rules.pixie_stop_visits).sum(axis=1) >= rules.pixie_stop_items] = 0
        if not walkers.any():
            break
    boosted = boost(visits)
    mass = np.average(ends["score"] - 1, weights=weights)
    return Visits(items, boosted / max(boosted.sum(), 1), float(mass), list(query), visits)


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
    samples: Samples, origins: Cells, nodes: Cells, restart: float, rng: np.random.Generator
) -> list[tuple[Cells, Cells]]:
    """One walk for each walker. For each step, the query items that walked and what they met."""
    lengths = rng.geometric(restart, len(nodes))
    trail = []
    for step in range(1, longest_walk(restart) + 1):
        if not len(nodes):
            break
        nodes = _hop(samples, nodes, rng)
        kinds = nodes & KIND_BITS
        if (between := (kinds != ITEM_KIND) & (kinds != DEAD_END)).any():
            nodes[between] = _hop(samples, nodes[between], rng)
        arrived = nodes & KIND_BITS == ITEM_KIND
        trail.append((origins[arrived], nodes[arrived]))
        going = arrived & (lengths > step)
        origins, nodes, lengths = origins[going], nodes[going], lengths[going]
    return trail


def _hop(samples: Samples, nodes: Cells, rng: np.random.Generator) -> Cells:
    distinct, which = np.unique(nodes, return_inverse=True)
    values = samples(distinct.tolist())
    cells = np.frombuffer(b"".join(values), CELL)
    sizes = np.fromiter(map(len, values), np.int64, len(values)) // CELL.itemsize
    # Each node's cumulative probabilities move to a range of their own, so one search serves all.
    bounds = cells["score"] + np.repeat(2.0 * np.arange(len(values)), sizes)
    picks = np.searchsorted(bounds, 2 * which + rng.random(len(nodes)), side="right")
    reached: Cells = cells["key"][np.minimum(picks, len(cells) - 1)]
    return reached


def _count(trail: list[tuple[Cells, Cells]], queries: int) -> tuple[Cells, Cells]:
    """The items met, and their visits from each query item."""
    origins, met = map(np.concatenate, zip(*trail, strict=True))
    items, which = np.unique(met, return_inverse=True)
    visits = np.bincount(origins * len(items) + which, minlength=queries * len(items))
    return items, visits.reshape(queries, len(items))
