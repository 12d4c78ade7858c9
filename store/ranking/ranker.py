"""The look-ups in published records. `Reader` and `Engine` share them, so they rank alike."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Unpack

from msgspec.structs import replace

from ..records.formats import Ranks
from ..records.table import RecordType, Source
from . import arguments, centrality, heterrank, search, topics
from .arguments import Activity, Id
from .arrange import served_names
from .explanation import Reason, explain_item
from .fetcher import Fetcher, MissingProfiles, as_new_users
from .lists import Recommendations, make_list
from .request import (
    DEFAULT_K,
    DEFAULT_SEED,
    FilterKeywords,
    ListKeywords,
    RecommendKeywords,
    Request,
    make_request,
    with_keywords_spelled_out,
)
from .snapshot import SAMPLE_SECONDS, Snapshot, decode_metadata
from .topics import Topic

__all__ = ["Recommendations"]

WATCHES_FOR_TOPICS = 200
"""This many of a user's newest watches decide their topics."""
EXPLAINED_RANKS = 200
"""An item is explained if it is within this many places beyond twice the stored list's length."""


class Ranker:
    """The look-ups, over any source of records. Ids may be given as text or as integers.

    Args:
        source: Where records are fetched: Redis, or an engine in this process.
        sample_seconds: How long Pixie may walk on cached samples while the worker writes new ones.
        missing_profiles: What to use for users who have no stored profile.
    """

    def __init__(
        self,
        source: Source,
        sample_seconds: float = SAMPLE_SECONDS,
        missing_profiles: MissingProfiles = as_new_users,
    ) -> None:
        self._source = source
        self._fetcher = Fetcher(source, sample_seconds, missing_profiles)

    @with_keywords_spelled_out
    def recommend(
        self,
        user: Id | None,
        k: int = DEFAULT_K,
        recent: Iterable[Activity] = (),
        exclude: Iterable[Id] = (),
        seed: int = DEFAULT_SEED,
        **keywords: Unpack[RecommendKeywords],
    ) -> Recommendations:
        """Return the best items for a user, among those that they have neither seen nor disliked.

        Args:
            user: The user, or None for a visitor who is not known.
            k: The most items to return. The list is shorter only if fewer are eligible.
            recent: Views that the worker may not have consumed yet, newest first, as ids or as
                `watch`, `tag` and `dislike` events. They count at once.
            exclude: Items to leave out of this result only.
            seed: The seed of a Pixie walk. The same seed gives the same walk.
            topic: The id of a topic that every item must be in.
            spread: Whether to vary the list over topics.
            tags: Interests to start from, with or without a user.
            with_tags: Tags that every item must have.
            with_attributes: Values of attributes that every item must have.
            prefer: Values of attributes to lean towards.
            bias: How strongly to prefer, from 0 to 1. An item that lacks any of the preferred
                values weighs 1 - `bias`.
            at: The request's time, in Unix seconds, which tells how long the user has been away.
                The default is the stream's time.
        """
        request = make_request(
            RecommendKeywords, keywords, user=user, k=k, recent=recent, exclude=exclude, seed=seed
        )
        return self._lists([request])[0]

    @with_keywords_spelled_out
    def recommend_many(
        self,
        users: Iterable[Id],
        k: int = DEFAULT_K,
        exclude: Iterable[Id] = (),
        **keywords: Unpack[FilterKeywords],
    ) -> list[Recommendations]:
        """Return what `recommend` gives each of some users, with one fetch for all their profiles.

        Args:
            users: The users. Their lists come in the same order.
            k: The most items in each list.
            exclude: Items to leave out of every list.
            with_tags: Tags that every item must have.
            with_attributes: Values of attributes that every item must have.
            at: The request's time, in Unix seconds. The default is the stream's time.
        """
        request = make_request(FilterKeywords, keywords, k=k, exclude=exclude)
        names = arguments.id_texts(users, "users")
        return self._lists([replace(request, user=name) for name in names])

    @with_keywords_spelled_out
    def similar(
        self,
        item: Id,
        k: int = DEFAULT_K,
        exclude: Iterable[Id] = (),
        **keywords: Unpack[ListKeywords],
    ) -> Recommendations:
        """Return the items that are most like an item, filled up from the trend.

        Args:
            item: The item, which is not in the list itself.
            k: The most items to return.
            exclude: Items to leave out.
            at: The request's time, in Unix seconds. The default is the stream's time.
        """
        request = make_request(ListKeywords, keywords, item=item, k=k, exclude=exclude)
        return self._lists([request])[0]

    @with_keywords_spelled_out
    def trending(
        self, k: int = DEFAULT_K, exclude: Iterable[Id] = (), **keywords: Unpack[ListKeywords]
    ) -> Recommendations:
        """Return the items that are watched most now.

        Args:
            k: The most items to return.
            exclude: Items to leave out.
            at: The request's time, in Unix seconds. The default is the stream's time.
        """
        return self._lists([make_request(ListKeywords, keywords, k=k, exclude=exclude)])[0]

    def explain(
        self, user: Id, item: Id, seed: int = DEFAULT_SEED, *, at: float | None = None
    ) -> list[Reason]:
        """Return the parts of an item's score in a user's list, largest first. They add up to it.

        Args:
            user: The user whose list it is.
            item: The item. One that has no score in the list has no parts.
            seed: The seed that the list was asked for with.
            at: The time that the list was asked for with, in Unix seconds.
        """
        key = arguments.item_key(item, "item")
        request = make_request(ListKeywords, {}, user=user, seed=seed, at=at)
        contexts = self._fetcher.contexts([request])
        if contexts is None:
            return []
        (context,) = contexts
        depth = 2 * len(context.profile.ranked) + EXPLAINED_RANKS
        context = replace(context, request=replace(context.request, k=depth))
        return explain_item(context, make_list(context), str(item), key)

    def suggest_tags(self, user: Id | None, item: Id, k: int = 5) -> list[str]:
        """Return the tags that a user is most likely to give an item, and has not yet.

        Args:
            user: The user, or None for the tags that suit the item alone.
            item: The item to be tagged.
            k: The most tags to return.
        """
        k = arguments.count(k)
        item_key = arguments.item_key(item, "item")
        user_key = arguments.user_key("" if user is None else user, "user")
        snapshot, stored = self._fetcher.record(RecordType.BACKGROUND, 0)
        if snapshot is None or stored is None:
            return []
        background = heterrank.decode_background(stored)
        tags = heterrank.suggest(self._source, background, user_key, item_key)
        return served_names(snapshot, tags, k)

    def pagerank(
        self,
        k: int = DEFAULT_K,
        *,
        users: Iterable[Id] = (),
        items: Iterable[Id] = (),
        tags: Iterable[Id] = (),
    ) -> Ranks:
        """Return the users, items and tags with the highest PageRank.

        Given any `users`, `items` or `tags`, the walk teleports only to those. That is personalised
        PageRank, or for one of them a random walk with restart.

        Args:
            k: The most of each kind to return. Global PageRank has up to 200 of each.
            users: Users to teleport to.
            items: Items to teleport to.
            tags: Tags to teleport to.
        """
        k = arguments.count(k)
        start = arguments.nodes(users, items, tags)
        record = centrality.published(self._source)
        if start:
            return centrality.personalised(self._source, start, record.restart, k)
        return centrality.first(record.pagerank, k)

    def hits(self, k: int = DEFAULT_K) -> Ranks:
        """Return the `k` users who are the best hubs and the `k` best authorities, up to 200."""
        record = centrality.published(self._source)
        return centrality.first(record.hits, arguments.count(k))

    def titles(self, items: Iterable[Id]) -> dict[str, str]:
        """Return the titles of those of some items that have one, by id."""
        keys = arguments.item_keys(items, "items")
        values = self._source.fetch([(RecordType.METADATA, key) for key in keys])
        entries = map(decode_metadata, filter(None, values))
        return {entry.item: entry.title for entry in entries if entry.title}

    def history(self, user: Id, k: int = DEFAULT_K) -> list[str]:
        """Return the last `k` items that a user has watched, newest first."""
        k = arguments.count(k)
        snapshot, watched = self._watched(user)
        return served_names(snapshot, watched, k) if snapshot else []

    def item_tags(self, item: Id, k: int = DEFAULT_K) -> list[str]:
        """Return the `k` tags that an item has been given most."""
        k = arguments.count(k)
        key = arguments.item_key(item, "item")
        snapshot, stored = self._fetcher.record(RecordType.NEIGHBOURS, key)
        return served_names(snapshot, search.tags_in(stored), k) if snapshot else []

    def search(self, text: str, k: int = DEFAULT_K) -> list[str]:
        """Return up to `k` items whose titles have all the words in `text`, of 50,000 searched."""
        k = arguments.count(k)
        snapshot = self._fetcher.latest()
        if snapshot is None:
            return []
        return served_names(snapshot, search.matching(self._source, snapshot, text), k)

    def stream_time(self) -> float:
        """Return the time that the events have reached, in Unix seconds, or 0 before the first."""
        snapshot = self._fetcher.latest()
        return max(0.0, snapshot.head.now) if snapshot else 0.0

    def topics(self, k: int | None = None) -> list[Topic]:
        """Return all topics, largest first, each with its best `k` items or with all of them."""
        loaded = self._load_topics(topics.all_ids(self._source), k)
        return sorted(loaded, key=lambda topic: (-topic.size, topic.id))

    def topic(self, topic_id: str, k: int | None = None) -> Topic | None:
        """Return the topic with this id and its best `k` items, or None if it no longer exists."""
        loaded = self._load_topics([topics.id_number(topic_id)], k)
        return loaded[0] if loaded else None

    def item_topics(self, item: Id, k: int | None = None) -> list[Topic]:
        """Return the topics that an item is in, each with its best `k` items."""
        (ids,) = topics.ids_of_items(self._source, [arguments.item_key(item, "item")])
        return self._load_topics(ids, k)

    def user_topics(self, user: Id, k: int | None = None) -> list[Topic]:
        """Return the topics of a user's latest watches, most watched first, with `k` items each."""
        _, watched = self._watched(user)
        memberships = topics.ids_of_items(self._source, watched[:WATCHES_FOR_TOPICS])
        counts = Counter(chain.from_iterable(memberships))
        return self._load_topics([topic for topic, _ in counts.most_common()], k)

    def _lists(self, requests: Sequence[Request]) -> list[Recommendations]:
        """Make a list for each request. Every list that any caller gets comes from here."""
        contexts = self._fetcher.contexts(requests)
        if contexts is None:
            return [Recommendations([], [], "trending") for _ in requests]
        return [make_list(context).result for context in contexts]

    def _watched(self, user: Id | None) -> tuple[Snapshot | None, list[int]]:
        """Return the snapshot, and the items that a user has watched, newest first."""
        if user is None:
            return self._fetcher.latest(), []
        snapshot, profile = self._fetcher.profile(arguments.id_text(user, "user"))
        return snapshot, profile.history["key"][: profile.views].tolist()

    def _load_topics(self, ids: list[int], k: int | None) -> list[Topic]:
        snapshot = self._fetcher.latest()
        if snapshot is None:
            return []
        return topics.load(self._source, snapshot, ids, k and arguments.count(k))
