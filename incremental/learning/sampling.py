"""Chooses the watches on which the lists are scored and the model is trained.

A view is chosen before its user's next one is known, and that next view is then the *example*. So
short and long absences are sampled as often as they occur. Until the user is back, the records that
were published for them are kept as they were, since a reader would have had no newer ones.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple
from zlib import crc32

import msgspec
import numpy as np

from ...store.events import Event, Watch
from ...store.graph.adjacency import Changes
from ...store.graph.clock import LATE_SECONDS
from ...store.graph.schema import ITEM, UNWALKED, USER
from ...store.kernels.arrays import Array
from ...store.views import view_weight
from ..publishing.refresh import STEP
from ..publishing.renderer import Renderer
from .scoreboard import HIT_RANKS

MOST_EAGER = 6.0
LEAST_EAGER = 0.5
EAGER_EXAMPLES = 7000
"""Of a batch of n watches, sqrt(n) times a factor are chosen. The factor falls from `MOST_EAGER` to
`LEAST_EAGER`, and is 1 after this many examples. A busy worker has large batches, and so spends the
least on them."""

USER_BUCKETS = 4096
"""Users' examples are counted by a hash with this many values, which cannot name anyone."""
QUOTA_MEMORY = 4000
"""Those counts halve each time that this many views have been considered."""
FREE_EXAMPLES = 8
USER_SHARE = 0.02
"""A user has at most this share of the examples, beyond the first `FREE_EXAMPLES`."""

MAX_HISTORY = 4096
"""A user who has seen more items gives no example."""
MAX_KEPT_BYTES = 8 << 20
"""The records that are kept for absent users have at most this size. The oldest go first."""


