"""The protocol of Feng and Wang 2012: hold out one post of each user, and suggest its tags."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from ..incremental import Engine
from ..incremental.centrality import exact
from ..incremental.centrality.matrix import Matrix
from ..store.errors import FileError
from ..store.events import Event, Link, Tag, Untag
from ..store.fingerprints import KIND_NAMES
from ..store.graph.graph import Graph
from ..store.graph.schema import ITEM, TAG, USER
from ..store.kernels.arrays import Array
from ..store.records.formats import HeterRankParameters
from ..store.settings import Settings
from .baselines import top
from .live import OURS, OnProgress

DEPTH = 5
BLOCK = 128
SEARCHED_POSTS = 400
RESTARTS = (0.15, 0.3, 0.5, 0.65, 0.8, 0.9)
LINK_SHARES = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5)
SPLITS = tuple(round(0.5 + step, 2) for step in (0, 0.1, -0.1, 0.15, -0.15, 0.2, -0.2))
SEARCH = {
    "heterrank_restart": RESTARTS,
    "heterrank_user_links": LINK_SHARES,
    "heterrank_user_tags": SPLITS,
    "heterrank_item_links": LINK_SHARES,
    "heterrank_item_tags": SPLITS,
    "heterrank_tag_links": LINK_SHARES,
    "heterrank_tag_items": SPLITS,
    "heterrank_tag_restarts": LINK_SHARES,
    "heterrank_user_restarts": SPLITS,
}
"""Section 3.1: fix the share of a kind's own links, and then move the rest from an even split."""

Posts = dict[tuple[str, str], set[str]]
Method = Callable[[Matrix, Array, Array], Array]
"""Scores every node, in a column for each user and item."""


class TagsResult(msgspec.Struct):
    posts: int
    tested: int
    """Posts held out under each seed."""
    precision: dict[str, list[list[float]]]
    """By method and seed, at 1 to 5."""
    shares: dict[str, float]
    """What the search found for HeterRank with all relations, as settings."""


class Fold(NamedTuple):
    training: list[Event]
    held_out: Posts


def tags_test(
    events: Sequence[Event], settings: Settings, samples: int, seeds: range, on_progress: OnProgress
) -> TagsResult:
    """Parameters are searched once, on posts held out from the first seed's training events."""
    folds = map(partial(hold_out, events, samples), seeds)
    inner = hold_out(hold_out(events, samples, seeds[0]).training, SEARCHED_POSTS, seeds[0])
    on_progress("searching", 0, 1)
    linked, bare = _matrix(inner.training), _matrix(_without_friends(inner.training))
    restart = max(RESTARTS, key=lambda r: _score(bare, inner, partial(_folkrank, r)).mean())
    with_friends, without = (search_shares(matrix, inner) for matrix in (linked, bare))
    precision: dict[str, list[list[float]]] = {}
    for done, fold in enumerate(folds):
        on_progress("testing", done, len(seeds))
        linked, bare = _matrix(fold.training), _matrix(_without_friends(fold.training))
        for method, scores in {
            "plain mix": _score(bare, fold, _plain_mix),
            "FolkRank": _score(bare, fold, partial(_folkrank, restart)),
            "HeterRank": _score(bare, fold, partial(_heterrank, without)),
            "HeterRank with friends": _score(linked, fold, partial(_heterrank, with_friends)),
            OURS: _precision(fold, _suggestions(fold, settings)),
        }.items():
            precision.setdefault(method, []).append(scores.tolist())
    on_progress("testing", len(seeds), len(seeds))
    return TagsResult(len(posts_in(events)), len(fold.held_out), precision, with_friends)


def posts_in(events: Sequence[Event]) -> Posts:
    posts: Posts = {}
    for event in events:
        if isinstance(event, Tag | Untag) and event.user is not None:
            tags = posts.setdefault((event.user, event.item), set())
            (tags.add if isinstance(event, Tag) else tags.discard)(event.tag)
    return {post: tags for post, tags in posts.items() if tags}


