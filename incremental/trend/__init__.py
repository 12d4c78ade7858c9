"""What is popular now: each item's watches, decayed in the stream's time.

- `log_counts` counts the watches, and `Trend` keeps the items that have most.
- `half_life` learns how fast a watch should decay.
- `weights` learns how much the trend should weigh in a user's list.
- `scales` counts the watches under other half-lives too, for the learned ranker.
- `relearning` and `replays` learn both again after much history has come late.
"""

import numpy as np

from ...store.graph.adjacency import Changes
from ...store.graph.graph import Graph
from ...store.graph.schema import USER
from ...store.kernels.arrays import SCORED_CELL, Array, grown
from ...store.settings import Settings
from .half_life import HalfLifeSearch
from .log_counts import LogCounts, count_views, log_counts_of
from .weights import TrendWeights

__all__: list[str] = []

MIN_TOP = 200
"""The trend holds this many items, or four lists' worth if that is more."""
GRAPH_HALF_LIVES = 5
"""The graph's half-life is this many of the trend's, because one of its rows sees fewer events."""
MIN_SHARE = 1e-9
"""No item of the trend has a smaller share than this."""
MIN_FALL = 0.01
"""The other shards' log count of an item has fallen only if it is lower by more than this."""
REMOTE_VIEWS = np.dtype([("views", "f8"), ("time", "f8")])
"""These are watches decayed to a time. Unlike a log count, they hold under any half-life."""


