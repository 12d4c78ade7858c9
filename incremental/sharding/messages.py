"""What one shard sends to all the others, as MessagePack.

Each value replaces the sender's last one, and none is a difference, so a repeat does no harm. The
structures are encoded as arrays: the order of their fields is part of the format, and the names
are not.
"""

import msgspec
import numpy as np

ITEM_COUNTS = np.dtype([("item", "<u4"), ("present", "?"), ("views", "<f4"), ("time", "<f8")])
"""This says whether any of the sender's events name an item, and has its views, decayed to
`time`."""
ROW_HEADER = np.dtype([("size", "<i4"), ("weight", "<f4"), ("time", "<f8")])
"""This has a row's number of cells, the weight of its edges, and the time that it is decayed to."""


class Sums(msgspec.Struct, array_like=True):
    """Some of a shard's partial sums. Arrays are bytes, and name items by their place in `items`.

    The nodes that have rows here are those of `summed_items`, followed by those of `users`.
    """

    items: list[str] = []
    """These are the ids of all the items that the other fields name."""
    counts: bytes = b""
    """This has the `ITEM_COUNTS` of some items."""
    tags: dict[int, dict[str, int]] = {}
    """This says how many of the sender's users have given an item each tag."""
    summed_items: bytes = b""
    """These are the items that have rows, as unsigned 32-bit places."""
    users: list[str] = []
    """These are the sender's users that have rows, since they have friends in other shards."""
    drifts: bytes = b""
    """This says for each node how far its rows have moved since they were last sent."""
    headers: bytes = b""
    """This has two `ROW_HEADER`s for each node: of its viewers' labels, and of its co-views."""
    cells: bytes = b""
    """This has the cells of all those rows, one row after another."""
    wanted_users: list[str] = []
    """These are other shards' users, whose labels the sender needs for their friends."""


class ShardMessage(msgspec.Struct, array_like=True):
    """One message. `peers.py` describes the protocol that its numbers serve."""

    sender: int
    """This is the index of the sender's shard, or a negative number if a standby sends it."""
    generation: int
    previous_sequence: int
    sequence: int
    resync_requests: dict[int, int]
    """This has the id of the sender's open request to each shard, by the shard's index."""
    resync_answers: dict[int, int]
    """This has the id of the last request that the sender has met, by who made it."""
    half_life: float = 0.0
    """This is the trend's half-life in seconds if the sender chooses it, and otherwise 0."""
    sums: Sums | None = None
