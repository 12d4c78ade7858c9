"""The client that apps use."""

from typing import Self

from ..ranking.ranker import Ranker
from ..records.status import Status
from ..records.status_reading import combine_statuses, read_statuses
from ..settings import Settings
from .connection import Connection
from .lost_profiles import LostProfiles

__all__ = ["Reader"]


class Reader(Ranker):
    """Serves lists from what a worker has published. Make one, and share it between threads.

    It connects at first use and only reads. A call raises `UnavailableError` when Redis cannot be
    reached or does not answer within `timeout` seconds.

    Args:
        url: The URL of Redis, Valkey or one node of a cluster, or a `redis+sentinel://` one.
        namespace: The prefix of the keys that the worker writes.
        timeout: The most seconds to wait for Redis in one round trip.
    """

    def __init__(
        self,
        url: str = "redis://localhost:6379",
        namespace: str = "ripplerec",
        *,
        timeout: float = 2.0,
    ) -> None:
        self._connection = Connection(url, namespace, timeout)
        super().__init__(self._connection, missing_profiles=LostProfiles(namespace))

    @classmethod
    def from_settings(cls, settings: Settings, *, timeout: float = 2.0) -> Self:
        """Return a reader of the settings' namespace, with their credentials and certificates."""
        return cls(settings.redis_url, settings.namespace, timeout=timeout)

    def status(self) -> Status:
        """Return what the workers have applied, and how much work they have left."""
        return combine_statuses(self.shard_statuses())

    def shard_statuses(self) -> list[Status]:
        """Return the status of each shard, in the order of their indexes."""
        return read_statuses(self._connection)

    def close(self) -> None:
        """Close the connections to Redis."""
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
