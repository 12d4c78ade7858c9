"""Scores lists against the watches that they were to predict.

Watches and items are given by their numbers in a `History`.
"""

from collections.abc import Mapping, Sequence

import msgspec
import numpy as np

from ..store.kernels.arrays import Array
from .history import History

RESAMPLES = 500
"""A confidence interval is taken from this many bootstrap resamples."""

# The names of methods in results.
OURS = "ripplerec"
PLAIN = "plain GET"
TRENDING = "trending"
POPULARITY = "popularity"
LOCAL_POPULARITY = "LP"

Interval = tuple[float, float]
"""The lower and the upper end of a confidence interval."""


class Accuracy(msgspec.Struct):
    """How well one method predicts. Each interval holds 95% of bootstrap resamples of the users."""

    hit_rate: float
    """The share of watches whose item is in the list."""
    hit_rate_interval: Interval
    mrr: float
    """The mean reciprocal rank of the watched item, where a miss counts as 0."""
    mrr_interval: Interval
    ndcg: float
    """The mean of 1 / log2(1 + rank), where a miss counts as 0."""
    ndcg_interval: Interval


class Scores(Accuracy):
    """A method's accuracy in live replay, and what kind of items it lists."""

    over_trending: float | None
    """The hit rate divided by that of trending, or None if trending has no hit."""
    over_trending_interval: Interval | None
    coverage: float
    """The share of all items that are in some list."""
    overlap: float
    """The share of listed items that trending lists too."""
    popularity_bias: float | None
    """The mean views of a listed item over those of a watched one, each as counted at the time.

    It is None if nothing was listed, or if no watched item had a view yet.
    """


class CohortScores(msgspec.Struct):
    """The scores of every method on the watches of one cohort of users."""

    events: int
    """The number of watches that were predicted."""
    methods: dict[str, Scores]


class UserBootstrap:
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


def ranks_in(lists: Sequence[Array], items: Array) -> Array:
    """Return the rank of each of `items` in its own list, from 1, or infinity for a miss."""
    matches = (np.flatnonzero(listed == item) for listed, item in zip(lists, items, strict=True))
    return np.array([positions[0] + 1 if len(positions) else np.inf for positions in matches])


def discounted_gains(ranks: Array) -> Array:
    """Return the NDCG of each of some lists, from the rank of the one item that it should have."""
    gains: Array = 1 / np.log2(1 + ranks)
    return gains


def accuracy(ranks: Array, bootstrap: UserBootstrap) -> Accuracy:
    """Return the accuracy of some lists, from the rank of the watched item in each."""
    hits = np.isfinite(ranks)
    gains = discounted_gains(ranks)
    return Accuracy(
        hit_rate=float(hits.mean()),
        hit_rate_interval=_interval(bootstrap.means(hits)),
        mrr=float((1 / ranks).mean()),
        mrr_interval=_interval(bootstrap.means(1 / ranks)),
        ndcg=float(gains.mean()),
        ndcg_interval=_interval(bootstrap.means(gains)),
    )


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
    bootstrap = UserBootstrap(history.users[watches])
    trending_hits = np.isfinite(ranks_in(lists[TRENDING], watched))
    trending_rates = bootstrap.means(trending_hits)
    view_counts = _ViewCounts(history)
    watched_views = view_counts.before(watches, watched).mean()
    methods = {}
    for method, method_lists in lists.items():
        ranks = ranks_in(method_lists, watched)
        hits = np.isfinite(ranks)
        hit_rates = bootstrap.means(hits)
        listed = np.concatenate(method_lists)
        also_trending = sum(
            len(set(own.tolist()) & set(trending.tolist()))
            for own, trending in zip(method_lists, lists[TRENDING], strict=True)
        )
        listed_at = np.repeat(watches, [len(own) for own in method_lists])
        listed_views = view_counts.before(listed_at, listed)
        has_bias = len(listed) > 0 and watched_views > 0
        ratio = float(hits.sum() / trending_hits.sum()) if trending_hits.any() else None
        ratio_interval = _interval(hit_rates / trending_rates) if trending_rates.all() else None
        methods[method] = Scores(
            **msgspec.structs.asdict(accuracy(ranks, bootstrap)),
            over_trending=ratio,
            over_trending_interval=ratio_interval,
            coverage=len(np.unique(listed[listed >= 0])) / len(history.item_names),
            overlap=also_trending / max(1, len(listed)),
            popularity_bias=float(listed_views.mean() / watched_views) if has_bias else None,
        )
    return CohortScores(len(watches), methods)


class _ViewCounts:
    """Tells how many views any item had at any point of a log."""

    def __init__(self, history: History) -> None:
        self._stride = len(history.items)
        views = np.flatnonzero(history.is_view)
        self._keys = np.sort(history.items[views] * self._stride + views)
        """A number for each view, which orders the views by item and then by time."""

    def before(self, watches: Array, items: Array) -> Array:
        """Return the views that each of `items` had before the watch beside it in `watches`."""
        first_keys = items * self._stride
        ends = np.searchsorted(self._keys, first_keys + watches)
        counts: Array = ends - np.searchsorted(self._keys, first_keys)
        return counts


def _interval(resampled: Array) -> Interval:
    """Return the range that holds the middle 95% of some values."""
    low, high = np.percentile(resampled, [2.5, 97.5])
    return float(low), float(high)
