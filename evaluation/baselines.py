"""Simple recommenders for live replay. Each is exact, and sees all that came before a watch."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from ..store.kernels.arrays import Array
from ..store.kernels.jit import offline_kernel
from .history import History

SHORTEST_HALF_LIFE = 30.0


class Index(NamedTuple):
    """The watches of each user, or of each item, in order."""

    watches: Array
    starts: Array

    @classmethod
    def by(cls, keys: Array) -> Self:
        return cls(
            np.argsort(keys, kind="stable"), np.concatenate([[0], np.bincount(keys).cumsum()])
        )

    def before(self, key: int, watch: int) -> Array:
        own = self.watches[self.starts[key] : self.starts[key + 1]]
        return own[: np.searchsorted(own, watch)]


def top(scores: Array, k: int) -> Array:
    """The best k of those with a score above -inf."""
    best = np.argpartition(-scores, k)[:k] if k < len(scores) else np.arange(len(scores))
    best = best[np.argsort(-scores[best], kind="stable")]
    return np.compress(scores[best] > -np.inf, best)


def trending(history: History, watches: Array, half_life: float, k: int) -> list[Array]:
    """With an infinite half-life, all-time popularity."""
    return [top(heats[0], k) for heats in _heats(history, watches, np.array([half_life]))]


def best_half_life(history: History, watches: Array, k: int) -> float:
    """The one with the most hits on these very watches, which flatters the baseline."""
    span = max(float(np.ptp(history.times)), SHORTEST_HALF_LIFE)
    half_lives = SHORTEST_HALF_LIFE * 2 ** np.arange(np.log2(span / SHORTEST_HALF_LIFE) + 2)
    hits = np.zeros(len(half_lives))
    for heats, item in zip(
        _heats(history, watches, half_lives), history.items[watches], strict=True
    ):
        hits += (np.count_nonzero(heats >= heats[:, [item]], axis=1) <= k) & (
            heats[:, item] > -np.inf
        )
    return float(half_lives[hits.argmax()])


def _heats(history: History, watches: Array, half_lives: Array) -> Iterator[Array]:
    """Before each watch, log2 of the decayed views by half-life and item, without the seen ones."""
    heats, done = np.full((len(half_lives), len(history.item_names)), -np.inf), 0
    by_user = Index.by(history.users)
    for watch in watches:
        views = done + np.flatnonzero(history.is_view[done:watch])
        levels = (history.times[views] - history.times[0]) / half_lives[:, None]
        np.logaddexp2.at(heats, (slice(None), history.items[views]), levels)  # type: ignore[arg-type]
        done, seen = watch, history.items[by_user.before(history.users[watch], watch)]
        kept, heats[:, seen] = heats[:, seen], -np.inf
        yield heats
        heats[:, seen] = kept


def local_popularity(history: History, watches: Array, k: int) -> list[Array]:
    """The paper's LP: an item scores its co-viewers with each of the user's items."""
    by_user, by_item = Index.by(history.users), Index.by(history.items)
    log, shared = (history.users, history.items, history.is_view), np.zeros(len(history.user_names))
    lists = []
    for watch in watches:
        scores = np.zeros(len(history.item_names))
        own = by_user.before(history.users[watch], watch)
        _count_coviews(log, by_user, by_item, own, watch, shared, scores)
        scores[history.items[own]] = 0
        lists.append(top(np.where(scores > 0, scores, -np.inf), k))
    return lists


@offline_kernel
def _count_coviews(
    log: tuple[Array, Array, Array],
    by_user: Index,
    by_item: Index,
    own: Array,
    now: int,
    shared: Array,
    scores: Array,
) -> None:
    users, items, is_view = log
    for mine in own:
        for theirs in by_item.watches[
            by_item.starts[items[mine]] : by_item.starts[items[mine] + 1]
        ]:
            if theirs >= now:
                break
            shared[users[theirs]] += is_view[mine] and is_view[theirs]
    for user in range(len(shared)):
        if shared[user]:
            for theirs in by_user.watches[by_user.starts[user] : by_user.starts[user + 1]]:
                if theirs < now and is_view[theirs]:
                    scores[items[theirs]] += shared[user]
            shared[user] = 0
