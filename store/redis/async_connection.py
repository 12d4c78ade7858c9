"""Reads records from Redis without blocking an event loop."""

import asyncio
from collections.abc import Sequence
from typing import Any

import redis.asyncio

from ..records.table import RecordType
from . import bridge
from .clients import Topology, find_topology
from .connection import BaseConnection, Values, checked_values
from .failures import REDIS_ERRORS
from .versions import close_async_client

__all__: list[str] = []

_Fetch = tuple["asyncio.Future[Values]", slice]
"""What a caller waits for, and where its keys are among those that are read together."""


class AsyncConnection(BaseConnection):
    """Reads one namespace for the tasks of one event loop. It connects at first use.

    One `MGET` is under way at a time, and the fetches that come meanwhile share the next.

    Args:
        url: The address of a server, a node of a cluster, a proxy or some sentinels.
        namespace: The prefix of the keys.
        timeout: How long a fetch may take, in seconds, its wait for an earlier `MGET` included.
    """

    def __init__(self, url: str, namespace: str, timeout: float) -> None:
        super().__init__(url, namespace, timeout, redis.asyncio)
        self._read_lock = asyncio.Lock()
        self._queued_keys: list[str] = []
        self._queued_fetches: list[_Fetch] = []
        self._reads: set[asyncio.Task[None]] = set()
        """The tasks that read or wait to, since the event loop keeps only weak references."""

    def fetch(self, wanted: Sequence[tuple[RecordType, int | str]]) -> Values:
        """Return the value of each record, or None where there is none.

        Only code that runs under `bridge.run` may call this.

        Args:
            wanted: The type and the name of each record.

        Raises:
            UnavailableError: Redis cannot be reached, refuses, or does not answer in time.
        """
        if not wanted:
            return []
        loop = asyncio.get_running_loop()
        if not self._queued_fetches:
            read = loop.create_task(self._read_queued_keys())
            self._reads.add(read)
            read.add_done_callback(self._reads.discard)
        start = len(self._queued_keys)
        self._queued_keys += [self.patterns[record_type] % name for record_type, name in wanted]
        answer: asyncio.Future[Values] = loop.create_future()
        self._queued_fetches.append((answer, slice(start, start + len(wanted))))
        # `asyncio.wait` and `asyncio.timeout` cost several times as much as a plain timer.
        timer = loop.call_later(self._timeout, self._time_out, answer)
        try:
            return bridge.wait(answer)
        finally:
            timer.cancel()

    async def close(self) -> None:
        """Wait for the read that is under way, and disconnect."""
        async with self._read_lock:
            for client in self._all_clients():
                await close_async_client(client)

    def _time_out(self, answer: "asyncio.Future[Values]") -> None:
        if not answer.done():
            answer.set_exception(self._timeout_error())

    async def _read_queued_keys(self) -> None:
        """Read for all queued fetches, and answer those whose callers still wait."""
        async with self._read_lock:
            keys = self._queued_keys
            fetches = self._queued_fetches
            self._queued_keys = []
            self._queued_fetches = []
            try:
                values = await self._read(keys)
            except Exception as error:
                for answer, _ in fetches:
                    if not answer.done():
                        answer.set_exception(error)
            else:
                for answer, places in fetches:
                    if not answer.done():
                        answer.set_result(values[places])

    async def _read(self, keys: list[str]) -> Values:
        try:
            if self.topology is None or self.address.sentinels:
                await bridge.run(self._connect)
            return checked_values(await self._get(keys))
        except REDIS_ERRORS as error:
            raise self._translated(error) from None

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
        """Find the topology if it is unknown, and ask the sentinels if that is due."""

        def execute(*command: str) -> object:
            return bridge.wait(self._server.execute_command(*command))

        if self.topology is None:
            topology = find_topology(execute, self._keys_in_two_slots)
            if topology is Topology.CLUSTER:
                self._client = self._factory.cluster_client()
            self.topology = topology
        self._poll_sentinels(lambda: bridge.wait(self._server.connection_pool.get_master_address()))
