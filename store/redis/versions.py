"""What differs between versions of redis-py. An app brings its own, from 5.0 onward."""

from typing import Any

import redis
from redis.exceptions import ConnectionError as RedisConnectionError

__all__: list[str] = []

VERSION = tuple(redis.VERSION[:2])

RETRY_OPTIONS = {"retry_on_error": [RedisConnectionError]} if VERSION < (6, 0) else {}
"""Before 6.0, a client follows its `retry` option only for the errors that this option lists."""

_POOL_ARGUMENTS = ("MGET",) if VERSION < (5, 3) else ()
"""Before 5.3, a pool needs the name of a command, which it ignores. Later ones warn of it."""


def take_connection(pool: Any) -> Any:
    """Return a connection from a blocking pool. The caller must give it back with `release`."""
    return pool.get_connection(*_POOL_ARGUMENTS)


async def close_async_client(client: Any) -> None:
    """Close a client of `redis.asyncio`, and all the connections in its pool."""
    close = getattr(client, "aclose", None) or client.close  # 5.0.0 has only the latter.
    await close()
    if pool := getattr(client, "connection_pool", None):  # A cluster's client has none.
        await pool.disconnect()
