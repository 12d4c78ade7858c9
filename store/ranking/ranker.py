"""Look-ups in published records. `Reader` and `Engine` share this, so they rank alike."""

from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import chain

import msgspec

from ..fingerprints import ITEM_KIND, TAG_KIND, USER_KIND
from ..records.formats import Profile, Ranks, Related, TagBackground, scores_in
from ..records.table import RecordType, Source
from . import arguments, centrality, heterrank, scoring, topics
from . import search as browsing
from .arguments import Activity, Id
from .explanation import Reason, parts_of, reasons
from .lists import Origin, Recommendations, Request, list_for, serve
from .scoring import Bias
from .snapshot import SAMPLE_SECONDS, Snapshot, decode_metadata
from .topics import Topic

__all__ = ["Recommendations"]

MAX_HISTORY = 200
"""How many of the newest watches decide a user's topics."""
EXPLAINED_RANKS = 200
BIAS = 0.9

_decode_background = msgspec.msgpack.Decoder(TagBackground).decode


class Ranker:
    """The look-ups, over any source of records."""

    def __init__(self, source: Source, sample_seconds: float = SAMPLE_SECONDS) -> None:
        self._source, self._sample_seconds = source, sample_seconds
        self._snapshot: Snapshot | None = None

    def recommend(
        self,
        user: Id | None,
        k: int = 10,
        recent: Iterable[Activity] = (),
        exclude: Iterable[Id] = (),
        seed: int = 0,
        *,
        topic: str | None = None,
        spread: bool = False,
        tags: Iterable[Id] = (),
        with_tags: Iterable[Id] = (),
        with_attributes: Mapping[str, str] | None = None,
        prefer: Mapping[str, str] | None = None,
        bias: float = BIAS,
    ) -> Recommendations:
        """The best `k` items for a user, or as many as they have neither seen nor disliked.

        `recent` holds views that the worker may not have consumed yet, newest first, as ids or as
        events. They count at once. `exclude` leaves items out of this result only. `seed` decides
        a Pixie walk. `tags` are interests to start from, with or without a user.

        `topic`, `with_tags` and `with_attributes` hold the list to the items that have them all.
        An item without the attributes in `prefer` weighs 1 - `bias`. `spread` varies the topics.
        """
        preferred = arguments.attribute_keys(prefer, "prefer")
        request = Request(
            k=arguments.count(k),
            recent=arguments.activities(recent),
            excluded=arguments.keys(ITEM_KIND, exclude, "exclude"),
            seed=seed,
            topic=topic,
            spread=spread,
            interests=arguments.keys(TAG_KIND, tags, "tags"),
            required=arguments.facets(with_tags, with_attributes),
            bias=Bias(preferred, arguments.share(bias, "bias")) if preferred else None,
        )
        return list_for(self._source, *self._profile(user), request)

    def recommend_many(
        self,
        users: Iterable[Id],
        k: int = 10,
        exclude: Iterable[Id] = (),
        *,
        with_tags: Iterable[Id] = (),
        with_attributes: Mapping[str, str] | None = None,
    ) -> list[Recommendations]:
        """What `recommend` gives each of the users, in their order, with one fetch for them all."""
        request = Request(
            k=arguments.count(k),
            excluded=arguments.keys(ITEM_KIND, exclude, "exclude"),
            required=arguments.facets(with_tags, with_attributes),
        )
        view, profiles = self._profiles(list(arguments.several(users, "users")), "users")
        return [list_for(self._source, view, profile, request) for profile in profiles]

    def suggest_tags(self, user: Id | None, item: Id, k: int = 5) -> list[str]:
        """The `k` tags that a user is most likely to give an item, and has not yet."""
        k, wanted = arguments.count(k), arguments.key(ITEM_KIND, item, "item")
        tagger = arguments.key(USER_KIND, "" if user is None else user, "user")
        view, stored = self._read(RecordType.BACKGROUND, 0)
        if view is None or stored is None:
            return []
        tags = heterrank.suggest(self._source, _decode_background(stored), tagger, wanted)
        return _names(view, tags, k)

    def pagerank(
        self,
        k: int = 10,
        *,
        users: Iterable[Id] = (),
        items: Iterable[Id] = (),
        tags: Iterable[Id] = (),
    ) -> Ranks:
        """The `k` users, items and tags with the highest PageRank, up to 200 of each.

        Given any `users`, `items` or `tags`, the walk teleports only to those: personalised
        PageRank, or for one of them a random walk with restart.
        """
        k, start = arguments.count(k), arguments.nodes(users, items, tags)
        record = centrality.published(self._source)
        if start:
            return centrality.personalised(self._source, start, record.restart, k)
        return centrality.first(record.pagerank, k)

    def hits(self, k: int = 10) -> Ranks:
        """The `k` users who are the best hubs, and the `k` most authoritative items, up to 200."""
        return centrality.first(centrality.published(self._source).hits, arguments.count(k))

    def explain(self, user: Id, item: Id, seed: int = 0) -> list[Reason]:
        """The parts of an item's score in a user's list, largest first. They add up to it."""
        key = arguments.key(ITEM_KIND, item, "item")
        view, profile = self._profile(user)
        result = self.recommend(user, 2 * len(profile.ranked) + EXPLAINED_RANKS, seed=seed)
        score = dict(zip(result.items, result.scores, strict=True)).get(str(item))
        if view is None or not score:
            return []
        if result.source == "trending":
            return [Reason("trend", "", score)]
        if result.source == "pixie":
            return reasons(view, score, *scoring.walk(view, profile, {}, seed).parts(key))
        return reasons(view, score, *parts_of(self._source, profile, key))

    def similar(self, item: Id, k: int = 10, exclude: Iterable[Id] = ()) -> Recommendations:
        """The `k` items most related to an item, filled up from the trend."""
        k, key = arguments.count(k), arguments.key(ITEM_KIND, item, "item")
        blocked = {key, *arguments.keys(ITEM_KIND, exclude, "exclude")}
        view, stored = self._read(RecordType.RELATED, key)
        if view is None:
            return Recommendations([], [], "trending")
        scores = scores_in(Related.decode(stored).ranked)
        source: Origin = "adsorption" if scores else "trending"
        return serve(
            view, scoring.with_trend(scores, view.trend, 0), view.all_items(), blocked, k, source
        )

    def trending(self, k: int = 10, exclude: Iterable[Id] = ()) -> Recommendations:
        """The `k` items that are watched most now."""
        return self.recommend(None, k, exclude=exclude)

    def titles(self, items: Iterable[Id]) -> dict[str, str]:
        """The titles of those items that have one."""
        values = self._source.fetch(
            [(RecordType.METADATA, item) for item in arguments.keys(ITEM_KIND, items, "items")]
        )
        cards = map(decode_metadata, filter(None, values))
        return {card.item: card.title for card in cards if card.title}

    def history(self, user: Id, k: int = 10) -> list[str]:
        """The last `k` items that a user has watched, newest first."""
        k, (view, profile) = arguments.count(k), self._profile(user)
        return _names(view, profile.history["key"][: profile.views].tolist(), k) if view else []

    def item_tags(self, item: Id, k: int = 10) -> list[str]:
        """The `k` tags that an item has been given most."""
        k, key = arguments.count(k), arguments.key(ITEM_KIND, item, "item")
        view, stored = self._read(RecordType.NEIGHBOURS, key)
        return _names(view, browsing.tags_in(stored), k) if view else []

    def search(self, text: str, k: int = 10) -> list[str]:
        """Up to `k` items whose titles have all the words. It looks at up to 50,000 items."""
        k, view = arguments.count(k), self._latest()
        return _names(view, browsing.matching(self._source, view, text), k) if view else []

    def stream_time(self) -> float:
        """The time that the events have reached, in Unix seconds. 0 before the first."""
        view = self._latest()
        return max(0.0, view.head.now) if view else 0.0

    def topics(self, k: int | None = None) -> list[Topic]:
        """All topics, largest first. `k` keeps only the best items of each."""
        found = self._load_topics(topics.all_ids(self._source), k)
        return sorted(found, key=lambda topic: (-topic.size, topic.id))

    def topic(self, topic_id: str, k: int | None = None) -> Topic | None:
        """The topic with this id, if it still exists."""
        return next(iter(self._load_topics([topics.id_number(topic_id)], k)), None)

    def item_topics(self, item: Id, k: int | None = None) -> list[Topic]:
        """The topics that an item is in."""
        return self._load_topics(
            topics.ids_of_items(self._source, arguments.keys(ITEM_KIND, [item], "item"))[0], k
        )

    def user_topics(self, user: Id, k: int | None = None) -> list[Topic]:
        """The topics of a user's latest watches, the most watched first."""
        _, profile = self._profile(user)
        watched = profile.history["key"][: min(profile.views, MAX_HISTORY)].tolist()
        counts = Counter(chain.from_iterable(topics.ids_of_items(self._source, watched)))
        return self._load_topics([topic for topic, _ in counts.most_common()], k)

    def _load_topics(self, ids: list[int], k: int | None) -> list[Topic]:
        view = self._latest()
        return topics.load(self._source, view, ids, k and arguments.count(k)) if view else []

    def _read(self, part: RecordType, key: int) -> tuple[Snapshot | None, bytes | None]:
        head, value = self._source.fetch([(RecordType.HEAD, 0), (part, key)])
        return self._view(head), value

    def _latest(self) -> Snapshot | None:
        return self._view(self._source.fetch([(RecordType.HEAD, 0)])[0])

    def _view(self, head: bytes | None) -> Snapshot | None:
        view = self._snapshot
        if head is None:
            view = None
        elif view is None or view.encoded != head:
            view = Snapshot(self._source, head, view, self._sample_seconds)
        self._snapshot = view
        return view

    def _profile(self, user: Id | None) -> tuple[Snapshot | None, Profile]:
        if user is None:
            return self._latest(), Profile.decode(None)
        view, (profile,) = self._profiles([user], "user")
        return view, profile

    def _profiles(self, users: list[Id], argument: str) -> tuple[Snapshot | None, list[Profile]]:
        keys = [arguments.key(USER_KIND, user, argument) for user in users]
        head, *stored = self._source.fetch(
            [(RecordType.HEAD, 0), *((RecordType.PROFILE, key) for key in keys)]
        )
        profiles = list(map(Profile.decode, stored))
        if head and None in stored:
            places = [place for place, value in enumerate(stored) if value is None]
            found = self._without_profiles(
                [arguments.text(users[place], argument) for place in places]
            )
            for place, profile in zip(places, found, strict=True):
                profiles[place] = profile
        return self._view(head), profiles

    def _without_profiles(self, users: list[str]) -> list[Profile]:
        """What stands for the profiles of users who have none stored. They are new."""
        return [Profile.decode(None)] * len(users)


def _names(view: Snapshot, nodes: Iterable[int], k: int) -> list[str]:
    """Of the first k that are served."""
    return serve(view, iter(()), iter(nodes), set(), k, "adsorption").items
