"""Reads from Redis, Valkey, a cluster or a proxy, with a bound on every wait."""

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
from .address import parse_address
from .clients import ClientFactory, Topology, find_topology, is_about_slots
from .failures import REDIS_ERRORS, translate_error
from .namespaces import Overlaps
from .pipelining import Pipeliner

__all__: list[str] = []

KEYS_PER_SCAN = 1000
SENTINEL_POLL_SECONDS = 1.0
"""The sentinels are asked this often which server is the master."""
SENTINEL_RETRY_SECONDS = 15.0
"""They are asked again this long after none has answered, and whenever a connection breaks."""

Values = Sequence[bytes | None]
_T = TypeVar("_T")


class BaseConnection:
    """What the blocking and the async connection share: one namespace behind one URL.

    Args:
        url: The address of a server, a node of a cluster, a proxy or some sentinels.
        namespace: The prefix of the keys.
        timeout: The bound on each wait, in seconds.
        library: The module whose clients are used: `redis` or `redis.asyncio`.

    Raises:
        SettingsError: The URL is malformed.
    """

    def __init__(self, url: str, namespace: str, timeout: float, library: Any) -> None:
        self.patterns = key_patterns(namespace)
        """A record's key is the pattern of its type, with its name filled in by `%`."""
        self.address = parse_address(url)
        self.topology: Topology | None = None
        """It is found at first use."""
        self._namespace = namespace
        self._timeout = timeout
        self._factory = ClientFactory(self.address, timeout, library)
        self._server = self._factory.server_client()
        self._client = self._server
        """It becomes the cluster's client, once the server has turned out to be a node of one."""
        self._keys_in_two_slots = [
            self.patterns[RecordType.SHARD_STATUS] % shard for shard in (1, 2)
        ]
        self._next_poll = 0.0 if self.address.sentinels else math.inf

    def _all_clients(self) -> list[Any]:
        return [self._client, self._server, *self._factory.sentinel_clients]

    def _translated(self, error: Exception) -> UnavailableError:
        """Return our error for one of redis-py's, and forget a topology that it disproves."""
        if self.topology is Topology.SERVER and is_about_slots(error):
            self.topology = None  # The server has been divided since we connected.
        return translate_error(error, self.address, self._namespace)

    def _timeout_error(self) -> UnavailableError:
        return self._translated(TimeoutError(f"Timeout after {self._timeout:g} s"))

    def _poll_sentinels(self, ask_for_master: Callable[[], object]) -> None:
        """Ask for the master if that is due, since a replaced one goes on answering for a while."""
        if time.monotonic() >= self._next_poll:
            self._next_poll = time.monotonic() + SENTINEL_RETRY_SECONDS
            with suppress(*REDIS_ERRORS):
                ask_for_master()
                self._next_poll = time.monotonic() + SENTINEL_POLL_SECONDS


