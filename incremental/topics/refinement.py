"""Splits a cluster by its top terms (Gargi et al. 2011, section 5)."""

from collections.abc import Set
from dataclasses import dataclass

from ..text.words import ASIDE
from .lexicon import Lexicon
from .neighbours import Neighbours

MIN_SIZE = 3
"""The fewest items that make a cluster or a topic."""
TOP_TERMS = 8
MIN_LIFT = 4
MIN_SHARE = 0.15
BIGRAM_OVERLAP = 0.5


@dataclass(eq=False, slots=True)
class Subcluster:
    """Items of one cluster, most of which have the term `lead`, if there is one."""

    members: set[int]
    lead: str = ""


def refine(cluster: Set[int], lexicon: Lexicon, near: Neighbours) -> list[Subcluster]:
    """Parts that hold each member once. A cluster that its terms do not explain stays whole."""
    parts: list[Subcluster] = []
    rest = set(cluster)
    least = max(2 if len(cluster) <= 4 else MIN_SIZE, MIN_SHARE * len(cluster))
    for _, term, count in lexicon.distinctive(cluster, least):
        if len(parts) == TOP_TERMS or not rest:
            break
        if term[0] == ASIDE or lexicon.lift(term, count, len(cluster)) < MIN_LIFT:
            continue
        holders = lexicon.holders(term, cluster)
        if len(new := holders & rest) < least:
            continue
        rest -= new
        if twin := next((p for p in parts if _belong_together(p, term, holders, lexicon)), None):
            twin.members |= new
        else:
            parts.append(Subcluster(new, term))
    if 2 * len(rest) > len(cluster):
        return [Subcluster(set(cluster))]
    if len(rest) >= max(least, MIN_SIZE) and len(lexicon.terms.keys() & rest) >= MIN_SIZE:
        return [*parts, Subcluster(rest)]
    for item in sorted(rest):
        edges = near.of_item(item).tolist()
        closest = max(parts, key=lambda part: sum(w for other, w in edges if other in part.members))
        closest.members.add(item)
    return parts


def _belong_together(part: Subcluster, term: str, holders: Set[int], lexicon: Lexicon) -> bool:
    """Whether a term forms a bigram with a part's, as their overlap shows, or is similar to it."""
    overlap = len(part.members & holders) / min(len(part.members), len(holders))
    return overlap >= BIGRAM_OVERLAP or lexicon.are_similar(part.lead, term)
