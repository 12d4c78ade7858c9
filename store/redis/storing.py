"""Makes each write in the way that the server allows."""

import secrets
from collections.abc import Callable
from typing import Any, TypeVar

from redis.exceptions import NoPermissionError, ResponseError

from ..errors import UnavailableError
from ..records.table import RecordType
from . import piecewise
from .clients import Topology, is_about_slots
from .connection import Connection
from .piecewise import Piecewise
from .transactions import Command, Guard, Transactions, Write

__all__: list[str] = []

PROBE_VALUE = bytes(4096)
PROBE_MILLISECONDS = b"10000"
"""A probe deletes its keys. They expire too, in case it is cut short."""

_T = TypeVar("_T")


class Storer:
    """One server gets each write as a transaction. A cluster or a proxy gets it piecewise."""

    def __init__(self, connection: Connection, shard: int) -> None:
        self._connection = connection
        self._shard = shard
        self._way: Transactions | Piecewise | None = None
        """None until a probe has passed, and again after any failure."""
        self._unrenewed: dict[bytes | None, bytes | None] = {}
        """A lease that a full server without scripts could not be given, and the one it kept."""

    def probe(self) -> None:
        """Write and delete keys on each server, and so find out how to write, or why we cannot."""
        self.close()
        self._call(self._probe)

    def store(self, write: Write, wait: bool) -> bool:
        """Say whether the guard held. Unless we `wait`, a refusal may show at the next call."""
        return self._call(lambda client: self._store(client, self._with_true_guard(write), wait))

    def finish(self) -> bool:
        """Wait for the last write, and say whether it was made."""
        way = self._way
        return self._call(lambda _: way.finish()) if isinstance(way, Transactions) else True

    def store_while_full(self, write: Write, expendable: list[str]) -> bool:
        """As `store`, for a write whose records take no more room than those that they replace.

        Without scripts only deletions can be made. The `expendable` records are then deleted too.
        """
        self.close()
        write = self._with_true_guard(write)
        return self._call(lambda _: self._store_while_full(write, expendable))

    def check_scripts(self) -> None:
        """Raise `RefusedError` if this server would not run a script for us."""
        key = self._connection.patterns[RecordType.PROBE] % 0
        self._connection.call(lambda client: client.eval("return 1", 1, key))

    def close(self) -> None:
        if isinstance(self._way, Transactions):
            self._way.close()
        self._way = None

    def _call(self, action: Callable[[Any], _T]) -> _T:
        try:
            return self._connection.call(action)
        except UnavailableError:
            self.close()
            raise

    def _with_true_guard(self, write: Write) -> Write:
        key, expected = write.guard
        return write._replace(guard=Guard(key, self._unrenewed.get(expected, expected)))

    def _store(self, client: Any, write: Write, wait: bool) -> bool:
        way = self._way or self._probe(client)
        if isinstance(way, Piecewise):
            is_stored = way.store(self._connection.pipeliner, write)
        elif way.is_outdated:
            is_stored = False
        else:
            is_stored = way.send(write.commands(), write.guard) and (not wait or way.finish())
        if not is_stored:
            self.close()
        return is_stored

    def _store_while_full(self, write: Write, expendable: list[str]) -> bool:
        servers = self._connection.pipeliner
        if not piecewise.holds(servers, write.guard):
            return False
        piecewise.delete(servers, write.deleted)
        try:
            piecewise.set_while_full(servers, write)
            return piecewise.renew(servers, write)
        except ResponseError:
            piecewise.delete(servers, expendable)
            if write.renewed:
                self._unrenewed = {write.renewed: write.guard.value}
            return piecewise.holds(servers, write.guard)

    def _probe(self, client: Any) -> Transactions | Piecewise:
        patterns = self._connection.patterns
        servers = self._connection.pipeliner
        keys = piecewise.keys_on_each_server(
            servers, patterns[RecordType.PROBE], secrets.randbits(48)
        )
        if self._connection.topology is Topology.SERVER:
            self._way = Transactions(client.connection_pool)
            if _spans_keys(self._way, client, keys):
                return self._way
            self.close()
        try:
            servers.run([("SET", key, PROBE_VALUE, "PX", PROBE_MILLISECONDS) for key in keys])
        finally:
            piecewise.delete(servers, keys)
        self._way = Piecewise(patterns[RecordType.CANARY], self._shard)
        return self._way


def _spans_keys(transactions: Transactions, client: Any, keys: list[str]) -> bool:
    """Whether one transaction can write keys of any slots.

    Some proxies refuse such a transaction. Others send all of it to the server of its first key,
    where a later read of the other keys does not look.
    """
    guard = Guard(keys[0], None)
    written = keys[1:]
    writes: list[Command] = [("DEL", *written), ("MSET", written[0], b"", written[1], b"")]
    writes += [("SET", key, PROBE_VALUE, "PX", PROBE_MILLISECONDS) for key in written]
    try:
        transactions.send(writes, guard)
        transactions.finish()
        seen_outside = client.mget(written)
        transactions.send([("MGET", *written), ("DEL", *written)], guard)
        transactions.finish()
    except ResponseError as error:
        if _is_about_transactions(error):
            return False
        raise
    if not transactions.results:
        return False
    pairs = zip(seen_outside, transactions.results[0], strict=True)
    return not any(inside and not outside for outside, inside in pairs)


def _is_about_transactions(error: ResponseError) -> bool:
    if isinstance(error, NoPermissionError):
        return False
    words = ("unknown command", "unsupported", "not supported", "within transaction")
    return is_about_slots(error) or any(word in str(error).lower() for word in words)
