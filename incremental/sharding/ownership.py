"""Which shard applies each event, and which writes each key.

A user's keys are their own shard's, and an item's or a tag's are its owner's. The last shard has
the topics. The first has the rest, which readers need to agree with each other. The table of
record types says which of these holds for each type.
"""

from collections.abc import Callable, Iterable
from itertools import compress
from typing import NamedTuple

from ...store.events import Event
from ...store.fingerprints import KIND_BITS, USER, fingerprint
from ...store.records.shards import Shard
from ...store.records.table import Naming, Records, RecordType, WrittenBy
from ...store.settings import Settings
from ..adsorption.remote import Keys, owner_of_key

RANKER_SHARD = 0
"""This shard trains the ranker, on its own users' watches, and publishes it with the head."""


class Ownership(NamedTuple):
    """One shard's share of the users, of the items and of the keys."""

    shard: Shard
    owner: Callable[[str], int]
    """This returns the index of a user's shard, given their id."""

    @property
    def has_topics(self) -> bool:
        """Return whether this shard writes the topics."""
        return self.shard.index == self.shard.count - 1

    @property
    def trains_ranker(self) -> bool:
        """Return whether this shard trains the ranker, if the settings ask for one."""
        return self.shard.index == RANKER_SHARD

    @property
    def other_shards(self) -> list[int]:
        """Return the indexes of all shards but this one."""
        return [index for index in range(self.shard.count) if index != self.shard.index]

    def topic_shards(self, settings: Settings) -> int:
        """Return the mask of the shards that find topics. All do, if they prune by them."""
        if settings.clustering == "off":
            return 0
        last = 1 << (self.shard.count - 1)
        return 2 * last - 1 if settings.prunes_by_topic else last

    def owners(self, fingerprints: Keys) -> Keys:
        """Return the index of the shard that owns each of some items or tags."""
        return owner_of_key(fingerprints, self.shard.count)

    def recipients(self, event: Event) -> Iterable[int]:
        """Return the indexes of the shards that must apply an event."""
        users = event.named_users()
        if event.traits.is_broadcast or not users:
            return range(self.shard.count)
        return {self.owner(user) for user in users}

    def has_user(self, user: str) -> bool:
        """Return whether a user belongs to this shard."""
        return self.owner(user) == self.shard.index

    def has_nodes(self, fingerprints: Keys) -> Keys:
        """Return whether this shard writes the records of nodes that are present in its graph.

        Args:
            fingerprints: One node's, or an array of them. A user who is present is always ours.
        """
        is_ours = self.owners(fingerprints) == self.shard.index
        return is_ours | (fingerprints & KIND_BITS == USER)  # type: ignore[no-any-return]

    def has_key(self, record_type: RecordType, name: int | str) -> bool:
        """Return whether a stored key is this shard's, whether or not its node is present here.

        No shard claims a user's private keys, since a fingerprint does not tell the user's shard.

        Args:
            record_type: The type of the key.
            name: Its name within that type.
        """
        traits = record_type.traits
        if traits.written_by is WrittenBy.LAST_SHARD:
            return self.has_topics
        if traits.written_by is WrittenBy.USER_SHARD:
            return False
        if traits.written_by is WrittenBy.EACH_SHARD:
            # The first shard also sweeps away the records of shards that no longer exist.
            return self.shard.index == (name if int(name) < self.shard.count else 0)
        if traits.written_by is not WrittenBy.NODE_SHARD:
            return self.shard.index == 0
        if traits.naming is not Naming.ID:
            key = int(name)
            return key & KIND_BITS != USER and bool(self.has_nodes(key))
        (kind,) = traits.kinds
        if kind == USER:
            return self.has_user(str(name))
        return bool(self.has_nodes(fingerprint(kind, str(name))))

    def owned_records(self, records: Records) -> Records:
        """Return some records that this shard has rendered or deleted, without other shards'."""
        record_type, names, values = records
        traits = record_type.traits
        if traits.written_by is WrittenBy.USER_SHARD:
            return records
        if traits.written_by is WrittenBy.NODE_SHARD:
            # Values are rendered only for our own nodes, and the users who go were all ours.
            if values is not None or traits.kinds == (USER,):
                return records
            if traits.naming is not Naming.ID:
                ours = [name for name in names if self.has_nodes(int(name))]
                return Records(record_type, ours, None)
        is_ours = [self.has_key(record_type, name) for name in names]
        our_values = values and list(compress(values, is_ours))
        return Records(record_type, list(compress(names, is_ours)), our_values)
