"""The format of each record's value. `table.py` has the types of record and their keys.

A public value is JSON, and names items by their ids. A private value names nodes by their
fingerprints. Most private values are arrays of `CELL`, and the others are the structs here:

| Record type | Cells |
|---|---|
| `PROFILE` | (views, mass), (list size, history weight), (last watch, short views), list, history |
| `RELATED` | (1 if the list was cut short and else 0, mass), the list |
| `SAMPLE` | (neighbour, cumulative probability)..., (degree * 4 + 3, 1 + continuation) |
| `ITEM_PAGE` | a page of all the items that may be served |
| `NEIGHBOURS` | (edges, taggings), (neighbour, weight)..., (item, 0), (tag, 0)..., then a name |
| `POSTINGS` | (how many items have a facet, 0), some of them, most viewed first |

A *list* is (item, score), best first, from the graph alone. *Mass* is the probability that a walk
from the node is not abandoned. The *history* is the user's watches, newest first, then their short
views and dislikes, and then their tags, each with the probability that a walk steps to it. The
latest short views of items that they do not dislike come right after the watches, and the header
counts those. `NOT_DISLIKED` marks each such short view, latest or not. The time of the last watch
is in whole seconds, plus `TIME_OFFSET`. A sample of degree 0 with one neighbour is that of a
duplicate, and leads to the item that represents it. A *facet* is a tag or the value of an
attribute, and `FACETS` holds the fingerprints of an item's, as `KEY`. `SCENARIOS` is a JSON object
with each `Scenario` by its name. `store/impressions.py` describes `IMPRESSIONS`.

A dormant user or item has a list that may be *cut short*. `dormant.py` describes what then follows
a user's history.
"""

import math
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from ..fingerprints import KIND_BITS
from ..ranking.settings import HeterRankSettings

__all__: list[str] = []

CELL = np.dtype([("key", "<u8"), ("score", "<f4")])
"""A cell's key is most often a fingerprint."""
KEY = np.dtype("<u8")
PROFILE_HEADER_CELLS = 3
"""A profile has this many cells before its list."""
LATEST_SHORT_VIEWS = 6
"""A profile's header counts up to this many of the user's latest short views."""
NOT_DISLIKED = -0.0
"""In a history, this probability marks a short view of an item that the user does not dislike."""
ITEMS_PER_PAGE = 512
"""Each item page but the last has this many items."""
TOP_RANKS = 200
"""The `RANKS` record has up to this many nodes of each kind, for each algorithm."""
TOPIC_PAGES = 64
"""A topic's id is listed on the page whose number is the id's remainder by this."""
TIME_OFFSET = 2**40
"""These seconds are added to the time in a profile, so that one before 1970 fits a cell's key."""
DEAD_END = 3
"""In place of a fingerprint's kind, it marks a sample's last cell, and the cells of an appendix."""
APPENDIX_BYTES_PER_CELL = 10
"""A cell of a profile's appendix carries this much of its content."""

Cells = NDArray[Any]
"""An array of `CELL`."""
_NO_CELLS = np.frombuffer(b"", CELL)


class ReaderSettings(msgspec.Struct, frozen=True):
    """The worker's settings that a reader needs. Each field is the setting of the same name."""

    min_views: int
    recency: float
    user_continuation: float
    pixie_steps: int
    pixie_restart: float
    pixie_stop_items: int
    pixie_stop_visits: int
    pixie_tag_weight: float = 0.5
    min_fraction: float = 0.33
    list_size: int = 50
    impression_half_life: float = 0.0


