"""The measures of Gargi et al. 2011, section 2, with an edge counted by its weight."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from statistics import fmean
from typing import NamedTuple

Edges = Callable[[int], Iterable[tuple[int, float]]]
Terms = Callable[[int], Collection[str]]


class Quality(NamedTuple):
    """Density, conductance and coherence are means over the clusters."""

    clusters: int
    density: float
    conductance: float
    coherence: float
    coverage: int
    coverage_over_size: float


def measure(clusters: Sequence[Collection[int]], edges: Edges, terms: Terms, t: int) -> Quality:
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
    """The edges inside, over the pairs of members."""
    return _twice_internal(cluster, edges) / max(1, len(cluster) * (len(cluster) - 1))


def conductance(cluster: Collection[int], edges: Edges) -> float:
    """The share of the members' edge ends that lead outside."""
    volume = sum(weight for item in cluster for _, weight in edges(item))
    return 1 - _twice_internal(cluster, edges) / volume if volume else 0.0


def coherence(cluster: Collection[int], terms: Terms, t: int) -> float:
    """The share of members that have one of the t most frequent terms."""
    counts = Counter(term for item in sorted(cluster) for term in terms(item))
    top = {term for term, _ in counts.most_common(t)}
    return sum(not top.isdisjoint(terms(item)) for item in cluster) / len(cluster)


def _twice_internal(cluster: Collection[int], edges: Edges) -> float:
    return sum(weight for item in cluster for other, weight in edges(item) if other in cluster)
