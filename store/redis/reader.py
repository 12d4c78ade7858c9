"""The client that apps use."""

from typing import Self

from ..records.shards import combined, statuses
from ..records.status import Status
from ..settings import Settings
from .connection import Connection
from .lost_profiles import RedisRanker

__all__ = ["Reader"]


class Reader(RedisRanker):
    """Serves lists from what a worker has published. Make one, and share it between threads.

    It connects at first use and only reads. A call raises `UnavailableError` when Redis cannot be
    reached or does not answer within `timeout` seconds.
    """

    def __init__(
        self,
        url: str = "redis://localhost:6379",
        namespace: str = "ripplerec",
        *,
        timeout: float = 2.0,
    ) -> None:
        self._connection = Connection(url, namespace, timeout)
        super().__init__(self._connection, namespace)

    @classmethod
    def from_settings(cls, settings: Settings, *, timeout: float = 2.0) -> Self:
        """With the credentials and certificates that the settings give."""
        return cls(settings.redis_url, settings.namespace, timeout=timeout)

    def status(self) -> Status:
        """What the workers have applied, and how much work they have left."""
        return combined(self.shard_statuses())

    def shard_statuses(self) -> list[Status]:
        """The status of each shard."""
        return statuses(self._connection)

    def close(self) -> None:
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
