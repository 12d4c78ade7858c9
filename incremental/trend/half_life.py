"""Finds the half-life at which past watches best predict the next one.

Each candidate keeps decayed counts, and so a probability p for each item. A watch of item i earns
it the reward 2 p(i) - sum(p ** 2), which is the quadratic (Brier) scoring rule. That rule is
proper, and unlike likelihood it cares for the top of the list and not the tail. It weighs noise
against change, so more traffic leads to shorter half-lives. A shard sees only a share of the
traffic, and so gives back the cost of the noise that this adds.
"""

from typing import NamedTuple, Self

import numpy as np

from ...store.graph.clock import LATE_SECONDS
from ...store.kernels.arrays import Array, grown
from ...store.kernels.jit import kernel

CANDIDATES = 60.0 * 3.0 ** np.arange(16)
"""These half-lives are scored. They are in seconds, and range from a minute to 27 years."""
FIRST_HALF_LIFE = 86_400.0
"""This half-life, in seconds, holds until the first choice."""
MIN_EVIDENCE = 1000
"""This many watches are scored before the first choice, only so that it is precise."""
MIN_GAIN = 0.003
"""A new half-life costs a recount of the trend, so it must gain this share of the best reward."""
MIN_STEP = 1.4
"""For the same reason, a new half-life must differ from the current one by this factor."""
SHORTEST_MEMORY = 7 * 86_400.0
"""With the passing of time, rewards take at least this many seconds to halve."""
MEMORY_HALF_LIVES = 10
"""They take this many of the chosen half-lives, if that is longer."""

HEADER = np.dtype(
    [
        ("time", "f8"),  # the time of the last watch that was scored
        ("watches", "f8"),  # the number of watches scored
        ("slots", "i8"),  # the highest slot in use
    ]
)
TOTALS = np.dtype(
    [
        ("count", "f8"),  # the sum of the items' decayed counts
        ("squares", "f8"),  # the sum of their squares
        ("noise", "f8"),  # the part of `squares` that each watch makes with itself
        ("reward", "f8"),
    ]
)
"""These are one candidate's sums, as of the header's time."""


class CandidateCounts(NamedTuple):
    """The decayed count of each watched item under each candidate half-life."""

    header: Array
    """One `HEADER` record."""
    totals: Array
    """A `TOTALS` record for each candidate."""
    slots: Array
    """By node, its index in `items` and `times`, or 0 if it has not been watched."""
    items: Array
    """By slot and candidate, the item's decayed count."""
    times: Array
    """By slot, the time to which the item's counts are decayed."""


class HalfLifeSearch:
    """Scores candidate half-lives on the stream, and holds the best one in `half_life`.

    Args:
        shards: The number of shards. The search is shown the watches of only one of them.
    """

    SAVED = ("half_life", "_counts")

    def __init__(self, shards: int = 1) -> None:
        self._shards = shards
        self.half_life = FIRST_HALF_LIFE
        """The chosen half-life in seconds, which may lie between two candidates."""
        self._counts = CandidateCounts(
            header=np.array([(-np.inf, 0, 0)], HEADER),
            totals=np.zeros(len(CANDIDATES), TOTALS),
            slots=np.zeros(0, np.int32),
            items=np.zeros((0, len(CANDIDATES)), np.float32),
            times=np.zeros(0),
        )

    @property
    def evidence(self) -> int:
        """The number of watches that have been scored."""
        return int(self._counts.header["watches"][0])

    def blank(self) -> Self:
        """Return a new search for the same stream, which has seen none of it."""
        return type(self)(self._shards)

    def observe(self, views: Array, nodes: int, now: float) -> bool:
        """Score the candidates on a batch's views, and return whether `half_life` has changed.

        Args:
            views: The batch's `VIEW` records, in their order of arrival.
            nodes: A number above every node that they name.
            now: The stream's clock after the batch.
        """
        counts = self._counts
        slots = int(counts.header["slots"][0]) + len(views) + 1
        counts = counts._replace(
            slots=grown(counts.slots, nodes),
            items=grown(counts.items, slots),
            times=grown(counts.times, slots),
        )
        self._counts = counts
        header = counts.header[0]
        if header["time"] > now:  # the clock has gone back, and the counts go with it
            counts.times[: header["slots"] + 1] -= header["time"] - now
            header["time"] = now
        time_before, watches_before, _ = header.item()

        places = np.empty(len(views), np.int64)
        places = places[: _find_predictable(views, now, places)]
        places = places[views["time"][places].argsort(kind="stable")]
        _score_candidates(counts, views, places, now, 1 - 1 / self._shards)

        rewards = counts.totals["reward"]
        if watches_before:
            # The latest third of the stream counts most, and nothing from many half-lives ago.
            memory = max(SHORTEST_MEMORY, MEMORY_HALF_LIVES * self.half_life)
            by_time = max(0.5, 2 ** ((time_before - header["time"]) / memory))
            by_count = (watches_before / header["watches"]) ** 2
            rewards *= by_count * by_time
        if header["watches"] < MIN_EVIDENCE:
            return False
        return self._choose(rewards)

    def _choose(self, rewards: Array) -> bool:
        """Move to the best half-life if that is worth a recount, and return whether it was."""
        logs = np.log(CANDIDATES)
        best = float(np.exp(np.interp(_peak(rewards), np.arange(len(logs)), logs)))
        gain = rewards.max() - np.interp(np.log(self.half_life), logs, rewards)
        is_close = 1 / MIN_STEP < best / self.half_life < MIN_STEP
        if gain <= MIN_GAIN * abs(rewards.max()) or is_close:
            return False
        self.half_life = best
        return True


