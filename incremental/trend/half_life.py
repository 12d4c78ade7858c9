"""Finds the half-life at which past watches best predict the next one.

Each candidate keeps decayed counts, and so a probability p for each item. A watch of item i earns
it 2 p(i) - sum(p ** 2). That rule is proper, and unlike likelihood it cares for the top of the
list and not the tail. It weighs noise against change, so more traffic leads to shorter half-lives.
A shard sees only a share of the traffic, and so gives back the cost of the noise that this adds.
"""

from typing import NamedTuple, Self

import numpy as np

from ...store.graph.clock import LATE_SECONDS
from ...store.kernels.arrays import Array, grown
from ...store.kernels.jit import kernel

CANDIDATES = 60.0 * 3.0 ** np.arange(16)
"""From a minute to 27 years."""
FIRST_HALF_LIFE = 86_400.0
MIN_EVIDENCE = 1000
"""Watches before the first choice, for precision's sake alone."""
MIN_GAIN = 0.003
MIN_STEP = 1.4
"""A new half-life costs a recount of the trend, so it must be this much better and different."""
SHORTEST_MEMORY = 7 * 86_400.0

HEADER = np.dtype([("time", "f8"), ("watches", "f8"), ("slots", "i8")])
TOTALS = np.dtype([("count", "f8"), ("squares", "f8"), ("noise", "f8"), ("reward", "f8")])
"""`noise` is the part of `squares` that each watch makes with itself."""


class Counts(NamedTuple):
    header: Array
    totals: Array
    """By candidate."""
    slots: Array
    """By node, or 0 for one that has not been watched."""
    items: Array
    """By slot and candidate, as of the slot's entry in `times`."""
    times: Array


class HalfLifeSearch:
    SAVED = ("half_life", "_counts")

    def __init__(self, shards: int = 1) -> None:
        self._shards = shards
        self.half_life = FIRST_HALF_LIFE
        items = np.zeros((0, len(CANDIDATES)), np.float32)
        header, totals = np.array([(-np.inf, 0, 0)], HEADER), np.zeros(len(CANDIDATES), TOTALS)
        self._counts = Counts(header, totals, np.zeros(0, np.int32), items, np.zeros(0))

    @property
    def evidence(self) -> int:
        """How many watches have been scored."""
        return int(self._counts.header["watches"][0])

    def blank(self) -> Self:
        """Another for the same stream, which has seen none of it."""
        return type(self)(self._shards)

    def observe(self, views: Array, nodes: int, now: float) -> bool:
        """Score the candidates on a batch's views, and say whether the half-life has changed."""
        old = self._counts
        slots = int(old.header["slots"][0]) + len(views) + 1
        counts = self._counts = old._replace(
            slots=grown(old.slots, nodes),
            items=grown(old.items, slots),
            times=grown(old.times, slots),
        )
        header, rewards = counts.header[0], counts.totals["reward"]
        if header["time"] > now:  # the clock has gone back, and the counts go with it
            counts.times[: header["slots"] + 1] -= header["time"] - now
            header["time"] = now
        time, watches, _ = header.item()
        places = np.empty(len(views), np.int64)
        places = places[: _find_telling(views, now, places)]
        places = places[views["time"][places].argsort(kind="stable")]
        _score(counts, views, places, now, 1 - 1 / self._shards)
        if watches:
            # The latest third of the stream counts most, and nothing from many half-lives ago.
            memory = max(SHORTEST_MEMORY, 10 * self.half_life)
            aged = max(0.5, 2 ** ((time - header["time"]) / memory))
            rewards *= (watches / header["watches"]) ** 2 * aged
        if header["watches"] < MIN_EVIDENCE:
            return False
        logs = np.log(CANDIDATES)
        best = float(np.exp(np.interp(_peak(rewards), np.arange(len(logs)), logs)))
        gain = rewards.max() - np.interp(np.log(self.half_life), logs, rewards)
        if gain <= MIN_GAIN * abs(rewards.max()) or 1 / MIN_STEP < best / self.half_life < MIN_STEP:
            return False
        self.half_life = best
        return True


def _peak(values: Array) -> float:
    """Where the parabola through the greatest value and its neighbours has its top."""
    at = int(values.argmax())
    if not 0 < at < len(values) - 1:
        return at
    left, middle, right = values[at - 1 : at + 2]
    return float(at + (right - left) / (2 * (2 * middle - left - right)))


@kernel
def _find_telling(views: Array, now: float, places: Array) -> int:
    """List the places of the views that tell what comes next, and return their number.

    Removals and rewatches do not. Nor does a view from ahead of the clock that came before one
    which is not, since its own clock is wrong.
    """
    last_reached = len(views) - 1
    while last_reached >= 0 and views[last_reached].time > now:
        last_reached -= 1
    count = 0
    for n, view in enumerate(views):
        is_repeat = n > 0 and views[n - 1].weight < 0 and views[n - 1].item == view.item
        is_early = n < last_reached and view.time > now + LATE_SECONDS
        if view.weight > 0 and not (is_repeat or is_early):
            places[count] = n
            count += 1
    return count


@kernel
def _score(counts: Counts, views: Array, places: Array, now: float, unseen: float) -> None:
    """A view from ahead of the clock counts as now, so that it cannot make the others late."""
    header = counts.header[0]
    for place in places:
        view = views[place]
        time = min(view.time, now)
        if time < header.time - LATE_SECONDS:
            continue  # `relearning` takes care of those
        if not counts.slots[view.item]:
            counts.slots[view.item] = header.slots = header.slots + 1
        time, slot = max(time, header.time), counts.slots[view.item]
        for m, half_life in enumerate(CANDIDATES):
            totals, fading = counts.totals[m], np.exp2((header.time - time) / half_life)
            own = counts.items[slot, m] * np.exp2(min(0, counts.times[slot] - time) / half_life)
            if totals.count:
                share = own / (totals.count * fading) if fading > 1e-9 else 0.0
                squares = totals.squares - unseen * totals.noise
                totals.reward += 2 * min(share, 1.0) - squares / totals.count**2
            totals.noise = totals.noise * fading**2 + 1
            totals.squares = totals.squares * fading**2 + 2 * own + 1
            totals.count = totals.count * fading + 1
            counts.items[slot, m] = own + 1
        counts.times[slot] = header.time = time
        header.watches += 1
