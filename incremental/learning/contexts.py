"""Turns examples into the requests that a reader would have ranked just before their watches.

An example differs from a reader's request in two ways, since the real thing would cost too much.

- The user's earlier watches in the same batch stand as `recent`, where a worker with smaller
  batches would have published a new profile.
- Where a reader runs a Pixie walk, the labels of the query items stand for its visits. They are
  the end points of walks on the same graph.
"""

import math
from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from ...store.events import Watch
from ...store.fingerprints import ITEM, fingerprint
from ...store.kernels.arrays import Array
from ...store.ranking.arguments import RecentActivity
from ...store.ranking.context import Context
from ...store.ranking.fetcher import EMPTY_PROFILE
from ...store.ranking.learned.features import LATEST_VIEWS
from ...store.ranking.recent import LEAST_WEIGHT, NO_RECENT_VIEWS, RecentViews, weigh_recent
from ...store.ranking.request import Request
from ...store.ranking.snapshot import Snapshot
from ...store.records.formats import Profile
from ...store.records.table import RecordType
from ..publishing.renderer import Renderer
from .sampling import Example

LABELLED_VIEWS = 8
"""The labels of this many of a user's views in the batch are read. Older ones weigh little."""


class _RenderedRecords:
    """A `Source` of the records that were rendered for some examples. It has no others."""

    def __init__(self, renderer: Renderer) -> None:
        self._renderer = renderer
        self._values: dict[RecordType, dict[int, bytes]] = {}

    def render(self, record_type: RecordType, nodes: Array) -> dict[int, bytes]:
        """Render the records of the present ones among some nodes, and return them by node."""
        graph = self._renderer.graph
        nodes = np.unique(nodes[graph.are_present(nodes)]).astype(np.int32) if len(nodes) else nodes
        values = self._renderer.render_nodes(record_type, nodes) if len(nodes) else []
        keys = graph.fingerprints(nodes).tolist()
        self._values[record_type] = dict(zip(keys, values, strict=True))
        return dict(zip(nodes.tolist(), values, strict=True))

    def fetch(self, wanted: Sequence[tuple[RecordType, int]]) -> Sequence[bytes | None]:
        return [self._values[record_type].get(name) for record_type, name in wanted]


class ExampleContexts:
    """Renders in bulk the records that a batch's examples need. The batch must not be applied yet.

    Args:
        renderer: It renders the state as it is now.
        examples: The batch's examples.
    """

    def __init__(self, renderer: Renderer, examples: Sequence[Example]) -> None:
        self._source = _RenderedRecords(renderer)
        self._snapshot = Snapshot(self._source, renderer.head(settled=False), None)
        self.item_key = cache(partial(fingerprint, ITEM))
        """It returns the fingerprint of an item, given its id."""
        graph = renderer.graph
        min_views = renderer.settings.min_views

        def in_batch(count: int) -> Array:
            names = {watch.item for example in examples for watch in example.earlier[-count:]}
            return graph.names.find_all(ITEM, list(names))

        histories = [graph.latest_views(example.user, LATEST_VIEWS) for example in examples]
        short_histories = [history for history in histories if len(history) < min_views]
        users = np.array([example.user for example in examples if not example.published], np.int32)
        self._profiles = self._source.render(RecordType.PROFILE, users)
        labelled = np.concatenate([in_batch(2 * LABELLED_VIEWS), *short_histories])
        self._source.render(RecordType.RELATED, labelled)
        latest = np.concatenate([in_batch(2 * LATEST_VIEWS), *histories])
        self._source.render(RecordType.WIDE_COVIEWS, latest)

    def of(self, example: Example) -> Context:
        """Return an example as a request with its records."""
        stored = (
            example.published.profile if example.published else self._profiles.get(example.user)
        )
        profile = Profile.decode(stored) if stored else EMPTY_PROFILE
        history = set(profile.history["key"].tolist())
        recent = self._recent_views(example.earlier, history)
        if not recent.weights and 0 < profile.views < self._snapshot.head.settings.min_views:
            recent = self._as_query_items(profile, recent)
            profile = EMPTY_PROFILE._replace(history=profile.history)
        request = Request(at=example.watch.ts)
        return Context(request, self._source, self._snapshot, profile, history, recent, None)

    def _recent_views(self, watches: list[Watch], stored: set[int]) -> RecentViews:
        if not watches:
            return NO_RECENT_VIEWS
        latest = reversed(watches[-2 * LATEST_VIEWS :])
        activities = [RecentActivity(self.item_key(watch.item), watch) for watch in latest]
        recent = weigh_recent(activities, stored, self._snapshot.head)
        weights = {
            item: weight if place < LABELLED_VIEWS else LEAST_WEIGHT
            for place, (item, weight) in enumerate(recent.weights.items())
        }
        times = (watch.ts for item, watch in activities if watch and item in weights)
        last_watched = next(times, None)
        seen = {self.item_key(watch.item) for watch in watches}
        views = recent.views + len(watches) - len(activities)
        return RecentViews(weights, views, seen, math.inf if last_watched is None else last_watched)

    def _as_query_items(self, profile: Profile, recent: RecentViews) -> RecentViews:
        """Return the few views of a user whom Pixie serves, as if they had come in `recent`."""
        views = profile.history[: profile.views].tolist()
        weights = {item: max(probability, LEAST_WEIGHT) for item, probability in views}
        return RecentViews(weights, profile.views, recent.seen, profile.last_watched)
