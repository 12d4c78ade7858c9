"""A search, on the early part of a log, of the few settings that matter most."""

from collections.abc import Callable

import msgspec
import numpy as np
from msgspec.structs import replace

from ..store.kernels.arrays import Array
from ..store.settings import Settings
from . import baselines, live
from .history import History
from .scoring import OURS, discounted_gains, ranks_in

SEARCHED_SHARE = 0.4
"""Candidates are scored on watches from this share of the early part, at its end."""
MIN_GAIN = 1.003
"""A change must raise NDCG by this factor, or it is taken for noise."""

Changes = dict[str, float]
"""New values for some settings, by name."""
Stage = Callable[[Settings, float], list[Changes]]
"""A function from the best settings so far, and trending's best half-life, to changes to try."""

STAGES: list[Stage] = [
    lambda _, half_life: [{"trend_half_life": half_life * factor} for factor in (0.5, 1, 2)],
    lambda best, half_life: [
        {"half_life": (best.trend_half_life or half_life) * factor} for factor in (2, 20)
    ],
    lambda *_: [{"trend_share": share} for share in (0.25, 2)],
    lambda *_: [{"recency": recency} for recency in (0.55, 0.85)],
    lambda *_: [{"coview_backward": backward} for backward in (0.15, 0.8)],
]
"""The search takes these stages in turn, and keeps the best change of each."""
RUNS = 14
"""The number of replays: one for each change, one for none, and two on the tested watches."""


class TuneResult(msgspec.Struct):
    """What the search found. Hit rates are on the log's last fifth, which it has not seen."""

    changes: Changes
    """The settings that did better than the given ones. There may be none."""
    hit_rate_before: float
    hit_rate_after: float
    tied_watches: int
    """The number of watches that have the same time as another, and were shuffled."""


def tune(
    history: History,
    settings: Settings,
    k: int,
    samples: int,
    seed: int,
    on_progress: live.OnProgress,
) -> TuneResult:
    """Search settings by live replay of a log's first four fifths, and score them on the rest.

    Args:
        history: The log.
        settings: The settings to start from.
        k: The length of a list.
        samples: The most watches to predict in each replay.
        seed: The seed that decides the samples.
        on_progress: It is called before each replay, and at the end.

    Raises:
        FileError: One of the two parts has no watch to predict.
    """
    runs = 0

    def ranks_with(changes: Changes, log: History, watches: Array) -> Array:
        nonlocal runs
        on_progress("trying settings", runs, RUNS)
        runs += 1
        lists = live.served_lists(log, watches, replace(settings, **changes), k)
        return ranks_in(lists[OURS], log.items[watches])

    early = history.first(max(1, int((1 - live.TESTED_SHARE) * len(history.users))))
    searched = live.sample_watches(early, samples, seed, SEARCHED_SHARE)
    tested = live.sample_watches(history, samples, seed)
    trending_half_life = baselines.best_half_life(early, searched, k)

    def searched_ndcg(changes: Changes) -> float:
        return float(discounted_gains(ranks_with(changes, early, searched)).mean())

    def tested_hit_rate(changes: Changes) -> float:
        return float(np.isfinite(ranks_with(changes, history, tested)).mean())

    best: Changes = {}
    ndcg_to_beat = MIN_GAIN * searched_ndcg(best)
    for stage in STAGES:
        trials = stage(replace(settings, **best), trending_half_life)
        for changes in [best | trial for trial in trials]:
            ndcg = searched_ndcg(changes)
            if ndcg > ndcg_to_beat:
                best = changes
                ndcg_to_beat = MIN_GAIN * ndcg
    before = tested_hit_rate({})
    after = tested_hit_rate(best)
    on_progress("trying settings", RUNS, RUNS)
    return TuneResult(best, before, after, history.tied_watches())
