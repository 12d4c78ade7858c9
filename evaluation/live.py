"""Live replay: each sampled watch is predicted from all that came before it, and then applied."""

import math
from collections.abc import Callable, Mapping, Sequence

import msgspec
import numpy as np

from ..store.errors import FileError
from ..store.kernels.arrays import Array
from ..store.settings import Settings
from . import baselines
from .history import History
from .served import Served

TESTED_SHARE = 0.2
RESAMPLES = 500
OURS, PLAIN, TRENDING = "ripplerec", "plain GET", "trending"

Interval = tuple[float, float]
OnProgress = Callable[[str, int, int], None]
"""Takes the stage, how much of it is done, and of how much."""


class Scores(msgspec.Struct):
    """Intervals hold 95% of bootstrap resamples of the users."""

    hit_rate: float
    hit_rate_interval: Interval
    over_trending: float | None
    over_trending_interval: Interval | None
    mrr: float
    mrr_interval: Interval
    ndcg: float
    ndcg_interval: Interval
    coverage: float
    """The share of all items that are in some list."""
    overlap: float
    """The share of listed items that trending lists too."""


class Group(msgspec.Struct):
    events: int
    methods: dict[str, Scores]


class LiveResult(msgspec.Struct):
    k: int
    trending_half_life: float
    returning: Group
    first_view: Group


def sample_watches(history: History, count: int, seed: int, share: float = TESTED_SHARE) -> Array:
    """Views from the end of the log, by users who have had one before."""
    eligible = np.flatnonzero(history.is_view & (history.views_before() > 0))
    eligible = eligible[eligible >= (1 - share) * len(history.users)]
    if not len(eligible):
        raise FileError(
            "no user comes back in the last part of the log, so there is nothing to predict"
        )
    rng = np.random.default_rng(seed)
    return np.sort(rng.choice(eligible, min(count, len(eligible)), replace=False))


def served_lists(
    history: History, watches: Array, settings: Settings, k: int, on_progress: OnProgress
) -> dict[str, list[Array]]:
    served, numbers = Served(settings), {name: n for n, name in enumerate(history.item_names)}
    lists: dict[str, list[Array]] = {OURS: [], PLAIN: []}
    on_progress("replaying", 0, len(watches))
    for done, user in enumerate(served.before_each(history, watches), 1):
        found = served.reader.recommend(user, k).items, served.mirror.plain_list(user)[:k]
        for method, items in zip(lists, found, strict=True):
            # An item that is only in the catalogue is never the watched one.
            lists[method].append(np.array([numbers.get(item, -1) for item in items], np.int64))
        on_progress("replaying", done, len(watches))
    return lists


def live_replay(
    history: History, settings: Settings, k: int, samples: int, seed: int, on_progress: OnProgress
) -> LiveResult:
    watches = sample_watches(history, samples, seed)
    lists = served_lists(history, watches, settings, k, on_progress)
    on_progress("baselines", 0, 2)
    half_life = baselines.best_half_life(history, watches, k)
    lists[TRENDING] = baselines.trending(history, watches, half_life, k)
    lists["popularity"] = baselines.trending(history, watches, math.inf, k)
    on_progress("baselines", 1, 2)
    lists["LP"] = baselines.local_popularity(history, watches, k)
    on_progress("baselines", 2, 2)
    is_first = history.views_before()[watches] == 1
    groups = (
        score_lists(history, watches, lists, chosen) for chosen in (is_first | True, is_first)
    )
    return LiveResult(k, half_life, *groups)


def ranks_in(lists: Sequence[Array], items: Array) -> Array:
    """From 1, or infinite for a miss."""
    found = (np.flatnonzero(listed == item) for listed, item in zip(lists, items, strict=True))
    return np.array([at[0] + 1 if len(at) else np.inf for at in found])


def score_lists(
    history: History, watches: Array, lists: Mapping[str, Sequence[Array]], chosen: Array
) -> Group:
    """Score each method's lists on the chosen ones of the watches."""
    watches, at = watches[chosen], np.flatnonzero(chosen).tolist()
    if not len(watches):
        return Group(0, {})
    lists = {method: [some[i] for i in at] for method, some in lists.items()}
    users, which = np.unique(history.users[watches], return_inverse=True)
    draws = np.random.default_rng(0).multinomial(
        len(users), np.full(len(users), 1 / len(users)), RESAMPLES
    )

    def resampled(values: Array) -> Array:
        means: Array = (draws @ np.bincount(which, values)) / (draws @ np.bincount(which))
        return means

    def interval(values: Array) -> Interval:
        low, high = np.percentile(values, [2.5, 97.5])
        return float(low), float(high)

    ranks = {method: ranks_in(some, history.items[watches]) for method, some in lists.items()}
    base, methods = np.isfinite(ranks[TRENDING]), {}
    for method, rank in ranks.items():
        hits, listed = np.isfinite(rank), np.concatenate(lists[method])
        gains, bases = 1 / np.log2(1 + rank), resampled(base)
        shared = (
            len(set(a.tolist()) & set(b.tolist()))
            for a, b in zip(lists[method], lists[TRENDING], strict=True)
        )
        methods[method] = Scores(
            hit_rate=float(hits.mean()),
            hit_rate_interval=interval(resampled(hits)),
            over_trending=float(hits.sum() / base.sum()) if base.any() else None,
            over_trending_interval=interval(resampled(hits) / bases) if bases.all() else None,
            mrr=float((1 / rank).mean()),
            mrr_interval=interval(resampled(1 / rank)),
            ndcg=float(gains.mean()),
            ndcg_interval=interval(resampled(gains)),
            coverage=len(np.unique(listed[listed >= 0])) / len(history.item_names),
            overlap=sum(shared) / max(1, len(listed)),
        )
    return Group(len(watches), methods)