class PublishedLists(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """What was published for a user after their last event."""

    profile: bytes
    public_items: list[int]
    """The fingerprints of the first items of their public list."""
    time: float


class Example(NamedTuple):
    """A view to predict, and what is known of its user before it."""

    watch: Watch
    user: int
    """The user's node, or 0 if they are new in this batch."""
    earlier: list[Watch]
    """Their earlier watches in the same batch."""
    published: PublishedLists | None
    """Their records, if their last view was in an earlier batch."""
    weight: float
    """It falls from 1 as the user gives more examples than `FREE_EXAMPLES`."""


class ExampleSampler:
    """Picks examples from each batch. Call `take` before a batch is applied, and `update` after.

    Args:
        renderer: It renders the chosen users' records, and has the graph and the settings.
    """

    SAVED = ("_examples", "_credit", "_position", "_considered", "_user_counts", "saved_lists")

    def __init__(self, renderer: Renderer) -> None:
        self._renderer = renderer
        self._graph = renderer.graph
        self._examples = 0
        self._credit = 0.0
        """The part of a view that earlier batches had left to choose."""
        self._position = 0.0
        """Where the last choice was in its batch, from 0 to 1."""
        self._considered = 0
        self._user_counts = np.zeros(USER_BUCKETS)
        self._published: dict[int, PublishedLists] = {}
        """The records of the users whose next view will be an example, by node, oldest first."""
        self._kept_bytes = 0
        self._chosen_users: list[str] = []
        """The users whose records the next `update` must keep."""

    @property
    def saved_lists(self) -> object:
        """The records that are kept, as a checkpoint stores them."""
        return dict(self._published)

    @saved_lists.setter
    def saved_lists(self, saved: object) -> None:
        self._published = msgspec.convert(saved, dict[int, PublishedLists])
        self._kept_bytes = sum(len(lists.profile) for lists in self._published.values())

    def take(self, batch: Sequence[Event]) -> list[Example]:
        """Return a batch's examples, and choose the views whose successors will be the next ones."""
        watches = [event for event in batch if isinstance(event, Watch)]
        names = [watch.user for watch in watches]
        nodes = dict(zip(names, self._graph.names.find_all(USER, names).tolist(), strict=True))
        chosen = self._choose(len(watches))
        involved = {names[place] for place in chosen}
        involved.update(name for name, node in nodes.items() if node in self._published)
        places: dict[str, list[int]] = defaultdict(list)
        for place, name in enumerate(names):
            if name in involved:
                places[name].append(place)
        examples = []
        for name, own in places.items():
            are_chosen = [place in chosen for place in own]
            examples += self._of_user(nodes[name], [watches[place] for place in own], are_chosen)
        self._examples += len(examples)
        return examples

    def update(self, changes: Changes) -> None:
        """Keep the records of the users just chosen, and renew those that a batch has changed."""
        graph = self._graph
        changed = self._published.keys() & changes.nodes[changes.kinds == USER].tolist()
        if not (changed or self._chosen_users):
            return
        for user in changed:
            self._forget(user)
        chosen = graph.names.find_all(USER, self._chosen_users).tolist()
        self._chosen_users = []
        users = np.array(sorted(changed.union(chosen)), np.int32)
        views = graph.degrees(users, ITEM)
        is_small = views + graph.degrees(users, UNWALKED) <= MAX_HISTORY
        self._keep(users[graph.are_present(users) & (views > 0) & is_small])

    def forget_all(self) -> None:
        """Drop the records that are kept, because their times were wrong."""
        self.saved_lists = {}

    def _choose(self, watches: int) -> set[int]:
        """Return the places of some of a batch's watches, spread evenly over it."""
        eagerness = (EAGER_EXAMPLES / max(self._examples, 1)) ** 2
        self._credit += min(
            watches, math.sqrt(watches) * min(max(eagerness, LEAST_EAGER), MOST_EAGER)
        )
        count = int(self._credit)
        self._credit -= count
        self._position = (self._position + STEP) % 1
        return {int((step + self._position) * watches / count) for step in range(count)}

    def _of_user(self, user: int, watches: list[Watch], are_chosen: list[bool]) -> list[Example]:
        """Return the examples among one user's watches in a batch, of which some are chosen."""
        graph = self._graph
        min_fraction = self._renderer.settings.min_fraction
        latest = graph.clock.now - LATE_SECONDS if graph.clock.is_set else -math.inf
        bucket = crc32(watches[0].user.encode()) % USER_BUCKETS
        published = self._published.get(user)
        is_awaited = published is not None
        examples = []
        for place, watch in enumerate(watches):
            if not view_weight(watch, min_fraction):
                continue
            if watch.ts is not None:
                if watch.ts < latest:
                    continue  # The graph knows what came after a late view.
                latest = watch.ts
            if is_awaited:
                weight = min(1.0, FREE_EXAMPLES / max(self._user_counts.item(bucket), 1))
                examples.append(Example(watch, user, watches[:place], published, weight))
            if published:
                self._forget(user)
                published = None
            is_awaited = are_chosen[place] and self._admit(bucket)
        if is_awaited and not published:
            self._chosen_users.append(watches[0].user)
        if examples and user and graph.degree_of(user, ITEM) > MAX_HISTORY:
            return []
        return examples

    def _admit(self, bucket: int) -> bool:
        """Count a chosen view towards its user's quota, unless that is used up."""
        self._considered += 1
        counts = self._user_counts
        if self._considered % QUOTA_MEMORY == 0:
            counts /= 2
        count = counts.item(bucket)
        if count >= FREE_EXAMPLES and count >= FREE_EXAMPLES + USER_SHARE * counts.sum():
            return False
        counts[bucket] += 1
        return True

    def _keep(self, users: Array) -> None:
        if not len(users):
            return
        graph = self._graph
        lists = self._renderer.lists(users)
        items = graph.fingerprints(lists.public.written["id"])
        ends = lists.public.ends.tolist()
        times = np.maximum(graph.last_watched(users), graph.clock.now).tolist()
        for i, (user, profile) in enumerate(
            zip(users.tolist(), lists.private.values(), strict=True)
        ):
            public_items = items[ends[i] : ends[i + 1]][:HIT_RANKS].tolist()
            self._published[user] = PublishedLists(profile, public_items, times[i])
            self._kept_bytes += len(profile)
        while self._kept_bytes > MAX_KEPT_BYTES:
            self._forget(next(iter(self._published)))

    def _forget(self, user: int) -> None:
        self._kept_bytes -= len(self._published.pop(user).profile)
