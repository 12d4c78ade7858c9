"""The table of record types: every family of keys in a namespace, and what is true of each.

Publishing, auditing, sweeping, deleting and sharding all go by this table, and keep no list of
types of their own. A new type needs a row here and one in
`incremental/publishing/renderings.py`.

A public record is JSON, for any app to read. A private one is for `Reader`, and its key carries the
version of the formats. `formats.py`, `learned.py`, `index.py` and `entries.py` describe the values.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto, unique
from typing import NamedTuple, Protocol

from ..fingerprints import ITEM, TAG, USER

__all__: list[str] = []

VERSION = 1
ALL_KINDS = (USER, ITEM, TAG)
STEM = "[a-z-]+"
"""Every stem matches this, which lets a key be told from the name of a longer namespace."""


class Naming(Enum):
    """How the records of one type are told apart. Each value ends the pattern of their keys."""

    SINGLE = "%.0s"
    """There is one record. Its name is 0, which the key leaves out."""
    ID = ":%s"
    """The name is the id of a user or an item, as events give it."""
    HEX = ":%x"
    """The name is a node's fingerprint, or a number such as that of a page or a topic."""
    DECIMAL = ":%d"
    """The name is a number of a writer's choosing, such as the index of its shard."""


class WrittenBy(Enum):
    """Which shard of a namespace writes a record. A single worker is all of them."""

    FIRST_SHARD = auto()
    """The first shard writes whatever must agree with the head."""
    LAST_SHARD = auto()
    """The last shard is the one that finds topics."""
    NODE_SHARD = auto()
    """A user's own shard writes theirs, and an item's or a tag's fingerprint picks the shard."""
    USER_SHARD = auto()
    """A user's own shard writes it. Their fingerprint names it, but they may have no node."""
    EACH_SHARD = auto()
    """Each shard writes the record that its index names, and readers add them up."""
    EACH_WRITER = auto()
    """Each writer keeps its own. No engine renders it, and it is neither audited nor swept."""


@dataclass(frozen=True)
class RecordTraits:
    """What is true of all the records of one type. It is a row of `RecordType`."""

    stem: str
    """The part of the key between the namespace, or the version, and the record's name."""
    naming: Naming
    kinds: tuple[int, ...] = ()
    """The kinds of node that own one. Without any, the records belong to no node."""
    written_by: WrittenBy = WrittenBy.FIRST_SHARD
    is_public: bool = False
    """Whether the value is a JSON list of items, under a key that carries no version."""
    is_essential: bool = False
    """Whether every reader needs it, so that the audit checks it with each slice of keys."""
    is_expendable: bool = False
    """Whether lists can be served without it. If a full Redis refuses to take an erased user out
    of such a record, the record is deleted."""
    is_sign_of_use: bool = False
    """Whether its presence shows that a namespace is in use."""
    leads_to_users: bool = False
    """Whether it is a node's record that lists other users, who must go from it when erased. It
    must be an array of `CELL`, unless `store/redis/scrubbing.py` knows its format."""
    is_deleted_with_node: bool = True
    """Whether the removal of a node deletes it. If not, its rendering must see to that."""

    def __post_init__(self) -> None:
        if not re.fullmatch(STEM, self.stem):
            raise ValueError(f"the stem {self.stem!r} must match {STEM}")
        if self.kinds and self.naming is not (Naming.ID if self.is_public else Naming.HEX):
            raise ValueError(f"{self.stem!r} must be named by its node's id or fingerprint")
        if USER in self.kinds and self.written_by is not WrittenBy.NODE_SHARD:
            raise ValueError(f"{self.stem!r} belongs to users, whom only their own shard knows")

    @property
    def pattern(self) -> str:
        """Return the text for which `pattern % name` is a record's key, without the namespace."""
        version = "" if self.is_public else f"v{VERSION}:"
        return f"{version}{self.stem}{self.naming.value}"