def _peak(values: Array) -> float:
    """Return the fractional index where a parabola through the greatest value has its top.

    The parabola also passes through both neighbours. At either end, that end's index is returned.
    """
    at = int(values.argmax())
    if not 0 < at < len(values) - 1:
        return at
    left, middle, right = values[at - 1 : at + 2]
    return float(at + (right - left) / (2 * (2 * middle - left - right)))


@kernel
def _find_predictable(views: Array, now: float, places: Array) -> int:
    """List the views that a half-life should be scored on predicting.

    Removals and rewatches are left out. So is a view from ahead of the clock that came before one
    which is not, since its own clock is wrong.

    Args:
        views: A batch's `VIEW` records, in their order of arrival.
        now: The stream's clock after the batch.
        places: It receives the indices of the views to score.

    Returns:
        The number of those views.
    """
    last_reached = len(views) - 1
    while last_reached >= 0 and views[last_reached].time > now:
        last_reached -= 1
    count = 0
    for i, view in enumerate(views):
        is_rewatch = i > 0 and views[i - 1].weight < 0 and views[i - 1].item == view.item
        is_early = i < last_reached and view.time > now + LATE_SECONDS
        if view.weight > 0 and not (is_rewatch or is_early):
            places[count] = i
            count += 1
    return count


@kernel
def _score_candidates(
    counts: CandidateCounts, views: Array, places: Array, now: float, unseen_share: float
) -> None:
    """Reward each candidate for how well it predicted each view, and then count the view.

    Args:
        counts: The counts to update, with a free slot for each view.
        views: A batch's `VIEW` records.
        places: The indices of the views to score, in the order of their times.
        now: The stream's clock. A later view counts as now, so that it cannot make the others late.
        unseen_share: The share of the traffic that goes to other shards.
    """
    header = counts.header[0]
    for place in places:
        view = views[place]
        time = min(view.time, now)
        if time < header.time - LATE_SECONDS:
            continue  # `relearning` takes care of those
        time = max(time, header.time)
        if not counts.slots[view.item]:
            header.slots += 1
            counts.slots[view.item] = header.slots
        slot = counts.slots[view.item]
        for candidate, half_life in enumerate(CANDIDATES):
            totals = counts.totals[candidate]
            total_decay = np.exp2((header.time - time) / half_life)
            item_decay = np.exp2(min(0, counts.times[slot] - time) / half_life)
            item_count = counts.items[slot, candidate] * item_decay
            if totals.count:
                share = item_count / (totals.count * total_decay) if total_decay > 1e-9 else 0.0
                squares = totals.squares - unseen_share * totals.noise
                totals.reward += 2 * min(share, 1.0) - squares / totals.count**2
            totals.noise = totals.noise * total_decay**2 + 1
            totals.squares = totals.squares * total_decay**2 + 2 * item_count + 1
            totals.count = totals.count * total_decay + 1
            counts.items[slot, candidate] = item_count + 1
        counts.times[slot] = time
        header.time = time
        header.watches += 1
