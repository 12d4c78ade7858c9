"""The table of record types."""

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple, Protocol

__all__: list[str] = []

VERSION = 1


class RecordType(Enum):
    """A family of keys. Those with one member are named by the number 0."""

    USER_LIST = "user:%s"
    ITEM_LIST = "item:%s"
    TRENDING = "trending%.0s"
    STATUS = f"v{VERSION}:status%.0s"
    LEASE = f"v{VERSION}:lease%.0s"
    SHARD_STATUS = f"v{VERSION}:status:%d"
    SHARD_LEASE = f"v{VERSION}:lease:%d"
    HEAD = f"v{VERSION}:head%.0s"
    PROFILE = f"v{VERSION}:profile:%x"
    RELATED = f"v{VERSION}:related:%x"
    SAMPLE = f"v{VERSION}:sample:%x"
    METADATA = f"v{VERSION}:card:%x"
    ITEM_PAGE = f"v{VERSION}:shelf:%x"
    TOPIC = f"v{VERSION}:topic:%x"
    TOPIC_PAGE = f"v{VERSION}:topics:%x"
    MEMBERSHIP = f"v{VERSION}:topics-of:%x"
    NEIGHBOURS = f"v{VERSION}:near:%x"
    RANKS = f"v{VERSION}:ranks%.0s"
    BACKGROUND = f"v{VERSION}:background%.0s"
    FACETS = f"v{VERSION}:facets:%x"
    POSTINGS = f"v{VERSION}:holders:%x"
    CANARY = f"v{VERSION}:canary:%d"
    PROBE = f"v{VERSION}:probe:%d"


class Records(NamedTuple):
    """Values to store, or with no `values`, keys to delete."""

    part: RecordType
    names: Sequence[int | str]
    values: Sequence[bytes] | None


class Source(Protocol):
    """Where lists are ranked from: Redis, or an engine in this process."""

    def fetch(self, wanted: Sequence[tuple[RecordType, int]]) -> Sequence[bytes | None]:
        """The values of private keys, in one round trip."""
