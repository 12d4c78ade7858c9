"""Live replay: each sampled watch is predicted from all that came before it, and then applied.

Watches and items are given by their numbers in a `History`.
"""

import math
from collections.abc import Callable

import msgspec
import numpy as np

from ..store.errors import FileError
from ..store.kernels.arrays import Array
from ..store.settings import Settings
from . import baselines
from .history import History, ItemNumbers
from .scoring import LOCAL_POPULARITY, OURS, PLAIN, POPULARITY, TRENDING, CohortScores, score_lists
from .served import Served

TESTED_SHARE = 0.2
"""The watches to predict are drawn from this share of the log, at its end."""

OnProgress = Callable[[str, int, int], None]
"""A function that takes the name of a stage, how many of its steps are done, and of how many."""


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
    visit_start: CohortScores
    """The scores on the watches whose users had watched nothing in the half hour before."""
    within_visit: CohortScores
    """The scores on the other watches, which continue a visit."""


def no_progress(stage: str, done: int, total: int) -> None:
    """Show nothing, for a caller that wants no report of progress."""


def live_replay(
    history: History,
    settings: Settings,
    k: int,
    samples: int,
    seed: int,
    on_progress: OnProgress = no_progress,
    *,
    with_time: bool = True,
) -> LiveResult:
    """Score the recommender and the baselines on a sample of the log's last watches.

    Args:
        history: The log.
        settings: The recommender's settings.
        k: The length of a list.
        samples: The most watches to predict.
        seed: The seed that decides the sample.
        on_progress: It is called as the work goes on.
        with_time: Whether a request has its watch's time as `at`, or goes by the stream's time.

    Raises:
        FileError: The log has no watch to predict.
    """
    watches = sample_watches(history, samples, seed)
    lists = served_lists(history, watches, settings, k, on_progress, with_time=with_time)
    on_progress("baselines", 0, 2)
    half_life = baselines.best_half_life(history, watches, k)
    lists[TRENDING] = baselines.trending(history, watches, half_life, k)
    lists[POPULARITY] = baselines.trending(history, watches, math.inf, k)
    on_progress("baselines", 1, 2)
    lists[LOCAL_POPULARITY] = baselines.local_popularity(history, watches, k)
    on_progress("baselines", 2, 2)
    follows_first_view = history.views_before()[watches] == 1
    opens_visit = history.opens_visit()[watches]
    return LiveResult(
        k=k,
        trending_half_life=half_life,
        returning=score_lists(history, watches, lists, np.ones(len(watches), bool)),
        first_view=score_lists(history, watches, lists, follows_first_view),
        visit_start=score_lists(history, watches, lists, opens_visit),
        within_visit=score_lists(history, watches, lists, ~opens_visit),
    )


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
    history: History,
    watches: Array,
    settings: Settings,
    k: int,
    on_progress: OnProgress = no_progress,
    *,
    with_time: bool = True,
) -> dict[str, list[Array]]:
    """Replay a log, and return the list that the user of each watch would have got just before it.

    Args:
        history: The log.
        watches: The watches to predict, in ascending order.
        settings: The recommender's settings.
        k: The length of a list.
        on_progress: It is called after each of the watches.
        with_time: Whether a request has its watch's time as `at`, or goes by the stream's time.

    Returns:
        Under `OURS` the lists of a `Reader`, and under `PLAIN` those of an app that only reads the
        public keys. An item that nobody in the log watches has the number -1.
    """
    served = Served(settings)
    item_numbers = ItemNumbers(history)
    lists: dict[str, list[Array]] = {OURS: [], PLAIN: []}
    on_progress("replaying", 0, len(watches))
    requests = zip(served.before_each(history, watches), history.times[watches], strict=True)
    for done, (user, now) in enumerate(requests, 1):
        result = served.reader.recommend(user, k, at=now if with_time else None)
        lists[OURS].append(item_numbers.of(result.items))
        lists[PLAIN].append(item_numbers.of(served.mirror.plain_list(user, now)[:k]))
        on_progress("replaying", done, len(watches))
    return lists
