"""The client that apps with an event loop use."""

import functools
from collections.abc import Callable, Coroutine
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from ..ranking.ranker import Ranker
from ..ranking.routines import Routines
from ..records.status import Status
from ..records.status_reading import combine_statuses, read_statuses
from ..settings import Settings
from . import bridge
from .async_connection import AsyncConnection
from .lost_profiles import LostProfiles

__all__ = ["AsyncReader"]

_P = ParamSpec("_P")
_T = TypeVar("_T")


def _awaited(
    look_up: Callable[Concatenate[Ranker, _P], _T],
) -> Callable[Concatenate["AsyncReader", _P], Coroutine[Any, Any, _T]]:
    """Return a method of `Ranker` as a coroutine method, with its signature and docstring."""

    @functools.wraps(look_up)
    async def method(self: "AsyncReader", /, *arguments: _P.args, **named: _P.kwargs) -> _T:
        return await bridge.run(look_up, self._ranker, *arguments, **named)

    return method


class AsyncReader:
    """`Reader`, with methods to await. Make one for an event loop, and share it between tasks.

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
        self._connection = AsyncConnection(url, namespace, timeout)
        self._ranker = Ranker(self._connection, missing_profiles=LostProfiles(namespace))

    @classmethod
    def from_settings(cls, settings: Settings, *, timeout: float = 2.0) -> Self:
        """Return a reader of the settings' namespace, with their credentials and certificates."""
        return cls(settings.redis_url, settings.namespace, timeout=timeout)

    recommend = _awaited(Ranker.recommend)
    recommend_many = _awaited(Ranker.recommend_many)
    similar = _awaited(Ranker.similar)
    trending = _awaited(Ranker.trending)
    latest = _awaited(Ranker.latest)
    rerank = _awaited(Ranker.rerank)
    page = _awaited(Ranker.page)
    items = _awaited(Ranker.items)
    user_data = _awaited(Ranker.user_data)
    experiments = _awaited(Ranker.experiments)
    explain = _awaited(Ranker.explain)
    why_not = _awaited(Ranker.why_not)
    scenarios = _awaited(Ranker.scenarios)
    blocked = _awaited(Ranker.blocked)
    known = _awaited(Ranker.known)
    suggest_tags = _awaited(Ranker.suggest_tags)
    pagerank = _awaited(Ranker.pagerank)
    hits = _awaited(Ranker.hits)
    topics = _awaited(Ranker.topics)
    topic = _awaited(Ranker.topic)
    item_topics = _awaited(Ranker.item_topics)
    user_topics = _awaited(Ranker.user_topics)
    titles = _awaited(Ranker.titles)
    history = _awaited(Ranker.history)
    item_tags = _awaited(Ranker.item_tags)
    search = _awaited(Ranker.search)
    stream_time = _awaited(Ranker.stream_time)

    def _use(self, routines: Routines) -> None:
        """Have all look-ups use other routines than NumPy's."""
        self._ranker._fetcher.routines = routines

    async def status(self) -> Status:
        """Return what the workers have applied, and how much work they have left."""
        return combine_statuses(await self.shard_statuses())

    async def shard_statuses(self) -> list[Status]:
        """Return the status of each shard, in the order of their indexes."""
        return await bridge.run(read_statuses, self._connection)

    async def close(self) -> None:
        """Close the connections to Redis."""
        await self._connection.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
