"""What one shard sends to another, as MessagePack.

Each value replaces the sender's last one, and none is a difference, so a repeat does no harm. The
structures are encoded as arrays: the order of their fields is part of the format, and the names
are not. `FORMAT` is in the name of the topic, so shards never read another format.
"""

from enum import IntEnum
from typing import NamedTuple, Self

import msgspec
import numpy as np

from ...store.graph.graph import Graph
from ...store.graph.schema import ITEM, TAG, USER
from ...store.kernels.arrays import Array
from ...store.records.learned import TREND_SCALES
from .item_ids import ItemIds, item_ids

FORMAT = 2
"""Raise this when any of these structures changes its form or its meaning."""

ITEM_COUNTS = np.dtype(
    [
        ("item", "<u4"),
        ("viewers", "<i4"),
        ("time", "<f8"),
        ("views", "<f4", (len(TREND_SCALES),)),  # under each half-life, decayed to `time`
        ("present", "?"),  # whether any event names the item
        ("has_tags", "?"),  # whether `Sums.tags` says what tags it has
        ("experience", "u1"),  # that of `ITEM_CELL`, which only the owner knows
    ]
)
"""A replica sends the owner those of its own users. The owner sends each other shard the total
without that shard's part."""
ROW_HEADER = np.dtype(
    [
        ("node", "<u4"),
        ("size", "<i4"),  # the number of its cells
        ("weight", "<f4"),  # of the edges that a partial sum has added up, or else the labels' mass
        ("drift", "<f4"),  # how far the row has moved since it was last sent
        ("time", "<f8"),  # the time to which a partial sum is decayed
        ("version", "<u4"),  # of a sum of viewers' labels, as in `SHARING`
        ("is_edited", "?"),  # whether edges have changed, and not only labels
        ("is_resent", "?"),  # whether it is sent for a resync, so that it may be a repeat
    ]
)
CELL = np.dtype("<u8")
"""The cell of any row has an item in its first four bytes. Its section gives the rest a meaning."""


class Section(IntEnum):
    """A kind of row. The first three go from a replica to the owner, and the others back."""

    VIEWERS = 0
    COVIEWS = 1
    WIDE_COUNTS = 2
    ITEM_LABELS = 3
    TAG_LABELS = 4
    USER_LABELS = 5
    STRONGEST_COVIEWS = 6
    """They go to the shards that find topics."""
    WIDE_COVIEWS = 7
    """They go to the shard that trains the ranker."""

    @property
    def kind(self) -> int:
        """The kind of the nodes that have these rows."""
        return {Section.TAG_LABELS: TAG, Section.USER_LABELS: USER}.get(self, ITEM)


LABEL_SECTIONS = (Section.ITEM_LABELS, Section.TAG_LABELS, Section.USER_LABELS)


class EncodedRows(msgspec.Struct, array_like=True):
    """`Rows` in a message."""

    section: Section
    headers: bytes
    cells: bytes
    names: list[str]
    """These are the users or tags that have the rows. Items are named in the headers."""


class Sums(msgspec.Struct, array_like=True):
    """The data in a message. Arrays are bytes, and name items by their place in `items`."""

    items: ItemIds = msgspec.field(default_factory=ItemIds)
    """These are the ids of all the items that the other fields name."""
    counts: bytes = b""
    """This has the `ITEM_COUNTS` of some items."""
    tags: dict[int, dict[str, int]] = {}
    """This says how many users have given an item each tag. It is summed as the counts are."""
    rows: list[EncodedRows] = []
    wanted_users: list[str] = []
    """These are the recipient's users, whose labels the sender needs for their friends."""


class ShardMessage(msgspec.Struct, array_like=True):
    """One message. `peers.py` describes the protocol that its numbers serve."""

    shard: int
    """This is the index of the sender's shard."""
    standby: int
    """This is 0 from the shard's worker, and a standby's own number from a standby."""
    generation: int
    previous_sequence: int
    sequence: int
    resync_request: int
    """This is the id of the sender's open request, or 0."""
    partial_answers: dict[int, int]
    """This has the last request for which all partial sums have been sent, by its `standby`."""
    full_answers: dict[int, int]
    """This has the last request for which the owner's results have been sent too."""
    half_life: float = 0.0
    """This is the trend's half-life in seconds if the sender chooses it, and otherwise 0."""
    trend_weights: list[float] = []
    """These are the trend's weights, if the sender chooses the half-life."""
    is_catching_up: bool = False
    """Whether the sender works off a backlog, and so will send many more changes."""
    sums: Sums | None = None
    ended_generation: int = 0
    """This is a generation of the recipient's shard that has ended, for whose sake the sender
    ignores the recipient's messages. It is 0 if there is none."""


