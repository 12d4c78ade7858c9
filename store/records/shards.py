"""A shard's place among the workers of a namespace."""

from typing import NamedTuple

__all__: list[str] = []


class Shard(NamedTuple):
    """One of the shards that divide the users. The default is a single worker."""

    index: int = 0  # type: ignore[assignment]
    count: int = 1  # type: ignore[assignment]
    partitions: int = 0
    """The first topic has this many partitions, which decide where a user belongs. With a single
    worker it is 0, since they do not matter."""

    @property
    def partitioning(self) -> tuple[int, int]:
        """Return the numbers of shards and of partitions, on which all shards must agree.

        The names of the shards' topics are hashed from its `repr`, so it must stay a plain tuple.
        """
        return self.count, self.partitions

    def reads(self, partition: int) -> bool:
        """Return whether this shard reads the partitions that have some number."""
        return partition % self.count == self.index


def describe_partitioning(partitioning: tuple[int, int]) -> str:
    """Return a `Shard.partitioning` in words, for a message."""
    count, partitions = partitioning
    return f"{count} shards over {partitions} partitions" if count > 1 else "a single worker"
