"""What differs between versions of redis-py. An app brings its own, from 5.0 onward."""

from functools import partial
from typing import Any

import redis
from redis.exceptions import ConnectionError as RedisConnectionError

__all__: list[str] = []

VERSION = tuple(redis.VERSION[:2])

RETRY_OPTIONS = {"retry_on_error": [RedisConnectionError]} if VERSION < (6, 0) else {}
"""Before 6.0, a client follows its `retry` option only for the errors that this option lists."""

_POOL_ARGUMENTS = ("MGET",) if VERSION < (5, 3) else ()
"""Before 5.3, a pool needs the name of a command, which it ignores. Later ones warn of it."""


def missing_tls_options(url_options: dict[str, Any]) -> dict[str, Any]:
    """Return the options with which every version treats TLS as the newest does.

    Args:
        url_options: What redis-py reads from a `rediss://` URL. The result overrides none of it.
    """
    options: dict[str, Any] = {}
    if VERSION < (7, 0):
        # By default, early versions accept a trusted certificate that is for any other host.
        options["ssl_check_hostname"] = url_options.get("ssl_cert_reqs") != "none"
    if "ssl_certfile" in url_options:
        # Without a key file, their async clients ignore a certificate file that holds its key.
        options["ssl_keyfile"] = url_options["ssl_certfile"]
    return options | {name: url_options[name] for name in options if name in url_options}


def blocking_cluster_options(tls_options: dict[str, Any]) -> dict[str, Any]:
    """Return the options by which a blocking `RedisCluster` applies `missing_tls_options`.

    Before 6.1 it drops `ssl_check_hostname`, so that has to reach its pools in another way.
    """
    if VERSION < (6, 1):
        return {"connection_pool_class": partial(redis.ConnectionPool, **tls_options)}
    return {}


def take_connection(pool: Any) -> Any:
    """Return a connection from a blocking pool. The caller must give it back with `release`."""
    return pool.get_connection(*_POOL_ARGUMENTS)


async def close_async_client(client: Any) -> None:
    """Close a client of `redis.asyncio`, and all the connections in its pool."""
    close = getattr(client, "aclose", None) or client.close  # 5.0.0 has only the latter.
    await close()
    if pool := getattr(client, "connection_pool", None):  # A cluster's client has none.
        await pool.disconnect()
