"""Live replay: each sampled watch is predicted from all that came before it, and then applied.

Watches and items are given by their numbers in a `History`.
"""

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
"""The watches to predict are drawn from this share of the log, at its end."""
RESAMPLES = 500
"""A confidence interval is taken from this many bootstrap resamples."""

# The names of methods in results.
OURS = "ripplerec"
PLAIN = "plain GET"
TRENDING = "trending"

Interval = tuple[float, float]
"""The lower and the upper end of a confidence interval."""
OnProgress = Callable[[str, int, int], None]
"""A function that takes the name of a stage, how many of its steps are done, and of how many."""


class Scores(msgspec.Struct):
    """How well one method predicts. Each interval holds 95% of bootstrap resamples of the users."""

    hit_rate: float
    """The share of watches whose item is in the list."""
    hit_rate_interval: Interval
    over_trending: float | None
    """The hit rate divided by that of trending, or None if trending has no hit."""
    over_trending_interval: Interval | None
    mrr: float
    """The mean reciprocal rank of the watched item, where a miss counts as 0."""
    mrr_interval: Interval
    ndcg: float
    """The mean of 1 / log2(1 + rank), where a miss counts as 0."""
    ndcg_interval: Interval
    coverage: float
    """The share of all items that are in some list."""
    overlap: float
    """The share of listed items that trending lists too."""


class CohortScores(msgspec.Struct):
    """The scores of every method on the watches of one cohort of users."""

    events: int
    """The number of watches that were predicted."""
    methods: dict[str, Scores]


class LiveResult(msgspec.Struct):
    """The result of a live replay."""

    k: int
    """The length of the lists."""
    trending_half_life: float
    """The half-life, in seconds, with which the trending baseline did best."""
    returning: CohortScores
    """The scores on all sampled watches, whose users each had at least one view before."""
    first_view: CohortScores
    """The scores on the watches whose users had exactly one view before."""


def live_replay(
    history: History, settings: Settings, k: int, samples: int, seed: int, on_progress: OnProgress
) -> LiveResult:
    """Score the recommender and the baselines on a sample of the log's last watches.

    Args:
        history: The log.
        settings: The recommender's settings.
        k: The length of a list.
        samples: The most watches to predict.
        seed: The seed that decides the sample.
        on_progress: It is called as the work goes on.

    Raises:
        FileError: The log has no watch to predict.
    """
    watches = sample_watches(history, samples, seed)
    lists = served_lists(history, watches, settings, k, on_progress)
    on_progress("baselines", 0, 2)
    half_life = baselines.best_half_life(history, watches, k)
    lists[TRENDING] = baselines.trending(history, watches, half_life, k)
    lists["popularity"] = baselines.trending(history, watches, math.inf, k)
    on_progress("baselines", 1, 2)
    lists["LP"] = baselines.local_popularity(history, watches, k)
    on_progress("baselines", 2, 2)
    follows_first_view = history.views_before()[watches] == 1
    returning = score_lists(history, watches, lists, np.ones(len(watches), bool))
    first_view = score_lists(history, watches, lists, follows_first_view)
    return LiveResult(k, half_life, returning, first_view)


def sample_watches(history: History, count: int, seed: int, share: float = TESTED_SHARE) -> Array:
    """Return, in ascending order, views from the log's end by users who have had one before.

    Args:
        history: The log.
        count: The most watches to draw.
        seed: The seed of the draw.
        share: The share of the log's watches, at its end, to draw from.

    Raises:
        FileError: There is no such view.
    """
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
    """Replay a log, and return the list that the user of each watch would have got just before it.

    Args:
        history: The log.
        watches: The watches to predict, in ascending order.
        settings: The recommender's settings.
        k: The length of a list.
        on_progress: It is called after each of the watches.

    Returns:
        Under `OURS` the lists of a `Reader`, and under `PLAIN` those of an app that only reads the
        user's key. An item that nobody in the log watches has the number -1.
    """
    served = Served(settings)
    item_numbers = {name: number for number, name in enumerate(history.item_names)}

    def numbered(items: list[str]) -> Array:
        return np.array([item_numbers.get(item, -1) for item in items], np.int64)

    lists: dict[str, list[Array]] = {OURS: [], PLAIN: []}
    on_progress("replaying", 0, len(watches))
    for done, user in enumerate(served.before_each(history, watches), 1):
        lists[OURS].append(numbered(served.reader.recommend(user, k).items))
        lists[PLAIN].append(numbered(served.mirror.plain_list(user)[:k]))
        on_progress("replaying", done, len(watches))
    return lists


