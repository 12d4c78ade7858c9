"""The kernel that ranks a batch's requests with the model, and makes training examples of them."""

from typing import NamedTuple, Self

import numpy as np

from ...store.graph.access import GraphArrays, fingerprint_of
from ...store.kernels.accumulator import MAX_RANK_SORTED, node_of, pack, score_of, select
from ...store.kernels.arrays import Array, Record
from ...store.kernels.fast_math import fast_log
from ...store.kernels.jit import helper, kernel
from ...store.ranking.learned.network import HIDDEN_UNITS, Network
from ...store.ranking.learned.watch_rates import WatchRates
from ...store.records.learned import SHORT_KEY, SHORT_KEY_SHIFT
from ..wide_coviews.rows import CoviewRows
from .coverage import BUCKETS
from .requests import Requests
from .scoreboard import HIT_RANKS, MISS
from .shown import ShownToUsers, place_in, score_shown
from .signals import GRAPH, SIGNALS, CandidateSignals, TrendingItems, compute_signals
from .training import CANDIDATES, LEAST_LOGIT, MAX_SIGNAL, SIGNAL_STEPS, TRAINING_EXAMPLE

OFFSET = 1000.0
"""This is added to a value that may be negative, since `pack` orders only positive ones."""


class RateOffsets(NamedTuple):
    """What their watch rates add to the logits of some items."""

    keys: Array
    """The `short_keys` of the items, in ascending order."""
    offsets: Array

    @classmethod
    def of(cls, rates: WatchRates | None) -> Self:
        """Return the offsets that a reader has with some rates, or without any."""
        if rates is None:
            return cls(np.zeros(0, SHORT_KEY), np.zeros(0, np.float32))
        return cls(rates.keys.copy(), rates.list_power * rates.log_rates)


class Predictions(NamedTuple):
    """What `rank_by_model` writes, and its scratch space."""

    examples: Array
    """A `TRAINING_EXAMPLE` for each request whose answer was among its candidates."""
    listings: Array
    """It is `CoverageControl.listings`."""
    draws: Array
    """Random numbers from 0 to 1. Each request reads them from another place on."""
    logits: Array
    units: Array
    packed: Array
    shown: ShownToUsers

    @classmethod
    def of(
        cls, shown: ShownToUsers, candidates: int, listings: Array, rng: np.random.Generator
    ) -> Self:
        """Return room for the requests of `shown`, with at most `candidates` candidates each."""
        requests = len(shown.bounds) - 1
        return cls(
            examples=np.empty(requests, TRAINING_EXAMPLE),
            listings=listings,
            draws=1 - rng.random(requests + candidates, np.float32),
            logits=np.empty(candidates, np.float32),
            units=np.empty(candidates, np.float32),
            packed=np.empty(candidates + MAX_RANK_SORTED, np.int64),
            shown=shown,
        )


@kernel
def rank_by_model(
    graph: GraphArrays,
    coviews: CoviewRows,
    table: TrendingItems,
    network: Network,
    rates: RateOffsets,
    requests: Requests,
    candidates: CandidateSignals,
    out: Predictions,
) -> int:
    """Fill in `model_rank`, and return the number of training examples that were written.

    `candidates` is left holding those of the last request that is scored, and `out` their logits.
    """
    examples = 0
    for i, request in enumerate(requests.records):
        request.model_rank = MISS
        if not request.is_scored:
            continue
        count = compute_signals(graph, coviews, table, requests, i, candidates)
        logits = out.logits[:count]
        _compute_logits(network, candidates, logits, out.units)
        score_shown(graph, requests, i, candidates.items, logits, out.shown)
        _add_offsets(graph, rates, candidates, logits)
        _note_listed(candidates, logits, out.packed, out.listings[0])
        _note_listed(candidates, candidates.signals[GRAPH + 2, :count], out.packed, out.listings[1])
        for answer in range(count):
            if candidates.items[answer].id == request.answer:
                beaten = 0
                for place in range(count):
                    beaten += logits[place] < logits[answer]  # A tie or a NaN beats nothing.
                request.model_rank = min(count - beaten, MISS)
                example = out.examples[examples]
                examples += _write_example(
                    candidates, logits, answer, out.draws[i:], out.packed, example
                )
    return examples


