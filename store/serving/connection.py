"""Talking to Redis, Valkey or a cluster, with failures as one clear line."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from urllib.parse import urlsplit

import redis
from redis.backoff import NoBackoff
from redis.exceptions import NoPermissionError, RedisClusterException, RedisError, ResponseError
from redis.retry import Retry

from ..errors import SettingsError, UnavailableError
from .cluster import store_in_cluster
from .layout import Part, key_patterns, parse_key
from .transactions import Command, Guard, Transactions

__all__: list[str] = []

KEYS_PER_SCAN = 1000
FAILURES = (RedisError, RedisClusterException, OSError)


class Endpoint:
    """One namespace of one server or cluster, which is told at first use."""

    def __init__(self, url: str, namespace: str, timeout: float, client: Any, retry: Any) -> None:
        self.patterns = key_patterns(namespace)
        self._url = url
        self._options: dict[str, Any] = {
            "socket_timeout": timeout,
            "socket_connect_timeout": timeout,
            "retry": retry(NoBackoff(), 1),
        }
        try:
            parts = urlsplit(url)
            self.address = parts.netloc.rpartition("@")[2] or parts.path
            self._client = client.from_url(url, **self._options)
        except ValueError:
            # Neither the URL nor the cause is repeated: both may hold the password.
            raise SettingsError("`redis` must be a URL such as redis://HOST:PORT") from None
        self._is_cluster: bool | None = None

    def _failure(self, error: Exception) -> UnavailableError:
        cause = str(error).rpartition("caused error: ")[2].partition("\n")[0]
        return UnavailableError(f"cannot use Redis at {self.address}: {cause:.200}")


class Connection(Endpoint):
    """Threads may share reads."""

    def __init__(self, url: str, namespace: str, timeout: float) -> None:
        super().__init__(url, namespace, timeout, redis.Redis, Retry)
        self._prefix = f"{namespace}:"
        self._transactions: Transactions | None = None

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
        stages: list[list[str | bytes]],
        guard: Guard,
        renewed: bytes | None,
        wait: bool,
    ) -> bool:
        """Delete keys, set each stage of key, value, key, value..., and give the guard a new value.

        It does so only if the guard holds, and says whether it did. One server does it all as one
        transaction. Unless we `wait` for that, its refusal or failure shows at the next call.
        """
        try:
            client = self._connected()
            if self._is_cluster:
                return store_in_cluster(client, deleted, stages, guard, renewed)
            commands: list[Command] = [("DEL", *deleted)] if deleted else []
            commands += [("MSET", *pairs) for pairs in stages if pairs]
            commands += [("SET", guard.key, renewed)] if renewed else []
            sender = self._transactions = self._transactions or Transactions(client.connection_pool)
            return sender.send(commands, guard) and (not wait or sender.finish())
        except FAILURES as error:
            self._drop_transactions()
            raise self._failure(error) from None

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
        self._drop_transactions()
        self._client.close()

    def _scan(self, client: Any, pattern: str) -> Iterator[list[bytes]]:
        nodes = client.get_primaries() if self._is_cluster else ()
        for server in [client.get_redis_connection(node) for node in nodes] or [client]:
            cursor = None
            while cursor != 0:
                cursor, keys = server.scan(cursor or 0, match=pattern, count=KEYS_PER_SCAN)
                yield keys

    def _drop_transactions(self) -> None:
        if self._transactions:
            self._transactions.close()
        self._transactions = None

    def _connected(self) -> Any:
        if self._is_cluster is None:
            if found := is_cluster(self._client.execute_command):
                self._client.close()
                self._client = redis.RedisCluster.from_url(self._url, **self._options)
            self._is_cluster = found
        return self._client


def is_cluster(execute: Callable[..., Any]) -> bool:
    try:
        return bool(execute("INFO", "cluster").get("cluster_enabled"))
    except NoPermissionError:  # a read-only user has no INFO, but on a cluster must have this
        try:
            return bool(execute("CLUSTER SLOTS"))
        except ResponseError:
            return False