class Rows(NamedTuple):
    """One row for each of some nodes."""

    headers: Array
    """The `ROW_HEADER` of each."""
    cells: Array
    """The `CELL` values of all the rows, one row after another."""

    @classmethod
    def with_room(cls, nodes: Array, width: int) -> Self:
        """Return empty rows for some nodes, with room for `width` cells in each."""
        headers = np.zeros(len(nodes), ROW_HEADER)
        headers["node"] = nodes
        return cls(headers, np.empty(len(nodes) * width, CELL))

    @classmethod
    def copied(cls, nodes: Array, spans: Array, cells: Array) -> Self:
        """Return the rows that some nodes have in a pool's cells, given the span of each."""
        sizes = spans["size"]
        headers = cls.with_room(nodes, 0).headers
        headers["size"] = sizes
        offsets = spans["start"] - (sizes.cumsum() - sizes)
        return cls(headers, cells.view(CELL)[offsets.repeat(sizes) + np.arange(sizes.sum())])

    @property
    def nodes(self) -> Array:
        """The node of each row."""
        return self.headers["node"].astype(np.int32)

    @property
    def items(self) -> Array:
        """The item of each cell, as a view."""
        return self.cells.view("<u4")[::2]

    def filled(self) -> Self:
        """Return these rows without the room that their cells have not taken."""
        return self._replace(cells=self.cells[: self.headers["size"].sum()])

    def where(self, is_wanted: Array) -> Self:
        """Return a copy of some of the rows."""
        cells = self.cells[is_wanted.repeat(self.headers["size"])]
        return type(self)(self.headers[is_wanted], cells)


class SumsBuilder:
    """Gathers what goes to one shard by nodes, and then names the nodes for a message."""

    def __init__(self) -> None:
        self.counts: list[Array] = []
        self.tags: dict[int, dict[str, int]] = {}
        self.rows: dict[Section, Rows] = {}
        self.wanted_users: list[str] = []

    def build(self, graph: Graph) -> Sums:
        """Return the sums. The arrays that were gathered are changed."""
        counts = np.concatenate(self.counts) if self.counts else np.zeros(0, ITEM_COUNTS)
        columns = [counts["item"]]
        for section, rows in self.rows.items():
            columns += [rows.items, rows.headers["node"]] if section.kind == ITEM else [rows.items]
        items, places = _enumerated(np.concatenate(columns), graph.capacity)
        for column in columns:
            column[:] = places[column]
        encoded = [
            EncodedRows(
                section,
                rows.headers.tobytes(),
                rows.cells.tobytes(),
                names=[] if section.kind == ITEM else graph.names.of(rows.nodes),
            )
            for section, rows in self.rows.items()
        ]
        tags = {int(places[item]): of_item for item, of_item in self.tags.items()}
        return Sums(item_ids(graph, items), counts.tobytes(), tags, encoded, self.wanted_users)


def decoded_rows(encoded: EncodedRows, items: Array) -> Rows:
    """Return a message's rows, with each item as its node. `items` has the node of each place."""
    headers = np.frombuffer(encoded.headers, ROW_HEADER).copy()
    rows = Rows(headers, np.frombuffer(encoded.cells, CELL).copy())
    rows.items[:] = items[rows.items]
    if encoded.section.kind == ITEM:
        headers["node"] = items[headers["node"]]
    return rows


def _enumerated(nodes: Array, capacity: int) -> tuple[Array, Array]:
    """Return the distinct ones of some nodes, and by node its place among those, without a sort."""
    nodes = nodes.astype(np.intp)
    places = np.empty(capacity, np.uint32)
    order = np.arange(len(nodes), dtype=np.uint32)
    places[nodes] = order
    distinct = nodes[places[nodes] == order]
    places[distinct] = order[: len(distinct)]
    return distinct, places
