"""Tags for a user and an item, by HeterRank (Feng and Wang 2012).

Its walk is linear in the preference vector, so it is the sum of three: from the user, from the
item, and from the even rest of the vector. The first two are local, and the worker publishes the
third.
"""

from typing import NamedTuple

import numpy as np

from ..fingerprints import KIND_BITS, TAG_KIND
from ..records.formats import CELL, Cells, TagBackground
from ..records.table import Source
from .push import Effort, Neighbourhoods, push

__all__: list[str] = []

EFFORT = Effort(rounds=4, fan=48, least=1e-4)
MAX_POSTS = 128
"""How many of the items that a user tagged last show their habits."""
SHARPNESS = 3
"""A post counts by its item's similarity, to this power."""
USER_PRIOR, ITEM_PRIOR = 5, 5
"""A user with this many posts, and an item with this many taggings, count half."""
LEAST_EVIDENCE = 0.5
BACKGROUND_SHARE = 0.005


class Walks(NamedTuple):
    """Sorted tags, and their visits under each part of the preference vector."""

    tags: Cells
    from_user: Cells
    from_item: Cells
    from_all: Cells


def walks(
    near: Neighbourhoods, rules: TagBackground, user: int, item: int, effort: Effort = EFFORT
) -> Walks:
    shares = rules.shares
    nodes, visits = push(near, [{user: 1}, {item: 1}], shares.restart, shares.relations, effort)
    is_tag, even = nodes & KIND_BITS == TAG_KIND, np.frombuffer(rules.visits, CELL)
    tags = np.union1d(nodes[is_tag], even["key"])
    columns = np.zeros((3, len(tags)))
    columns[:2, np.searchsorted(tags, nodes[is_tag])] = visits[is_tag].T
    columns[2, np.searchsorted(tags, even["key"])] = even["score"]
    for kind, count in enumerate((rules.users, rules.items)):
        columns[kind] *= shares.preference[kind] * max(count - 1, 1) / max(2 * count - 1, 1)
    return Walks(tags, *columns)


def suggest(source: Source, rules: TagBackground, user: int, item: int) -> list[int]:
    """Tags, best first, without those that the user has given the item."""
    near = Neighbourhoods(source)
    found = walks(near, rules, user, item)
    scores = found.from_user + found.from_item + found.from_all
    if rules.habits:
        scores = _with_habits(near, found, rules, user, item)
    taggings = near.of([user])[0].taggings
    scores[np.isin(found.tags, taggings[taggings[:, 0] == item, 1])] = 0
    order = np.argsort(-scores, kind="stable")[: np.count_nonzero(scores)]
    tags: list[int] = found.tags[order].tolist()
    return tags


def _with_habits(
    near: Neighbourhoods, found: Walks, rules: TagBackground, user: int, item: int
) -> Cells:
    """Beyond the paper: each side counts by its evidence, the user's side is mostly how they have
    tagged similar items, and a tag that both sides reach gains, as under Pixie's booster."""
    theirs, its = near.of([user, item])
    posts, habits = _habits(near, found.tags, theirs.taggings, item)
    taggings = its.edges["score"][its.edges["key"] & KIND_BITS == TAG_KIND].sum()
    usual = BACKGROUND_SHARE * _shares(found.from_all)
    by_user = _shares((1 - rules.habits) * _shares(found.from_user) + rules.habits * habits)
    by_user = (by_user + usual) * _trust(posts, USER_PRIOR)
    by_item = (_shares(found.from_item) + usual) * _trust(taggings, ITEM_PRIOR)
    scores: Cells = by_user + by_item + np.sqrt(by_user * by_item)
    return scores


def _habits(near: Neighbourhoods, tags: Cells, taggings: Cells, item: int) -> tuple[int, Cells]:
    """The number of a user's posts, and each tag's share of them, by their similarity to an item.

    That is the Bhattacharyya coefficient of the two items' tags.
    """
    posts = list(dict.fromkeys(taggings[:, 0].tolist()))[:MAX_POSTS]
    owners, cells = near.edges([item, *posts])
    is_tag = cells["key"] & KIND_BITS == TAG_KIND
    owners, cells = owners[is_tag], cells[is_tag]
    roots = np.sqrt(cells["score"] / np.bincount(owners, cells["score"])[owners])
    distinct, which = np.unique(cells["key"], return_inverse=True)
    wanted = np.bincount(which, roots * (owners == 0), len(distinct))
    similarity = np.bincount(owners, roots * wanted[which], len(posts) + 1)[1:]
    weights = dict(zip(posts, (similarity**SHARPNESS + 1e-4).tolist(), strict=True))
    taggings = taggings[np.isin(taggings[:, 1], tags)]
    by_tagging = [weights.get(post, 0.0) for post in taggings[:, 0].tolist()]
    places = np.searchsorted(tags, taggings[:, 1])
    return len(posts), _shares(np.bincount(places, by_tagging, len(tags)))


def _trust(evidence: float, prior: float) -> float:
    return 1 - prior / (max(evidence, LEAST_EVIDENCE) + prior)


def _shares(scores: Cells) -> Cells:
    return scores / (scores.sum() or 1)
