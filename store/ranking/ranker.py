"""The look-ups in published records. `Reader` and `Engine` share them, so they rank alike."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, Unpack

import msgspec
from msgspec.structs import replace

from ..experiments.results import Experiment, experiments_in
from ..records.entries import BlockedItem, CatalogueEntry, decode_blocked
from ..records.formats import Ranks
from ..records.table import RecordType, Source
from ..topic_ids import id_number
from . import arguments, centrality, heterrank, search, topics
from .arguments import Activity, Id
from .arrange import served_names
from .explanation import Reason, explain_item
from .fetcher import Fetcher, MissingProfiles, NewUsers
from .lists import Recommendations, make_list
from .page import make_page
from .request import (
    DEFAULT_K,
    DEFAULT_SEED,
    ActivityKeywords,
    ListKeywords,
    ListKind,
    RecommendKeywords,
    Request,
    ViewerKeywords,
    checked,
    make_request,
)
from .rows import Row, row_requests
from .signatures import with_keywords_spelled_out
from .snapshot import SAMPLE_SECONDS, Snapshot, decode_metadata
from .topics import Topic
from .user_data import UserData, user_data_in
from .why_not import NOTHING_PUBLISHED, Placement, place_item

__all__ = ["Recommendations"]

_decode_entry = msgspec.msgpack.Decoder(CatalogueEntry).decode


class Ranker:
    """The look-ups, over any source of records. Ids may be given as text or as integers.

    Args:
        source: Where records are fetched: Redis, or an engine in this process.
        sample_seconds: How long Pixie may walk on cached samples while the worker writes new ones.
        missing_profiles: What to use for users who have no stored profile. They are new by default.
    """

    def __init__(
        self,
        source: Source,
        sample_seconds: float = SAMPLE_SECONDS,
        missing_profiles: MissingProfiles | None = None,
    ) -> None:
        self._source = source
        self._fetcher = Fetcher(source, sample_seconds, missing_profiles or NewUsers())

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
                `watch`, `like`, `tag` and `dislike` events. They count at once.
            exclude: Items to leave out of this result only.
            seed: The seed of a Pixie walk. The same seed gives the same walk.
            item: For "up next", the item that the list follows, whether or not it was seen before.
            topic: The id of a topic that every item must be in.
            spread: Whether to vary the list over topics.
            tags: Interests to start from, with or without a user.
            prefer: Values of attributes to lean towards.
            bias: How strongly to prefer, from 0 to 1. An item that lacks any of the preferred
                values weighs 1 - `bias`.
            **keywords: The options that every list takes.
        """
        fields = checked(
            RecommendKeywords, keywords, user=user, k=k, recent=recent, exclude=exclude, seed=seed
        )
        return self._list(ListKind.RECOMMEND, fields)

    @with_keywords_spelled_out
    def recommend_many(
        self,
        users: Iterable[Id],
        k: int = DEFAULT_K,
        exclude: Iterable[Id] = (),
        **keywords: Unpack[ListKeywords],
    ) -> list[Recommendations]:
        """Return what `recommend` gives each of some users, with one fetch for all their profiles.

        Args:
            users: The users. Their lists come in the same order.
            k: The most items in each list.
            exclude: Items to leave out of every list.
            **keywords: The options that every list takes.
        """
        fields = checked(ListKeywords, keywords, k=k, exclude=exclude)
        request = make_request(ListKind.RECOMMEND, fields)
        names = arguments.id_texts(users, "users")
        return self._lists([replace(request, user=name) for name in names])

    @with_keywords_spelled_out
    def similar(
        self,
        item: Id,
        k: int = DEFAULT_K,
        exclude: Iterable[Id] = (),
        **keywords: Unpack[ViewerKeywords],
    ) -> Recommendations:
        """Return the items that are most like an item, filled up from the trend.

        Args:
            item: The item, which is not in the list itself.
            k: The most items to return.
            exclude: Items to leave out.
            user: For "because you watched", a user whose seen and disliked items are left out.
            recent: Their views that the worker may not have consumed yet.
            **keywords: The options that every list takes.
        """
        fields = checked(ViewerKeywords, keywords, item=item, k=k, exclude=exclude)
        return self._list(ListKind.SIMILAR, fields)

    @with_keywords_spelled_out
    def trending(
        self, k: int = DEFAULT_K, exclude: Iterable[Id] = (), **keywords: Unpack[ViewerKeywords]
    ) -> Recommendations:
        """Return the items that are watched most now.

        Args:
            k: The most items to return.
            exclude: Items to leave out.
            user: A user whose seen and disliked items are left out.
            recent: Their views that the worker may not have consumed yet.
            **keywords: The options that every list takes.
        """
        fields = checked(ViewerKeywords, keywords, k=k, exclude=exclude)
        return self._list(ListKind.TRENDING, fields)

    @with_keywords_spelled_out
    def latest(
        self, k: int = DEFAULT_K, exclude: Iterable[Id] = (), **keywords: Unpack[ViewerKeywords]
    ) -> Recommendations:
        """Return the newest items, by `published` or else by when each was first known.

        Args:
            k: The most items to return.
            exclude: Items to leave out.
            user: A user whose seen and disliked items are left out.
            recent: Their views that the worker may not have consumed yet.
            **keywords: The options that every list takes.
        """
        return self._list(ListKind.LATEST, checked(ViewerKeywords, keywords, k=k, exclude=exclude))

    @with_keywords_spelled_out
    def rerank(
        self,
        user: Id | None,
        items: Iterable[Id],
        k: int | None = None,
        exclude: Iterable[Id] = (),
        **keywords: Unpack[ActivityKeywords],
    ) -> Recommendations:
        """Return the caller's own candidates, such as search results, in the order of `recommend`.

        Once the ranker has learnt from impressions, they are ordered by their odds of being watched
        if shown.

        Args:
            user: The user, or None for a visitor who is not known.
            items: The candidates. Those that the rules leave out, or that no event has named, are
                not returned. Those without a score keep their order.
            k: The most items to return, or None for all.
            exclude: Items to leave out.
            recent: The user's views that the worker may not have consumed yet, newest first.
            **keywords: The options that every list takes.
        """
        k = arguments.MAX_COUNT if k is None else k
        fields = checked(ActivityKeywords, keywords, user=user, items=items, k=k, exclude=exclude)
        return self._list(ListKind.RERANK, fields)

    @with_keywords_spelled_out
    def page(
        self,
        user: Id | None,
        rows: Iterable[Row],
        k: int = DEFAULT_K,
        exclude: Iterable[Id] = (),
        **keywords: Unpack[ActivityKeywords],
    ) -> list[Recommendations]:
        """Return a list for each row of a page, with no item twice. Earlier rows choose first.

        Args:
            user: The user of every row, or None for a visitor who is not known.
            rows: Each has a `list`, which is recommend, similar, trending, latest or rerank, and
                any arguments of that method, as in `{"list": "similar", "item": "v9", "k": 5}`.
                Each `{"list": "topic"}` is `recommend` within another of the user's topics.
            k: The most items in a row that has no `k` of its own.
            exclude: Items to leave out of every row.
            recent: The user's views that the worker may not have consumed yet, newest first.
            **keywords: The options that every list takes.
        """
        shared = checked(ActivityKeywords, keywords, user=user, k=k, exclude=exclude)
        requests = row_requests(rows, shared, Ranker)
        contexts = self._fetcher.contexts(requests, has_one_trip=True)
        return _empty_lists(requests) if contexts is None else make_page(contexts)

    @with_keywords_spelled_out
    def explain(
        self, user: Id, item: Id, seed: int = DEFAULT_SEED, **keywords: Unpack[ActivityKeywords]
    ) -> list[Reason]:
        """Return the parts of an item's score in a user's list, largest first. They add up to it.

        Each rule that has moved the item, or has kept it out, is a part of the kind `rule`. Give
        the options that the list was asked for with.

        Args:
            user: The user whose list it is.
            item: The item. One that has no score in the list has no parts but rules.
            seed: The seed of the list's Pixie walk.
            recent: The user's views that the worker may not have consumed yet, newest first.
            **keywords: The options that every list takes.
        """
        key = arguments.item_key(item, "item")
        fields = checked(ActivityKeywords, keywords, user=user, seed=seed)
        contexts = self._fetcher.contexts([make_request(ListKind.RECOMMEND, fields)])
        return explain_item(contexts[0], key) if contexts else []

    @with_keywords_spelled_out
    def why_not(
        self, user: Id | None, item: Id, k: int = DEFAULT_K, **keywords: Unpack[ActivityKeywords]
    ) -> Placement:
        """Return where an item stands in a user's list, and in plain words what keeps it out.

        Args:
            user: The user whose list it is, or None for a visitor who is not known.
            item: The item.
            k: The length of the list.
            recent: The user's views that the worker may not have consumed yet, newest first.
            **keywords: The options that every list takes.
        """
        key = arguments.item_key(item, "item")
        fields = checked(ActivityKeywords, keywords, user=user, k=k)
        contexts = self._fetcher.contexts([make_request(ListKind.RECOMMEND, fields)])
        if contexts is None:
            return Placement(False, None, [NOTHING_PUBLISHED])
        return place_item(contexts[0], key)

    def scenarios(self) -> dict[str, dict[str, Any]]:
        """Return the table of each scenario that the worker publishes, by name."""
        (value,) = self._source.fetch([(RecordType.SCENARIOS, 0)])
        return msgspec.json.decode(value or b"{}", type=dict[str, dict[str, Any]])

    def blocked(self) -> list[BlockedItem]:
        """Return the items that are blocked, newest first. Of over 1,000, those are the latest."""
        return decode_blocked(self._source.fetch([(RecordType.BLOCKED, 0)])[0])

    def known(self, items: Iterable[Id]) -> list[str]:
        """Return those of some items that an event has named, and that are not taken down."""
        keys = arguments.item_keys(items, "items")
        snapshot = self._fetcher.latest()
        return served_names(snapshot, keys, len(keys)) if snapshot else []

    def items(self, items: Iterable[Id]) -> dict[str, CatalogueEntry]:
        """Return by id the entries of those of some items that are in the catalogue.

        A removed or blocked item has none. One that is outside its availability window has.
        """
        keys = arguments.item_keys(items, "items")
        values = self._source.fetch([(RecordType.ENTRY, key) for key in keys])
        return {entry["item"]: entry for entry in map(_decode_entry, filter(None, values))}

    def user_data(self, user: Id) -> UserData:
        """Return all that is kept about a user, as events with their times, newest first."""
        name = arguments.id_text(user, "user")
        key = arguments.user_key(name, "user")
        snapshot, facts, impressions = self._fetcher.user_records(key)
        return user_data_in(snapshot, name, facts, impressions)

    def experiments(self, *, history: bool = False) -> list[Experiment]:
        """Return the figures of each scenario that has variants, and then those that have ended.

        With `history`, each variant also has its lift at up to 60 earlier times.
        """
        snapshot = self._fetcher.latest()
        shards = range(snapshot.head.shards if snapshot else 0)
        wanted = [(RecordType.EXPERIMENTS, shard) for shard in shards]
        return experiments_in(self._source.fetch(wanted), history) if wanted else []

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

    def search(self, text: str, k: int = DEFAULT_K, *, unavailable: bool = False) -> list[str]:
        """Return up to `k` items whose titles have all the words in `text`.

        A title that is the text comes first, then those with the whole words, and last those with
        the words as parts of longer ones. Among equals, the most watched comes first. With
        `unavailable`, items outside their availability windows are found too.
        """
        k = arguments.count(k)
        snapshot = self._fetcher.latest()
        if snapshot is None:
            return []
        return served_names(snapshot, search.matching(self._source, snapshot, text, unavailable), k)

    def stream_time(self) -> float:
        """Return the time that the events have reached, in Unix seconds, or 0 before the first."""
        snapshot = self._fetcher.latest()
        return max(0.0, snapshot.head.now) if snapshot else 0.0

    def topics(self, k: int | None = None, *, hidden: bool = False) -> list[Topic]:
        """Return all topics, largest first, each with its best `k` items or with all of them.

        With `hidden`, those that an editor has hidden are among them.
        """
        loaded = self._load_topics(topics.all_ids(self._source), k, hidden)
        return sorted(loaded, key=lambda topic: (-topic.size, topic.id))

    def topic(self, topic_id: str, k: int | None = None, *, hidden: bool = False) -> Topic | None:
        """Return the topic with this id and its best `k` items, or None if it no longer exists.

        One that an editor has hidden is returned only with `hidden`.
        """
        loaded = self._load_topics([id_number(topic_id)], k, hidden)
        return loaded[0] if loaded else None

    def item_topics(self, item: Id, k: int | None = None) -> list[Topic]:
        """Return the topics that an item is in, each with its best `k` items."""
        (ids,) = topics.ids_of_items(self._source, [arguments.item_key(item, "item")])
        return self._load_topics(ids, k)

    def user_topics(self, user: Id, k: int | None = None) -> list[Topic]:
        """Return the topics of a user's latest watches, most watched first, with `k` items each."""
        _, watched = self._watched(user)
        memberships = topics.ids_of_items(self._source, watched[: topics.LATEST_WATCHES])
        counts = Counter(chain.from_iterable(memberships))
        return self._load_topics([topic for topic, _ in counts.most_common()], k)

    def _list(self, kind: ListKind, fields: Mapping[str, Any]) -> Recommendations:
        return self._lists([make_request(kind, fields)])[0]

    def _lists(self, requests: Sequence[Request]) -> list[Recommendations]:
        """Make a list for each request, independently of the others."""
        contexts = self._fetcher.contexts(requests)
        return _empty_lists(requests) if contexts is None else list(map(make_list, contexts))

    def _watched(self, user: Id | None) -> tuple[Snapshot | None, list[int]]:
        """Return the snapshot, and the items that a user has watched, newest first."""
        if user is None:
            return self._fetcher.latest(), []
        snapshot, profile = self._fetcher.profile(arguments.id_text(user, "user"))
        return snapshot, profile.history["key"][: profile.views].tolist()

    def _load_topics(self, ids: list[int], k: int | None, hidden: bool = False) -> list[Topic]:
        snapshot = self._fetcher.latest()
        if snapshot is None:
            return []
        return topics.load(self._source, snapshot, ids, k and arguments.count(k), hidden)


def _empty_lists(requests: Sequence[Request]) -> list[Recommendations]:
    """Return the lists of a namespace in which nothing is published."""
    return [Recommendations([], [], "trending") for _ in requests]
