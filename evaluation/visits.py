"""Live replay within visits: which list should stand beside the player, and whether to repeat.

Unlike the other protocols, it keeps repeated watches in the log.
"""

from collections import defaultdict
from collections.abc import Iterator

import msgspec
import numpy as np

from ..store.errors import FileError
from ..store.kernels.arrays import Array
from ..store.ranking.lists import Recommendations
from ..store.ranking.ranker import Ranker
from ..store.settings import Settings
from .history import History, ItemNumbers
from .live import TESTED_SHARE, OnProgress, no_progress
from .scoring import Accuracy, UserBootstrap, accuracy, ranks_in
from .served import Served


class VisitsResult(msgspec.Struct):
    """The accuracy of each list on the views that continue a visit."""

    k: int
    """The length of the lists."""
    events: int
    """The number of views that were predicted."""
    methods: dict[str, Accuracy]
    first_events: int
    """How many of those views were of an item that their user had not watched before."""
    first_methods: dict[str, Accuracy]
    """The accuracy on those alone."""


def visits_test(
    history: History,
    settings: Settings,
    k: int,
    samples: int,
    seed: int,
    on_progress: OnProgress = no_progress,
) -> VisitsResult:
    """Score the lists of a watch page on a sample of the log's last views.

    Args:
        history: The log, with its repeated watches.
        settings: The recommender's settings.
        k: The length of a list.
        samples: The most views to predict.
        seed: The seed that decides the sample.
        on_progress: It is called as the work goes on.

    Raises:
        FileError: No view in the last part of the log continues a visit.
    """
    previous = history.previous_watches()
    watches = continuing_views(history, samples, seed)
    served = Served(settings)
    numbers = ItemNumbers(history)
    lists: dict[str, list[Array]] = defaultdict(list)
    on_progress("replaying", 0, len(watches))
    for done, (user, watch) in enumerate(
        zip(served.before_each(history, watches), watches, strict=True), 1
    ):
        playing = history.item_names[history.items[previous[watch]]]
        for method, result in _lists(served.reader, user, playing, k, history.times[watch]):
            lists[method].append(numbers.of(result.items))
        on_progress("replaying", done, len(watches))
    pairs = history.users * len(history.item_names) + history.items
    is_first = np.isin(watches, np.unique(pairs, return_index=True)[1])
    ranks = {method: ranks_in(each, history.items[watches]) for method, each in lists.items()}

    def accuracies(is_counted: Array) -> dict[str, Accuracy]:
        if not is_counted.any():
            return {}
        bootstrap = UserBootstrap(history.users[watches[is_counted]])
        return {method: accuracy(each[is_counted], bootstrap) for method, each in ranks.items()}

    every_view = accuracies(np.ones(len(watches), bool))
    return VisitsResult(k, len(watches), every_view, int(is_first.sum()), accuracies(is_first))


def continuing_views(history: History, count: int, seed: int) -> Array:
    """Return, in ascending order, views from the log's end that follow a view in one visit."""
    follows_view = ~history.opens_visit() & history.is_view[history.previous_watches()]
    eligible = np.flatnonzero(history.is_view & follows_view)
    eligible = eligible[eligible >= (1 - TESTED_SHARE) * len(history.users)]
    if not len(eligible):
        raise FileError("no view in the last part of the log follows another within half an hour")
    rng = np.random.default_rng(seed)
    return np.sort(rng.choice(eligible, min(count, len(eligible)), replace=False))


def _lists(
    reader: Ranker, user: str, playing: str, k: int, at: float
) -> Iterator[tuple[str, Recommendations]]:
    yield "similar", reader.similar(playing, k, at=at)
    yield "similar, unseen", reader.similar(playing, k, user=user, at=at)
    yield "up next", reader.recommend(user, k, item=playing, at=at)
    yield "up next, repeats", reader.recommend(user, k, item=playing, repeats=True, at=at)
    yield "recommend", reader.recommend(user, k, at=at)
    yield "recommend, repeats", reader.recommend(user, k, repeats=True, at=at)
