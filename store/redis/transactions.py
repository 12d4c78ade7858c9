"""Guarded writes to one Redis server, in one round trip each, whose answer can be read later.

Each transaction ends by watching and reading the guard for the next. So the caller can go on
computing while the server stores a write.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from hiredis import pack_command

from ..records.table import Naming
from .versions import take_connection

__all__: list[str] = []

KEYS_PER_MSET = 128
"""hiredis packs many short commands three times as fast as one that has all their arguments."""

LEAST_KEYS_FOR_PACKER = 32
"""Fewer records of one type are packed faster by hiredis than by a `Packer`."""

Command = tuple[str | bytes, ...]


class KeyedValues(NamedTuple):
    """Some values to set, whose keys follow one pattern."""

    naming: Naming
    pattern: str
    """A value's key is `pattern % name`."""
    names: Sequence[int | str]
    values: Sequence[bytes]

    @property
    def command_count(self) -> int:
        """Return the length of `commands`."""
        return -(-len(self.names) // KEYS_PER_MSET)

    def pairs(self) -> list[str | bytes]:
        """Return the keys and the values in turn, as `MSET` takes them."""
        pattern = self.pattern
        pairs: list[str | bytes] = [b""] * (2 * len(self.names))
        pairs[::2] = [pattern % name for name in self.names]
        pairs[1::2] = self.values
        return pairs

    def commands(self) -> list[Command]:
        """Return the commands that set the values."""
        return _msets(self.pairs())


Packer = Callable[[KeyedValues], memoryview]
"""Returns `KeyedValues.commands` as bytes of the protocol, which are valid until its next call."""


def _msets(pairs: list[str | bytes]) -> list[Command]:
    size = 2 * KEYS_PER_MSET
    return [("MSET", *pairs[start : start + size]) for start in range(0, len(pairs), size)]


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
    records: list[KeyedValues]
    """These are set."""
    summaries: list[str | bytes]
    """These describe the records: the head and the status. Keys and values alternate."""
    renewed: bytes | None
    """The guard's key gets this value, unless it is None."""
    mark: int = 0
    """This is the `Lease.mark` in `renewed`."""

    def pairs(self) -> list[str | bytes]:
        """Return the keys and the values of `records` in turn."""
        return [argument for keyed in self.records for argument in keyed.pairs()]

    def commands(self) -> list[Command | KeyedValues]:
        """Return what makes this write, without the check of its guard."""
        commands: list[Command | KeyedValues] = [("DEL", *self.deleted)] if self.deleted else []
        commands += self.records
        commands += _msets(self.summaries)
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
        packer: If given, it packs the records of which there are many.
    """

    def __init__(self, pool: Any, packer: Packer | None = None) -> None:
        self._pool = pool
        self._packer = packer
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

    def send(self, commands: Sequence[Command | KeyedValues], guard: Guard) -> bool:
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
        counts = (each.command_count if isinstance(each, KeyedValues) else 1 for each in commands)
        self._unanswered = _Unanswered(1 + sum(counts), guard.key)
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

    def _send(self, commands: list[Command | KeyedValues], guard_key: str) -> None:
        """Send commands, and then those that watch and read the guard for the next transaction."""
        chunks = self._packed([*commands, ("WATCH", guard_key), ("GET", guard_key)])
        self._connection.send_packed_command(chunks, check_health=False)

    def _packed(self, commands: list[Command | KeyedValues]) -> Iterator[bytes | memoryview]:
        """Yield the bytes of some commands. Each chunk must be sent before the next is taken.

        redis-py's own packing would visit each argument in Python.
        """
        plain: list[Any] = []
        for command in commands:
            if not isinstance(command, KeyedValues):
                plain.append(command)
            elif self._packer and _is_worth_a_packer(command):
                if plain:
                    yield b"".join(map(pack_command, plain))
                    plain = []
                yield self._packer(command)
            else:
                plain += command.commands()
        yield b"".join(map(pack_command, plain))

    def _read_guard(self, key: str) -> Guard:
        """Read the answers to the `WATCH` and the `GET` that `_send` has added."""
        self._connection.read_response()
        self._watched = Guard(key, self._connection.read_response())
        return self._watched


def _is_worth_a_packer(keyed: KeyedValues) -> bool:
    return len(keyed.names) >= LEAST_KEYS_FOR_PACKER and keyed.naming in (Naming.ID, Naming.HEX)
