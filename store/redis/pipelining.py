"""Sends many commands of one key each, to a server or to a cluster, in one round trip.

redis-py's pipeline for clusters repeats each failed command on its own. With a node that hangs, it
would wait for the time-out once for every key.
"""

import threading
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import Any

import redis
from hiredis import pack_command
from redis.exceptions import AskError, RedisClusterException, ResponseError
from redis.exceptions import ConnectionError as RedisConnectionError

from .failures import FAILURES
from .transactions import Command

__all__: list[str] = []

SECONDS_BETWEEN_REFRESHES = 0.5


class Pipeliner:
    """Threads may share one. A command may be sent twice, so it must be idempotent."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._is_cluster = isinstance(client, redis.RedisCluster)
        self._refreshing = threading.Lock()
        self._next_refresh = 0.0
        self._is_outdated = False
        """Whether the slots may have moved, or a node may have been replaced."""

    def primaries(self) -> set[str]:
        """The names of a cluster's primaries. One server has none."""
        return {node.name for node in self._client.get_primaries()} if self._is_cluster else set()

    def primary_of(self, key: str) -> str:
        return str(self._client.get_node_from_key(key).name)

    def run(self, commands: Sequence[Command]) -> list[Any]:
        """The answers. If any command is refused, the others are still run, and then it raises."""
        try:
            try:
                answers = self._exchange(commands)
            except RedisConnectionError:
                self._is_outdated = True
                answers = self._exchange(commands)
            for place, answer in enumerate(answers):
                if isinstance(answer, ResponseError):
                    answers[place] = self._redirected(commands[place], answer)
        except FAILURES:
            self._is_outdated = True
            raise
        return answers

    def _redirected(self, command: Command, error: ResponseError) -> Any:
        """redis-py follows the redirection of a command whose slot has moved, or is moving."""
        if not (self._is_cluster and isinstance(error, AskError)):
            raise error
        self._is_outdated = True
        return self._client.execute_command(*command)

    def _exchange(self, commands: Sequence[Command]) -> list[Any]:
        answers: list[Any] = [None] * len(commands)
        with ExitStack() as stack:
            unread = {}
            for pool, places in self._places_by_pool(commands).items():
                connection = pool.get_connection()
                stack.callback(pool.release, connection)
                unread[connection] = places
            try:
                for connection, places in unread.items():
                    share: list[Any] = [commands[place] for place in places]
                    packed = b"".join(map(pack_command, share))
                    connection.send_packed_command([packed], check_health=False)
                for connection in list(unread):
                    for place in unread[connection]:
                        answers[place] = _answer(connection)
                    del unread[connection]
            finally:
                for connection in unread:  # Their next user must not get these answers.
                    connection.disconnect()
        return answers

    def _places_by_pool(self, commands: Sequence[Command]) -> dict[Any, Sequence[int]]:
        if not self._is_cluster:
            return {self._client.connection_pool: range(len(commands))} if commands else {}
        if self._is_outdated:
            self._refresh()
        nodes = {}
        places = defaultdict(list)
        for place, command in enumerate(commands):
            node = self._client.get_node_from_key(command[3 if command[0] == "EVAL" else 1])
            nodes[node.name] = node
            places[node.name].append(place)
        return {
            self._client.get_redis_connection(node).connection_pool: places[name]
            for name, node in nodes.items()
        }

    def _refresh(self) -> None:
        """One thread asks where the slots are, and the others go on with what is known."""
        if time.monotonic() >= self._next_refresh and self._refreshing.acquire(blocking=False):
            try:
                with suppress(RedisClusterException):
                    self._client.nodes_manager.initialize()
                    self._is_outdated = False
            finally:
                self._next_refresh = time.monotonic() + SECONDS_BETWEEN_REFRESHES
                self._refreshing.release()


def _answer(connection: Any) -> Any:
    try:
        return connection.read_response()
    except ResponseError as error:
        return error
