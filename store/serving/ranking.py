"""Lists from published records. `Reader` and `Engine` share this, so they rank alike."""

import heapq
import operator
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Literal

import msgspec

from ..fingerprints import ITEM_KIND, USER_KIND, fingerprint
from . import pixie, topics
from .explanation import Reason, parts_of, reasons
from .layout import Part, Profile, Related, Source, scores_in
from .snapshot import SAMPLE_SECONDS, Snapshot, decode_card
from .topics import Topic

__all__ = ["Recommendations"]

MAX_QUERY_ITEMS = 32
"""How many of the newest views steer a list. Older ones in `recent` are only left out of it."""
MAX_HISTORY = 200
"""How many of the newest watches decide a user's topics."""
EXPLAINED_RANKS = 200

Id = str | int
Scores = dict[int, float]
Origin = Literal["adsorption", "pixie", "trending"]


class Recommendations(msgspec.Struct, frozen=True):
    """Distinct items, best first. Those that only fill the list up have score 0."""

    items: list[str]
    scores: list[float]
    source: Origin


class Ranker:
    """The look-ups, over any source of records."""

    def __init__(self, source: Source, sample_seconds: float = SAMPLE_SECONDS) -> None:
        self._source, self._sample_seconds = source, sample_seconds
        self._snapshot: Snapshot | None = None

    def recommend(
        self,
        user: Id | None,
        k: int = 10,
        recent: Iterable[Id] = (),
        exclude: Iterable[Id] = (),
        seed: int = 0,
        *,
        topic: str | None = None,
        spread: bool = False,
    ) -> Recommendations:
        """The best `k` items for a user, or as many as they have neither seen nor disliked.

        `recent` holds views that the worker may not have consumed yet, newest first. They count at
        once. `exclude` leaves items out of this result only. `seed` decides a Pixie walk.
        `topic` holds the list to the topic with that id, and `spread` varies it over topics.
        """
        k, fresh, blocked = _count(k), _items(recent, "recent"), set(_items(exclude, "exclude"))
        name = "" if user is None else _text(user, "user")
        view, stored = self._read(Part.PROFILE, fingerprint(USER_KIND, name))
        if view is None:
            return Recommendations([], [], "trending")
        profile, rules = Profile.decode(stored), view.head.rules
        seen = set(profile.history["key"].tolist())
        fresh = [item for item in fresh if item not in seen]
        blocked.update(seen, fresh)
        views = profile.views + len(fresh)
        source: Origin = "adsorption"
        if views and (not profile.views or views < rules.min_views):
            visits = _walk(view, profile, fresh, seed)
            source, scores, mass = "pixie", visits.scores(), visits.mass
        elif fresh:
            scores, mass = self._with_views(view, profile, fresh[:MAX_QUERY_ITEMS])
        else:
            scores, mass = scores_in(profile.ranked), profile.mass
        weight = view.trend_weight(profile, mass, is_back=bool(fresh))
        if scores.keys() <= blocked and not (source == "adsorption" and views):
            source, scores, weight = "trending", {}, 1
        ranked, rest = _with_trend(scores, view.trend, weight), view.shelf()
        if topic is not None:
            found = topics.members_of(self._source, [topics.id_number(topic)])
            members = dict.fromkeys(item for _, items in found.values() for item in items)
            ranked, rest = (pair for pair in ranked if pair[0] in members), iter(members)
        if spread:
            eligible = (pair for pair in ranked if pair[0] not in blocked)
            ranked = topics.spread(self._source, islice(eligible, topics.SPREAD_POOL))
            rest = chain(view.trend, rest) if topic is None else rest
        return _serve(view, ranked, rest, blocked, k, source)

    def explain(self, user: Id, item: Id, seed: int = 0) -> list[Reason]:
        """The parts of an item's score in a user's list, largest first. They add up to it."""
        key = fingerprint(ITEM_KIND, _text(item, "item"))
        view, stored = self._read(Part.PROFILE, fingerprint(USER_KIND, _text(user, "user")))
        profile = Profile.decode(stored)
        result = self.recommend(user, 2 * len(profile.ranked) + EXPLAINED_RANKS, seed=seed)
        score = dict(zip(result.items, result.scores, strict=True)).get(_text(item, "item"))
        if view is None or not score:
            return []
        if result.source == "trending":
            return [Reason("trend", "", score)]
        if result.source == "pixie":
            return reasons(view, score, *_walk(view, profile, [], seed).parts(key))
        return reasons(view, score, *parts_of(self._source, profile, key))

    def similar(self, item: Id, k: int = 10, exclude: Iterable[Id] = ()) -> Recommendations:
        """The `k` items most related to an item, filled up from the trend."""
        k, key = _count(k), fingerprint(ITEM_KIND, _text(item, "item"))
        blocked = {key, *_items(exclude, "exclude")}
        view, stored = self._read(Part.RELATED, key)
        if view is None:
            return Recommendations([], [], "trending")
        scores = scores_in(Related.decode(stored).ranked)
        source: Origin = "adsorption" if scores else "trending"
        return _serve(view, _with_trend(scores, view.trend, 0), view.shelf(), blocked, k, source)

    def trending(self, k: int = 10, exclude: Iterable[Id] = ()) -> Recommendations:
        """The `k` items that are watched most now."""
        return self.recommend(None, k, exclude=exclude)

    def titles(self, items: Iterable[Id]) -> dict[str, str]:
        """The titles of those items that have one."""
        values = self._source.fetch([(Part.CARD, item) for item in _items(items, "items")])
        cards = map(decode_card, filter(None, values))
        return {card.item: card.title for card in cards if card.title}

    def topics(self, k: int | None = None) -> list[Topic]:
        """All topics, largest first. `k` keeps only the best items of each."""
        found = self._load_topics(topics.all_ids(self._source), k)
        return sorted(found, key=lambda topic: (-topic.size, topic.id))

    def topic(self, topic_id: str, k: int | None = None) -> Topic | None:
        """The topic with this id, if it still exists."""
        return next(iter(self._load_topics([topics.id_number(topic_id)], k)), None)

    def item_topics(self, item: Id, k: int | None = None) -> list[Topic]:
        """The topics that an item is in."""
        return self._load_topics(topics.ids_of_items(self._source, _items([item], "item"))[0], k)

    def user_topics(self, user: Id, k: int | None = None) -> list[Topic]:
        """The topics of a user's latest watches, the most watched first."""
        _, stored = self._read(Part.PROFILE, fingerprint(USER_KIND, _text(user, "user")))
        profile = Profile.decode(stored)
        watched = profile.history["key"][: min(profile.views, MAX_HISTORY)].tolist()
        counts = Counter(chain.from_iterable(topics.ids_of_items(self._source, watched)))
        return self._load_topics([topic for topic, _ in counts.most_common()], k)

    def _load_topics(self, ids: list[int], k: int | None) -> list[Topic]:
        view, _ = self._read(Part.TOPIC, 0)
        return topics.load(self._source, view, ids, k and _count(k)) if view else []

    def _read(self, part: Part, key: int) -> tuple[Snapshot | None, bytes | None]:
        head, value = self._source.fetch([(Part.HEAD, 0), (part, key)])
        view = self._snapshot
        if head is None:
            view = None
        elif view is None or view.encoded != head:
            view = Snapshot(self._source, head, view, self._sample_seconds)
        self._snapshot = view
        return view, value

    def _with_views(
        self, view: Snapshot, profile: Profile, fresh: list[int]
    ) -> tuple[Scores, float]:
        """A user's scores and mass, as they will be once the worker has consumed new views."""
        rules = view.head.rules
        weights = [rules.recency**rank for rank in range(len(fresh))]
        kept = rules.recency ** len(fresh) * profile.weight
        total = kept + sum(weights)
        scores = {item: score * kept / total for item, score in scores_in(profile.ranked).items()}
        mass = profile.mass * kept / total
        values = self._source.fetch([(Part.RELATED, item) for item in fresh])
        for weight, related in zip(weights, map(Related.decode, values), strict=True):
            share = rules.user_continuation * weight / total
            mass += share * related.mass
            for item, score in scores_in(related.ranked).items():
                scores[item] = scores.get(item, 0) + share * score
        return scores, mass


