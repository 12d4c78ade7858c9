"""Divides the score that the model gives an item among the groups of signals that raise it."""

import numpy as np

from .inputs import INPUT_GROUPS, SignalGroup, rows_of_group
from .model import Prediction

__all__: list[str] = []

STEPS = 16
"""The path from the average candidate to the item is taken in this many steps."""


def shares_of_groups(prediction: Prediction, item: int) -> dict[SignalGroup, float]:
    """Return each group's share in lifting an item above the request's average candidate.

    These are integrated gradients (Sundararajan et al. 2017), summed over each group. A group that
    lowers the item is left out. The shares add up to 1, unless no group raises the item.
    """
    network = prediction.model.network
    (items, signals, user_signals), offsets = prediction.model.inputs(prediction.evidence)
    (places,) = np.nonzero(items == np.uint64(item))
    if not len(places):
        return {}
    average = signals.mean(axis=1, keepdims=True)
    step = (signals[:, places] - average) / STEPS
    path = average + step * np.arange(STEPS, dtype=np.float32)
    before = network.logits(path, user_signals)
    gains = {}
    for group in INPUT_GROUPS:
        rows = rows_of_group(group)
        moved = path.copy()
        moved[rows] += step[rows]
        gain = float((network.logits(moved, user_signals) - before).sum())
        if gain > 0:
            gains[group] = gain
    if offsets is not None:
        gain = float(offsets[places[0]] - offsets.mean())
        if gain > 0:
            gains[SignalGroup.WATCH_RATE] = gain
    total = sum(gains.values())
    return {group: gain / total for group, gain in gains.items()}
