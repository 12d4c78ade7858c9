"""Guarded writes where no transaction can span the keys: to a cluster, a proxy or a full server.

The guard, which holds a lease, is checked before a write and after it. A writer that stalls in
between may overwrite its successor's records. It then spoils the successor's lease, which makes
that one write everything again.
"""

import secrets
from collections.abc import Sequence
from itertools import islice

from msgspec.structs import replace

from ..records.lease import Lease
from .pipelining import Pipeliner
from .transactions import Command, Guard, Write

__all__: list[str] = []

KEYS_BEHIND_A_PROXY = 16
"""A proxy does not say which of its servers has a key, so this many must reach them all."""
NAMES_TRIED = 4096

# A script that has begun with a deletion may go on to write though the server is full. Only the
# status, the lease and values that do not grow are written in this way.
_SET = "redis.call('DEL', KEYS[1]) redis.call('SET', KEYS[1], ARGV[1])"
_REPLACE = "if redis.call('DEL', KEYS[1]) == 1 then redis.call('SET', KEYS[1], ARGV[1]) end"
_SWAP = f"""
if (redis.call('GET', KEYS[1]) or '') ~= ARGV[2] then return 0 end
{_SET}
return 1
"""


class Piecewise:
    """Writes key by key, and notices a server that has gone back to an earlier state.

    Each write ends by giving a new value to a *canary* key on each server, and begins by
    reading those keys. A replica that was behind when it became a primary has an older value, and
    a server that was flushed has none.
    """

    def __init__(self, pattern: str, shard: int) -> None:
        self._pattern = pattern
        self._first_name = shard * NAMES_TRIED
        self._keys: list[str] = []
        self._primaries: set[str] | None = None
        self._written: dict[str, bytes] = {}

    def store(self, servers: Pipeliner, write: Write) -> bool:
        if not holds(servers, write.guard):
            return False
        if (primaries := servers.primaries()) != self._primaries:
            self._primaries = primaries
            self._keys = keys_on_each_server(servers, self._pattern, self._first_name)
        earlier = self._written
        self._written = dict.fromkeys(self._keys, secrets.token_hex(8).encode())
        commands: list[Command] = [("GET", key) for key in earlier]
        commands += [("DEL", key) for key in write.deleted]
        commands += _for_each_pair(("SET",), write.records)
        commands += [("SET", key, value) for key, value in self._written.items()]
        if servers.run(commands)[: len(earlier)] != list(earlier.values()):
            return False
        servers.run(_for_each_pair(("SET",), write.summaries))
        return renew(servers, write)


def holds(servers: Pipeliner, guard: Guard) -> bool:
    return _get(servers, guard.key) == guard.value


def delete(servers: Pipeliner, keys: Sequence[str]) -> None:
    servers.run([("DEL", key) for key in keys])


def set_while_full(servers: Pipeliner, write: Write) -> None:
    """Set a write's summaries, and those of its records whose keys exist."""
    servers.run(_for_each_pair(("EVAL", _REPLACE, "1"), write.records))
    servers.run(_for_each_pair(("EVAL", _SET, "1"), write.summaries))


def renew(servers: Pipeliner, write: Write) -> bool:
    """End a write. If the guard has changed since it began, spoil the lease that it holds now."""
    key = write.guard.key
    if not write.renewed or _swap(servers, write.guard, write.renewed):
        return True
    while lease := Lease.decoded(stored := _get(servers, key)):
        if _swap(servers, Guard(key, stored), replace(lease, ts=lease.ts + 1e-3).encoded()):
            break
    return False


def keys_on_each_server(servers: Pipeliner, pattern: str, first_name: int) -> list[str]:
    keys = (pattern % name for name in range(first_name, first_name + NAMES_TRIED))
    if not (primaries := servers.primaries()):
        return list(islice(keys, KEYS_BEHIND_A_PROXY))
    found: dict[str, str] = {}
    for key in keys:
        found.setdefault(servers.primary_of(key), key)
        if len(found) == len(primaries):
            break
    return list(found.values())


def _get(servers: Pipeliner, key: str) -> bytes | None:
    value: bytes | None = servers.run([("GET", key)])[0]
    return value


def _swap(servers: Pipeliner, guard: Guard, value: bytes) -> bool:
    return bool(servers.run([("EVAL", _SWAP, "1", guard.key, value, guard.value or b"")])[0])


def _for_each_pair(opening: Command, pairs: list[str | bytes]) -> list[Command]:
    return [(*opening, *pair) for pair in zip(pairs[::2], pairs[1::2], strict=True)]
