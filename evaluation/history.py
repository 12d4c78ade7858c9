"""A log as a backtest sees it."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from ..store.errors import FileError
from ..store.events import Event, Watch
from ..store.kernels.arrays import Array
from ..store.views import view_weight


class History(NamedTuple):
    """All events but repeated watches, in time order, and the watches among them as arrays."""

    events: list[Event]
    positions: Array
    """Of each watch in `events`."""
    users: Array
    items: Array
    times: Array
    is_view: Array
    """False for a short view, which only marks its item as seen."""
    user_names: list[str]
    item_names: list[str]

    @classmethod
    def of(cls, ordered: Iterable[Event], min_fraction: float) -> Self:
        events: list[Event] = []
        users: dict[str, int] = {}
        items: dict[str, int] = {}
        watches: dict[tuple[int, int], tuple[int, float, bool]] = {}
        time = 0.0
        for event in ordered:
            time = time + 1e-6 if event.ts is None else event.ts
            if isinstance(event, Watch):
                pair = (
                    users.setdefault(event.user, len(users)),
                    items.setdefault(event.item, len(items)),
                )
                if pair in watches:
                    continue
                is_view = view_weight(event, min_fraction) > 0
                watches[pair] = len(events), time, is_view
            events.append(event)
        if not watches:
            raise FileError("there are no watches to test on")
        user_ids, item_ids = map(np.array, zip(*watches, strict=True))
        positions, times, views = map(np.array, zip(*watches.values(), strict=True))
        return cls(events, positions, user_ids, item_ids, times, views, list(users), list(items))

    def first(self, watches: int) -> Self:
        fields = ("positions", "users", "items", "times", "is_view")
        arrays: dict[str, Any] = {field: getattr(self, field)[:watches] for field in fields}
        return self._replace(
            events=self.events[: self.positions[watches - 1] + 1],
            user_names=self.user_names[: arrays["users"].max() + 1],
            item_names=self.item_names[: arrays["items"].max() + 1],
            **arrays,
        )

    def views_before(self) -> Array:
        """For each watch, how many views its user had by then."""
        order = np.argsort(self.users, kind="stable")
        running = np.cumsum(self.is_view[order]) - self.is_view[order]
        before = np.empty(len(order), np.int64)
        before[order] = running - running[np.searchsorted(self.users[order], self.users[order])]
        return before
