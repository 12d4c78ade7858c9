"""Reading Redis from an event loop."""

import asyncio
from collections.abc import Sequence

import redis.asyncio
from redis.asyncio.retry import Retry

from . import bridge
from .connection import FAILURES, Endpoint, is_cluster
from .layout import Part

__all__: list[str] = []

Values = Sequence[bytes | None]


class AsyncConnection(Endpoint):
    """One `MGET` is under way at a time, and the fetches that come meanwhile share the next."""

    def __init__(self, url: str, namespace: str, timeout: float) -> None:
        super().__init__(url, namespace, timeout, redis.asyncio.Redis, Retry)
        self._turn = asyncio.Lock()
        self._keys: list[str] = []
        self._next: asyncio.Task[Values] | None = None

    def fetch(self, wanted: Sequence[tuple[Part, int]]) -> Values:
        """Call it through `bridge.run`."""
        if not wanted:
            return []
        start = len(self._keys)
        self._keys += [self.patterns[part] % name for part, name in wanted]
        self._next = self._next or asyncio.create_task(self._read())
        return bridge.wait(asyncio.shield(self._next))[start : start + len(wanted)]

    async def close(self) -> None:
        async with self._turn:
            await self._client.aclose()

    async def _read(self) -> Values:
        async with self._turn:
            keys, self._keys, self._next = self._keys, [], None
            try:
                if self._is_cluster is None:
                    await self._connect()
                read = self._client.mget_nonatomic if self._is_cluster else self._client.mget
                values: Values = await read(keys)
            except FAILURES as error:
                raise self._failure(error) from None
            return values

    async def _connect(self) -> None:
        def execute(*command: str) -> object:
            return bridge.wait(self._client.execute_command(*command))

        if found := await bridge.run(is_cluster, execute):
            await self._client.aclose()
            self._client = redis.asyncio.RedisCluster.from_url(self._url, **self._options)
        self._is_cluster = found
