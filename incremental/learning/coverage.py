"""Keeps the model's lists as varied as the formula's.

A model that is trained for hits alone lists popular items wherever its evidence is thin, so fewer
items ever get shown. Its scores are therefore divided by a power of each item's viewers. That power
follows the stream: it rises while the model lists fewer distinct items than the formula does for
the same requests, and falls back towards 0 otherwise.
"""

import math

import numpy as np

WINDOW = 2000
"""The distinct items are counted over this many requests, and then the power moves."""
BUCKETS = 2**16
"""Items are counted by the remainder of their nodes by this."""
EXTRAPOLATION = 3
"""Each item that was listed only once stands for this many more that a longer window would add."""
MARGIN = 1.12
"""The model is to list this many times as many items as the formula. The power lags the stream."""
GAIN = 0.2
"""The power moves by this much for each factor of e by which the model is off that aim."""
MAX_DAMPING = 0.4


class CoverageControl:
    """Chooses `damping`, the power of an item's viewers by which its score is divided."""

    SAVED = ("damping", "_requests", "listings")

    def __init__(self) -> None:
        self.damping = 0.0
        self._requests = 0
        self.listings = np.zeros((2, BUCKETS), np.uint8)
        """For the model and the formula, by bucket, the window's lists with an item, up to 2."""

    def add(self, requests: int) -> None:
        """Count some requests whose lists have been counted in `listings`."""
        self._requests += requests
        if self._requests >= WINDOW:
            listed_once = (self.listings == 1).sum(axis=1)
            reach = 1 + (self.listings > 0).sum(axis=1) + EXTRAPOLATION * listed_once
            model_items, formula_items = reach.tolist()
            moved = self.damping + GAIN * math.log(MARGIN * formula_items / model_items)
            self.damping = min(max(moved, 0.0), MAX_DAMPING)
            self.listings[:] = 0
            self._requests = 0
