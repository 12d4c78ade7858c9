"""Parses the URL of Redis, which may name sentinels and have parameters that redis-py lacks."""

import re
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, quote, unquote, urlencode, urlsplit

from redis.connection import parse_url

from ..errors import SettingsError

__all__: list[str] = []

MAX_CONNECTIONS = 100
"""This many calls may be under way at once, unless the URL has `max_connections`."""
SENTINEL_PORT = 26379
SENTINEL_SCHEMES = {"redis+sentinel": "redis", "rediss+sentinel": "rediss"}
OWN_PARAMETERS = ("max_connections", "sentinel_username", "sentinel_password")
"""These parameters of a URL are read here, and kept from redis-py."""


class Sentinels(NamedTuple):
    """The sentinels that know which server is the master, and the credentials that they need."""

    hosts: list[tuple[str, int]]
    service: str
    """The sentinels know the master by this name."""
    username: str | None
    password: str | None


class Address(NamedTuple):
    """The parts of a Redis URL."""

    shown: str
    """Messages call the server by this text, which holds no credentials."""
    url: str
    """This is the URL for redis-py. With sentinels, its host means nothing."""
    max_connections: int
    sentinels: Sentinels | None
    secrets: tuple[str, ...]
    """These are the passwords in the URL, which no message may show."""


def parse_address(url: str) -> Address:
    """Return the parts of a URL.

    Raises:
        SettingsError: The URL is malformed.
    """
    try:
        return _parse(url)
    except ValueError:
        # Neither the URL nor the cause is repeated: both may hold the password.
        raise SettingsError(
            "`redis` must be a URL such as redis://HOST:PORT or "
            "redis+sentinel://HOST:PORT,HOST:PORT/SERVICE, with any password percent-encoded"
        ) from None


def options_in(url: str) -> dict[str, Any]:
    """Return the keyword arguments that redis-py reads from a URL."""
    options: dict[str, Any] = parse_url(url)  # type: ignore[no-untyped-call]
    return options


def _parse(url: str) -> Address:
    scheme, _, rest = url.partition("://")
    location, _, query = rest.partition("?")
    authority, slash, path = location.partition("/")
    credentials, at_sign, hosts = authority.rpartition("@")
    if hosts and ("@" in path or "#" in authority):
        raise ValueError("a password has an unescaped character")
    parameters = parse_qsl(query)
    own_parameters = {name: value for name, value in parameters if name in OWN_PARAMETERS}
    other_parameters = [(name, value) for name, value in parameters if name not in OWN_PARAMETERS]

    shown = hosts or slash + path
    sentinels = None
    if scheme.lower() in SENTINEL_SCHEMES:
        scheme = SENTINEL_SCHEMES[scheme.lower()]
        match = re.fullmatch(r"(?P<service>[^/]+)(?P<database>/\d+)?/?", path)
        if not match:
            raise ValueError("no service is named")
        sentinels = Sentinels(
            hosts=list(map(_host_and_port, hosts.split(","))),
            service=unquote(match["service"]),
            username=own_parameters.get("sentinel_username"),
            password=own_parameters.get("sentinel_password"),
        )
        shown = f"{hosts}/{sentinels.service}"
        location = f"{credentials}{at_sign}sentinel{match['database'] or ''}"

    plain_url = f"{scheme}://{location}?{urlencode(other_parameters, quote_via=quote)}"
    passwords = (options_in(plain_url).get("password"), own_parameters.get("sentinel_password"))
    max_connections = int(own_parameters.get("max_connections", 0)) or MAX_CONNECTIONS
    if max_connections < 0:
        raise ValueError("the number of connections is negative")
    return Address(shown, plain_url, max_connections, sentinels, tuple(filter(None, passwords)))


def _host_and_port(text: str) -> tuple[str, int]:
    parts = urlsplit(f"//{text}")
    if not parts.hostname:
        raise ValueError("a sentinel has no host")
    return parts.hostname, parts.port or SENTINEL_PORT
