"""The protocol of Feng and Wang 2012: hold out one post of each user, and suggest its tags.

A post is the set of tags that one user has given one item.
"""

from collections.abc import Callable, Iterable, Sequence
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
from .live import OnProgress
from .scoring import OURS

DEPTH = 5
"""Suggestions are scored down to this rank."""
POSTS_PER_BLOCK = 128
"""The exact methods score this many posts at a time, which bounds their memory."""
SEARCHED_POSTS = 400
"""The search for parameters scores its candidates on at most this many posts."""

# The values that the search tries for each kind of parameter. The first of equally good ones wins.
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
"""The settings are searched in this order. As in the paper's section 3.1, the share of a kind's own
links is fixed first, and then the rest is moved away from an even split."""

Posts = dict[tuple[str, str], set[str]]
"""The tags of each post, by its user and item."""
Method = Callable[[Matrix, Array, Array], Array]
"""A function from a graph, and the user and the item of some posts, to a score for every node in a
column for each post. A user or an item that the graph lacks is given as -1."""


class TagsResult(msgspec.Struct):
    """How well each method suggests the tags of posts that it has not seen."""

    posts: int
    """The number of posts in the log."""
    tested: int
    """The number of posts that are held out under each seed."""
    precision: dict[str, list[list[float]]]
    """The precision at ranks 1 to 5, by method and then by seed."""
    shares: dict[str, float]
    """The settings that the search found best for HeterRank with all relations."""


class Fold(NamedTuple):
    """Some posts to predict, and the log without them."""

    training: list[Event]
    held_out: Posts


def tags_test(
    events: Sequence[Event], settings: Settings, samples: int, seeds: range, on_progress: OnProgress
) -> TagsResult:
    """Score the recommender's tag suggestions beside the paper's methods.

    The parameters of those are searched once, on posts held out from the first seed's training
    events.

    Args:
        events: The log, in time order.
        settings: The recommender's settings.
        samples: The most users of whom to hold out a post.
        seeds: The test is repeated with each of these seeds.
        on_progress: It is called as the work goes on.

    Raises:
        FileError: The log has too few posts.
    """
    first_fold = hold_out(events, samples, seeds[0])
    validation = hold_out(first_fold.training, SEARCHED_POSTS, seeds[0])
    on_progress("searching", 0, 1)
    graph = _matrix(validation.training)
    friendless = _matrix(_without_friends(validation.training))
    restart = max(
        RESTARTS, key=lambda trial: _score(friendless, validation, partial(_folkrank, trial)).mean()
    )
    shares = search_shares(graph, validation)
    friendless_shares = search_shares(friendless, validation)
    precision: dict[str, list[list[float]]] = {}
    for done, seed in enumerate(seeds):
        on_progress("testing", done, len(seeds))
        fold = hold_out(events, samples, seed)
        graph = _matrix(fold.training)
        friendless = _matrix(_without_friends(fold.training))
        by_method = {
            "plain mix": _score(friendless, fold, _plain_mix),
            "FolkRank": _score(friendless, fold, partial(_folkrank, restart)),
            "HeterRank": _score(friendless, fold, partial(_heterrank, friendless_shares)),
            "HeterRank with friends": _score(graph, fold, partial(_heterrank, shares)),
            OURS: _precision(fold, _engine_suggestions(fold, settings)),
        }
        for method, by_rank in by_method.items():
            precision.setdefault(method, []).append(by_rank.tolist())
    on_progress("testing", len(seeds), len(seeds))
    return TagsResult(len(posts_in(events)), len(first_fold.held_out), precision, shares)


def posts_in(events: Sequence[Event]) -> Posts:
    """Return the posts that still have a tag after all of `events`."""
    posts: Posts = {}
    for event in events:
        if isinstance(event, Tag | Untag) and event.user is not None:
            tags = posts.setdefault((event.user, event.item), set())
            if isinstance(event, Tag):
                tags.add(event.tag)
            else:
                tags.discard(event.tag)
    return {post: tags for post, tags in posts.items() if tags}


def hold_out(events: Sequence[Event], users: int, seed: int) -> Fold:
    """Take one random post from each of some random users out of a log.

    Args:
        events: The log.
        users: The most users to take a post from.
        seed: The seed that decides the users and their posts.

    Raises:
        FileError: The log has no post.
    """
    posts = posts_in(events)
    if not posts:
        raise FileError("there are too few taggings by users to test on")
    items_by_user: dict[str, list[str]] = {}
    for user, item in sorted(posts):
        items_by_user.setdefault(user, []).append(item)
    rng = np.random.default_rng(seed)
    one_each = [(user, items[rng.integers(len(items))]) for user, items in items_by_user.items()]
    sampled = [one_each[index] for index in rng.permutation(len(one_each))[:users]]
    held_out = {post: posts[post] for post in sampled}
    training = [
        event
        for event in events
        if not (isinstance(event, Tag) and (event.user, event.item) in held_out)
    ]
    return Fold(training, held_out)


