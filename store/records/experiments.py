"""The `EXPERIMENTS` record: one shard's totals, as a MessagePack list of `ExperimentSums`.

All totals are whole numbers that are summed over users. So the records of shards add up exactly to
that of a single worker, and taking a user out leaves no trace.
"""

from operator import add

import msgspec

__all__: list[str] = []

USER_CAP = 50
"""In a watch rate, one user counts for at most this many impressions, and as many watches. One who
has more is scaled down, so that a bot weighs no more than a keen viewer."""
WATCH_UNIT = 1024
"""Scaled watches are fractions, and are stored as this many times their value."""


class VariantSums(msgspec.Struct, frozen=True, array_like=True):
    """The totals of one variant. A *viewer* is a user who has had an impression of it.

    In the last five, `x` is a viewer's impressions and `y` their watches, both under `USER_CAP`.
    `y` is in parts of `WATCH_UNIT`.
    """

    viewers: int = 0
    impressions: int = 0
    watches: int = 0
    unmatched_watches: int = 0
    """The watches of users who had had no impression of the variant by then."""
    x: int = 0
    y: int = 0
    xx: int = 0
    xy: int = 0
    yy: int = 0

    def plus(self, other: "VariantSums") -> "VariantSums":
        """Return the totals of these users together with those of others."""
        fields = msgspec.structs.astuple
        return VariantSums(*map(add, fields(self), fields(other)))


class Look(msgspec.Struct, frozen=True, array_like=True):
    """The totals of each variant, as they were once the events had reached some time."""

    time: float
    sums: list[VariantSums]


class ExperimentSums(msgspec.Struct, frozen=True):
    """The totals of one experiment. Each list has an entry for each variant, the control first."""

    id: str
    scenario: str
    is_running: bool
    """Whether the writer's settings still have the experiment."""
    variants: list[str]
    shares: list[float]
    sums: list[VariantSums]
    crossovers: int = 0
    """How many users are viewers of more than one variant."""
    looks: list[Look] = []
    """Earlier totals, oldest first. They are sums of many users, and keep any who were erased."""


encode_experiments = msgspec.msgpack.Encoder().encode
decode_experiments = msgspec.msgpack.Decoder(list[ExperimentSums]).decode
