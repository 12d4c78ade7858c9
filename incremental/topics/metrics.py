"""The metrics of Gargi et al. 2011, section 2, with each edge counted by its weight."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from statistics import fmean
from typing import NamedTuple

Edges = Callable[[int], Iterable[tuple[int, float]]]
"""Gives each neighbour of an item, with the weight of their edge."""
Terms = Callable[[int], Collection[str]]
"""Gives the text terms of an item."""


class Quality(NamedTuple):
    """The paper's metrics of a set of clusters.

    Attributes:
        clusters: The number of clusters.
        density: The mean of the clusters' `density`.
        conductance: The mean of their `conductance`.
        coherence: The mean of their text `coherence`.
        coverage: The number of items that are in any cluster.
        coverage_over_size: The coverage over the sum of the sizes, which is 1 if none overlap.
    """

    clusters: int
    density: float
    conductance: float
    coherence: float
    coverage: int
    coverage_over_size: float


def measure(clusters: Sequence[Collection[int]], edges: Edges, terms: Terms, t: int) -> Quality:
    """Return the metrics of some clusters. All are 0 if there are none.

    Args:
        clusters: The items of each cluster.
        edges: The graph that they lie in.
        terms: The items' terms.
        t: The number of most frequent terms that count for coherence.
    """
    if not clusters:
        return Quality(0, 0, 0, 0, 0, 0)
    covered = len(set().union(*clusters))
    return Quality(
        clusters=len(clusters),
        density=fmean(density(cluster, edges) for cluster in clusters),
        conductance=fmean(conductance(cluster, edges) for cluster in clusters),
        coherence=fmean(coherence(cluster, terms, t) for cluster in clusters),
        coverage=covered,
        coverage_over_size=covered / sum(map(len, clusters)),
    )


def density(cluster: Collection[int], edges: Edges) -> float:
    """Return the weight of the edges inside a cluster, over the number of pairs of members."""
    return _twice_internal(cluster, edges) / max(1, len(cluster) * (len(cluster) - 1))


def conductance(cluster: Collection[int], edges: Edges) -> float:
    """Return the share of a cluster's volume that is in edges which lead outside."""
    volume = sum(weight for item in cluster for _, weight in edges(item))
    return 1 - _twice_internal(cluster, edges) / volume if volume else 0.0


def coherence(cluster: Collection[int], terms: Terms, t: int) -> float:
    """Return the share of a cluster's members that have one of its `t` most frequent terms."""
    counts = Counter(term for item in sorted(cluster) for term in terms(item))
    top = {term for term, _ in counts.most_common(t)}
    return sum(not top.isdisjoint(terms(item)) for item in cluster) / len(cluster)


def _twice_internal(cluster: Collection[int], edges: Edges) -> float:
    return sum(weight for item in cluster for other, weight in edges(item) if other in cluster)
