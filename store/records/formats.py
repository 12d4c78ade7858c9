"""The Redis keys, and the format of each value.

Public keys hold JSON and are named by ids. Private keys carry the format's version, and are named
by fingerprints. Most private values are arrays of `CELL`:

| Part | Cells |
|---|---|
| `PROFILE` | (views, mass), (list length, history weight), (last watch, 0), list, history |
| `RELATED` | (0, mass), the list |
| `SAMPLE` | (neighbour, cumulative probability)..., (degree * 4 + 3, 1 + continuation) |
| `ITEM_PAGE` | a page of all the items that may be served |
| `NEIGHBOURS` | (edges, taggings), (neighbour, weight)..., (item, 0), (tag, 0)..., then a name |
| `POSTINGS` | (how many items have a facet, 0), some of them, most viewed first |

A *list* is (item, score), best first, from the graph alone. *Mass* is the probability that a walk
from the node is not abandoned. The *history* is the user's watches, newest first, then their short
views and dislikes, and then their tags, each with the probability that a walk steps to it. The time
of the last watch is in whole seconds, plus `TIME_OFFSET`. A sample of degree 0 with one neighbour
is that of a duplicate, and leads to the item that stands for it. A *facet* is a tag or the value of
an attribute, and `FACETS` holds the fingerprints of an item's, as `KEY`.
"""

import math
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from ..settings import Settings

__all__: list[str] = []

CELL = np.dtype([("key", "<u8"), ("score", "<f4")])
KEY = np.dtype("<u8")
ITEMS_PER_PAGE = 512
TOP_RANKS = 200
TOPIC_PAGES = 64
TIME_OFFSET = 2**40
DEAD_END = 3
"""In place of a fingerprint's kind, it marks the last cell of a sample."""

Cells = NDArray[Any]


class ReaderSettings(msgspec.Struct, frozen=True):
    """The worker's settings that a reader needs."""

    min_views: int
    recency: float
    user_continuation: float
    pixie_steps: int
    pixie_restart: float
    pixie_stop_items: int
    pixie_stop_visits: int
    pixie_tag_weight: float = 0.5
    min_fraction: float = 0.33


class HeterRankParameters(NamedTuple):
    """HeterRank's parameters (Feng and Wang 2012, section 3.1)."""

    restart: float
    relations: tuple[tuple[float, float, float], ...]
    """For the walk from each kind of node, the share of users, items and tags."""
    preference: tuple[float, float, float]
    """The share of restarts at users, items and tags."""

    @classmethod
    def of(cls, s: Settings) -> "HeterRankParameters":
        def split(own: float, first: float) -> tuple[float, float, float]:
            return own, (1 - own) * first, (1 - own) * (1 - first)

        uu, ut, ui = split(s.heterrank_user_links, s.heterrank_user_tags)
        ii, it, iu = split(s.heterrank_item_links, s.heterrank_item_tags)
        tt, ti, tu = split(s.heterrank_tag_links, s.heterrank_tag_items)
        tags, users, items = split(s.heterrank_tag_restarts, s.heterrank_user_restarts)
        relations = (uu, ui, ut), (iu, ii, it), (tu, ti, tt)
        return cls(s.heterrank_restart, relations, (users, items, tags))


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


class TagBackground(msgspec.Struct, frozen=True):
    """What tag suggestions need beside the neighbourhood, as MessagePack."""

    shares: HeterRankParameters
    habits: float
    users: int
    items: int
    visits: bytes
    """Cells of the tags that are visited most from the even part of the preference vector."""


class Head(msgspec.Struct, frozen=True):
    """What every read needs. It is written with each set of lists, as MessagePack."""

    rules: ReaderSettings
    trend: bytes
    """Cells of (item, share), best first."""
    trend_weights: list[float]
    now: float
    """The stream's time."""
    items: int
    """How many items are on the shelf."""
    max_degree: int
    removals: int
    """Changes whenever an item stops being served."""
    serial: int
    """Changes with every write."""
    settled: bool
    """Whether no work was pending."""
    half_life: float = math.inf
    descriptions: int = 0
    """Changes whenever an item's catalogue entry does, or its facets are written again."""


class Metadata(msgspec.Struct, frozen=True, array_like=True):
    """An item's id and title, or a tag, as MessagePack. An item without a card is not served."""

    item: str
    title: str = ""


class TopicRecord(msgspec.Struct, frozen=True, array_like=True):
    """As MessagePack. So are the lists of topic ids: an item's, and a page of those that leave the
    same remainder by `TOPIC_PAGES`."""

    name: str
    members: bytes
    """Cells, best first."""


class Profile(NamedTuple):
    views: int
    mass: float
    weight: float
    last_watched: float
    ranked: Cells
    history: Cells
    is_lost: bool = False
    """Whether Redis has lost the history. Only the items in `ranked` are known to be unseen."""

    @classmethod
    def decode(cls, value: bytes | None) -> "Profile":
        cells = np.frombuffer(value or bytes(3 * CELL.itemsize), CELL)
        (views, mass), (length, weight), (time, _) = cells[:3].tolist()
        return cls(
            views, mass, weight, time - TIME_OFFSET, cells[3 : 3 + length], cells[3 + length :]
        )


class Related(NamedTuple):
    mass: float
    ranked: Cells

    @classmethod
    def decode(cls, value: bytes | None) -> "Related":
        cells = np.frombuffer(value or bytes(CELL.itemsize), CELL)
        return cls(float(cells["score"][0]), cells[1:])


class Neighbourhood(NamedTuple):
    """A node's heaviest edges in each relation, with no decay, and a user's latest taggings."""

    edges: Cells
    taggings: Cells
    """Rows of item and tag."""
    name: bytes

    @classmethod
    def decode(cls, value: bytes | None) -> "Neighbourhood":
        value = value or bytes(CELL.itemsize)
        edges, taggings = map(int, np.frombuffer(value, CELL, 1).item())
        cells = np.frombuffer(value, CELL, 1 + edges + 2 * taggings)
        pairs = cells["key"][1 + edges :].reshape(-1, 2)
        return cls(cells[1 : 1 + edges], pairs, value[cells.nbytes :])


def scores_in(cells: Cells) -> dict[int, float]:
    return dict(zip(cells["key"].tolist(), cells["score"].tolist(), strict=True))