def ranks_in(lists: Sequence[Array], items: Array) -> Array:
    """Return the rank of each of `items` in its own list, from 1, or infinity for a miss."""
    matches = (np.flatnonzero(listed == item) for listed, item in zip(lists, items, strict=True))
    return np.array([positions[0] + 1 if len(positions) else np.inf for positions in matches])


def discounted_gains(ranks: Array) -> Array:
    """Return the NDCG of each of some lists, from the rank of the one item that it should have."""
    gains: Array = 1 / np.log2(1 + ranks)
    return gains


def score_lists(
    history: History, watches: Array, lists: Mapping[str, Sequence[Array]], is_in_cohort: Array
) -> CohortScores:
    """Score each method's lists on some of the watches.

    Args:
        history: The log.
        watches: The watches that were predicted.
        lists: For each method, a list for each of the watches. `TRENDING` must be among them.
        is_in_cohort: Whether to count each of the watches.
    """
    watches = watches[is_in_cohort]
    if not len(watches):
        return CohortScores(0, {})
    positions = np.flatnonzero(is_in_cohort).tolist()
    lists = {method: [lists[method][position] for position in positions] for method in lists}
    watched = history.items[watches]
    bootstrap = _UserBootstrap(history.users[watches])
    trending_hits = np.isfinite(ranks_in(lists[TRENDING], watched))
    trending_rates = bootstrap.means(trending_hits)
    methods = {}
    for method, method_lists in lists.items():
        ranks = ranks_in(method_lists, watched)
        hits = np.isfinite(ranks)
        hit_rates = bootstrap.means(hits)
        gains = discounted_gains(ranks)
        listed = np.concatenate(method_lists)
        also_trending = sum(
            len(set(own.tolist()) & set(trending.tolist()))
            for own, trending in zip(method_lists, lists[TRENDING], strict=True)
        )
        ratio = float(hits.sum() / trending_hits.sum()) if trending_hits.any() else None
        ratio_interval = _interval(hit_rates / trending_rates) if trending_rates.all() else None
        methods[method] = Scores(
            hit_rate=float(hits.mean()),
            hit_rate_interval=_interval(hit_rates),
            over_trending=ratio,
            over_trending_interval=ratio_interval,
            mrr=float((1 / ranks).mean()),
            mrr_interval=_interval(bootstrap.means(1 / ranks)),
            ndcg=float(gains.mean()),
            ndcg_interval=_interval(bootstrap.means(gains)),
            coverage=len(np.unique(listed[listed >= 0])) / len(history.item_names),
            overlap=also_trending / max(1, len(listed)),
        )
    return CohortScores(len(watches), methods)


class _UserBootstrap:
    """Fixed resamples of users with replacement. One user's watches are not independent."""

    def __init__(self, user_of_each_watch: Array) -> None:
        users, self._user_indices = np.unique(user_of_each_watch, return_inverse=True)
        chances = np.full(len(users), 1 / len(users))
        self._times_drawn = np.random.default_rng(0).multinomial(len(users), chances, RESAMPLES)

    def means(self, values: Array) -> Array:
        """Return for each resample the mean of `values`, which has an entry for each watch."""
        totals = self._times_drawn @ np.bincount(self._user_indices, values)
        watches = self._times_drawn @ np.bincount(self._user_indices)
        means: Array = totals / watches
        return means


def _interval(resampled: Array) -> Interval:
    """Return the range that holds the middle 95% of some values."""
    low, high = np.percentile(resampled, [2.5, 97.5])
    return float(low), float(high)
