"""Simple recommenders for live replay. Each is exact, and sees all that came before a watch.

Watches, users and items are given by their numbers in a `History`. No baseline lists an item that
the user has seen.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from ..store.kernels.arrays import Array
from ..store.kernels.jit import offline_kernel
from .history import History

SHORTEST_HALF_LIFE = 30.0
"""The search for trending's best half-life starts at this many seconds, and doubles it."""


class Index(NamedTuple):
    """The watches of each user, or of each item, in time order."""

    watches: Array
    """The numbers of all watches, grouped by their user or item."""
    starts: Array
    """Where each group starts in `watches`. The last entry is the end of the last group."""

    @classmethod
    def by(cls, keys: Array) -> Self:
        """Return an index of watches by `keys`, which has the user or the item of each watch."""
        watches = np.argsort(keys, kind="stable")
        starts = np.concatenate([[0], np.bincount(keys).cumsum()])
        return cls(watches, starts)

    def before(self, key: int, watch: int) -> Array:
        """Return the watches of the user or item `key` that came before the watch `watch`."""
        group = self.watches[self.starts[key] : self.starts[key + 1]]
        return group[: np.searchsorted(group, watch)]


def top(scores: Array, k: int) -> Array:
    """Return the positions of the `k` highest scores, best first, leaving out any that are -inf."""
    best = np.argpartition(-scores, k)[:k] if k < len(scores) else np.arange(len(scores))
    best = best[np.argsort(-scores[best], kind="stable")]
    return np.compress(scores[best] > -np.inf, best)


def trending(history: History, watches: Array, half_life: float, k: int) -> list[Array]:
    """Return for each watch the items that had the most decayed views just before it.

    Args:
        history: The log.
        watches: The watches to predict, in ascending order.
        half_life: The seconds in which a view loses half its weight. With infinity, the lists are
            those of all-time popularity.
        k: The most items in a list.
    """
    counts_by_watch = _log_view_counts(history, watches, np.array([half_life]))
    return [top(log_counts[0], k) for log_counts in counts_by_watch]


def best_half_life(history: History, watches: Array, k: int) -> float:
    """Return the half-life, in seconds, with which `trending` has the most hits.

    It is chosen on the very watches that it is then scored on, which flatters the baseline.

    Args:
        history: The log.
        watches: The watches to predict, in ascending order.
        k: The most items in a list.
    """
    span = max(float(np.ptp(history.times)), SHORTEST_HALF_LIFE)
    half_lives = SHORTEST_HALF_LIFE * 2 ** np.arange(np.log2(span / SHORTEST_HALF_LIFE) + 2)
    hits = np.zeros(len(half_lives))
    counts_by_watch = _log_view_counts(history, watches, half_lives)
    for log_counts, item in zip(counts_by_watch, history.items[watches], strict=True):
        ranks = np.count_nonzero(log_counts >= log_counts[:, [item]], axis=1)
        is_candidate = log_counts[:, item] > -np.inf
        hits += (ranks <= k) & is_candidate
    return float(half_lives[hits.argmax()])


def _log_view_counts(history: History, watches: Array, half_lives: Array) -> Iterator[Array]:
    """Yield log2 of the decayed views before each watch, by half-life and item.

    The items that the watch's user has seen have -inf. One array is yielded each time, so a caller
    must not keep it.
    """
    log_counts = np.full((len(half_lives), len(history.item_names)), -np.inf)
    by_user = Index.by(history.users)
    counted = 0
    for watch in watches:
        views = counted + np.flatnonzero(history.is_view[counted:watch])
        log_weights = (history.times[views] - history.times[0]) / half_lives[:, None]
        cells = (slice(None), history.items[views])
        np.logaddexp2.at(log_counts, cells, log_weights)  # type: ignore[arg-type]
        counted = watch
        seen = history.items[by_user.before(history.users[watch], watch)]
        counts_of_seen = log_counts[:, seen]
        log_counts[:, seen] = -np.inf
        yield log_counts
        log_counts[:, seen] = counts_of_seen


def local_popularity(
    history: History, watches: Array, k: int, known: int | None = None
) -> list[Array]:
    """Return for each watch the list of the baseline LP of Baluja et al. 2008.

    An item scores the number of viewers that it shares with each of the user's items.

    Args:
        history: The log.
        watches: The watches to predict.
        k: The most items in a list.
        known: If given, viewers are counted in only this many of the log's first watches.
    """
    by_user = Index.by(history.users)
    by_item = Index.by(history.items)
    log = (history.users, history.items, history.is_view)
    shared_views = np.zeros(len(history.user_names))
    lists = []
    for watch in watches:
        scores = np.zeros(len(history.item_names))
        own_watches = by_user.before(history.users[watch], watch)
        now = watch if known is None else min(watch, known)
        _count_coviews(log, by_user, by_item, own_watches, now, shared_views, scores)
        scores[history.items[own_watches]] = 0
        lists.append(top(np.where(scores > 0, scores, -np.inf), k))
    return lists


@offline_kernel
def _count_coviews(
    log: tuple[Array, Array, Array],
    by_user: Index,
    by_item: Index,
    own_watches: Array,
    now: int,
    shared_views: Array,
    scores: Array,
) -> None:
    """Add to each item's score, for each of its viewers, the views that they share with a user.

    Args:
        log: The user of each watch, its item, and whether it is a view.
        by_user: The watches of each user.
        by_item: The watches of each item.
        own_watches: The watches of the user to score items for.
        now: The number of the first watch that does not count.
        shared_views: Scratch space with an entry for each user. It is zero before and after.
        scores: The score of each item.
    """
    users, items, is_view = log
    for own in own_watches:
        item = items[own]
        for other in by_item.watches[by_item.starts[item] : by_item.starts[item + 1]]:
            if other >= now:
                break
            shared_views[users[other]] += is_view[own] and is_view[other]
    for user in range(len(shared_views)):
        if shared_views[user]:
            for other in by_user.watches[by_user.starts[user] : by_user.starts[user + 1]]:
                if other < now and is_view[other]:
                    scores[items[other]] += shared_views[user]
            shared_views[user] = 0
