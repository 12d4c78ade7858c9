"""From a URL to a client of redis-py, blocking or for an event loop."""

import re
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, quote, unquote, urlencode, urlsplit

from redis.backoff import NoBackoff
from redis.connection import parse_url
from redis.exceptions import (
    AskError,
    ClusterDownError,
    NoPermissionError,
    ResponseError,
    TryAgainError,
)
from redis.exceptions import ConnectionError as RedisConnectionError

from ..errors import SettingsError

__all__: list[str] = []

MAX_CONNECTIONS = 100
UNLIMITED = 2**31
"""The size of redis-py's pools, which would refuse a caller where ours waits."""
SENTINEL_PORT = 26379
SENTINEL_SCHEMES = {"redis+sentinel": "redis", "rediss+sentinel": "rediss"}
OWN_PARAMETERS = ("max_connections", "sentinel_username", "sentinel_password")


class Sentinels(NamedTuple):
    hosts: list[tuple[str, int]]
    service: str
    username: str | None
    password: str | None


class Address(NamedTuple):
    """A URL, taken apart."""

    shown: str
    """What messages call it. It holds no credentials."""
    url: str
    """As redis-py reads it. With sentinels, its host means nothing."""
    max_connections: int
    sentinels: Sentinels | None
    secrets: tuple[str, ...]

    @classmethod
    def of(cls, url: str) -> "Address":
        try:
            return cls._parsed(url)
        except ValueError:
            # Neither the URL nor the cause is repeated: both may hold the password.
            raise SettingsError(
                "`redis` must be a URL such as redis://HOST:PORT or "
                "redis+sentinel://HOST:PORT,HOST:PORT/SERVICE, with any password percent-encoded"
            ) from None

    @classmethod
    def _parsed(cls, url: str) -> "Address":
        scheme, _, rest = url.partition("://")
        location, _, query = rest.partition("?")
        authority, slash, path = location.partition("/")
        credentials, at, hosts = authority.rpartition("@")
        if hosts and ("@" in path or "#" in authority):
            raise ValueError("a password has an unescaped character")
        parameters = parse_qsl(query)
        own = {name: value for name, value in parameters if name in OWN_PARAMETERS}
        shown = hosts or slash + path
        sentinels = None
        if scheme.lower() in SENTINEL_SCHEMES:
            scheme = SENTINEL_SCHEMES[scheme.lower()]
            if not (found := re.fullmatch(r"([^/]+)(/\d+)?/?", path)):
                raise ValueError("no service is named")
            sentinels = Sentinels(
                hosts=list(map(_host_and_port, hosts.split(","))),
                service=unquote(found[1]),
                username=own.get("sentinel_username"),
                password=own.get("sentinel_password"),
            )
            shown = f"{hosts}/{sentinels.service}"
            location = f"{credentials}{at}sentinel{found[2] or ''}"
        others = urlencode([pair for pair in parameters if pair[0] not in own], quote_via=quote)
        plain_url = f"{scheme}://{location}?{others}"
        passwords = (_options_in(plain_url).get("password"), own.get("sentinel_password"))
        max_connections = int(own.get("max_connections", 0)) or MAX_CONNECTIONS
        if max_connections < 0:
            raise ValueError("the number of connections is negative")
        return cls(shown, plain_url, max_connections, sentinels, tuple(filter(None, passwords)))


class Clients:
    """Makes clients of `library`, which is `redis` or `redis.asyncio`. None connects at once."""

    def __init__(self, address: Address, timeout: float, library: Any) -> None:
        self._address = address
        self._timeout = timeout
        self._library = library
        self.sentinels: list[Any] = []
        """The clients of the sentinels, which whoever closes the master's must close too."""

    def server(self) -> Any:
        """A client of one server: that of the URL, or whichever the sentinels name."""
        if (sentinels := self._address.sentinels) is None:
            return self._library.Redis.from_url(self._address.url, **self._options(self._timeout))
        given = _options_in(self._address.url)
        del given["host"]
        if given.pop("connection_class", None):
            given["ssl"] = True
        # A sentinel that hangs must leave time to ask the others, and then the master.
        for_sentinels = self._options(self._timeout / (len(sentinels.hosts) + 1))
        for_sentinels |= {name: value for name, value in given.items() if name.startswith("ssl")}
        for_sentinels |= {"username": sentinels.username, "password": sentinels.password}
        manager = self._library.Sentinel(sentinels.hosts, sentinel_kwargs=for_sentinels)
        self.sentinels = list(manager.sentinels)
        return manager.master_for(sentinels.service, **self._options(self._timeout) | given)

    def cluster(self) -> Any:
        return self._library.RedisCluster.from_url(
            self._address.url, **self._options(self._timeout)
        )

    def _options(self, timeout: float) -> dict[str, Any]:
        """A broken connection is tried once more, and one that has timed out is not."""
        return {
            "socket_timeout": timeout,
            "socket_connect_timeout": timeout,
            "retry": self._library.retry.Retry(NoBackoff(), 1, (RedisConnectionError,)),
            "max_connections": UNLIMITED,
            "protocol": 2,  # which needs no HELLO, and so works through proxies
        }


class Topology(Enum):
    SERVER = auto()
    """One server, or a proxy that splits a command's keys among its servers."""
    CLUSTER = auto()
    STRICT_PROXY = auto()
    """One address, where all the keys of a command must be in one slot."""


def find_topology(execute: Callable[..., Any], keys: Sequence[str]) -> Topology:
    """Tell it by how two keys are read, which needs neither INFO nor another right.

    The keys are in different slots, unless they have a hash tag.
    """
    try:
        execute("MGET", *keys)
    except ResponseError as error:
        if not is_about_slots(error):
            raise
        otherwise = Topology.STRICT_PROXY
    else:
        otherwise = Topology.SERVER
        if "{" not in keys[0]:
            return otherwise
    try:
        return Topology.CLUSTER if execute("CLUSTER SLOTS") else otherwise
    except ResponseError as error:
        if isinstance(error, NoPermissionError) and otherwise is not Topology.SERVER:
            raise
        return otherwise


def is_about_slots(error: Exception) -> bool:
    """Whether a server refuses a command because of where its keys are."""
    is_redirection = isinstance(error, AskError | ClusterDownError | TryAgainError)
    return is_redirection or (isinstance(error, ResponseError) and "slot" in str(error).lower())


def _options_in(url: str) -> dict[str, Any]:
    options: dict[str, Any] = parse_url(url)  # type: ignore[no-untyped-call]
    return options


def _host_and_port(text: str) -> tuple[str, int]:
    parts = urlsplit(f"//{text}")
    if not parts.hostname:
        raise ValueError("a sentinel has no host")
    return parts.hostname, parts.port or SENTINEL_PORT
