"""Chooses the topic of each row of a page that asks for one of the viewer's own.

That takes two round trips for the whole page: one for the topics of the viewer's items, and one for
those topics' members.
"""

from collections import defaultdict
from collections.abc import Collection
from itertools import islice

from msgspec.structs import replace

from ..records.formats import TopicRecord
from ..topic_ids import id_number, id_text
from . import topics
from .candidates import PLAIN_TREND, Candidates
from .context import Context
from .rules import Rules

__all__: list[str] = []

RECENCY = 0.97
"""A view counts this much of the one after it towards the viewer's interest in its topics."""
SUGGESTED_ITEMS = 30
"""The topics of this many of the viewer's list, and of the trend, follow the viewer's own."""
SPARE_TOPICS = 40
"""The members of this many topics are read, beyond one for each row."""
MIN_ITEMS = 3
"""A topic with fewer items left to show gets a row only if no other has more."""
NO_TOPIC = ""
"""A list that keeps to this id is empty."""


class TopicChooser:
    """Gives each topic row of one page another topic.

    Args:
        contexts: The page's topic rows, which have one viewer.
    """

    def __init__(self, contexts: list[Context]) -> None:
        self._used = {id_number(each.request.topic or NO_TOPIC) for each in contexts}
        self._own: dict[int, float] = {}
        self._suggested: dict[int, float] = {}
        if any(context.request.topic is None for context in contexts):
            self._own, self._suggested = _interests(contexts[0], len(contexts) + SPARE_TOPICS)
        ids = list({*self._own, *self._suggested, *self._used, id_number(NO_TOPIC)})
        stored = topics.cached_records(contexts[0].snapshot, ids).items()
        self._records = {topic: record for topic, record in stored if not record.is_hidden}

    def with_topic(self, context: Context, shown: Collection[int]) -> Context:
        """Return a row that keeps to a topic. One that has none to show keeps to `NO_TOPIC`.

        Args:
            context: The row. If it names a topic, it keeps that unless it is gone or hidden.
            shown: The items of the earlier rows.
        """
        named = context.request.topic
        topic = self._best_for(context, shown) if named is None else id_number(named)
        self._used.add(topic)
        chosen = id_text(topic) if topic in self._records else NO_TOPIC
        return replace(context, request=replace(context.request, topic=chosen))

    def name_of(self, topic_id: str) -> str:
        """Return the name of a topic that a row has been given."""
        return self._records[id_number(topic_id)].name

    def _best_for(self, context: Context, shown: Collection[int]) -> int:
        """Return the unused topic with the most interest, times the share of the row it fills."""
        rules = Rules(context, Candidates(PLAIN_TREND))
        k = context.request.k
        left: dict[int, int] = {}
        for interests in (self._own, self._suggested):
            values = {}
            for topic, interest in interests.items():
                if topic in self._records and topic not in self._used:
                    left[topic] = min(k, _count_left(self._records[topic], rules, shown))
                    if left[topic] >= min(k, MIN_ITEMS):
                        values[topic] = interest * left[topic]
            if values:
                return max(values, key=values.__getitem__)
        fullest = max(left, key=left.__getitem__, default=0)
        return fullest if left.get(fullest) else 0


def _count_left(record: TopicRecord, rules: Rules, shown: Collection[int]) -> int:
    """Return how many of a topic's members pass a row's rules, and are in no earlier row."""
    members = {item: 0.0 for item in topics.members_in(record) if item not in shown}
    return sum(1 for _ in rules.applied_to(iter(rules.passing(members).items())))


def _interests(context: Context, limit: int) -> tuple[dict[int, float], dict[int, float]]:
    """Return the viewer's interest in up to `limit` of their own topics, and as many others."""
    profile = context.profile
    stored_views = profile.history["key"][: min(profile.views, topics.LATEST_WATCHES)].tolist()
    views = list(dict.fromkeys([*context.recent.weights, *stored_views]))
    listed = profile.ranked["key"][:SUGGESTED_ITEMS].tolist()
    suggested = list(dict.fromkeys([*listed, *islice(context.snapshot.trend, SUGGESTED_ITEMS)]))
    memberships = topics.ids_of_items(context.source, views + suggested)
    return _summed(memberships[: len(views)], limit), _summed(memberships[len(views) :], limit)


def _summed(memberships: list[list[int]], limit: int) -> dict[int, float]:
    """Return the weight of the heaviest topics of some items, of which the first count most."""
    weights = defaultdict[int, float](float)
    for place, ids in enumerate(memberships):
        for topic in ids:
            weights[topic] += RECENCY**place
    return dict(sorted(weights.items(), key=lambda pair: -pair[1])[:limit])
