"""Guarded writes to one Redis server, in one round trip each, whose answer can be read later.

Each transaction ends by watching and reading the guard for the next. So the caller can go on
computing while the server stores a write.
"""

from typing import Any, NamedTuple

from hiredis import pack_command

__all__: list[str] = []

ARGUMENTS_PER_MSET = 256
"""hiredis packs many short commands three times as fast as one that has all their arguments."""

Command = tuple[str | bytes, ...]


class Guard(NamedTuple):
    """A write is made only while this key has this value."""

    key: str
    value: bytes | None


class Write(NamedTuple):
    """What one write does, in this order, provided that its guard holds."""

    guard: Guard
    deleted: list[str]
    records: list[str | bytes]
    """Key, value, key, value and so on."""
    summaries: list[str | bytes]
    """The same, for what describes the records: the head and the status."""
    renewed: bytes | None
    """The guard's new value, if it gets one."""

    def commands(self) -> list[Command]:
        commands: list[Command] = [("DEL", *self.deleted)] if self.deleted else []
        for pairs in (self.records, self.summaries):
            starts = range(0, len(pairs), ARGUMENTS_PER_MSET)
            commands += [("MSET", *pairs[at : at + ARGUMENTS_PER_MSET]) for at in starts]
        commands += [("SET", self.guard.key, self.renewed)] if self.renewed else []
        return commands


class Transactions:
    """Holds one connection of a pool. After any error, `close` it and make another."""

    def __init__(self, pool: Any) -> None:
        self._pool, self._connection = pool, pool.get_connection()
        self._watched: Guard | None = None
        self._unanswered: tuple[int, str] | None = None
        """How many answers come before that of the transaction, and its guard's key."""
        self.results: list[Any] | None = None
        """What the commands of the last finished transaction gave, or None if it was refused."""

    @property
    def is_outdated(self) -> bool:
        """Whether the sentinels have named another master than the one that this writes to."""
        return not self._pool.owns_connection(self._connection)

    def send(self, commands: list[Command], guard: Guard) -> bool:
        """False, and nothing is sent, if the guard does not hold or the last write was refused."""
        if not self.finish():
            return False
        if self._watched != guard:
            self._send([("UNWATCH",)], guard.key)
            self._connection.read_response()
            if self._read_guard(guard.key) != guard:
                return False
        self._send([("MULTI",), *commands, ("EXEC",)], guard.key)
        self._unanswered = 1 + len(commands), guard.key
        return True

    def finish(self) -> bool:
        """Wait for the last write, and say whether it was made."""
        if self._unanswered is None:
            return True
        (queued, key), self._unanswered = self._unanswered, None
        *_, results = [self._connection.read_response() for _ in range(queued + 1)]
        for result in results or ():
            if isinstance(result, Exception):
                raise result
        self.results = results
        self._read_guard(key)
        return results is not None

    def close(self) -> None:
        self._connection.disconnect()
        self._pool.release(self._connection)

    def _send(self, commands: list[Command], guard: str) -> None:
        """redis-py's own packing visits each argument in Python, for a tenth of a worker's time."""
        whole: list[Any] = [*commands, ("WATCH", guard), ("GET", guard)]
        packed = b"".join(map(pack_command, whole))
        self._connection.send_packed_command([packed], check_health=False)

    def _read_guard(self, key: str) -> Guard:
        self._connection.read_response()
        self._watched = Guard(key, self._connection.read_response())
        return self._watched