class Connection(BaseConnection):
    """Blocking access to one namespace. It connects at first use.

    Threads may share one. Those that find all its sockets in use wait for their turn. Each method
    raises `UnavailableError` when Redis cannot be reached, refuses, or does not answer in time.

    Args:
        url: The address of a server, a node of a cluster, a proxy or some sentinels.
        namespace: The prefix of the keys.
        timeout: The bound on each wait, in seconds: for a turn, to connect, and for an answer.
    """

    def __init__(self, url: str, namespace: str, timeout: float) -> None:
        super().__init__(url, namespace, timeout, redis)
        self.overlaps = Overlaps(namespace, self.get)
        self.pipeliner = Pipeliner(self._client)
        """Use it only within `call`, which may replace it."""
        self._free_sockets = threading.Semaphore(self.address.max_connections)
        self._cluster_lock = threading.Lock()
        self._failed_at = -math.inf

    def call(self, action: Callable[[Any], _T]) -> _T:
        """Call `action` with redis-py's client, and return its result.

        What redis-py raises becomes an `UnavailableError`.
        """
        started = time.monotonic()
        if not self._free_sockets.acquire(timeout=self._timeout):
            raise self._timeout_error()
        try:
            self._give_up_if_others_failed(started)
            return action(self._connected_client(started))
        except REDIS_ERRORS as error:
            if isinstance(error, UnavailableError):
                raise
            self._failed_at = time.monotonic()
            raise self._translated(error) from None
        finally:
            self._free_sockets.release()

    def fetch(self, wanted: Sequence[tuple[RecordType, int | str]]) -> Values:
        """Return the value of each record, given by type and name, or None where there is none."""
        return self.get([self.patterns[record_type] % name for record_type, name in wanted])

    def get(self, keys: Sequence[str]) -> Values:
        """Return the value of each key, or None where there is none, in one round trip."""

        def read(client: Any) -> Values:
            if self.topology is Topology.SERVER:
                return checked_values(client.mget(keys))
            return [value for (value,) in self.pipeliner.run([("MGET", key) for key in keys])]

        return self.call(read) if keys else []

    def missing(self, keys: Sequence[str]) -> set[str]:
        """Return those of some distinct keys that do not exist.

        Unlike a read, this does not count as a use, so it keeps no key from being evicted.
        """

        def find(client: Any) -> set[str]:
            if self.topology is Topology.SERVER and client.exists(*keys) == len(keys):
                return set()
            counts = self.pipeliner.run([("EXISTS", key) for key in keys])
            return {key for key, count in zip(keys, counts, strict=True) if not count}

        return self.call(find) if keys else set()

    def scan(self) -> Iterator[dict[RecordType, list[int | str]]]:
        """Yield the names of the namespace's records by type, for one page of `SCAN` at a time."""
        prefix = f"{self._namespace}:"
        escaped_prefix = re.sub(r"([][*?\\])", r"\\\1", prefix)
        for keys in self._scan_keys(escaped_prefix + "*"):
            names_by_type = defaultdict(list)
            for key in keys:
                if parsed := parse_key(key.decode(errors="replace")[len(prefix) :]):
                    record_type, name = parsed
                    names_by_type[record_type].append(name)
            yield {
                record_type: self.overlaps.own(record_type, names)
                for record_type, names in names_by_type.items()
            }

    def eviction_policies(self) -> set[str]:
        """Return the `maxmemory-policy` of each server that has INFO or CONFIG, and lets us ask."""
        policies = self.call(lambda client: set(map(_eviction_policy, self._primaries(client))))
        return policies - {""}

    def close(self) -> None:
        """Disconnect from all servers and sentinels."""
        for client in self._all_clients():
            client.close()

    def _scan_keys(self, pattern: str) -> Iterator[list[bytes]]:
        def page(server: Any, cursor: int) -> Any:
            return self.call(lambda _: server.scan(cursor, match=pattern, count=KEYS_PER_SCAN))

        for server in self.call(self._primaries):
            cursor = None
            while cursor != 0:
                cursor, keys = page(server, cursor or 0)
                yield keys

    def _primaries(self, client: Any) -> list[Any]:
        """Return a client for each server that holds a share of the keys."""
        if self.topology is not Topology.CLUSTER:
            return [client]
        return [client.get_redis_connection(node) for node in client.get_primaries()]

    def _give_up_if_others_failed(self, started: float) -> None:
        """Keep a thread that has long waited for others, which then failed, from waiting again."""
        if self._failed_at > started + self._timeout / 2:
            raise self._timeout_error()

    def _connected_client(self, started: float) -> Any:
        if self.topology is None:
            topology = find_topology(self._server.execute_command, self._keys_in_two_slots)
            if topology is Topology.CLUSTER:
                self._switch_to_cluster(started)
            self.topology = topology
        if self.address.sentinels:
            self._poll_sentinels(self._server.connection_pool.get_master_address)
        return self._client

    def _switch_to_cluster(self, started: float) -> None:
        """Make the cluster's client, unless another thread has done so meanwhile."""
        if not self._cluster_lock.acquire(timeout=self._timeout):
            raise self._timeout_error()
        try:
            if self._client is self._server:
                self._give_up_if_others_failed(started)
                self._client = self._factory.cluster_client()
                self.pipeliner = Pipeliner(self._client)
        finally:
            self._cluster_lock.release()


def checked_values(values: list[Any]) -> Values:
    """Return the answer to an `MGET`, or raise the first error in it.

    A proxy answers with an error for each key whose server is down.
    """
    for value in values:
        if isinstance(value, Exception):
            raise value
    return values


def _eviction_policy(server: Any) -> str:
    """Return a server's `maxmemory-policy`, or an empty text if it does not tell."""
    with suppress(ResponseError, KeyError):
        return str(server.info("memory")["maxmemory_policy"])
    with suppress(ResponseError, KeyError):
        return str(server.config_get("maxmemory-policy")["maxmemory-policy"])
    return ""
