"""Cluster refinement (Gargi et al. 2011, section 5): splits a cluster by its top text terms."""

from collections.abc import Iterable, Set
from dataclasses import dataclass
from functools import partial

from ..text.words import BRACKETED
from .members import Members, members_of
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


@dataclass(eq=False, slots=True)
class Subcluster:
    """Some items of one local cluster. Most of them have the `lead_term`, if there is one."""

    members: Members
    lead_term: str = ""


def refine(
    cluster: Members, term_index: TermIndex, neighbours: Neighbours
) -> tuple[Subcluster, ...]:
    """Return sub-clusters that hold each member once.

    Each distinctive term takes the members that have it. Those that no term takes form one more
    sub-cluster, or if they are few, join the one that they have most edges to. A cluster stays
    whole unless its terms explain half of it.

    Args:
        cluster: The members of a local cluster.
        term_index: The items' terms.
        neighbours: The graph that the cluster grew on.
    """
    if term_index.terms.keys().isdisjoint(cluster):
        return (Subcluster(cluster),)
    parts: dict[str, set[int]] = {}
    unassigned = set(cluster)
    min_count = max(2 if len(cluster) <= 4 else MIN_SIZE, MIN_SHARE * len(cluster))
    for _, term, count in term_index.distinctive(cluster, min_count):
        if len(parts) == TOP_TERMS or not unassigned:
            break
        if term[0] == BRACKETED or term_index.lift(term, count, len(cluster)) < MIN_LIFT:
            continue
        items_with_term = term_index.items_with(term, cluster)
        taken = items_with_term & unassigned
        if len(taken) < min_count:
            continue
        unassigned -= taken
        for lead_term, part in parts.items():
            if _overlap(part, items_with_term) or term_index.are_similar(lead_term, term):
                part.update(taken)
                break
        else:
            parts[term] = taken
    if 2 * len(unassigned) > len(cluster):
        return (Subcluster(cluster),)
    are_many = len(unassigned) >= max(min_count, MIN_SIZE)
    if are_many and len(term_index.terms.keys() & unassigned) >= MIN_SIZE:
        parts[""] = unassigned
    else:
        for item in sorted(unassigned):
            edges = neighbours.of_item(item).tolist()
            max(parts.values(), key=partial(_weight_into, edges)).add(item)
    return tuple(
        Subcluster(cluster if len(parts) == 1 else members_of(part), lead_term)
        for lead_term, part in parts.items()
    )


def _weight_into(edges: Iterable[tuple[int, float]], part: Set[int]) -> float:
    return sum(weight for other, weight in edges if other in part)


def _overlap(part: Set[int], items_with_term: Set[int]) -> bool:
    """Return whether a term shares enough items with a part to form a bigram with its lead term."""
    return len(part & items_with_term) >= BIGRAM_OVERLAP * min(len(part), len(items_with_term))
