"""A log of events in the form that the backtests work on."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from ..store.errors import FileError
from ..store.events import Event, Watch
from ..store.kernels.arrays import Array
from ..store.views import view_weight

UNTIMED_STEP = 1e-6
"""An event without a time counts as this many seconds later than the one before it."""


class History(NamedTuple):
    """A log in time order, and its watches as arrays that have an entry for each watch.

    Only a user's first watch of an item is kept. Watches, users and items are each numbered from 0
    in the order in which they first appear.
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
    user_names: list[str]
    """The id of each user, by their number."""
    item_names: list[str]
    """The id of each watched item, by its number."""

    @classmethod
    def of(cls, ordered: Iterable[Event], min_fraction: float) -> Self:
        """Return the history of some events.

        Args:
            ordered: The events, in time order.
            min_fraction: The least share of its item that a watch must play to be a view.

        Raises:
            FileError: None of the events is a watch.
        """
        events: list[Event] = []
        users: dict[str, int] = {}
        items: dict[str, int] = {}
        watches: dict[tuple[int, int], tuple[int, float, bool]] = {}
        time = 0.0
        for event in ordered:
            time = time + UNTIMED_STEP if event.ts is None else event.ts
            if isinstance(event, Watch):
                user = users.setdefault(event.user, len(users))
                item = items.setdefault(event.item, len(items))
                if (user, item) in watches:
                    continue
                is_view = view_weight(event, min_fraction) > 0
                watches[user, item] = (len(events), time, is_view)
            events.append(event)
        if not watches:
            raise FileError("there are no watches to test on")
        user_numbers, item_numbers = map(np.array, zip(*watches, strict=True))
        positions, times, are_views = map(np.array, zip(*watches.values(), strict=True))
        return cls(
            events=events,
            positions=positions,
            users=user_numbers,
            items=item_numbers,
            times=times,
            is_view=are_views,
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
