"""Guarded writes where no transaction can span the keys: to a cluster, a proxy or a full server.

The guard, which holds a lease, is checked before a write and after it. A writer that stalls in
between may overwrite its successor's records. It then changes the time in the successor's lease,
whose guard therefore fails, so that the successor writes everything again.
"""

import re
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
"""Up to this many keys are tried, to find one on each primary of a cluster."""

_MARK = re.compile(rb"([0-9a-f]+):")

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
    a server that was flushed has none. A value begins with the write's mark, so that a later writer
    can check it too. A write that renews no lease leaves the canaries as they are.

    Args:
        pattern: The key pattern of the canaries.
        shard: The index of the shard that writes. Each shard has canaries of its own.
    """

    def __init__(self, pattern: str, shard: int) -> None:
        self._pattern = pattern
        self._first_name = shard * NAMES_TRIED
        self._canary_keys: list[str] = []
        self._primaries: set[str] | None = None
        self._canaries: dict[str, bytes | None] = {}

    def marks(self, pipeliner: Pipeliner) -> set[int]:
        """Return each server's mark, or 0 for none. The next write fails if one has changed."""
        keys = self._keys(pipeliner)
        values = pipeliner.run([("GET", key) for key in keys])
        self._canaries = dict(zip(keys, values, strict=True))
        found = (_MARK.match(value or b"") for value in values)
        return {int(match[1], 16) if match else 0 for match in found}

    def store(self, pipeliner: Pipeliner, write: Write) -> bool:
        """Make a write, and return whether its guard held and no server has lost an earlier one."""
        # The canaries are read before as well, lest a write that fails overwrite a sign of loss.
        expected = {write.guard.key: write.guard.value, **self._canaries}
        if pipeliner.run([("GET", key) for key in expected]) != list(expected.values()):
            return False
        old_canaries = self._canaries
        if write.renewed:
            value = b"%x:%x" % (write.mark, secrets.randbits(64))
            self._canaries = dict.fromkeys(self._keys(pipeliner), value)
        commands: list[Command] = [("GET", key) for key in old_canaries]
        commands += [("DEL", key) for key in write.deleted]
        commands += _for_each_pair(("SET",), write.pairs())
        if write.renewed:
            commands += [("SET", key, value) for key in self._canaries]
        stored_canaries = pipeliner.run(commands)[: len(old_canaries)]
        if stored_canaries != list(old_canaries.values()):
            return False
        pipeliner.run(_for_each_pair(("SET",), write.summaries))
        return renew_lease(pipeliner, write)

    def _keys(self, pipeliner: Pipeliner) -> list[str]:
        """Return the key of a canary on each server."""
        primaries = pipeliner.primaries()
        if primaries != self._primaries:
            self._primaries = primaries
            self._canary_keys = keys_on_each_server(pipeliner, self._pattern, self._first_name)
        return self._canary_keys


def guard_holds(pipeliner: Pipeliner, guard: Guard) -> bool:
    """Return whether the guard's key has the guard's value."""
    return _get(pipeliner, guard.key) == guard.value


def delete(pipeliner: Pipeliner, keys: Sequence[str]) -> None:
    """Delete keys, wherever they are. A full server allows this too."""
    pipeliner.run([("DEL", key) for key in keys])


def set_while_full(pipeliner: Pipeliner, write: Write) -> None:
    """Set a write's summaries, and those of its records whose keys exist, on a full server."""
    pipeliner.run(_for_each_pair(("EVAL", _REPLACE, "1"), write.pairs()))
    pipeliner.run(_for_each_pair(("EVAL", _SET, "1"), write.summaries))


def renew_lease(pipeliner: Pipeliner, write: Write) -> bool:
    """End a write by storing its new lease, if it has one, and return whether that succeeded.

    If a successor has taken the lease meanwhile, the write may have overwritten its records. The
    successor's lease is then changed, which makes it write everything again.
    """
    key = write.guard.key
    if not write.renewed or _compare_and_set(pipeliner, write.guard, write.renewed):
        return True
    while True:
        stored = _get(pipeliner, key)
        lease = Lease.decoded(stored)
        if not lease:
            return False
        changed_lease = replace(lease, ts=lease.ts + 1e-3).marked(0)
        if _compare_and_set(pipeliner, Guard(key, stored), changed_lease.encoded()):
            return False


def keys_on_each_server(pipeliner: Pipeliner, pattern: str, first_name: int) -> list[str]:
    """Return a key on each primary of a cluster, or enough keys to reach all behind a proxy.

    Args:
        pipeliner: Knows the cluster's slots.
        pattern: A key pattern that takes a number.
        first_name: The first of the `NAMES_TRIED` numbers that may be used.
    """
    keys = (pattern % name for name in range(first_name, first_name + NAMES_TRIED))
    primaries = pipeliner.primaries()
    if not primaries:
        return list(islice(keys, KEYS_BEHIND_A_PROXY))
    key_by_primary: dict[str, str] = {}
    for key in keys:
        key_by_primary.setdefault(pipeliner.primary_of(key), key)
        if len(key_by_primary) == len(primaries):
            break
    return list(key_by_primary.values())


def _get(pipeliner: Pipeliner, key: str) -> bytes | None:
    value: bytes | None = pipeliner.run([("GET", key)])[0]
    return value


def _compare_and_set(pipeliner: Pipeliner, guard: Guard, value: bytes) -> bool:
    """Set the guard's key if the guard holds, in one step, and return whether it was set."""
    (is_swapped,) = pipeliner.run([("EVAL", _SWAP, "1", guard.key, value, guard.value or b"")])
    return bool(is_swapped)


def _for_each_pair(opening: Command, pairs: list[str | bytes]) -> list[Command]:
    """Return a command for each key and value, which alternate in `pairs`."""
    return [(*opening, *pair) for pair in zip(pairs[::2], pairs[1::2], strict=True)]
