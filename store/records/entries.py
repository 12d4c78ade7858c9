"""The formats of the records that give back what was sent: `ENTRY`, `BLOCKED`, `USER_DATA`."""

from typing import TypedDict

import msgspec
import numpy as np

from ..attributes import Attribute

__all__: list[str] = []


class CatalogueEntry(TypedDict):
    """What the catalogue says of an item. Times are in Unix seconds, and None if none was given."""

    item: str
    title: str
    description: str
    tags: list[str]
    attributes: dict[str, Attribute]
    published: float | None
    available_from: float | None
    available_until: float | None


MAX_BLOCKED = 1000
"""The `BLOCKED` record is a MessagePack list of this many of the latest takedowns."""


class BlockedItem(msgspec.Struct, frozen=True):
    """An item that is blocked, with the time of its `block_item` event."""

    item: str
    title: str
    ts: float


def decode_blocked(value: bytes | None) -> list[BlockedItem]:
    """Return the items in a `BLOCKED` record, which is missing while there are none."""
    return msgspec.msgpack.decode(value, type=list[BlockedItem]) if value else []


FACT_TYPES = (
    "watch",
    "short_view",
    "unwatch",
    "like",
    "unlike",
    "dislike",
    "undislike",
    "link",
    "unlink",
    "tag",
    "untag",
)
"""What each `type` of a `FACT` stands for. The numbers are stored, so a new one goes to the end."""
FACT = np.dtype([("key", "<u8"), ("time", "<f8"), ("weight", "<f4"), ("type", "u1")])
"""One edge of a user. Its `key` is the fingerprint of the item, or of the other user of a link."""


class UserRecord(msgspec.Struct, frozen=True, array_like=True, omit_defaults=True):
    """All the facts about one user, as MessagePack."""

    facts: bytes
    """An array of `FACT`."""
    tags: list[str] = []
    """The tag of each fact that is a `tag` or an `untag`, in their order."""
    names: dict[int, str] = {}
    """By fingerprint, the ids of other users, and of the items that may have no `METADATA`."""
    merges: list[tuple[str, str, float]] = []
    """The source, the target and the time of each merge that leads to the user."""
