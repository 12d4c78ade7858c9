"""Talking to Redis, Valkey or a cluster, with failures as one clear line."""

from collections.abc import Sequence
from typing import Any
from urllib.parse import urlsplit

import redis
from redis.backoff import NoBackoff
from redis.exceptions import NoPermissionError, RedisClusterException, RedisError
from redis.retry import Retry

from ..errors import SettingsError, UnavailableError
from .layout import Part, key_patterns

__all__: list[str] = []

KEYS_PER_COMMAND = 2000
FAILURES = (RedisError, RedisClusterException, OSError)


class Connection:
    """One namespace of one server or cluster. It connects at first use, and is thread-safe."""

    def __init__(self, url: str, namespace: str, timeout: float) -> None:
        self.patterns = key_patterns(namespace)
        self._url = url
        self._options: dict[str, Any] = {
            "socket_timeout": timeout,
            "socket_connect_timeout": timeout,
            "retry": Retry(NoBackoff(), 1),
        }
        try:
            parts = urlsplit(url)
            self.address = parts.netloc.rpartition("@")[2] or parts.path
            self._client: Any = redis.Redis.from_url(url, **self._options)
        except ValueError:
            # Neither the URL nor the cause is repeated: both may hold the password.
            raise SettingsError("`redis` must be a URL such as redis://HOST:PORT") from None
        self._is_cluster: bool | None = None

    def check(self) -> None:
        """Connect now."""
        try:
            self._connected().ping()
        except FAILURES as error:
            raise self._failure(error) from None

    def fetch(self, wanted: Sequence[tuple[Part, int]]) -> Sequence[bytes | None]:
        keys = [self.patterns[part] % name for part, name in wanted]
        if not keys:
            return []
        try:
            client = self._connected()
            values: list[bytes | None] = (
                client.mget_nonatomic(keys) if self._is_cluster else client.mget(keys)
            )
        except FAILURES as error:
            raise self._failure(error) from None
        return values

    def store(self, deleted: list[str], pairs: list[str | bytes]) -> None:
        """Delete keys, and then set `pairs`, which is key, value, key, value and so on."""
        try:
            pipeline = self._connected().pipeline(transaction=False)
            for key in deleted:
                pipeline.delete(key)
            step = 2 if self._is_cluster else 2 * KEYS_PER_COMMAND
            for start in range(0, len(pairs), step):
                command = "SET" if self._is_cluster else "MSET"
                pipeline.execute_command(command, *pairs[start : start + step])
            pipeline.execute()
        except FAILURES as error:
            raise self._failure(error) from None

    def close(self) -> None:
        self._client.close()

    def _connected(self) -> Any:
        if self._is_cluster is None:
            try:
                is_cluster = bool(self._client.info("cluster").get("cluster_enabled"))
            except NoPermissionError:
                is_cluster = False
            if is_cluster:
                self._client.close()
                self._client = redis.RedisCluster.from_url(self._url, **self._options)
            self._is_cluster = is_cluster
        return self._client

    def _failure(self, error: Exception) -> UnavailableError:
        cause = str(error).rpartition("caused error: ")[2].partition("\n")[0]
        return UnavailableError(f"cannot use Redis at {self.address}: {cause:.200}")