@unique
class RecordType(Enum):
    """A family of keys. `traits` has its row.

    The private records of a removed node are deleted in the order of these rows.
    """

    # The lists that any app may read.
    USER_LIST = RecordTraits("user", Naming.ID, (USER,), WrittenBy.NODE_SHARD, is_public=True)
    ITEM_LIST = RecordTraits("item", Naming.ID, (ITEM,), WrittenBy.NODE_SHARD, is_public=True)
    TRENDING = RecordTraits("trending", Naming.SINGLE, is_public=True, is_essential=True)

    # The private records of nodes, named by their fingerprints.
    METADATA = RecordTraits("card", Naming.HEX, (ITEM, TAG))
    PROFILE = RecordTraits("profile", Naming.HEX, (USER,), WrittenBy.NODE_SHARD)
    RELATED = RecordTraits("related", Naming.HEX, (ITEM, TAG), WrittenBy.NODE_SHARD)
    SAMPLE = RecordTraits(
        "sample",
        Naming.HEX,
        ALL_KINDS,
        WrittenBy.NODE_SHARD,
        is_expendable=True,
        leads_to_users=True,
    )
    NEIGHBOURS = RecordTraits(
        "near",
        Naming.HEX,
        ALL_KINDS,
        WrittenBy.NODE_SHARD,
        is_expendable=True,
        leads_to_users=True,
    )
    WIDE_COVIEWS = RecordTraits("wide", Naming.HEX, (ITEM,), WrittenBy.NODE_SHARD)
    MEMBERSHIP = RecordTraits("topics-of", Naming.HEX, (ITEM,), WrittenBy.LAST_SHARD)
    FACETS = RecordTraits("facets", Naming.HEX, (ITEM,), is_deleted_with_node=False)
    ENTRY = RecordTraits("entry", Naming.HEX, (ITEM,))
    USER_DATA = RecordTraits(
        "facts",
        Naming.HEX,
        (USER,),
        WrittenBy.NODE_SHARD,
        is_expendable=True,
        leads_to_users=True,
    )

    # What writers keep about themselves and about the server.
    STATUS = RecordTraits(
        "status", Naming.SINGLE, written_by=WrittenBy.EACH_WRITER, is_sign_of_use=True
    )
    LEASE = RecordTraits(
        "lease", Naming.SINGLE, written_by=WrittenBy.EACH_WRITER, is_sign_of_use=True
    )
    SHARD_STATUS = RecordTraits("status", Naming.DECIMAL, written_by=WrittenBy.EACH_WRITER)
    SHARD_LEASE = RecordTraits("lease", Naming.DECIMAL, written_by=WrittenBy.EACH_WRITER)
    CANARY = RecordTraits("canary", Naming.DECIMAL, written_by=WrittenBy.EACH_WRITER)
    PROBE = RecordTraits("probe", Naming.DECIMAL, written_by=WrittenBy.EACH_WRITER)

    # The private records that belong to no node.
    HEAD = RecordTraits("head", Naming.SINGLE, is_essential=True, is_sign_of_use=True)
    ITEM_PAGE = RecordTraits("shelf", Naming.HEX)
    TOPIC = RecordTraits("topic", Naming.HEX, written_by=WrittenBy.LAST_SHARD)
    TOPIC_PAGE = RecordTraits("topics", Naming.HEX, written_by=WrittenBy.LAST_SHARD)
    POSTINGS = RecordTraits("holders", Naming.HEX)
    RANKS = RecordTraits("ranks", Naming.SINGLE, is_expendable=True)
    BACKGROUND = RecordTraits("background", Naming.SINGLE)
    RANKER = RecordTraits("ranker", Naming.SINGLE)
    INDEX_PAGE = RecordTraits("index", Naming.HEX)
    INDEX_COLUMN = RecordTraits("column", Naming.HEX)
    TREND_PAGE = RecordTraits("views", Naming.HEX)
    SCENARIOS = RecordTraits("scenarios", Naming.SINGLE, is_essential=True)
    BLOCKED = RecordTraits("blocked", Naming.SINGLE)
    IMPRESSIONS = RecordTraits("shown", Naming.HEX, written_by=WrittenBy.USER_SHARD)
    NEW_ITEMS = RecordTraits("new-items", Naming.SINGLE)
    NEW_ITEM_COUNTS = RecordTraits("new-item-counts", Naming.HEX, written_by=WrittenBy.EACH_SHARD)
    EXPERIMENTS = RecordTraits("experiments", Naming.HEX, written_by=WrittenBy.EACH_SHARD)

    # A reader hashes a type for each key, and `Enum` would do that in Python.
    __hash__ = object.__hash__

    def __init__(self, traits: RecordTraits) -> None:
        self.traits = traits

    def __repr__(self) -> str:
        return str(self)


PUBLISHED_TYPES = tuple(
    record_type
    for record_type in RecordType
    if record_type.traits.written_by is not WrittenBy.EACH_WRITER
)
"""The types that an engine renders."""

PUBLIC_LIST_TYPES = {
    kind: record_type
    for record_type in RecordType
    for kind in record_type.traits.kinds
    if record_type.traits.is_public
}
"""The type of the public list of each kind of node that has one."""


def private_types_of(kind: int) -> tuple[RecordType, ...]:
    """Return the types of the private records that go when a node of some kind is removed."""
    return tuple(
        record_type
        for record_type in RecordType
        if kind in record_type.traits.kinds
        and record_type.traits.is_deleted_with_node
        and not record_type.traits.is_public
    )


class Records(NamedTuple):
    """Some records of one type: values to store, or keys to delete."""

    record_type: RecordType
    names: Sequence[int | str]
    values: Sequence[bytes] | None
    """A value for each name, or None to delete their keys."""


class Source(Protocol):
    """Where lists are ranked from: Redis, or an engine in this process."""

    def fetch(self, wanted: Sequence[tuple[RecordType, int]]) -> Sequence[bytes | None]:
        """Return the value of each private record, or None if there is none, in one round trip.

        Args:
            wanted: The type and the name of each record.
        """
