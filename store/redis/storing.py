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
from .transactions import Command, Guard, Packer, Transactions, Write

__all__: list[str] = []

PROBE_VALUE = bytes(4096)
"""A probe writes this, to find out whether the server has room."""
PROBE_MILLISECONDS = b"10000"
"""A probe deletes its keys. They expire too, in case it is cut short."""

_T = TypeVar("_T")


class Storer:
    """Makes guarded writes: as transactions to one server, and key by key to a cluster or a proxy.

    A *probe*, which writes and deletes a few keys, finds out which of the two the server allows.
    Methods raise `UnavailableError` when Redis cannot be reached or refuses.

    Args:
        connection: The connection to the namespace.
        shard: The index of the shard that writes.
        packer: If given, it packs the large parts of a transaction.
    """

    def __init__(self, connection: Connection, shard: int, packer: Packer | None = None) -> None:
        self._packer = packer
        self._connection = connection
        self._shard = shard
        self._strategy: Transactions | Piecewise | None = None
        """It is None until a probe has passed, and again after any failure."""
        self._missed_renewals: dict[bytes | None, bytes | None] = {}
        """It maps a lease that a full server without scripts did not take to the one it kept."""

    def probe(self) -> None:
        """Write and delete keys on each server, and so find out how to write, or why we cannot."""
        self.close()
        self._call(self._probe)

    def store(self, write: Write, wait: bool) -> bool:
        """Make a write, and return whether its guard held.

        Args:
            write: What to delete and to set.
            wait: Whether to wait for a transaction's answer. If not, a guard that has not held
                may show only at the next call.
        """
        return self._call(lambda client: self._store(client, self._with_stored_guard(write), wait))

    def finish(self) -> bool:
        """Wait for the last write, and return whether it was made."""
        strategy = self._strategy
        if isinstance(strategy, Transactions):
            return self._call(lambda _: strategy.finish())
        return True

    def marks_on_servers(self) -> set[int]:
        """Return the mark of each server's last write, where it can differ from the lease's."""
        return self._call(self._marks_on_servers)

    def store_while_full(self, write: Write, expendable: list[str]) -> bool:
        """Make a write though the server is full, and return whether its guard held.

        Args:
            write: Its records must take no more room than those that they replace.
            expendable: The keys of those of its records that lists can be served without. A
                server without scripts allows only deletions, and these are then deleted too.
        """
        self.close()
        write = self._with_stored_guard(write)
        return self._call(lambda _: self._store_while_full(write, expendable))

    def check_scripts(self) -> None:
        """Raise `RefusedError` if this server would not run a script for us."""
        key = self._connection.patterns[RecordType.PROBE] % 0
        self._connection.call(lambda client: client.eval("return 1", 1, key))

    def close(self) -> None:
        """Release the connection of the transactions. The next write begins with a probe."""
        if isinstance(self._strategy, Transactions):
            self._strategy.close()
        self._strategy = None

    def _call(self, action: Callable[[Any], _T]) -> _T:
        try:
            return self._connection.call(action)
        except UnavailableError:
            self.close()
            raise

    def _with_stored_guard(self, write: Write) -> Write:
        """Return the write, guarded by the lease that the server has if it missed a renewal."""
        key, expected = write.guard
        return write._replace(guard=Guard(key, self._missed_renewals.get(expected, expected)))

    def _marks_on_servers(self, client: Any) -> set[int]:
        strategy = self._strategy or self._probe(client)
        if isinstance(strategy, Piecewise):
            return strategy.marks(self._connection.pipeliner)
        return set()

    def _store(self, client: Any, write: Write, wait: bool) -> bool:
        strategy = self._strategy or self._probe(client)
        if isinstance(strategy, Piecewise):
            is_stored = strategy.store(self._connection.pipeliner, write)
        elif strategy.is_outdated:
            is_stored = False
        else:
            is_stored = strategy.send(write.commands(), write.guard)
            if is_stored and wait:
                is_stored = strategy.finish()
        if not is_stored:
            self.close()
        return is_stored

    def _store_while_full(self, write: Write, expendable: list[str]) -> bool:
        pipeliner = self._connection.pipeliner
        if not piecewise.guard_holds(pipeliner, write.guard):
            return False
        piecewise.delete(pipeliner, write.deleted)
        try:
            piecewise.set_while_full(pipeliner, write)
            return piecewise.renew_lease(pipeliner, write)
        except ResponseError:
            piecewise.delete(pipeliner, expendable)
            if write.renewed:
                self._missed_renewals = {write.renewed: write.guard.value}
            return piecewise.guard_holds(pipeliner, write.guard)

    def _probe(self, client: Any) -> Transactions | Piecewise:
        """Choose the strategy that the server allows, and return it."""
        patterns = self._connection.patterns
        pipeliner = self._connection.pipeliner
        keys = piecewise.keys_on_each_server(
            pipeliner, patterns[RecordType.PROBE], secrets.randbits(48)
        )
        if self._connection.topology is Topology.SERVER:
            self._strategy = Transactions(client.connection_pool, self._packer)
            if _spans_keys(self._strategy, client, keys):
                return self._strategy
            self.close()
        try:
            pipeliner.run([("SET", key, PROBE_VALUE, "PX", PROBE_MILLISECONDS) for key in keys])
        finally:
            piecewise.delete(pipeliner, keys)
        self._strategy = Piecewise(patterns[RecordType.CANARY], self._shard)
        return self._strategy


def _spans_keys(transactions: Transactions, client: Any, keys: list[str]) -> bool:
    """Return whether one transaction can write keys of any slots.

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
    seen_inside = transactions.results[0]
    pairs = zip(seen_outside, seen_inside, strict=True)
    return not any(inside and not outside for outside, inside in pairs)


def _is_about_transactions(error: ResponseError) -> bool:
    if isinstance(error, NoPermissionError):
        return False
    words = ("unknown command", "unsupported", "not supported", "within transaction")
    return is_about_slots(error) or any(word in str(error).lower() for word in words)