def hold_out(events: Sequence[Event], users: int, seed: int) -> Fold:
    """One post at random, for each of up to `users` users."""
    rng, posts, by_user = np.random.default_rng(seed), posts_in(events), dict[str, list[str]]()
    for user, item in sorted(posts):
        by_user.setdefault(user, []).append(item)
    if not posts:
        raise FileError("there are too few taggings by users to test on")
    chosen = [(user, items[rng.integers(len(items))]) for user, items in by_user.items()]
    held = {chosen[i]: posts[chosen[i]] for i in rng.permutation(len(chosen))[:users]}
    return Fold([e for e in events if not (isinstance(e, Tag) and (e.user, e.item) in held)], held)


def search_shares(matrix: Matrix, fold: Fold) -> dict[str, float]:
    """One setting at a time, keeping the value with the best mean precision."""
    best: dict[str, float] = dict.fromkeys(SEARCH, 0.5)
    best |= {name: 0.1 for name, values in SEARCH.items() if values is LINK_SHARES}
    unlinked = {
        f"heterrank_{name}_links"
        for kind, name in enumerate(KIND_NAMES)
        if not matrix.weights[matrix.kinds == kind][:, matrix.kinds == kind].nnz
    }
    for name, values in SEARCH.items():
        if name not in unlinked:
            trials = (best | {name: value} for value in values)
            best = max(trials, key=lambda t: _score(matrix, fold, partial(_heterrank, t)).mean())
    return best


def _without_friends(events: list[Event]) -> list[Event]:
    return [event for event in events if not (isinstance(event, Link) and event.kind == "user")]


def _matrix(events: list[Event]) -> Matrix:
    graph = Graph(Settings.of(coview_window=0))
    graph.apply(events)
    graph.take_changes()
    return Matrix.of(graph)


def _plain_mix(matrix: Matrix, users: Array, items: Array) -> Array:
    """The user's shares of tags plus the item's. Ties go to the commoner tag."""
    tags = matrix.weights.multiply(matrix.kinds == TAG).tocsr()
    shares = exact.normalised(tags)
    mixed = sum(shares[nodes].toarray().T * (nodes >= 0) for nodes in (users, items))
    return np.asarray(mixed + 1e-6 * tags.sum(axis=0)[:, None] / (tags.sum() or 1))


def _folkrank(restart: float, matrix: Matrix, users: Array, items: Array) -> Array:
    return exact.folkrank(matrix.weights, matrix.kinds, users, items, restart)


def _heterrank(chosen: dict[str, float], matrix: Matrix, users: Array, items: Array) -> Array:
    shares = HeterRankParameters.of(Settings.of(**chosen))
    steps = exact.heterrank_steps(matrix.weights, matrix.kinds, shares.relations)
    preferred = exact.preferences(matrix.kinds, users, items, shares.preference)
    return exact.walk_with_restart(steps, shares.restart, preferred, 1e-3)


def _score(matrix: Matrix, fold: Fold, method: Method) -> Array:
    nodes = {
        pair: n for n, pair in enumerate(zip(matrix.kinds.tolist(), matrix.names, strict=True))
    }
    pairs = [(nodes.get((USER, u), -1), nodes.get((ITEM, i), -1)) for u, i in fold.held_out]
    tags, lists = np.flatnonzero(matrix.kinds == TAG), list[list[str]]()
    for start in range(0, len(pairs), BLOCK):
        for scores in method(matrix, *np.array(pairs[start : start + BLOCK]).T)[tags].T:
            lists.append([matrix.names[tag] for tag in tags[top(scores, DEPTH)]])
    return _precision(fold, iter(lists))


def _suggestions(fold: Fold, settings: Settings) -> Iterator[list[str]]:
    idle = {"tag_share": 0, "link_share": 0, "clustering": "off"}  # these move no suggestion
    engine = Engine(settings=replace(settings, **idle))
    engine.apply(fold.training)
    engine.settle()
    return (engine.suggest_tags(user, item, DEPTH) for user, item in fold.held_out)


def _precision(fold: Fold, lists: Iterator[list[str]]) -> Array:
    hits = np.zeros(DEPTH)
    for wanted, listed in zip(fold.held_out.values(), lists, strict=True):
        hits[: len(listed)] += [tag in wanted for tag in listed]
    precision: Array = hits.cumsum() / np.arange(1, DEPTH + 1) / len(fold.held_out)
    return precision
