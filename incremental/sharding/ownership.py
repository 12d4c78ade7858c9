"""Which shard writes each key.

A user's keys are their own shard's, and an item's or a tag's go by its fingerprint. The last shard
has the topics. The first has the rest, which readers need to agree with each other.
"""

from collections.abc import Callable
from itertools import compress
from typing import NamedTuple, TypeVar

from ...store.fingerprints import ITEM_KIND, KIND_BITS, USER_KIND, fingerprint
from ...store.kernels.arrays import Array
from ...store.records.shards import Shard
from ...store.records.table import Records, RecordType

OF_NODES = (RecordType.PROFILE, RecordType.RELATED, RecordType.SAMPLE, RecordType.NEIGHBOURS)
OF_TOPICS = (RecordType.TOPIC, RecordType.TOPIC_PAGE, RecordType.MEMBERSHIP)

_Keys = TypeVar("_Keys", int, Array)


class Ownership(NamedTuple):
    shard: Shard
    owner: Callable[[str], int]
    """The shard of a user."""

    @property
    def has_topics(self) -> bool:
        return self.shard.index == self.shard.count - 1

    def has_user(self, name: str) -> bool:
        return self.owner(name) == self.shard.index

    def has_nodes(self, keys: _Keys) -> _Keys:
        """By fingerprint, of nodes that are present here."""
        is_ours = (keys >> 2) % self.shard.count == self.shard.index
        return is_ours | (keys & KIND_BITS == USER_KIND)  # type: ignore[no-any-return]

    def has_key(self, part: RecordType, name: int | str) -> bool:
        """Of any stored key. No shard claims a user's fingerprint, which does not tell theirs."""
        if isinstance(name, int) and part in OF_NODES:
            return name & KIND_BITS != USER_KIND and bool(self.has_nodes(name))
        if part is RecordType.ITEM_LIST:
            return bool(self.has_nodes(fingerprint(ITEM_KIND, str(name))))
        if part is RecordType.USER_LIST:
            return self.has_user(str(name))
        return self.has_topics if part in OF_TOPICS else self.shard.index == 0

    def kept(self, records: Records) -> Records:
        """Without what is another shard's. Nodes' values are rendered only for our own."""
        part, names, values = records
        if part is RecordType.USER_LIST or (
            part in (RecordType.ITEM_LIST, *OF_NODES) and values is not None
        ):
            return records
        if part in OF_NODES:
            return Records(part, [name for name in names if self.has_nodes(int(name))], None)
        is_ours = [self.has_key(part, name) for name in names]
        return Records(
            part, list(compress(names, is_ours)), values and list(compress(values, is_ours))
        )
