"""What one shard tells all others. Each value replaces the sender's last, and none is a change."""

import msgspec
import numpy as np

COUNTS = np.dtype([("item", "<u4"), ("present", "?"), ("views", "<f4"), ("time", "<f8")])
"""Whether any of the sender's events name the item, and its watches decayed to a time."""
HEAD = np.dtype([("size", "<i4"), ("weight", "<f4"), ("time", "<f8")])
"""Of one row."""


class Sums(msgspec.Struct, array_like=True):
    """Arrays as bytes. They name an item by its place in `items`."""

    items: list[str] = []
    counts: bytes = b""
    tags: dict[int, dict[str, int]] = {}
    """How many of the sender's users have given an item each tag."""
    summed: bytes = b""
    users: list[str] = []
    """Those items, and then these users, have a drift each and two heads, with their cells."""
    drifts: bytes = b""
    heads: bytes = b""
    cells: bytes = b""
    wanted: list[str] = []
    """Other shards' users, whose labels the sender needs for their friends."""


class Message(msgspec.Struct, array_like=True):
    """As MessagePack. `peers` describes the numbers."""

    sender: int
    era: int
    previous: int
    stamp: int
    asks: dict[int, int]
    answers: dict[int, int]
    half_life: float = 0.0
    sums: Sums | None = None