class HeterRankParameters(NamedTuple):
    """HeterRank's parameters (Feng and Wang 2012, section 3.1)."""

    restart: float
    """The probability that the walk restarts at each step."""
    relations: tuple[tuple[float, float, float], ...]
    """For the walk from each kind of node, the share of users, items and tags."""
    preference: tuple[float, float, float]
    """The share of restarts at users, items and tags."""

    @classmethod
    def of(cls, settings: HeterRankSettings) -> "HeterRankParameters":
        """Return the parameters that the `heterrank_*` settings give."""
        users, tags, items = _split(settings.heterrank_user_links, settings.heterrank_user_tags)
        from_users = (users, items, tags)
        items, tags, users = _split(settings.heterrank_item_links, settings.heterrank_item_tags)
        from_items = (users, items, tags)
        tags, items, users = _split(settings.heterrank_tag_links, settings.heterrank_tag_items)
        from_tags = (users, items, tags)
        tags, users, items = _split(
            settings.heterrank_tag_restarts, settings.heterrank_user_restarts
        )
        preference = (users, items, tags)
        return cls(settings.heterrank_restart, (from_users, from_items, from_tags), preference)


def _split(first: float, second_of_rest: float) -> tuple[float, float, float]:
    """Return three shares that sum to 1, given the first and the second's part of what is left."""
    return first, (1 - first) * second_of_rest, (1 - first) * (1 - second_of_rest)


class Ranks(msgspec.Struct, frozen=True):
    """Scores by id, best first. Under HITS, users are hubs and items are authorities."""

    users: dict[str, float] = {}
    items: dict[str, float] = {}
    tags: dict[str, float] = {}


class RanksRecord(msgspec.Struct, frozen=True):
    """The top of the global scores, as MessagePack."""

    pagerank: Ranks = Ranks()
    hits: Ranks = Ranks()
    restart: float = 0.15
    """PageRank's probability of a restart, which a reader needs for personalised PageRank."""


class TagBackground(msgspec.Struct, frozen=True):
    """What tag suggestions need beside the neighbourhood, as MessagePack."""

    parameters: HeterRankParameters = msgspec.field(name="shares")
    habits: float
    """The `tag_habits` setting, which weighs the tags that the user has given before."""
    users: int
    """How many users the graph has."""
    items: int
    """How many items the graph has."""
    visits: bytes
    """Cells of the tags that are visited most from the even part of the preference vector."""


class Head(msgspec.Struct, frozen=True):
    """What every read needs. It is written with each set of lists, as MessagePack."""

    settings: ReaderSettings = msgspec.field(name="rules")
    trend: bytes
    """Cells of (item, share), best first."""
    trend_weights: list[float]
    """The trend's weight for each range of a user's absence."""
    now: float
    """The stream's time, in seconds since the epoch."""
    items: int
    """How many items are on the item pages."""
    max_degree: int
    """The largest degree of an item that has been sampled, by which Pixie shares out its steps."""
    removals: int
    """It changes whenever an item stops being served."""
    serial: int
    """It changes with every write."""
    settled: bool
    """Whether no work was pending."""
    half_life: float = math.inf
    """The seconds in which a watch loses half its weight."""
    descriptions: int = 0
    """It changes whenever an item's catalogue entry does, or its facets are written again."""
    has_wide_coviews: bool = False
    """Whether the writer keeps the `WIDE_COVIEWS` records. If not, any stored ones are stale."""
    has_ranker: bool = False
    """Whether the learned ranker serves, and so has a `RANKER` record."""
    index_versions: bytes | None = None
    """The `PAGE_VERSION` of each page of the index, or None if the writer keeps no index."""
    trend_page_versions: bytes = b""
    """The `TREND_PAGE_VERSION` of each."""
    trend_half_life: float = math.inf
    has_windows: bool = False
    """Whether any item has an availability window, or `catalogue_only` holds some back."""
    shards: int = 1
    """How many shards write the namespace."""


class Metadata(msgspec.Struct, frozen=True, array_like=True):
    """An item's id and title, or a tag, as MessagePack. An item without one is not served."""

    item: str
    title: str = ""


class TopicRecord(msgspec.Struct, frozen=True, array_like=True, omit_defaults=True):
    """A topic, as MessagePack. `MEMBERSHIP` and `TOPIC_PAGE` are MessagePack lists of their ids."""

    name: str
    members: bytes
    """The cells of its items, best first."""
    is_renamed: bool = False
    is_hidden: bool = False


