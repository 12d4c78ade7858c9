"""How the lists do on the watches that come next, and whether the model has earned its turn.

Each watch is scored before the model trains on it, so every figure here is out of sample.
"""

import math
from typing import NamedTuple

HIT_RANKS = 10
"""A watch is a hit if its item is among this many of a list."""
SCORED_RANKS = 50
"""The model and the formula are compared by their discounted gain down to this rank."""
MISS = SCORED_RANKS + 1
"""This is the rank of an item that is not listed by then."""

HIT_RATE_MEMORY = 4000
"""A hit rate is a mean over about this many of the latest scored watches."""
LONG_MEMORY = 6000
SHORT_MEMORY = 400
"""The model's lead is followed over about this many watches, and over `LONG_MEMORY`."""
WINNING_LEAD = 3.0
"""The model takes over once its long lead is this many standard errors."""
LOSING_LEAD = -2.5
"""It gives way once its short lead falls to this many, or its long lead is gone."""
SUDDEN_MEMORY = 100
COLLAPSED_LEAD = -3.5
"""It also gives way once its lead over `SUDDEN_MEMORY` watches falls to this many. A model that
breaks would otherwise serve until it had used up all of its earlier lead."""


class ListRanks(NamedTuple):
    """The rank of a watched item in each list that its user could have had, from 1 or `MISS`."""

    model: int
    formula: int
    trending: int


class HitRates(NamedTuple):
    """The share of the latest watches that each list had among its first `HIT_RANKS` items."""

    served: float = 0.0
    model: float = 0.0
    formula: float = 0.0
    trending: float = 0.0


class _Lead:
    """A fading sum of the model's gains over the formula's, in units of its standard error."""

    SAVED = ("_sum", "_squares")

    def __init__(self, memory: int) -> None:
        self._kept = 1 - 1 / memory
        self._sum = 0.0
        self._squares = 0.0

    @property
    def standard_errors(self) -> float:
        return self._sum / math.sqrt(self._squares) if self._squares else 0.0

    def add(self, difference: float) -> None:
        self._sum = self._sum * self._kept + difference
        self._squares = self._squares * self._kept**2 + difference**2


class Scoreboard:
    """Keeps the running hit rates, and decides whether the model or the formula serves."""

    SAVED = ("watches", "is_model_serving", "_hit_rates", "_long_lead", "_short_lead", "_hit_lead")

    def __init__(self) -> None:
        self.watches = 0
        """The number of watches that have been scored."""
        self.is_model_serving = False
        self._hit_rates = list(HitRates())
        self._long_lead = _Lead(LONG_MEMORY)
        self._short_lead = _Lead(SHORT_MEMORY)
        self._sudden_lead = _Lead(SUDDEN_MEMORY)
        """It is so short that it is not saved."""
        self._hit_lead = _Lead(LONG_MEMORY)
        """The long lead in hits, and not in gain."""

    @property
    def hit_rates(self) -> HitRates:
        """The running hit rates."""
        return HitRates(*self._hit_rates)

    def add(self, ranks: ListRanks, weight: float) -> None:
        """Score one watch.

        Args:
            ranks: Where each list had its item.
            weight: What it counts for in the choice of who serves, from 0 to 1.
        """
        self.watches += 1
        served = ranks.model if self.is_model_serving else ranks.formula
        memory = min(self.watches, HIT_RATE_MEMORY)
        self._hit_rates = [
            rate + ((rank <= HIT_RANKS) - rate) / memory
            for rate, rank in zip(self._hit_rates, (served, *ranks), strict=True)
        ]
        lead = weight * (gain(ranks.model) - gain(ranks.formula))
        self._long_lead.add(lead)
        self._short_lead.add(lead)
        self._sudden_lead.add(lead)
        self._hit_lead.add(weight * ((ranks.model <= HIT_RANKS) - (ranks.formula <= HIT_RANKS)))

    def choose(self) -> None:
        """Decide who serves from now on."""
        long_lead = self._long_lead.standard_errors
        short_lead = self._short_lead.standard_errors
        hit_lead = self._hit_lead.standard_errors
        sudden_lead = self._sudden_lead.standard_errors
        if self.is_model_serving:
            is_ahead = long_lead > 0 and min(short_lead, hit_lead) > LOSING_LEAD
            self.is_model_serving = is_ahead and sudden_lead > COLLAPSED_LEAD
        else:
            is_ahead = long_lead > WINNING_LEAD and min(short_lead, hit_lead) > 0
            self.is_model_serving = is_ahead and sudden_lead > COLLAPSED_LEAD / 2


def gain(rank: int) -> float:
    """Return the discounted gain of a list that has the watched item at a rank."""
    return 1 / math.log2(1 + rank) if rank <= SCORED_RANKS else 0.0
