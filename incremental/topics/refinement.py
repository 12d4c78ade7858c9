"""Cluster refinement (Gargi et al. 2011, section 5): splits a cluster by its top text terms."""

from collections.abc import Iterable, Set
from functools import partial

import msgspec

from ..text.words import BRACKETED
from .neighbours import Neighbours
from .term_index import TermIndex

MIN_SIZE = 3
"""The fewest items that make a cluster or a topic."""
TOP_TERMS = 8
"""The most sub-clusters that terms may form in one cluster."""
MIN_LIFT = 4
"""A term forms a sub-cluster only if it is this many times as common in the cluster as outside."""
MIN_SHARE = 0.15
"""It must also explain this share of the cluster, beyond what better terms have explained."""
BIGRAM_OVERLAP = 0.5
"""Two terms count as a bigram if this share of the smaller of their sets is in both."""


class Subcluster(msgspec.Struct, eq=False):
    """Some items of one local cluster. Most of them have the `lead_term`, if there is one."""

    members: set[int]
    lead_term: str = msgspec.field(default="", name="lead")


def refine(cluster: Set[int], term_index: TermIndex, neighbours: Neighbours) -> list[Subcluster]:
    """Return sub-clusters that hold each member once.

    Each distinctive term takes the members that have it. Those that no term takes form one more
    sub-cluster, or if they are few, join the one that they have most edges to. A cluster stays
    whole unless its terms explain half of it.

    Args:
        cluster: The members of a local cluster.
        term_index: The items' terms.
        neighbours: The graph that the cluster grew on.
    """
    subclusters: list[Subcluster] = []
    unassigned = set(cluster)
    min_count = max(2 if len(cluster) <= 4 else MIN_SIZE, MIN_SHARE * len(cluster))
    for _, term, count in term_index.distinctive(cluster, min_count):
        if len(subclusters) == TOP_TERMS or not unassigned:
            break
        if term[0] == BRACKETED or term_index.lift(term, count, len(cluster)) < MIN_LIFT:
            continue
        items_with_term = term_index.items_with(term, cluster)
        taken = items_with_term & unassigned
        if len(taken) < min_count:
            continue
        unassigned -= taken
        for subcluster in subclusters:
            if _belong_together(subcluster, term, items_with_term, term_index):
                subcluster.members |= taken
                break
        else:
            subclusters.append(Subcluster(taken, term))
    if 2 * len(unassigned) > len(cluster):
        return [Subcluster(set(cluster))]
    are_many = len(unassigned) >= max(min_count, MIN_SIZE)
    if are_many and len(term_index.terms.keys() & unassigned) >= MIN_SIZE:
        return [*subclusters, Subcluster(unassigned)]
    for item in sorted(unassigned):
        edges = neighbours.of_item(item).tolist()
        closest = max(subclusters, key=partial(_weight_into, edges))
        closest.members.add(item)
    return subclusters


def _weight_into(edges: Iterable[tuple[int, float]], subcluster: Subcluster) -> float:
    return sum(weight for other, weight in edges if other in subcluster.members)


def _belong_together(
    subcluster: Subcluster, term: str, items_with_term: Set[int], term_index: TermIndex
) -> bool:
    """Return whether a term forms a bigram with a sub-cluster's lead term, or is similar to it."""
    smaller_size = min(len(subcluster.members), len(items_with_term))
    overlap = len(subcluster.members & items_with_term) / smaller_size
    return overlap >= BIGRAM_OVERLAP or term_index.are_similar(subcluster.lead_term, term)
