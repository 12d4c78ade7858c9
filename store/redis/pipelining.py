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

from .failures import REDIS_ERRORS
from .transactions import Command
from .versions import take_connection

__all__: list[str] = []

SECONDS_BETWEEN_REFRESHES = 0.5
"""A cluster is asked at most this often where its slots are."""


class Pipeliner:
    """Sends each command to the server that has its key. Threads may own_commands one.

    Args:
        client: A blocking client of redis-py's, for one server or for a cluster.
    """

    def __init__(self, client: Any) -> None:
        self._client = client
        self._is_cluster = isinstance(client, redis.RedisCluster)
        self._refresh_lock = threading.Lock()
        self._next_refresh = 0.0
        self._is_outdated = False
        """It is true when the slots may have moved, or a node may have been replaced."""

    def primaries(self) -> set[str]:
        """Return the names of a cluster's primaries. A single server or a proxy has none."""
        return {node.name for node in self._client.get_primaries()} if self._is_cluster else set()

    def primary_of(self, key: str) -> str:
        """Return the name of the primary that has a key's slot. It is only for a cluster."""
        return str(self._client.get_node_from_key(key).name)

    def run(self, commands: Sequence[Command]) -> list[Any]:
        """Send commands, and return their answers in the same order.

        Args:
            commands: Each has one key. It must be idempotent, since it may be sent twice.

        Raises:
            ResponseError: A command was refused. The others have still been run.
        """
        try:
            try:
                answers = self._exchange(commands)
            except RedisConnectionError:
                self._is_outdated = True
                answers = self._exchange(commands)
            for index, answer in enumerate(answers):
                if isinstance(answer, ResponseError):
                    answers[index] = self._follow_redirection(commands[index], answer)
        except REDIS_ERRORS:
            self._is_outdated = True
            raise
        return answers

    def _follow_redirection(self, command: Command, error: ResponseError) -> Any:
        """Let redis-py repeat a command whose slot has moved or is moving. Raise other refusals."""
        if not (self._is_cluster and isinstance(error, AskError)):
            raise error
        self._is_outdated = True
        return self._client.execute_command(*command)

    def _exchange(self, commands: Sequence[Command]) -> list[Any]:
        """Send to all servers, and then read from all. A refusal stands in for its answer."""
        answers: list[Any] = [None] * len(commands)
        with ExitStack() as stack:
            unread = {}
            for pool, indexes in self._indexes_by_pool(commands).items():
                connection = take_connection(pool)
                stack.callback(pool.release, connection)
                unread[connection] = indexes
            try:
                for connection, indexes in unread.items():
                    own_commands: list[Any] = [commands[index] for index in indexes]
                    packed = b"".join(map(pack_command, own_commands))
                    connection.send_packed_command([packed], check_health=False)
                for connection in list(unread):
                    for index in unread[connection]:
                        answers[index] = _read_answer(connection)
                    del unread[connection]
            finally:
                for connection in unread:  # Their next user must not get these answers.
                    connection.disconnect()
        return answers

    def _indexes_by_pool(self, commands: Sequence[Command]) -> dict[Any, Sequence[int]]:
        """Return, for each server's connection pool, the indexes of the commands that go to it."""
        if not self._is_cluster:
            return {self._client.connection_pool: range(len(commands))} if commands else {}
        if self._is_outdated:
            self._refresh_slots()
        nodes = {}
        indexes = defaultdict(list)
        for index, command in enumerate(commands):
            key = command[3] if command[0] == "EVAL" else command[1]
            node = self._client.get_node_from_key(key)
            nodes[node.name] = node
            indexes[node.name].append(index)
        return {
            self._client.get_redis_connection(node).connection_pool: indexes[name]
            for name, node in nodes.items()
        }

    def _refresh_slots(self) -> None:
        """Ask where the slots are. One thread asks, and the others go on with what is known."""
        if time.monotonic() >= self._next_refresh and self._refresh_lock.acquire(blocking=False):
            try:
                with suppress(RedisClusterException):
                    self._client.nodes_manager.initialize()
                    self._is_outdated = False
            finally:
                self._next_refresh = time.monotonic() + SECONDS_BETWEEN_REFRESHES
                self._refresh_lock.release()


def _read_answer(connection: Any) -> Any:
    try:
        return connection.read_response()
    except ResponseError as error:
        return error
