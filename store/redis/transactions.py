"""Guarded writes to one Redis server, in one round trip each, whose answer can be read later.

Each transaction ends by watching and reading the guard for the next. So the caller can go on
computing while the server stores a write.
"""

from typing import Any, NamedTuple

from hiredis import pack_command

from .versions import take_connection

__all__: list[str] = []

ARGUMENTS_PER_MSET = 256
"""hiredis packs many short commands three times as fast as one that has all their arguments."""

Command = tuple[str | bytes, ...]


class Guard(NamedTuple):
    """The condition of a write: it is made only while `key` has `value`.

    The key is that of the lease. A value of None means that the key must not exist.
    """

    key: str
    value: bytes | None


class Write(NamedTuple):
    """What one write does, in this order, provided that its guard holds."""

    guard: Guard
    deleted: list[str]
    """These keys are deleted."""
    records: list[str | bytes]
    """These are set. Keys and values alternate, as in `MSET`."""
    summaries: list[str | bytes]
    """These describe the records, and are set in the same way: the head and the status."""
    renewed: bytes | None
    """The guard's key gets this value, unless it is None."""
    mark: int = 0
    """This is the `Lease.mark` in `renewed`."""

    def commands(self) -> list[Command]:
        """Return the commands that make this write, without the check of its guard."""
        commands: list[Command] = [("DEL", *self.deleted)] if self.deleted else []
        for pairs in (self.records, self.summaries):
            for start in range(0, len(pairs), ARGUMENTS_PER_MSET):
                commands.append(("MSET", *pairs[start : start + ARGUMENTS_PER_MSET]))
        if self.renewed:
            commands.append(("SET", self.guard.key, self.renewed))
        return commands


class _Unanswered(NamedTuple):
    """A transaction that has been sent, and whose answers have not been read."""

    acknowledgements: int
    """This many answers, to `MULTI` and to each queued command, come before that to `EXEC`."""
    guard_key: str


class Transactions:
    """Makes each write as one transaction. After any error, `close` it and make another.

    Args:
        pool: The connection pool of one server. One of its connections is held until `close`.
    """

    def __init__(self, pool: Any) -> None:
        self._pool = pool
        self._connection = take_connection(pool)
        self._watched: Guard | None = None
        """The server watches this key, which had this value when it was last read."""
        self._unanswered: _Unanswered | None = None
        self.results: list[Any] | None = None
        """These are the answers in the last finished transaction, or None if it was aborted."""

    @property
    def is_outdated(self) -> bool:
        """Whether the sentinels have named another master than the one that this writes to."""
        return not self._pool.owns_connection(self._connection)

    def send(self, commands: list[Command], guard: Guard) -> bool:
        """Wait for the last transaction, and send another without waiting for its answer.

        Args:
            commands: The commands of the transaction.
            guard: What must hold until the server runs them.

        Returns:
            False, with nothing sent, if the guard does not hold or the last one was aborted.
        """
        if not self.finish():
            return False
        if self._watched != guard:
            self._send([("UNWATCH",)], guard.key)
            self._connection.read_response()
            if self._read_guard(guard.key) != guard:
                return False
        self._send([("MULTI",), *commands, ("EXEC",)], guard.key)
        self._unanswered = _Unanswered(1 + len(commands), guard.key)
        return True

    def finish(self) -> bool:
        """Wait for the last transaction, and return False if a change of its guard aborted it."""
        if self._unanswered is None:
            return True
        unanswered = self._unanswered
        self._unanswered = None
        for _ in range(unanswered.acknowledgements):
            self._connection.read_response()
        results = self._connection.read_response()
        for result in results or ():
            if isinstance(result, Exception):
                raise result
        self.results = results
        self._read_guard(unanswered.guard_key)
        return results is not None

    def close(self) -> None:
        """Drop the connection, with any unread answers, and give it back to the pool."""
        self._connection.disconnect()
        self._pool.release(self._connection)

    def _send(self, commands: list[Command], guard_key: str) -> None:
        """Send commands, and then those that watch and read the guard for the next transaction."""
        all_commands: list[Any] = [*commands, ("WATCH", guard_key), ("GET", guard_key)]
        # redis-py's own packing visits each argument in Python, for a tenth of a worker's time.
        packed = b"".join(map(pack_command, all_commands))
        self._connection.send_packed_command([packed], check_health=False)

    def _read_guard(self, key: str) -> Guard:
        """Read the answers to the `WATCH` and the `GET` that `_send` has added."""
        self._connection.read_response()
        self._watched = Guard(key, self._connection.read_response())
        return self._watched
