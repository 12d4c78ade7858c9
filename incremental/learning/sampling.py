"""Chooses the watches on which the lists are scored and the model is trained.

A view is chosen before its user's next one is known, and that next view is then the *example*. So
short and long absences are sampled as often as they occur. Until the user is back, the records that
were published for them are kept as they were, since a reader would have had no newer ones.

On a busy site that room covers only short absences. A user who has been away for longer is chosen
as they return, with the same chance, and is ranked from the labels as they are then.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple
from zlib import crc32

import msgspec
import numpy as np

from ...store.events import Event, Watch
from ...store.graph.adjacency import Changes
from ...store.graph.clock import LATE_SECONDS
from ...store.graph.schema import ITEM, UNWALKED, USER
from ...store.kernels.arrays import ID_CELL, SCORED_CELL, Array
from ...store.ranking.learned.features import GRAPH_CANDIDATES
from ...store.views import view_weight
from ..publishing.buffer import Buffer
from ..publishing.refresh import STEP
from ..publishing.renderer import Renderer
from .scoreboard import HIT_RANKS

BUSY_SHARE = 0.02
"""This share of a full batch's views is chosen. Full batches show that time is short."""
FIRST_SHARE = 0.08
FIRST_EXAMPLES = 2500
"""Until there have been this many examples, `FIRST_SHARE` is chosen instead."""
MAX_SAMPLING_FACTOR = 4
"""Up to this many shards train the ranker on as many examples as a single worker would."""
SPARE_VIEWS = 160
"""An emptier batch gives up to this many more, by how much of it is empty."""
YOUNG_EXAMPLES = 15_000
LEAST_SPARE_VIEWS = 8
"""Past `YOUNG_EXAMPLES`, that number falls as the examples grow, down to this."""

USER_BUCKETS = 4096
"""Users' examples are counted by a hash with this many values, which cannot name anyone."""
QUOTA_MEMORY = 4000
"""Those counts halve each time that this many views have been considered."""
FREE_EXAMPLES = 8
USER_SHARE = 0.02
"""A user has at most this share of the examples, beyond the first `FREE_EXAMPLES`."""

MAX_HISTORY = 4096
"""A user who has seen more items gives no example."""
MAX_KEPT_LISTS = 16_000
"""The lists of this many absent users are kept, at 0.7 kB each. The oldest go first."""