class Profile(NamedTuple):
    """A user's decoded `PROFILE` record."""

    views: int
    """How many items the user has viewed."""
    mass: float
    """The probability that a walk from the user is not abandoned."""
    weight: float
    """The total weight that a walk gives the user's views."""
    last_watched: float
    """The time of the user's last view, in whole seconds since the epoch."""
    ranked: Cells
    """The user's list, best first, without the trend."""
    history: Cells
    """The items that the user has seen, and then their tags, in the order described above."""
    is_lost: bool = False
    """Whether Redis has lost the history. Only the items in `ranked` are known to be unseen."""
    short_views: int = 0
    """How many of the entries that follow the views in `history` are the latest short views."""
    appendix: Cells = _NO_CELLS
    """What follows the history of a dormant user."""

    @property
    def is_cut(self) -> bool:
        """Whether the list is shorter than others because the user is dormant."""
        return len(self.appendix) > 0 and self.appendix["score"].item(-1) > 0

    @classmethod
    def decode(cls, value: bytes | None) -> "Profile":
        """Return the profile in a stored value, or that of a new user if there is none."""
        cells = np.frombuffer(value or bytes(PROFILE_HEADER_CELLS * CELL.itemsize), CELL)
        (views, mass), (length, weight), (time, short) = cells[:PROFILE_HEADER_CELLS].tolist()
        list_end = PROFILE_HEADER_CELLS + length
        ranked = cells[PROFILE_HEADER_CELLS:list_end]
        history = cells[list_end:]
        appendix = _NO_CELLS
        if len(history) and (last_key := history.item(-1)[0]) & KIND_BITS == DEAD_END:
            start = -(last_key >> 2) // APPENDIX_BYTES_PER_CELL - 1
            appendix = history[start:]
            history = history[:start]
        last_watched = time - TIME_OFFSET
        return cls(views, mass, weight, last_watched, ranked, history, False, int(short), appendix)

    def disliked(self) -> list[int]:
        """Return the items that the user dislikes, and their tags.

        A writer that marks no short views makes those count as disliked too.
        """
        others = self.history[self.views :]
        items: list[int] = others["key"][~np.signbit(others["score"])].tolist()
        return items


class Related(NamedTuple):
    """The decoded `RELATED` record of an item or a tag."""

    mass: float
    """The probability that a walk from the node is not abandoned."""
    ranked: Cells
    """The node's list, best first."""
    is_cut: bool = False
    """Whether the list is shorter than others because the item is dormant."""

    @classmethod
    def decode(cls, value: bytes | None) -> "Related":
        """Return the record in a stored value, or an empty one if there is none."""
        cells = np.frombuffer(value or bytes(CELL.itemsize), CELL)
        is_cut, mass = cells.item(0)
        return cls(mass, cells[1:], bool(is_cut))


class Neighbourhood(NamedTuple):
    """A node's heaviest edges in each relation, with no decay, and a user's latest taggings."""

    edges: Cells
    taggings: Cells
    """Each row has the fingerprints of an item and a tag."""
    name: bytes
    """The node's id, in UTF-8."""

    @classmethod
    def decode(cls, value: bytes | None) -> "Neighbourhood":
        """Return the neighbourhood in a stored value, or an empty one if there is none."""
        value = value or bytes(CELL.itemsize)
        edges, taggings = map(int, np.frombuffer(value, CELL, 1).item())
        cells = np.frombuffer(value, CELL, 1 + edges + 2 * taggings)
        pairs = cells["key"][1 + edges :].reshape(-1, 2)
        return cls(cells[1 : 1 + edges], pairs, value[cells.nbytes :])


def scores_in(cells: Cells) -> dict[int, float]:
    """Return the score of each of some cells by its key, in their order."""
    return dict(zip(cells["key"].tolist(), cells["score"].tolist(), strict=True))
