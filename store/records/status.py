"""The status that a worker publishes."""

import msgspec

__all__: list[str] = []


class Status(msgspec.Struct, frozen=True):
    """What a worker has applied and published. All zeros when nothing is stored."""

    users: int = 0
    items: int = 0
    watches: int = 0
    """Distinct user-item edges."""
    rejected: int = 0
    pending: int = 0
    """Deferred work: nodes to recompute, and lists to write."""
    events: int = 0
    """Valid events applied, repeats included."""
    half_life: float = 0.0
    trend_half_life: float = 0.0
    trend_weights: tuple[float, ...] = ()
    """By how long a user has been away. The worker has chosen these three, or was given them."""
    ts: float = 0.0
    """When this was written, in Unix seconds. Of several shards, the oldest."""
    shards: int = 1
    lag: int = 0
    """Messages in Kafka that are not yet applied."""
    freshness: float = 0.0
    """Seconds from when Kafka got the last batch's oldest message until its lists were written."""
    problems: tuple[str, ...] = ()
    """What is wrong now, each as one line with its cause. Empty while all is well."""
