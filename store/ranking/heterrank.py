"""Tags for a user and an item, by HeterRank (Feng and Wang 2012).

Its walk is linear in the preference vector, so it is the sum of three: from the user, from the
item, and from the even rest of the vector. The first two are local, and the worker publishes the
third, which is called the background. A *post* is an item together with the tags that one user
gave it.
"""

from typing import NamedTuple

import msgspec
import numpy as np

from ..fingerprints import KIND_BITS, TAG
from ..records.formats import CELL, Cells, TagBackground
from ..records.table import Source
from .push import Effort, Neighbourhoods, push

__all__: list[str] = []

EFFORT = Effort(rounds=4, nodes_per_round=48, least_residual=1e-4)
MAX_POSTS = 128
"""This many of a user's latest posts show how they tag."""
SIMILARITY_EXPONENT = 3
"""A post counts by its item's similarity to the tagged item, to this power."""
LEAST_POST_WEIGHT = 1e-4
"""This is added to the weight of every post, so that those of unrelated items count a little."""
USER_PRIOR = 5
"""The user's side has half its full weight when they have this many posts."""
ITEM_PRIOR = 5
"""The item's side has half its full weight when it has this many taggings."""
LEAST_EVIDENCE = 0.5
"""A side without posts or taggings counts as if it had this many."""
BACKGROUND_SHARE = 0.005
"""The background is added to each side with this weight."""

decode_background = msgspec.msgpack.Decoder(TagBackground).decode


class Walks(NamedTuple):
    """Sorted tags, and their visits under each part of the preference vector."""

    tags: Cells
    from_user: Cells
    from_item: Cells
    from_all: Cells


def walks(
    neighbourhoods: Neighbourhoods,
    background: TagBackground,
    user: int,
    item: int,
    effort: Effort = EFFORT,
) -> Walks:
    """Return the three parts of HeterRank's walk.

    Args:
        neighbourhoods: Where the nodes' edges are read.
        background: The published walk from the even part, with HeterRank's parameters.
        user: The fingerprint of the user who tags.
        item: The fingerprint of the item that is tagged.
        effort: The bounds on the work of the two local walks.
    """
    parameters = background.parameters
    preferences = [{user: 1}, {item: 1}]
    nodes, visits = push(
        neighbourhoods, preferences, parameters.restart, parameters.relations, effort
    )
    is_tag = nodes & KIND_BITS == TAG
    even = np.frombuffer(background.visits, CELL)
    tags = np.union1d(nodes[is_tag], even["key"])
    parts = np.zeros((3, len(tags)))
    parts[:2, np.searchsorted(tags, nodes[is_tag])] = visits[is_tag].T
    parts[2, np.searchsorted(tags, even["key"])] = even["score"]
    # Among n nodes of its kind, the query node has the weight n and the others 1 each. So it has
    # (n - 1) / (2n - 1) of that kind's restarts beyond its even share, which the background has.
    for kind, count in enumerate((background.users, background.items)):
        parts[kind] *= parameters.preference[kind] * max(count - 1, 1) / max(2 * count - 1, 1)
    return Walks(tags, *parts)


def suggest(source: Source, background: TagBackground, user: int, item: int) -> list[int]:
    """Return the fingerprints of tags, best first, without those that the user has given the item.

    Args:
        source: Where neighbourhoods are fetched.
        background: The published walk from the even part, with HeterRank's parameters.
        user: The fingerprint of the user who tags.
        item: The fingerprint of the item that is tagged.
    """
    neighbourhoods = Neighbourhoods(source)
    parts = walks(neighbourhoods, background, user, item)
    if background.habits:
        scores = _with_habits(neighbourhoods, parts, background.habits, user, item)
    else:
        scores = parts.from_user + parts.from_item + parts.from_all
    (of_user,) = neighbourhoods.of([user])
    already_given = of_user.taggings[of_user.taggings[:, 0] == np.uint64(item), 1]
    scores[np.isin(parts.tags, already_given)] = 0
    order = np.argsort(-scores, kind="stable")[: np.count_nonzero(scores)]
    tags: list[int] = parts.tags[order].tolist()
    return tags


def _with_habits(
    neighbourhoods: Neighbourhoods, parts: Walks, habit_weight: float, user: int, item: int
) -> Cells:
    """Return a score for each tag that goes beyond the paper, under the setting `tag_habits`.

    The user's side and the item's side each count by their evidence. The user's side is mostly how
    they have tagged similar items. A tag that both sides reach gains, as under Pixie's booster.
    """
    of_user, of_item = neighbourhoods.of([user, item])
    posts, habits = _habits(neighbourhoods, parts.tags, of_user.taggings, item)
    item_taggings = of_item.edges["score"][of_item.edges["key"] & KIND_BITS == TAG].sum()
    background = BACKGROUND_SHARE * _normalised(parts.from_all)
    by_user = _normalised((1 - habit_weight) * _normalised(parts.from_user) + habit_weight * habits)
    by_user = (by_user + background) * _confidence(posts, USER_PRIOR)
    by_item = (_normalised(parts.from_item) + background) * _confidence(item_taggings, ITEM_PRIOR)
    scores: Cells = by_user + by_item + np.sqrt(by_user * by_item)
    return scores


def _habits(
    neighbourhoods: Neighbourhoods, tags: Cells, taggings: Cells, item: int
) -> tuple[int, Cells]:
    """Return the number of a user's posts, and each tag's share of those that resemble an item."""
    posts = list(dict.fromkeys(taggings[:, 0].tolist()))[:MAX_POSTS]
    similarities = _tag_similarities(neighbourhoods, item, posts)
    post_weights = similarities**SIMILARITY_EXPONENT + LEAST_POST_WEIGHT
    weight_of = dict(zip(posts, post_weights.tolist(), strict=True))
    taggings = taggings[np.isin(taggings[:, 1], tags)]
    tagging_weights = [weight_of.get(post, 0.0) for post in taggings[:, 0].tolist()]
    places = np.searchsorted(tags, taggings[:, 1])
    return len(posts), _normalised(np.bincount(places, tagging_weights, len(tags)))


def _tag_similarities(neighbourhoods: Neighbourhoods, item: int, others: list[int]) -> Cells:
    """Return the Bhattacharyya coefficient of an item's tags with those of each other item."""
    owners, cells = neighbourhoods.edges([item, *others])
    is_tag = cells["key"] & KIND_BITS == TAG
    owners = owners[is_tag]
    cells = cells[is_tag]
    roots = np.sqrt(cells["score"] / np.bincount(owners, cells["score"])[owners])
    distinct_tags, tag_places = np.unique(cells["key"], return_inverse=True)
    item_roots = np.bincount(tag_places, roots * (owners == 0), len(distinct_tags))
    return np.bincount(owners, roots * item_roots[tag_places], len(others) + 1)[1:]


def _confidence(evidence: float, prior: float) -> float:
    return 1 - prior / (max(evidence, LEAST_EVIDENCE) + prior)


def _normalised(scores: Cells) -> Cells:
    return scores / (scores.sum() or 1)
