"""Learns for how long a user's public list is better than the trending list: its `until`.

A public list holds the trend as it was when the list was written. Where the trend moves fast, the
list is soon worse than the current trend alone. Where taste matters more, it never is.
"""

from bisect import bisect_left

import numpy as np

YEAR = 365 * 86_400.0
LIFETIMES = (*(60.0 * 2**doublings for doublings in range(22)), 100 * YEAR)
"""These seconds are the choices. Each ends a range of ages that is scored by itself."""
MEMORY = 2000
"""A range's evidence fades over this many of its watches."""
PRIOR_HALF_LIVES = 2
PRIOR_HITS = 1.5
"""Without evidence, a list lasts for `PRIOR_HALF_LIVES` of the trend. That weighs so many hits."""


class ListLifetime:
    """Compares public lists of each age with the trending list, on the watches that come next."""

    SAVED = ("_leads",)

    def __init__(self) -> None:
        self._leads = np.zeros(len(LIFETIMES))
        """By range of ages, the fading sum of the own lists' hits less the trending list's."""

    def add(self, age: float, is_own_hit: bool, is_trending_hit: bool, weight: float) -> None:
        """Score a watch whose user's list was `age` seconds old, with a weight from 0 to 1."""
        ages = min(bisect_left(LIFETIMES, age), len(LIFETIMES) - 1)
        self._leads[ages] += weight * (is_own_hit - is_trending_hit) - self._leads[ages] / MEMORY

    def seconds(self, trend_half_life: float) -> float:
        """Return the lifetime with which an app would have had the most hits."""
        leads = self._leads - PRIOR_HITS
        leads[: bisect_left(LIFETIMES, PRIOR_HALF_LIVES * trend_half_life) + 1] += 2 * PRIOR_HITS
        return LIFETIMES[leads.cumsum().argmax()]
