"""Reading Redis from an event loop."""

import asyncio
from collections.abc import Sequence
from typing import Any

import redis.asyncio

from ..records.table import RecordType
from . import bridge
from .clients import Topology, find_topology
from .connection import Endpoint, Values, checked
from .failures import FAILURES

__all__: list[str] = []


class AsyncConnection(Endpoint):
    """One `MGET` is under way at a time, and the fetches that come meanwhile share the next."""

    def __init__(self, url: str, namespace: str, timeout: float) -> None:
        super().__init__(url, namespace, timeout, redis.asyncio)
        self._turn = asyncio.Lock()
        self._keys: list[str] = []
        self._next: asyncio.Task[Values] | None = None

    def fetch(self, wanted: Sequence[tuple[RecordType, int | str]]) -> Values:
        """Call it through `bridge.run`. The time-out includes the wait for its turn."""
        if not wanted:
            return []
        start = len(self._keys)
        self._keys += [self.patterns[part] % name for part, name in wanted]
        if self._next is None:
            self._next = asyncio.create_task(self._read())
            self._next.add_done_callback(_note_outcome)
        reading = self._next
        bridge.wait(asyncio.wait([reading], timeout=self._timeout))
        if not reading.done():
            raise self._timed_out()
        return reading.result()[start : start + len(wanted)]

    async def close(self) -> None:
        async with self._turn:
            for client in (self._client, self._server, *self._clients.sentinels):
                await client.aclose()

    async def _read(self) -> Values:
        async with self._turn:
            keys = self._keys
            self._keys = []
            self._next = None
            try:
                if self.topology is None or self.address.sentinels:
                    await bridge.run(self._connect)
                return checked(await self._get(keys))
            except FAILURES as error:
                raise self._failure(error) from None

    async def _get(self, keys: list[str]) -> Any:
        if self.topology is Topology.SERVER:
            return await self._client.mget(keys)
        if self.topology is Topology.CLUSTER:
            return await self._client.mget_nonatomic(keys)
        pipeline = self._client.pipeline(transaction=False)
        for key in keys:
            pipeline.execute_command("MGET", key)
        return [value for (value,) in await pipeline.execute()]

    def _connect(self) -> None:
        def execute(*command: str) -> object:
            return bridge.wait(self._server.execute_command(*command))

        if self.topology is None:
            topology = find_topology(execute, self._keys_in_two_slots)
            if topology is Topology.CLUSTER:
                self._client = self._clients.cluster()
            self.topology = topology
        self._poll_sentinels(lambda: bridge.wait(self._server.connection_pool.get_master_address()))


def _note_outcome(reading: "asyncio.Task[Values]") -> None:
    """All who waited for it may have given up, and asyncio would then log its failure."""
    if not reading.cancelled():
        reading.exception()
