"""Keeps the model's lists as varied as the formula's.

A model that is trained for hits alone lists popular items wherever its evidence is thin, so fewer
items ever get shown. Its scores are therefore divided by a power of each item's viewers. That power
follows the stream: it rises while the model lists fewer distinct items than the formula does for the
same requests, and falls back towards 0 otherwise.
"""

import math

import numpy as np

from ...store.kernels.arrays import Array

WINDOW = 1000
"""The distinct items are counted over this many requests, and then the power moves."""
BUCKETS = 65_521
"""Items are counted by the remainder of their fingerprints by this prime."""
MARGIN = 1.06
"""The model is to list this many times as many items as the formula."""
GAIN = 0.2
"""The power moves by this much for each factor of e by which the model is off that aim."""
MAX_DAMPING = 0.4


class CoverageControl:
    """Chooses `damping`, the power of an item's viewers by which its score is divided."""

    SAVED = ("damping", "_requests", "_is_listed")

    def __init__(self) -> None:
        self.damping = 0.0
        self._requests = 0
        self._is_listed = np.zeros((2, BUCKETS), np.bool_)
        """For the model and the formula, by bucket, whether a list of this window had an item."""

    def add(self, by_model: Array, by_formula: Array) -> None:
        """Count the fingerprints of the first items that each has listed for one request."""
        self._is_listed[0][by_model % BUCKETS] = True
        self._is_listed[1][by_formula % BUCKETS] = True
        self._requests += 1
        if self._requests % WINDOW == 0:
            model_items, formula_items = (1 + self._is_listed.sum(axis=1)).tolist()
            moved = self.damping + GAIN * math.log(MARGIN * formula_items / model_items)
            self.damping = min(max(moved, 0.0), MAX_DAMPING)
            self._is_listed[:] = False
