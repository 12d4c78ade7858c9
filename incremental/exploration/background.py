"""How common each feature is among the site's views, and what that makes it weigh."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...store.graph.graph import Graph
from ...store.kernels.arrays import Array
from ...store.ranking.explore.features import EntryFeatures, features_of
from ...store.ranking.sorted_keys import find_sorted
from ...store.records.new_items import FEATURE, FEATURE_WEIGHT

__all__: list[str] = []

SAMPLE_SIZE = 1000
"""The shares are estimated from this many of the items that have been viewed."""
LEAST_SHARE = 0.01
"""A rarer feature weighs no more than one with this share, since it often matches by chance."""
TEXT_WEIGHT = 0.25
"""An entry's words weigh this much beside tags and attributes, over the root of their number."""
MAX_FEATURES = 40
"""A new item keeps this many features. Its commonest words go first."""


class WeightedFeatures(NamedTuple):
    """The features of some items, one item after another."""

    features: Array
    weights: Array
    sizes: Array
    """By item, the number of its features."""
    usual_matches: Array
    """By item, the dot product of its weights and the features' shares of the views."""


class FeatureShares:
    """The share of views that each feature has, from a priority sample of the viewed items.

    An item's random number is its fingerprint, so the sample changes little as views come.

    Args:
        graph: The graph, with its catalogue.
    """

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._features = np.zeros(1, FEATURE)
        self._shares = np.zeros(1)
        self._sampled: dict[int, float] = {}
        """The views that each item of the sample stands for."""
        self._is_counted = True
        self._of_sample: dict[int, EntryFeatures] = {}
        self._of_pool: dict[int, EntryFeatures] = {}
        self.typical_viewers = 0.0
        """Half of all views are of items with at least this many viewers."""

    def forget(self, items: list[int]) -> bool:
        """Take note that some items' entries have changed, and return whether any is sampled."""
        for item in items:
            self._of_sample.pop(item, None)
            self._of_pool.pop(item, None)
        is_any_sampled = not self._sampled.keys().isdisjoint(items)
        self._is_counted &= not is_any_sampled
        return is_any_sampled

    def resample(self) -> None:
        """Draw the sample from the graph as it is now. It costs a pass over the nodes."""
        graph = self._graph
        items = graph.item_nodes()
        items = items[(graph.viewer_counts(items) > 0) & graph.are_present(items)]
        threshold = 0.0
        if len(items) > SAMPLE_SIZE:
            priorities = graph.viewer_counts(items) / (graph.fingerprints(items) / 2**64)
            threshold = np.partition(priorities, -SAMPLE_SIZE - 1)[-SAMPLE_SIZE - 1]
            items = items[priorities > threshold]
        items = items[np.argsort(graph.fingerprints(items))]
        viewers = graph.viewer_counts(items)
        views = np.maximum(viewers, threshold)
        self._sampled = dict(zip(items.tolist(), views.tolist(), strict=True))
        self._is_counted = False
        self.typical_viewers = _weighted_median(viewers, views)

    def weighted(self, items: Array) -> WeightedFeatures:
        """Return the features of some items that have entries. Each weighs its squared IDF."""
        if not self._is_counted:
            self._count_sample()
        self._of_pool = self._features_of(items.tolist())
        entries = list(self._of_pool.values())
        features = np.concatenate([entry.features for entry in entries])
        sizes = np.array([len(entry.features) for entry in entries])
        words = np.array([entry.words for entry in entries]).repeat(sizes)
        rows = np.arange(len(entries)).repeat(sizes)
        places = np.arange(len(features)) - (sizes.cumsum() - sizes)[rows]
        is_word = places >= sizes[rows] - words
        found, is_known = find_sorted(self._features, features)
        shares = np.where(is_known, self._shares.take(found, mode="clip"), 0)
        weights = np.log(np.clip(shares, LEAST_SHARE, 1)) ** 2
        weights[is_word] *= TEXT_WEIGHT / np.sqrt(words[is_word])
        weights = weights.astype(FEATURE_WEIGHT)
        kept = np.flatnonzero(places < MAX_FEATURES)
        if len(kept) < len(features):
            kept = np.lexsort((np.where(is_word, -weights, -math.inf), rows))[kept]
        usual_matches = np.bincount(rows[kept], (weights * shares)[kept], len(entries))
        sizes = np.minimum(sizes, MAX_FEATURES)
        return WeightedFeatures(features[kept], weights[kept], sizes, usual_matches)

    def _count_sample(self) -> None:
        """Compute each feature's share of the views of the items that have any feature."""
        self._of_sample = self._features_of(self._sampled.keys() & self._graph.catalogue.keys())
        listed = [item for item in self._sampled if item in self._of_sample]
        rows = [self._of_sample[item].features for item in listed]
        views = np.array([self._sampled[item] for item in listed])
        sizes = np.fromiter(map(len, rows), np.int64, len(rows))
        # The feature 0 keeps the table from being empty.
        features = np.concatenate([np.zeros(1, FEATURE), *rows])
        self._features, places = np.unique(features, return_inverse=True)
        totals = np.bincount(places, np.append(0.0, views.repeat(sizes)))
        self._shares = totals / (views[sizes > 0].sum() or 1)
        self._is_counted = True

    def _features_of(self, items: Iterable[int]) -> dict[int, EntryFeatures]:
        found = {}
        for item in items:
            if (known := self._of_pool.get(item) or self._of_sample.get(item)) is None:
                entry = self._graph.catalogue[item]
                known = features_of(entry.title, entry.description, entry.tags, entry.attributes)
            found[item] = known
        return found


def _weighted_median(values: Array, weights: Array) -> float:
    if not len(values):
        return 0.0
    order = np.argsort(values)
    cumulative = weights[order].cumsum()
    return float(values[order][cumulative.searchsorted(cumulative[-1] / 2)])
