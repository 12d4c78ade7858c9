"""Searches the few settings that matter on the early part of a log."""

from collections.abc import Callable

import msgspec
import numpy as np
from msgspec.structs import replace

from ..store.kernels.arrays import Array
from ..store.settings import Settings
from . import baselines
from .history import History
from .live import OURS, TESTED_SHARE, OnProgress, ranks_in, sample_watches, served_lists

SEARCHED_SHARE = 0.4
"""Of the early part, the end that candidates are scored on."""
MIN_GAIN = 1.003
"""A change must raise NDCG by this factor, or it is taken for noise."""

Trials = Callable[[Settings, float], list[dict[str, float]]]
STAGES: list[Trials] = [
    lambda _, trend: [{"trend_half_life": trend * factor} for factor in (0.5, 1, 2)],
    lambda s, trend: [{"half_life": (s.trend_half_life or trend) * factor} for factor in (2, 20)],
    lambda *_: [{"trend_share": share} for share in (0.25, 2)],
    lambda *_: [{"recency": recency} for recency in (0.55, 0.85)],
    lambda *_: [{"coview_backward": backward} for backward in (0.15, 0.8)],
]
"""Each takes the best settings so far and trending's best half-life, and gives changes to try."""
RUNS = 14


class TuneResult(msgspec.Struct):
    changes: dict[str, float]
    hit_rate_before: float
    hit_rate_after: float
    """Both on the last fifth of the log, which the search has not seen."""


def tune(
    history: History, settings: Settings, k: int, samples: int, seed: int, on_progress: OnProgress
) -> TuneResult:
    runs = 0

    def ranks(part: History, watches: Array, changes: dict[str, float]) -> Array:
        nonlocal runs
        on_progress("trying settings", runs, RUNS)
        runs += 1
        lists = served_lists(part, watches, replace(settings, **changes), k, lambda *_: None)
        return ranks_in(lists[OURS], part.items[watches])

    early = history.first(max(1, int((1 - TESTED_SHARE) * len(history.users))))
    searched = sample_watches(early, samples, seed, SEARCHED_SHARE)
    tested = sample_watches(history, samples, seed)
    trend = baselines.best_half_life(early, searched, k)
    best: dict[str, float] = {}
    bar = MIN_GAIN * _ndcg(ranks(early, searched, best))
    for stage in STAGES:
        for changes in [best | trial for trial in stage(replace(settings, **best), trend)]:
            if (score := _ndcg(ranks(early, searched, changes))) > bar:
                best, bar = changes, MIN_GAIN * score
    before, after = (float(np.isfinite(ranks(history, tested, c)).mean()) for c in ({}, best))
    on_progress("trying settings", RUNS, RUNS)
    return TuneResult(best, before, after)


def _ndcg(ranks: Array) -> float:
    return float((1 / np.log2(1 + ranks)).mean())
