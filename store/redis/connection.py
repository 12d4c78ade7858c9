"""Reading Redis, Valkey, a cluster or a proxy, with a bound on every wait."""

import math
import re
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import redis
from redis.exceptions import ResponseError

from ..errors import UnavailableError
from ..records.keys import key_patterns, parse_key
from ..records.table import RecordType
from .clients import Address, Clients, Topology, find_topology, is_about_slots
from .failures import FAILURES, failure_of
from .namespaces import Overlaps
from .pipelining import Pipeliner

__all__: list[str] = []

KEYS_PER_SCAN = 1000
SENTINEL_POLL_SECONDS = 1.0
SENTINEL_RETRY_SECONDS = 15.0
"""After no sentinel has answered. A connection that breaks asks them in any case."""

Values = Sequence[bytes | None]
_T = TypeVar("_T")


class Endpoint:
    """One namespace behind one URL. What kind of server that is, is told at first use."""

    def __init__(self, url: str, namespace: str, timeout: float, library: Any) -> None:
        self.patterns = key_patterns(namespace)
        self.address = Address.of(url)
        self.topology: Topology | None = None
        self._namespace = namespace
        self._timeout = timeout
        self._clients = Clients(self.address, timeout, library)
        self._server = self._clients.server()
        self._client = self._server
        """That of the cluster, once the server has turned out to be a node of one."""
        self._keys_in_two_slots = [
            self.patterns[RecordType.SHARD_STATUS] % shard for shard in (1, 2)
        ]
        self._next_poll = 0.0 if self.address.sentinels else math.inf

    def _failure(self, error: Exception) -> UnavailableError:
        if self.topology is Topology.SERVER and is_about_slots(error):
            self.topology = None  # It has been divided since we connected.
        return failure_of(error, self.address, self._namespace)

    def _timed_out(self) -> UnavailableError:
        return self._failure(TimeoutError(f"Timeout after {self._timeout:g} s"))

    def _poll_sentinels(self, ask: Callable[[], object]) -> None:
        """A master that has been replaced goes on answering for a while, so we have to ask."""
        if time.monotonic() >= self._next_poll:
            self._next_poll = time.monotonic() + SENTINEL_RETRY_SECONDS
            with suppress(*FAILURES):
                ask()
                self._next_poll = time.monotonic() + SENTINEL_POLL_SECONDS


class Connection(Endpoint):
    """Threads may share one. Those that find all its connections in use wait for their turn."""

    def __init__(self, url: str, namespace: str, timeout: float) -> None:
        super().__init__(url, namespace, timeout, redis)
        self.overlaps = Overlaps(namespace, self.get)
        self.pipeliner = Pipeliner(self._client)
        """Use it within `call`."""
        self._turns = threading.Semaphore(self.address.max_connections)
        self._making_cluster = threading.Lock()
        self._failed_at = -math.inf

    def call(self, action: Callable[[Any], _T]) -> _T:
        """Give `action` the client. What redis-py raises becomes an `UnavailableError`."""
        started = time.monotonic()
        if not self._turns.acquire(timeout=self._timeout):
            raise self._timed_out()
        try:
            self._check_patience(started)
            return action(self._connected(started))
        except FAILURES as error:
            if isinstance(error, UnavailableError):
                raise
            self._failed_at = time.monotonic()
            raise self._failure(error) from None
        finally:
            self._turns.release()

    def fetch(self, wanted: Sequence[tuple[RecordType, int | str]]) -> Values:
        return self.get([self.patterns[part] % name for part, name in wanted])

    def get(self, keys: Sequence[str]) -> Values:
        def read(client: Any) -> Values:
            if self.topology is Topology.SERVER:
                return checked(client.mget(keys))
            return [value for (value,) in self.pipeliner.run([("MGET", key) for key in keys])]

        return self.call(read) if keys else []

    def missing(self, keys: Sequence[str]) -> set[str]:
        """Those of some distinct keys that do not exist. It keeps none from being evicted."""

        def find(client: Any) -> set[str]:
            if self.topology is Topology.SERVER and client.exists(*keys) == len(keys):
                return set()
            counts = self.pipeliner.run([("EXISTS", key) for key in keys])
            return {key for key, count in zip(keys, counts, strict=True) if not count}

        return self.call(find) if keys else set()

    def scan(self) -> Iterator[dict[RecordType, list[int | str]]]:
        """The names of the namespace's keys, some at a time."""
        prefix = f"{self._namespace}:"
        for keys in self._scan(re.sub(r"([][*?\\])", r"\\\1", prefix) + "*"):
            found = defaultdict(list)
            for key in keys:
                if parsed := parse_key(key.decode(errors="replace")[len(prefix) :]):
                    found[parsed[0]].append(parsed[1])
            yield {part: self.overlaps.own(part, names) for part, names in found.items()}

    def eviction_policies(self) -> set[str]:
        """The `maxmemory-policy` of each server that has INFO or CONFIG, and lets us ask."""
        return self.call(lambda client: set(map(_eviction_policy, self._primaries(client))) - {""})

    def close(self) -> None:
        for client in (self._client, self._server, *self._clients.sentinels):
            client.close()

    def _scan(self, pattern: str) -> Iterator[list[bytes]]:
        def page(server: Any, cursor: int) -> Any:
            return self.call(lambda _: server.scan(cursor, match=pattern, count=KEYS_PER_SCAN))

        for server in self.call(self._primaries):
            cursor = None
            while cursor != 0:
                cursor, keys = page(server, cursor or 0)
                yield keys

    def _primaries(self, client: Any) -> list[Any]:
        if self.topology is not Topology.CLUSTER:
            return [client]
        return [client.get_redis_connection(node) for node in client.get_primaries()]

    def _check_patience(self, started: float) -> None:
        """A thread that has long waited for others, who then failed, does not wait again."""
        if self._failed_at > started + self._timeout / 2:
            raise self._timed_out()

    def _connected(self, started: float) -> Any:
        if self.topology is None:
            topology = find_topology(self._server.execute_command, self._keys_in_two_slots)
            if topology is Topology.CLUSTER:
                self._make_cluster(started)
            self.topology = topology
        if self.address.sentinels:
            self._poll_sentinels(self._server.connection_pool.get_master_address)
        return self._client

    def _make_cluster(self, started: float) -> None:
        if not self._making_cluster.acquire(timeout=self._timeout):
            raise self._timed_out()
        try:
            if self._client is self._server:
                self._check_patience(started)
                self._client = self._clients.cluster()
                self.pipeliner = Pipeliner(self._client)
        finally:
            self._making_cluster.release()


def checked(values: list[Any]) -> Values:
    """Of an `MGET`. A proxy answers with an error for each key whose server is down."""
    for value in values:
        if isinstance(value, Exception):
            raise value
    return values


def _eviction_policy(server: Any) -> str:
    with suppress(ResponseError, KeyError):
        return str(server.info("memory")["maxmemory_policy"])
    with suppress(ResponseError, KeyError):
        return str(server.config_get("maxmemory-policy")["maxmemory-policy"])
    return ""
