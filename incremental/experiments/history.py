"""An experiment's totals at earlier times, from which its lift is plotted."""

import msgspec

from ...store.experiments.inference import MIN_VIEWERS
from ...store.records.experiments import Look, VariantSums

MAX_LOOKS = 60
FIRST_STEP = 2.0
"""The first looks are this many seconds of the events' time apart."""


class LookHistory:
    """Up to `MAX_LOOKS` looks at the totals, which thin out evenly as the experiment goes on.

    Args:
        shards: The number of shards, each of which counts its share of the viewers.
    """

    def __init__(self, shards: int) -> None:
        self.looks: list[Look] = []
        self._least_viewers = MIN_VIEWERS / shards

    def is_due(self, time: float) -> bool:
        """Return whether a look at some time is far enough from the last one."""
        return not self.looks or time - self.looks[-1].time >= self._step(time)

    def add(self, time: float, sums: list[VariantSums]) -> None:
        """Keep a look, unless it has so few viewers that it would tell of single ones."""
        if min(each.viewers for each in sums) < self._least_viewers:
            return
        looks = self.looks
        looks.append(Look(time, sums))
        if len(looks) > MAX_LOOKS:
            inner = range(1, len(looks) - 1)
            del looks[min(inner, key=lambda at: looks[at + 1].time - looks[at - 1].time)]

    def restore(self, saved: object, now: float) -> None:
        """Take back a checkpoint's `looks`, but for any that a wrong clock has put after `now`."""
        self.looks = [look for look in msgspec.convert(saved, list[Look]) if look.time <= now]

    def _step(self, time: float) -> float:
        return max(FIRST_STEP, (time - self.looks[0].time) / (2 * MAX_LOOKS))
