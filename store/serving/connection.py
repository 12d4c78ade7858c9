"""Talking to Redis, Valkey or a cluster, with failures as one clear line."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any
from urllib.parse import urlsplit

import redis
from redis.backoff import NoBackoff
from redis.exceptions import NoPermissionError, RedisClusterException, RedisError, WatchError
from redis.retry import Retry

from ..errors import SettingsError, UnavailableError
from .layout import Part, key_patterns, parse_key

__all__: list[str] = []

KEYS_PER_SCAN = 1000
FAILURES = (RedisError, RedisClusterException, OSError)


class Connection:
    """One namespace of one server or cluster. It connects at first use, and is thread-safe."""

    def __init__(self, url: str, namespace: str, timeout: float) -> None:
        self.patterns = key_patterns(namespace)
        self._url, self._prefix = url, f"{namespace}:"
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

    def fetch(self, wanted: Sequence[tuple[Part, int | str]]) -> Sequence[bytes | None]:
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

    def store(
        self,
        deleted: list[str],
        pairs: list[str | bytes],
        last: list[str | bytes],
        guard: tuple[str, bytes | None],
    ) -> bool:
        """Delete keys, then set `pairs` and then `last`, each of which is key, value, key, value...

        It does so only if the guard's key has the guard's value, and says whether it did. One
        server does it all as one transaction. A cluster cannot, and checks the guard just before.
        """
        try:
            client = self._connected()
            if self._is_cluster:
                return self._store_in_cluster(client, deleted, [pairs, last], guard)
            with client.pipeline() as transaction:
                transaction.watch(guard[0])
                if transaction.get(guard[0]) != guard[1]:
                    return False
                transaction.multi()
                if deleted:
                    transaction.delete(*deleted)
                transaction.execute_command("MSET", *pairs, *last)
                transaction.execute()
        except WatchError:
            return False
        except FAILURES as error:
            raise self._failure(error) from None
        return True

    def scan(self) -> Iterator[dict[Part, list[int | str]]]:
        """The names of the namespace's keys, some at a time."""
        pattern = re.sub(r"([][*?\\])", r"\\\1", self._prefix) + "*"
        try:
            for keys in self._scan(self._connected(), pattern):
                found = defaultdict(list)
                for key in keys:
                    if parsed := parse_key(key.decode(errors="replace")[len(self._prefix) :]):
                        found[parsed[0]].append(parsed[1])
                yield found
        except FAILURES as error:
            raise self._failure(error) from None

    def close(self) -> None:
        self._client.close()

    def _scan(self, client: Any, pattern: str) -> Iterator[list[bytes]]:
        nodes = client.get_primaries() if self._is_cluster else ()
        for server in [client.get_redis_connection(node) for node in nodes] or [client]:
            cursor = None
            while cursor != 0:
                cursor, keys = server.scan(cursor or 0, match=pattern, count=KEYS_PER_SCAN)
                yield keys

    @staticmethod
    def _store_in_cluster(
        client: Any,
        deleted: list[str],
        stages: list[list[str | bytes]],
        guard: tuple[str, bytes | None],
    ) -> bool:
        if client.get(guard[0]) != guard[1]:
            return False
        pipeline = client.pipeline()
        for key in deleted:
            pipeline.delete(key)
        for pairs in stages:
            for name, value in zip(pairs[::2], pairs[1::2], strict=True):
                pipeline.set(name, value)
            pipeline.execute()
        return True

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