def search_shares(matrix: Matrix, fold: Fold) -> dict[str, float]:
    """Return HeterRank's settings, each in turn set to the value with the best mean precision.

    Args:
        matrix: The graph of the fold's training events.
        fold: The posts to score candidates on.
    """

    def mean_precision(shares: dict[str, float]) -> float:
        return float(_score(matrix, fold, partial(_heterrank, shares)).mean())

    best = {name: 0.1 if values is LINK_SHARES else 0.5 for name, values in SEARCH.items()}
    without_effect = {
        f"heterrank_{name}_links"
        for kind, name in enumerate(KIND_NAMES)
        if not matrix.weights[matrix.kinds == kind][:, matrix.kinds == kind].nnz
    }
    for name, values in SEARCH.items():
        if name not in without_effect:
            best = max((best | {name: value} for value in values), key=mean_precision)
    return best


def _without_friends(events: list[Event]) -> list[Event]:
    return [event for event in events if not (isinstance(event, Link) and event.kind == "user")]


def _matrix(events: list[Event]) -> Matrix:
    """Return the graph that some events make, without co-views."""
    graph = Graph(Settings.of(coview_window=0))
    graph.apply(events)
    graph.take_changes()
    return Matrix.of(graph)


def _plain_mix(matrix: Matrix, users: Array, items: Array) -> Array:
    """Score a tag by its share of the user's tags plus the item's. Ties go to the commoner tag."""
    taggings = matrix.weights.multiply(matrix.kinds == TAG).tocsr()
    shares = exact.normalised(taggings)
    mixed = sum(shares[nodes].toarray().T * (nodes >= 0) for nodes in (users, items))
    tie_breaker = 1e-6 * taggings.sum(axis=0)[:, None] / (taggings.sum() or 1)
    return np.asarray(mixed + tie_breaker)


def _folkrank(restart: float, matrix: Matrix, users: Array, items: Array) -> Array:
    """Score nodes by exact FolkRank, whose walk restarts with the probability `restart`."""
    return exact.folkrank(matrix.weights, matrix.kinds, users, items, restart)


def _heterrank(shares: dict[str, float], matrix: Matrix, users: Array, items: Array) -> Array:
    """Score nodes by exact HeterRank, under the settings in `shares`."""
    parameters = HeterRankParameters.of(Settings.of(**shares))
    steps = exact.heterrank_steps(matrix.weights, matrix.kinds, parameters.relations)
    preferences = exact.preferences(matrix.kinds, users, items, parameters.preference)
    return exact.walk_with_restart(steps, parameters.restart, preferences, 1e-3)


def _score(matrix: Matrix, fold: Fold, method: Method) -> Array:
    """Return the precision at each rank of the tags that a method scores highest."""
    kinds_and_names = zip(matrix.kinds.tolist(), matrix.names, strict=True)
    nodes = {kind_and_name: node for node, kind_and_name in enumerate(kinds_and_names)}
    posts = [
        (nodes.get((USER, user), -1), nodes.get((ITEM, item), -1)) for user, item in fold.held_out
    ]
    tags = np.flatnonzero(matrix.kinds == TAG)
    suggestions = []
    for start in range(0, len(posts), POSTS_PER_BLOCK):
        users, items = np.array(posts[start : start + POSTS_PER_BLOCK]).T
        for tag_scores in method(matrix, users, items)[tags].T:
            suggestions.append([matrix.names[tag] for tag in tags[top(tag_scores, DEPTH)]])
    return _precision(fold, suggestions)


def _engine_suggestions(fold: Fold, settings: Settings) -> list[list[str]]:
    """Return for each held-out post the tags that an engine suggests after the training events."""
    # These settings save work, and change no suggestion.
    engine = Engine(settings=replace(settings, tag_share=0, link_share=0, clustering="off"))
    engine.apply(fold.training)
    engine.settle()
    return [engine.suggest_tags(user, item, DEPTH) for user, item in fold.held_out]


def _precision(fold: Fold, suggestions: Iterable[list[str]]) -> Array:
    """Return the mean precision at each rank, given the suggested tags for each held-out post."""
    hits = np.zeros(DEPTH)
    for actual, suggested in zip(fold.held_out.values(), suggestions, strict=True):
        hits[: len(suggested)] += [tag in actual for tag in suggested]
    precision: Array = hits.cumsum() / np.arange(1, DEPTH + 1) / len(fold.held_out)
    return precision
