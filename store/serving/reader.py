"""The client that apps use."""

from typing import Self

import msgspec

from .connection import Connection
from .layout import Part, Status
from .ranking import Ranker

__all__ = ["Reader"]


class Reader(Ranker):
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
        super().__init__(self._connection)

    def status(self) -> Status:
        """What the worker has applied, and how much work it has left."""
        (value,) = self._connection.fetch([(Part.STATUS, 0)])
        return msgspec.json.decode(value, type=Status) if value else Status()

    def close(self) -> None:
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
