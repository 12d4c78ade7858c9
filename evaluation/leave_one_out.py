"""Leave-one-out, the protocol of next-item papers: each user's last item is predicted.

The item before it is given with the request and never applied, as those papers keep it out of
training for validation. Watches, users and items are given by their numbers in a `History`.
"""

import math
import random
from collections import defaultdict, deque
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from ..store.errors import FileError
from ..store.events import Event
from ..store.kernels.arrays import Array
from ..store.settings import Settings
from . import baselines
from .history import History, ItemNumbers
from .live import OnProgress, no_progress
from .scoring import LOCAL_POPULARITY, OURS, POPULARITY, Accuracy, UserBootstrap, accuracy, ranks_in
from .served import BATCH, Served

MIN_VIEWS = 3
"""A user is tested if they have a view to apply, one to give as `recent`, and one to predict."""


class LeaveOneOutResult(msgspec.Struct):
    """The size of a leave-one-out test, and the scores of each method in it."""

    k: int
    """The length of the lists."""
    users: int
    """The number of users whose last two views were held out."""
    tested_users: int
    """The number of those whose lists were scored."""
    short_users: int
    """The number of users with too few views to be tested. All their watches were applied."""
    items: int
    """The number of items that were watched, in any part of the log."""
    repeats: int
    """The number of watches that were left out, since their user had watched the item before."""
    interleaved: bool
    """Whether the watches had no times, so that the users' sequences were interleaved at random."""
    methods: dict[str, Accuracy]


class HeldOut(NamedTuple):
    """A log with the last two views of each user moved to its end."""

    history: History
    """The events to apply, then each user's view before last, and then each user's last view."""
    users: int
    """The number of users whose views were moved."""
    interleaved: bool
    """Whether the users' sequences were interleaved at random."""

    @property
    def applied_watches(self) -> int:
        """The number of watches that come before the held-out ones."""
        return len(self.history.users) - 2 * self.users

    @property
    def last_views(self) -> Array:
        """The watches to predict. The view before each stands `users` places earlier."""
        return self.applied_watches + self.users + np.arange(self.users)


def leave_one_out(
    history: History,
    settings: Settings,
    k: int,
    samples: int,
    seed: int,
    on_progress: OnProgress = no_progress,
) -> LeaveOneOutResult:
    """Score the recommender and two baselines on the last view of a sample of users.

    Args:
        history: The log.
        settings: The recommender's settings.
        k: The length of a list.
        samples: The most users to test.
        seed: The seed that decides the sample, and the order of a log without times.
        on_progress: It is called as the work goes on.

    Raises:
        FileError: No user has enough views.
    """
    held_out = hold_out(history, settings.min_fraction, seed)
    log = held_out.history
    known = held_out.applied_watches
    tested = np.sort(np.random.default_rng(seed).permutation(held_out.last_views)[:samples])
    lists = {OURS: _served_lists(held_out, tested, settings, k, on_progress)}
    on_progress("baselines", 0, 1)
    is_applied_view = log.is_view & (np.arange(len(log.users)) < known)
    applied_views = log._replace(is_view=is_applied_view)
    lists[POPULARITY] = baselines.trending(applied_views, tested, math.inf, k)
    lists[LOCAL_POPULARITY] = baselines.local_popularity(log, tested, k, known)
    on_progress("baselines", 1, 1)
    bootstrap = UserBootstrap(log.users[tested])
    return LeaveOneOutResult(
        k=k,
        users=held_out.users,
        tested_users=len(tested),
        short_users=len(history.user_names) - held_out.users,
        items=len(history.item_names),
        repeats=int(history.repeats.sum()),
        interleaved=held_out.interleaved,
        methods={
            method: accuracy(ranks_in(method_lists, log.items[tested]), bootstrap)
            for method, method_lists in lists.items()
        },
    )


def hold_out(history: History, min_fraction: float, seed: int) -> HeldOut:
    """Hold out the last two views of each user who has enough.

    All else that such a user did from the first of those views on is dropped.
    A tag that they gave their last item, for example, would give that item away.

    Args:
        history: The log.
        min_fraction: The least share of its item that a watch must play to be a view.
        seed: The seed that interleaves the users of a log whose watches have no times.

    Raises:
        FileError: No user has enough views.
    """
    events = history.events
    view_positions: dict[str, list[int]] = defaultdict(list)
    for watch in np.flatnonzero(history.is_view).tolist():
        view_positions[history.user_names[history.users[watch]]].append(history.positions[watch])
    last_two = {user: at[-2:] for user, at in view_positions.items() if len(at) >= MIN_VIEWS}
    if not last_two:
        raise FileError(f"no user has {MIN_VIEWS} views, so there is nothing to predict")
    applied = [
        event
        for position, event in enumerate(events)
        if (user := getattr(event, "user", None)) not in last_two or position < last_two[user][0]
    ]
    has_no_times = all(events[position].ts is None for position in history.positions.tolist())
    if has_no_times:
        applied = _interleaved(applied, seed)
    before_last = [events[position] for position, _ in last_two.values()]
    last = [events[position] for _, position in last_two.values()]
    rearranged = History.of([*applied, *before_last, *last], min_fraction, seed=None)
    return HeldOut(rearranged, len(last_two), has_no_times)


def _interleaved(events: Sequence[Event], seed: int) -> list[Event]:
    """Return the events that name no user, and then all users' own sequences merged at random."""
    general = []
    sequences: dict[str, deque[Event]] = defaultdict(deque)
    for event in events:
        if users := event.named_users():
            sequences[users[0]].append(event)
        else:
            general.append(event)
    turns = [user for user in sorted(sequences) for _ in sequences[user]]
    random.Random(seed).shuffle(turns)
    return general + [sequences[user].popleft() for user in turns]


def _served_lists(
    held_out: HeldOut, tested: Array, settings: Settings, k: int, on_progress: OnProgress
) -> list[Array]:
    """Apply what is not held out, settle, and return a `Reader`'s list for each tested watch."""
    log = held_out.history
    served = Served(settings)
    applied = log.events[: log.positions[held_out.applied_watches]]
    for start in range(0, len(applied), BATCH):
        on_progress("applying", start, len(applied))
        served.apply(applied[start : start + BATCH])
    on_progress("settling", 0, 1)
    served.settle()
    item_numbers = ItemNumbers(log)
    lists = []
    for done, watch in enumerate(tested, 1):
        user = log.user_names[log.users[watch]]
        before_last = log.item_names[log.items[watch - held_out.users]]
        lists.append(item_numbers.of(served.reader.recommend(user, k, [before_last]).items))
        on_progress("ranking", done, len(tested))
    return lists
