"""A log of events in the form that the backtests work on."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

import numpy as np

from ..store.errors import FileError
from ..store.events import Event, Watch
from ..store.graph.coviews import SESSION_SECONDS
from ..store.kernels.arrays import Array
from ..store.views import view_weight
from .playbacks import with_playbacks_joined
from .ties import with_ties_shuffled

UNTIMED_STEP = 1e-6
"""An event without a time counts as this many seconds later than the one before it."""


class History(NamedTuple):
    """A log in time order, and its watches as arrays that have an entry for each watch.

    Only a user's first watch of an item is kept by default. Watches with one time are shuffled.
    Watches, users and items are each numbered from 0 in the order in which they then first appear.
    """

    events: list[Event]
    """All events but repeated watches."""
    positions: Array
    """The position of each watch in `events`."""
    users: Array
    """The number of each watch's user."""
    items: Array
    """The number of each watch's item."""
    times: Array
    """The time of each watch, in Unix seconds."""
    is_view: Array
    """Whether each watch counts as a view. One that is too short only marks its item as seen."""
    repeats: Array
    """How many later watches of the same item by the same user each watch stands for."""
    user_names: list[str]
    """The id of each user, by their number."""
    item_names: list[str]
    """The id of each watched item, by its number."""

    @classmethod
    def of(
        cls,
        ordered: Iterable[Event],
        min_fraction: float,
        seed: int | None = 0,
        with_repeats: bool = False,
    ) -> Self:
        """Return the history of some events.

        Args:
            ordered: The events, in time order.
            min_fraction: The least share of its item that a watch must play to be a view.
            seed: The seed that shuffles watches with the same time. None keeps their order.
            with_repeats: Whether to keep a user's later watches of an item too.

        Raises:
            FileError: None of the events is a watch.
        """
        repeats: Counter[tuple[str, str]] = Counter()
        ordered = with_playbacks_joined(ordered)
        distinct = iter(ordered) if with_repeats else _without_repeats(ordered, repeats)
        events = list(distinct if seed is None else with_ties_shuffled(distinct, seed))
        users: dict[str, int] = {}
        items: dict[str, int] = {}
        watches = []
        time = 0.0
        for position, event in enumerate(events):
            time = time + UNTIMED_STEP if event.ts is None else event.ts
            if isinstance(event, Watch):
                user = users.setdefault(event.user, len(users))
                item = items.setdefault(event.item, len(items))
                is_view = view_weight(event, min_fraction) > 0
                repeated = repeats.get((event.user, event.item), 0)
                watches.append((position, user, item, time, is_view, repeated))
        if not watches:
            raise FileError("there are no watches to test on")
        columns = map(np.array, zip(*watches, strict=True))
        positions, user_numbers, item_numbers, times, are_views, repeat_counts = columns
        return cls(
            events=events,
            positions=positions,
            users=user_numbers,
            items=item_numbers,
            times=times,
            is_view=are_views,
            repeats=repeat_counts,
            user_names=list(users),
            item_names=list(items),
        )

    def first(self, watches: int) -> Self:
        """Return the start of the history, which ends after `watches` watches."""
        users = self.users[:watches]
        items = self.items[:watches]
        return self._replace(
            events=self.events[: self.positions[watches - 1] + 1],
            positions=self.positions[:watches],
            users=users,
            items=items,
            times=self.times[:watches],
            is_view=self.is_view[:watches],
            repeats=self.repeats[:watches],
            user_names=self.user_names[: users.max() + 1],
            item_names=self.item_names[: items.max() + 1],
        )

    def views_before(self) -> Array:
        """Return for each watch the number of views that its user had before it."""
        by_user = np.argsort(self.users, kind="stable")
        sorted_users = self.users[by_user]
        running_views = np.cumsum(self.is_view[by_user]) - self.is_view[by_user]
        first_of_user = np.searchsorted(sorted_users, sorted_users)
        counts = np.empty(len(by_user), np.int64)
        counts[by_user] = running_views - running_views[first_of_user]
        return counts

    def opens_visit(self) -> Array:
        """Return for each watch whether its user had watched nothing in the half hour before it."""
        previous = self.previous_watches()
        opens: Array = (previous < 0) | (self.times - self.times[previous] > SESSION_SECONDS)
        return opens

    def previous_watches(self) -> Array:
        """Return for each watch the one before it by the same user, or -1."""
        by_user = np.argsort(self.users, kind="stable")
        is_new_user = np.diff(self.users[by_user], prepend=-1) != 0
        previous = np.empty(len(by_user), np.int64)
        previous[by_user] = np.where(is_new_user, -1, np.roll(by_user, 1))
        return previous

    def tied_watches(self) -> int:
        """Return how many watches have the same time as another. Those without one do not count."""
        is_timed = [self.events[position].ts is not None for position in self.positions.tolist()]
        _, counts = np.unique(self.times[is_timed], return_counts=True)
        return int(counts[counts > 1].sum())


class ItemNumbers:
    """Turns the ids in lists into the numbers of a history's items."""

    def __init__(self, history: History) -> None:
        self._numbers = {name: number for number, name in enumerate(history.item_names)}

    def of(self, items: Iterable[str]) -> Array:
        """Return the number of each item, or -1 for one that nobody in the history watches."""
        return np.array([self._numbers.get(item, -1) for item in items], np.int64)


def _without_repeats(events: Iterable[Event], repeats: Counter[tuple[str, str]]) -> Iterator[Event]:
    """Yield all events but repeated watches, which are counted in `repeats` by user and item."""
    watched = set()
    for event in events:
        if isinstance(event, Watch):
            pair = (event.user, event.item)
            if pair in watched:
                repeats[pair] += 1
                continue
            watched.add(pair)
        yield event