def _walk(view: Snapshot, profile: Profile, fresh: list[int], seed: int) -> pixie.Visits:
    """From the newest views, weighted as a user's own walk would step to them."""
    rules = view.head.rules
    query = {item: rules.recency**rank for rank, item in enumerate(fresh[:MAX_QUERY_ITEMS])}
    stored = profile.history[: min(profile.views, MAX_QUERY_ITEMS - len(query))].tolist()
    scale = rules.recency ** len(query) / (max((p for _, p in stored), default=0) or 1)
    query |= {item: max(probability * scale, 1e-9) for item, probability in stored}
    return pixie.walk(view.samples, query, rules, view.head.max_degree, seed)


def _with_trend(scores: Scores, trend: Scores, weight: float) -> Iterator[tuple[int, float]]:
    """The scored items and the trending ones, best first."""
    by_score = operator.itemgetter(1)
    mixed = [(item, score + weight * trend.get(item, 0)) for item, score in scores.items()]
    mixed.sort(key=by_score, reverse=True)
    rest = ((item, weight * share) for item, share in trend.items() if item not in scores)
    return iter(heapq.merge(mixed, rest, key=by_score, reverse=True))


def _serve(
    view: Snapshot,
    ranked: Iterator[tuple[int, float]],
    rest: Iterator[int],
    blocked: set[int],
    k: int,
    source: Origin,
) -> Recommendations:
    """The one filter for every source: the first k eligible items, topped up from `rest`."""

    def eligible() -> Iterator[tuple[int, float]]:
        for item, score in chain(ranked, ((item, 0.0) for item in rest)):
            if item not in blocked:
                blocked.add(item)
                yield item, score

    result, candidates = Recommendations([], [], source), eligible()
    while some := dict(islice(candidates, k - len(result.items))):
        for name, score in zip(view.names(list(some)), some.values(), strict=True):
            if name is not None:
                result.items.append(name)
                result.scores.append(score)
    return result


def _count(k: int) -> int:
    if (k := operator.index(k)) < 0:
        raise ValueError(f"`k` must not be negative, and is {k}")
    return min(k, 2**31)


def _text(name: Id, argument: str) -> str:
    if isinstance(name, str):
        return name
    if isinstance(name, bool) or not hasattr(name, "__index__"):
        raise TypeError(f"an id in `{argument}` is text or an integer, not {type(name).__name__}")
    return str(name)


def _items(names: Iterable[Id] | None, argument: str) -> list[int]:
    if isinstance(names, str | bytes):
        raise TypeError(f"`{argument}` is a list of ids, not one id")
    keys = (
        fingerprint(ITEM_KIND, _text(name, argument)) for name in (() if names is None else names)
    )
    return list(dict.fromkeys(keys))