@helper
def _compute_logits(
    network: Network, candidates: CandidateSignals, logits: Array, units: Array
) -> None:
    """Do what `Network.logits` does. Each inner loop runs over the candidates, and vectorises."""
    count = len(logits)
    for place in range(count):
        logits[place] = 0
    for signal in range(SIGNALS):
        weight = network.linear[signal]
        values = candidates.signals[signal]
        for place in range(count):
            logits[place] += weight * values[place]
    for unit in range(HIDDEN_UNITS):
        bias = network.biases[unit]
        for signal, value in enumerate(candidates.user_signals):
            bias += value * network.hidden[SIGNALS + signal, unit]
        for place in range(count):
            units[place] = 0
        for signal in range(SIGNALS):
            weight = network.hidden[signal, unit]
            values = candidates.signals[signal]
            for place in range(count):
                units[place] += weight * values[place]
        weight = network.output[unit]
        for place in range(count):
            logits[place] += weight * (units[place] if units[place] > -bias else -bias)


@helper
def _add_offsets(
    graph: GraphArrays, rates: RateOffsets, candidates: CandidateSignals, logits: Array
) -> None:
    """Add what a reader adds for the candidates' watch rates."""
    for place in range(len(logits) if len(rates.keys) else 0):
        key = fingerprint_of(graph, candidates.items[place].id) >> SHORT_KEY_SHIFT
        found = place_in(rates.keys, key)  # type: ignore[arg-type]
        if found >= 0:
            logits[place] += rates.offsets[found]


@helper
def _note_listed(
    candidates: CandidateSignals, scores: Array, packed: Array, listings: Array
) -> None:
    """Count a listing of the candidates that have the best `HIT_RANKS` scores."""
    for place, score in enumerate(scores):
        packed[place] = pack(place, score + OFFSET)
    for best in packed[: select(packed, len(scores), HIT_RANKS)]:
        bucket = candidates.items[node_of(best)].id % BUCKETS
        listings[bucket] = min(listings[bucket] + 1, 2)


@helper
def _write_example(
    candidates: CandidateSignals,
    logits: Array,
    answer: int,
    draws: Array,
    packed: Array,
    example: Record,
) -> bool:
    """Write the answer and a sample of the other candidates, and return whether all is in bounds.

    This is priority sampling (Duffield et al. 2007), by the root of each candidate's probability.
    """
    best_logit = logits[answer]
    for logit in logits:
        best_logit = max(best_logit, logit)
    others = 0
    for place, logit in enumerate(logits):
        priority = _log_weight(logit, best_logit) - fast_log(draws[place])
        packed[others] = pack(place, priority + OFFSET)
        others += place != answer
    threshold = -np.inf
    if others >= CANDIDATES:
        select(packed, others, CANDIDATES)
        select(packed, CANDIDATES, CANDIDATES - 1)
        threshold = score_of(packed[CANDIDATES - 1]) - OFFSET

    is_in_bounds = True
    for slot in range(CANDIDATES):
        is_other = 0 < slot <= others
        place = node_of(packed[slot - 1]) if is_other else answer
        correction = max(0.0, threshold - _log_weight(logits[place], best_logit))
        example.corrections[slot] = correction if is_other else (-np.inf if slot else 0.0)
        is_in_bounds &= abs(logits[place]) < OFFSET
        for signal in range(SIGNALS):
            value = candidates.signals[signal, place]
            is_in_bounds &= abs(value) < MAX_SIGNAL
            example.signals[slot, signal] = np.rint(value * SIGNAL_STEPS)
    for signal, value in enumerate(candidates.user_signals):
        is_in_bounds &= abs(value) < MAX_SIGNAL
        example.user_signals[signal] = value
    return is_in_bounds


@helper
def _log_weight(logit: float, best_logit: float) -> float:
    return max((logit - best_logit) / 2, LEAST_LOGIT)