class PublishedLists(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """What was published for a user after their last event."""

    labels: bytes
    """The `SCORED_CELL` records of the list in their profile."""
    mass: float
    public_items: bytes
    """The nodes of the first items of their public list, as uint32."""
    time: float


class Example(NamedTuple):
    """A view to predict, and what is known of its user before it."""

    user: int
    """The user's node, or 0 if they are new in this batch."""
    first: int
    place: int
    """The view is at this place in `Sample.watches`. The user's earlier ones start at `first`."""
    published: PublishedLists | None
    """Their lists, if they were kept from an earlier batch."""
    weight: float
    """It falls from 1 as the user gives more examples than `FREE_EXAMPLES`."""


class Sample(NamedTuple):
    """The examples of one batch."""

    examples: list[Example]
    watches: list[Watch]
    """The batch's watches by the users of those examples, user by user."""


class ExampleSampler:
    """Picks examples from each batch. Call `take` before a batch is applied, and `update` after.

    Args:
        renderer: It renders the chosen users' records, and has the graph and the settings.
    """

    SAVED = (
        "_examples",
        "_credit",
        "_position",
        "_considered",
        "_user_counts",
        "saved_lists",
        "_dropped_until",
    )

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
        self._dropped_until = -math.inf
        """The time of the newest records that were dropped for lack of room."""
        self._chosen_users: list[str] = []
        """The users whose records the next `update` must keep."""
        self._starting_users: set[int] = set()
        """The awaited users who have begun a playback in this batch. Their records stay as they
        are, since new ones would lack the item, as seen, before it has become their next view."""

    @property
    def saved_lists(self) -> object:
        """The records that are kept, as a checkpoint stores them."""
        return dict(self._published)

    @saved_lists.setter
    def saved_lists(self, saved: object) -> None:
        self._published = msgspec.convert(saved, dict[int, PublishedLists])

    def take(self, batch: Sequence[Event], spare_share: float = 1.0) -> Sample:
        """Return a batch's examples, and choose the views that the next ones will follow.

        Args:
            batch: The events, which have not been applied.
            spare_share: The share, from 0 to 1, of the views that a batch's emptiness would add.
        """
        watches = [event for event in batch if isinstance(event, Watch)]
        names = [watch.user for watch in watches]
        nodes = dict(zip(names, self._graph.names.find_all(USER, names).tolist(), strict=True))
        chosen = self._choose(watches, len(batch), spare_share)
        involved = {names[place] for place in chosen}
        involved.update(name for name, node in nodes.items() if node in self._published)
        places: dict[str, list[int]] = defaultdict(list)
        for place, name in enumerate(names):
            if name in involved:
                places[name].append(place)
        users = np.array([nodes[name] for name in places], np.int32)
        long_absent = set(users[self._are_long_absent(users)].tolist())
        sample = Sample([], [])
        for user, own in zip(users.tolist(), places.values(), strict=True):
            choices = [(watches[place], place in chosen) for place in own]
            self._add_user(sample, user, choices, is_long_absent=user in long_absent)
        self._examples += len(sample.examples)
        self._starting_users = {
            nodes[watch.user] for watch in watches if watch.keep_largest
        } & self._published.keys()
        return sample

    def update(self, changes: Changes) -> None:
        """Keep the records of the users just chosen, and renew those that a batch has changed."""
        graph = self._graph
        changed = self._published.keys() & changes.nodes[changes.kinds == USER].tolist()
        changed -= {user for user in self._starting_users if graph.degree_of(user, ITEM)}
        self._starting_users = set()
        if not (changed or self._chosen_users):
            return
        for user in changed:
            del self._published[user]
        chosen = graph.names.find_all(USER, self._chosen_users).tolist()
        self._chosen_users = []
        users = np.array(sorted(changed.union(chosen)), np.int32)
        views = graph.degrees(users, ITEM)
        is_small = views + graph.degrees(users, UNWALKED) <= MAX_HISTORY
        self._keep(users[graph.are_present(users) & (views > 0) & is_small])

    def forget_all(self) -> None:
        """Drop the records that are kept, because their times were wrong."""
        self.saved_lists = {}
        self._dropped_until = -math.inf

    def note_gap(self) -> None:
        """Count every user as long absent, after batches that were applied without sampling.

        No records have been kept for any of them, so the examples would lack long absences.
        """
        self._dropped_until = self._graph.clock.now

    def _choose(self, watches: list[Watch], events: int, spare_share: float) -> set[int]:
        """Return the places of some of the views among a batch's watches, spread evenly."""
        settings = self._renderer.settings
        fraction = settings.min_fraction
        views = [place for place, watch in enumerate(watches) if view_weight(watch, fraction)]
        share = FIRST_SHARE if self._examples < FIRST_EXAMPLES else BUSY_SHARE
        if (ranker := self._renderer.models.ranker) and ranker.is_trained:
            share *= min(self._renderer.shard.count, MAX_SAMPLING_FACTOR)
        youth = YOUNG_EXAMPLES / max(self._examples, YOUNG_EXAMPLES)
        spare = max(SPARE_VIEWS * youth, LEAST_SPARE_VIEWS)
        emptiness = max(0.0, 1 - events / settings.batch_size)
        least = share * len(views)
        most = min(len(views), least + spare * emptiness)
        self._credit += most - (1 - spare_share) * (most - least)
        count = int(self._credit)
        self._credit -= count
        self._position = (self._position + STEP) % 1
        return {views[int((step + self._position) * len(views) / count)] for step in range(count)}

    def _add_user(
        self, sample: Sample, user: int, choices: list[tuple[Watch, bool]], is_long_absent: bool
    ) -> None:
        """Add the examples among one user's watches in a batch, each with whether it is chosen."""
        watches = [watch for watch, _ in choices]
        clock = self._graph.clock
        min_fraction = self._renderer.settings.min_fraction
        latest = clock.now - LATE_SECONDS if clock.is_set else -math.inf
        bucket = crc32(watches[0].user.encode()) % USER_BUCKETS
        first = len(sample.watches)
        published = self._published.get(user)
        is_awaited = published is not None
        examples = []
        for place, (watch, is_chosen) in enumerate(choices):
            if not view_weight(watch, min_fraction):
                continue
            if watch.ts is not None:
                if watch.ts < latest:
                    continue  # The graph knows what came after a late view.
                latest = watch.ts
            if is_awaited or (is_long_absent and is_chosen and self._admit(bucket)):
                weight = min(1.0, FREE_EXAMPLES / max(self._user_counts.item(bucket), 1))
                examples.append(Example(user, first, first + place, published, weight))
            if published:
                del self._published[user]
                published = None
            is_long_absent = False
            is_awaited = is_chosen and self._admit(bucket)
        # Lists that are rendered once the next playback has begun lack its item, which tells it.
        has_begun_next = watches[-1].keep_largest and not view_weight(watches[-1], min_fraction)
        if is_awaited and not (published or has_begun_next):
            self._chosen_users.append(watches[0].user)
        if examples and self._graph.degree_of(user, ITEM) + len(watches) <= MAX_HISTORY:
            sample.examples.extend(examples)
            sample.watches.extend(watches)

    def _are_long_absent(self, users: Array) -> Array:
        """Return whether each user's last view is older than the records that are kept."""
        if self._dropped_until == -math.inf:
            return np.zeros(len(users), np.bool_)
        return self._graph.last_watched(users) < self._dropped_until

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
        masses = lists.private.cells["score"][lists.private.ends[:-1]].tolist()
        public_items = Buffer(lists.public.written["id"], lists.public.ends).values()
        times = np.maximum(graph.last_watched(users), graph.clock.now).tolist()
        columns = zip(
            users.tolist(), lists.labels.values(), masses, public_items, times, strict=True
        )
        for user, labels, mass, items, time in columns:
            kept_labels = labels[: GRAPH_CANDIDATES * SCORED_CELL.itemsize]
            kept_items = items[: HIT_RANKS * ID_CELL.itemsize]
            self._published[user] = PublishedLists(kept_labels, mass, kept_items, time)
        for user in list(islice(self._published, max(0, len(self._published) - MAX_KEPT_LISTS))):
            self._dropped_until = self._published.pop(user).time
