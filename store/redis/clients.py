"""Makes redis-py's clients, blocking or for an event loop, and tells what kind of server it is."""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.exceptions import (
    AskError,
    ClusterDownError,
    NoPermissionError,
    ResponseError,
    TryAgainError,
)
from redis.exceptions import ConnectionError as RedisConnectionError

from .address import Address, Sentinels, options_in
from .versions import RETRY_OPTIONS, blocking_cluster_options, missing_tls_options

__all__: list[str] = []

POOL_SIZE = 2**31
"""redis-py's pools get no limit, since a full one refuses a caller. `Connection` makes it wait."""


class ClientFactory:
    """Makes the clients for one address.

    Args:
        address: Where the server is.
        timeout: How long a client waits to connect, and for each answer, in seconds.
        library: The module whose clients are made: `redis` or `redis.asyncio`.
    """

    def __init__(self, address: Address, timeout: float, library: Any) -> None:
        self._address = address
        self._timeout = timeout
        self._library = library
        is_tls = address.url.lower().startswith("rediss://")
        self._tls_options = missing_tls_options(options_in(address.url)) if is_tls else {}
        self.sentinel_clients: list[Any] = []
        """Whoever closes the master's client must close these too."""

    def server_client(self) -> Any:
        """Return a client of one server: that of the URL, or whichever the sentinels name.

        It connects at first use.
        """
        if self._address.sentinels is not None:
            return self._master_client(self._address.sentinels)
        return self._library.Redis.from_url(self._address.url, **self._options(self._timeout))

    def cluster_client(self) -> Any:
        """Return a client of the cluster that the URL's server is a node of."""
        options = self._options(self._timeout)
        if self._library is redis:
            options |= blocking_cluster_options(self._tls_options)
        return self._library.RedisCluster.from_url(self._address.url, **options)

    def _master_client(self, sentinels: Sentinels) -> Any:
        url_options = options_in(self._address.url)
        del url_options["host"]
        if url_options.pop("connection_class", None):
            url_options["ssl"] = True
        tls_options = {name: value for name, value in url_options.items() if name.startswith("ssl")}
        credentials = {"username": sentinels.username, "password": sentinels.password}
        # A sentinel that hangs must leave time to ask the others, and then the master.
        sentinel_timeout = self._timeout / (len(sentinels.hosts) + 1)
        sentinel_options = self._options(sentinel_timeout) | tls_options | credentials
        manager = self._library.Sentinel(sentinels.hosts, sentinel_kwargs=sentinel_options)
        self.sentinel_clients = list(manager.sentinels)
        return manager.master_for(sentinels.service, **self._options(self._timeout) | url_options)

    def _options(self, timeout: float) -> dict[str, Any]:
        """Return options by which a broken connection is tried once more, and a time-out is not."""
        return {
            "socket_timeout": timeout,
            "socket_connect_timeout": timeout,
            "retry": self._library.retry.Retry(NoBackoff(), 1, (RedisConnectionError,)),
            "max_connections": POOL_SIZE,
            "protocol": 2,  # It needs no HELLO, and so works through proxies.
            **RETRY_OPTIONS,
            **self._tls_options,
        }


class Topology(Enum):
    """What stands behind a URL, which decides how several keys can be read or written."""

    SERVER = auto()
    """It is one server, or a proxy that splits a command's keys among its servers."""
    CLUSTER = auto()
    """It is a node of a Redis Cluster."""
    STRICT_PROXY = auto()
    """It is one address, where all the keys of a command must be in one slot."""


def find_topology(execute: Callable[..., Any], keys: Sequence[str]) -> Topology:
    """Return the topology, told by how two keys are read. That needs neither INFO nor its right.

    Args:
        execute: Sends a command, given as its words, to the URL's server and returns the answer.
        keys: Two keys that may be read. They are in different slots, unless they have a hash tag.
    """
    try:
        execute("MGET", *keys)
    except ResponseError as error:
        if not is_about_slots(error):
            raise
        unless_cluster = Topology.STRICT_PROXY
    else:
        unless_cluster = Topology.SERVER
        has_hash_tag = "{" in keys[0]
        if not has_hash_tag:
            return Topology.SERVER
    try:
        return Topology.CLUSTER if execute("CLUSTER SLOTS") else unless_cluster
    except ResponseError as error:
        if isinstance(error, NoPermissionError) and unless_cluster is not Topology.SERVER:
            raise
        return unless_cluster


def is_about_slots(error: Exception) -> bool:
    """Return whether an error is a server's refusal of a command for where its keys are."""
    is_redirection = isinstance(error, AskError | ClusterDownError | TryAgainError)
    return is_redirection or (isinstance(error, ResponseError) and "slot" in str(error).lower())
