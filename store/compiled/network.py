"""Turns signals into scores, as `store/ranking/learned/network.py` does."""

import numpy as np

from ..kernels.arrays import Array
from ..kernels.jit import helper, inlined
from ..ranking.learned.network import HIDDEN_UNITS, LOGIT_RANGE, Network
from .signals import SIGNALS

__all__: list[str] = []


@helper
def compute_logits(
    network: Network, signals: Array, user_signals: Array, logits: Array, sums: Array
) -> None:
    """Write the logit of each column of `signals` from 1 on. `sums` is scratch space."""
    _weighted_sums(network.linear, signals, logits)
    for unit in range(HIDDEN_UNITS):
        bias = network.biases[unit]
        for signal in range(len(user_signals)):
            bias += user_signals[signal] * network.hidden[SIGNALS + signal, unit]
        _weighted_sums(network.hidden[:, unit], signals, sums)
        weight = network.output[unit]
        for place in range(len(logits)):
            logits[place] += weight * (sums[place] if sums[place] > -bias else -bias)


@inlined
def _weighted_sums(weights: Array, signals: Array, sums: Array) -> None:
    for place in range(len(sums)):
        total = np.float32(0)
        for signal in range(SIGNALS):
            total += weights[signal] * signals[signal, place + 1]
        sums[place] = total


@helper
def softmax(logits: Array) -> None:
    """Replace some logits, of which there is at least one, with their probabilities."""
    best = logits[0]
    for place in range(len(logits)):
        best = max(best, logits[place])
    least = np.float32(-LOGIT_RANGE)
    total = 0.0
    for place in range(len(logits)):
        relative = logits[place] - best
        logits[place] = np.exp(relative if relative > least else least)
        total += logits[place]
    for place in range(len(logits)):
        logits[place] /= np.float32(total)
