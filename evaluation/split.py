"""The protocol of Baluja et al. 2008, sections 3 and 4: train on one part, test on the other."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace
from scipy import sparse

from ..incremental import Engine
from ..store.errors import FileError
from ..store.events import Watch
from ..store.kernels.arrays import Array
from ..store.settings import Settings
from .baselines import top
from .history import History
from .live import OURS, OnProgress

DEPTH = 100
DEEP_LABELS = 512
"""So that truncation does not count against the paper's variants, far down a heavy user's list."""
VIEW_COUNTS = (1, 2, 3, 5, 10, 20, 50)
"""The fewest training views of each group of users."""
BLOCK = 256


class Curves(msgspec.Struct):
    precision: list[float]
    """At 1 to 100, as are `recall` and `coverage`."""
    recall: list[float]
    coverage: list[float]
    """The share of the items that some user's list has by that rank."""
    ndcg_at_10: float
    top_1_by_views: dict[int, float]


class SplitResult(msgspec.Struct):
    users: int
    items: int
    tested_users: int
    methods: dict[str, Curves]


class Split(NamedTuple):
    """Only the users and items that are on both sides."""

    history: History
    is_training: Array
    """By watch."""
    train: Any
    test: Any
    """Sparse matrices of users by items."""
    tested: Array


def split_history(history: History, holdout: float | None, users: int, seed: int) -> Split:
    """At the median time, or with `holdout` by taking that share of the views at random."""
    rng, count = np.random.default_rng(seed), len(history.users)
    is_early = np.arange(count) < count / 2 if holdout is None else rng.random(count) >= holdout
    kept = history.is_view.copy()
    for side in (history.items, history.users):
        kept &= np.isin(side, np.intersect1d(side[kept & is_early], side[kept & ~is_early]))
    if not kept.any():
        raise FileError("no user and item have views on both sides of the split")
    shape = len(history.user_names), len(history.item_names)
    train, test = (
        sparse.csr_array((np.ones(part.sum()), (history.users[part], history.items[part])), shape)
        for part in (kept & is_early, kept & ~is_early)
    )
    both = np.unique(history.users[kept])
    return Split(history, kept & is_early, train, test, np.sort(rng.permutation(both)[:users]))


def split_test(split: Split, settings: Settings, on_progress: OnProgress) -> SplitResult:
    engines = {
        "Adsorption-N": Settings.of("adsorption-n", labels=DEEP_LABELS),
        "Adsorption-D": Settings.of("adsorption-d", labels=DEEP_LABELS),
        OURS: settings,
    }
    methods = {}
    for done, method in enumerate(["GP", "LP", "LR", *engines], 1):
        lists = (
            engine_lists(split, engines[method])
            if method in engines
            else counted_lists(split, method)
        )
        methods[method] = curves(split, list(lists))
        on_progress("training and testing", done, 3 + len(engines))
    users, items = (np.count_nonzero(split.train.sum(axis)) for axis in (1, 0))
    return SplitResult(int(users), int(items), len(split.tested), methods)


def counted_lists(split: Split, method: str) -> Iterator[Array]:
    """Global popularity; local popularity, by co-views; or local rarity, by their Jaccard index."""
    train, views = split.train, split.train.sum(axis=0)
    related = None if method == "GP" else (train.T @ train).tocoo()
    if related is not None and method == "LR":
        related.data /= views[related.row] + views[related.col] - related.data
    for start in range(0, len(split.tested), BLOCK):
        seen = train[split.tested[start : start + BLOCK]]
        scores = views[None, :] if related is None else (seen @ related).toarray()
        for row in np.where((scores > 0) & (seen.toarray() == 0), scores, -np.inf):
            yield top(row, DEPTH)


def engine_lists(split: Split, settings: Settings) -> Iterator[Array]:
    history = split.history
    engine = Engine(settings=replace(settings, list_size=DEPTH, clustering="off", budget=0))
    watched = set(history.positions[split.is_training].tolist())
    items = {"", *(history.item_names[item] for item in history.items[split.is_training])}
    events = [
        event
        for position, event in enumerate(history.events[: max(watched) + 1])
        if (
            position in watched if isinstance(event, Watch) else getattr(event, "item", "") in items
        )
    ]
    for start in range(0, len(events), settings.batch_size):
        engine.apply(events[start : start + settings.batch_size])
    engine.settle()
    numbers: Mapping[str, int] = {
        name: n for n, name in enumerate(history.item_names) if name in items
    }
    for user in split.tested:
        found = engine.recommend(history.user_names[user], DEPTH).items
        yield np.array([numbers[item] for item in found if item in numbers], np.int64)


def curves(split: Split, lists: Sequence[Array]) -> Curves:
    """A user whose list has all their test views by one rank is left out at the later ranks."""
    test, ranks = split.test[split.tested], np.arange(1, DEPTH + 1)
    wanted, hits = np.diff(test.indptr)[:, None], np.zeros((len(lists), DEPTH))
    first_rank = np.full(test.shape[1], DEPTH)
    for row, listed in enumerate(lists):
        hits[row, : len(listed)] = np.isin(
            listed, test.indices[test.indptr[row] : test.indptr[row + 1]]
        )
        first_rank[listed] = np.minimum(first_rank[listed], np.arange(len(listed)))
    found = hits.cumsum(axis=1)
    counted = found - hits < wanted
    users = np.maximum(counted.sum(axis=0), 1)
    discounts = 1 / np.log2(1 + ranks[:10])
    ideal = discounts.cumsum()[np.minimum(wanted[:, 0], 10) - 1]
    groups = np.searchsorted(VIEW_COUNTS, split.train.sum(axis=1)[split.tested], side="right") - 1
    items = np.count_nonzero(split.train.sum(axis=0))
    return Curves(
        precision=((found / ranks * counted).sum(axis=0) / users).tolist(),
        recall=((found / wanted * counted).sum(axis=0) / users).tolist(),
        coverage=(np.bincount(first_rank, minlength=DEPTH + 1)[:DEPTH].cumsum() / items).tolist(),
        ndcg_at_10=float((hits[:, :10] @ discounts / ideal).mean()),
        top_1_by_views={
            VIEW_COUNTS[g]: float(hits[groups == g, 0].mean()) for g in np.unique(groups)
        },
    )