class Trend:
    """The present items with the highest decayed counts of watches, and their shares of those.

    Args:
        graph: The graph whose watches are counted. Pass each batch's changes to `update`. Unless
            `settings.half_life` is given, the trend also sets the graph's half-life.
        settings: They give `list_size`, and any half-life or weight that is not to be learnt.
        shards: The number of shards that divide the users between them.
        follows_half_life: Whether the half-life is chosen elsewhere, as by the first shard, and
            given to `follow`.
    """

    SAVED = (
        "half_life_search",
        "trend_weights",
        "_counts",
        "_recounted_at",
        "top",
        "_remote_views",
    )
    SAVED_AS = (
        ("half_life_search", "tempo"),
        ("trend_weights", "mix"),
        ("_counts", "_heats"),
        ("_remote_views", "_others"),
    )

    def __init__(
        self, graph: Graph, settings: Settings, shards: int = 1, *, follows_half_life: bool = False
    ) -> None:
        self._graph = graph
        self._settings = settings
        self._size = max(MIN_TOP, 4 * settings.list_size)
        self.follows_half_life = follows_half_life
        self.half_life_search = HalfLifeSearch(shards)
        self.trend_weights = TrendWeights(settings.trend_share)
        self.top = np.zeros(0, SCORED_CELL)
        """The trending items with their shares, greatest first."""
        self.recounted: Array | None = None
        """The items whose counts the last update has changed, or None if any may have."""
        self.recounted_here = np.zeros(0, np.int32)
        """The items whose own watches the last update has counted afresh."""
        self._counts = LogCounts.empty(self.half_life)
        self._recounted_at = 0.0
        """The horizon when the items with watches past it were last recounted."""
        self._remote_views = np.zeros(0, REMOTE_VIEWS)
        """By node, what the other shards' users have watched. It is empty with a single shard."""
        self._remotely_changed: list[Array] = []
        """The items whose remote views have changed since the last update."""
        self._must_scan_all = False
        """Whether counts may have fallen, so that the next update must look at every item."""
        self._set_graph_half_life()

    @property
    def half_life(self) -> float:
        """The seconds in which a watch loses half its weight in the trend."""
        return self._settings.trend_half_life or self.half_life_search.half_life

    @property
    def chooses_half_life(self) -> bool:
        """Whether this trend learns its own half-life."""
        return not (self._settings.trend_half_life or self.follows_half_life)

    def update(self, changes: Changes) -> None:
        """Count the views in a batch's changes, learn the half-life from them, and renew `top`."""
        graph = self._graph
        now = graph.clock.now
        capacity = graph.capacity
        if self.chooses_half_life and self.half_life_search.observe(changes.views, capacity, now):
            self._set_graph_half_life()
        old_counts = self._counts
        self._advance_counts(capacity, now)

        # Unless counts fall, only an item that has changed and reaches the last of a full top can
        # enter it.
        old_top = self.top["id"].astype(np.int32)
        was_full = len(old_top) >= self._size
        threshold = self.log_counts(old_top).min() if was_full else -np.inf
        stale_items, self._recounted_at = self._counts.take_stale_items(
            old_counts, self._recounted_at
        )
        self._must_scan_all |= old_counts.half_life != self.half_life
        count_views(graph.for_kernels, self._counts, changes.views, stale_items)
        changed = np.concatenate(
            [changes.views["item"], changes.appeared, stale_items, *self._remotely_changed]
        )
        contenders = changed[self.log_counts(changed) >= threshold]
        best = self._most_watched(np.unique(np.concatenate([old_top, contenders])))
        has_fallen = len(best) < self._size or self.log_counts(best[-1:])[0] < threshold
        if was_full and (has_fallen or self._must_scan_all):
            best = self._most_watched(graph.item_nodes())
        self.recounted = None if self._must_scan_all else changed
        self.recounted_here = stale_items
        self._remotely_changed = []
        self._must_scan_all = False
        self.top = self._with_shares(best)

    def follow(self, half_life: float) -> bool:
        """Take a half-life in seconds that was chosen elsewhere, and return whether it is new."""
        is_new = half_life != self.half_life
        if is_new:
            self.half_life_search.half_life = half_life
            self._set_graph_half_life()
        return is_new

    def adopt(self, half_life_search: HalfLifeSearch) -> None:
        """Go on with another search in place of ours. Its half-life counts from the next update."""
        self.follow(half_life_search.half_life)
        self.half_life_search = half_life_search

    def recount(self) -> None:
        """Have the next update count every item afresh, because the times of watches have moved."""
        self._counts = self._counts._replace(horizon=np.inf)
        self._must_scan_all = True

    def own_views(self, items: Array) -> tuple[Array, Array]:
        """Return this shard's decayed watches of each item, and the times they are decayed to."""
        times = np.minimum(self._graph.last_watched(items, USER), self._counts.horizon)
        times[times == -np.inf] = 0
        return self._counts.views_at(items, times), times

    def last_remote_views(self, items: Array) -> Array:
        """Return when other shards' users last watched each item, or infinity if they have not."""
        if not len(self._remote_views):
            return np.full(len(items), np.inf)
        remote = self._remote_views[items]
        return np.where(remote["views"] > 0, remote["time"], np.inf)

    def set_other_views(self, items: Array, views: Array, times: Array) -> None:
        """Replace the other shards' watches of some items. They count from the next update.

        Args:
            items: The nodes of the items.
            views: The decayed watches of each, summed over the other shards.
            times: The times to which those are decayed.
        """
        self._remote_views = grown(self._remote_views, self._graph.capacity)
        before = self._remote_log_counts(items)
        self._remote_views["views"][items] = views
        self._remote_views["time"][items] = times
        fallen = items[self._remote_log_counts(items) < before - MIN_FALL]
        self._must_scan_all |= bool(len(fallen) and np.isin(fallen, self.top["id"]).any())
        self._remotely_changed.append(items)

    def _advance_counts(self, capacity: int, now: float) -> None:
        """Give the counts room for `capacity` nodes, and the current half-life and horizon."""
        self._counts = self._counts.advanced(capacity, self.half_life, now + self.half_life)
        if len(self._remote_views):
            self._remote_views = grown(self._remote_views, len(self._counts.by_node))

    def _remote_log_counts(self, nodes: Array) -> Array:
        remote = self._remote_views[nodes]
        return log_counts_of(remote["views"], remote["time"], self.half_life)

    def log_counts(self, nodes: Array) -> Array:
        """Return the log count of each node, over the watches of all shards."""
        log_counts: Array = self._counts.by_node[nodes]
        if len(self._remote_views):
            log_counts = np.logaddexp2(log_counts, self._remote_log_counts(nodes))
        return log_counts

    def _set_graph_half_life(self) -> None:
        if self._settings.half_life is None:
            self._graph.set_half_life(GRAPH_HALF_LIVES * self.half_life)

    def _most_watched(self, nodes: Array) -> Array:
        """Return those of some nodes that are present and have the highest counts, best first."""
        size = self._size
        log_counts = np.where(self._graph.are_present(nodes), self.log_counts(nodes), -np.inf)
        places = np.flatnonzero(log_counts > -np.inf)
        if len(places) > 4 * size:  # too many to sort
            places = np.flatnonzero(log_counts >= np.partition(log_counts, -size)[-size])
        best_first = np.argsort(-log_counts[places], kind="stable")
        return np.take(nodes, places[best_first[:size]])

    def _with_shares(self, items: Array) -> Array:
        """Return cells that give some items, best first, their shares of their summed counts."""
        cells = np.zeros(len(items), SCORED_CELL)
        if not len(items):
            return cells
        counts = np.exp2(self.log_counts(items) - self.log_counts(items[:1]))
        # The least share falls with the rank, so that items long unwatched keep their order.
        least_shares = np.linspace(2 * MIN_SHARE, MIN_SHARE, len(items))
        cells["id"] = items
        cells["score"] = np.maximum(counts / counts.sum(), least_shares)
        return cells[np.lexsort((items, -cells["score"]))]  # ties fall as in lists
