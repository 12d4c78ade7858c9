"""The *appendix* that ends a dormant user's profile, and may stand for two of their other records.

Every key costs Redis about 100 bytes, and a user's `NEIGHBOURS` and `USER_DATA` mostly repeat the
items of their history. A *packed* user has neither, and the appendix holds what the history lacks.

An earlier reader takes the appendix for a part of the history. So each of its cells has a key of
the kind `DEAD_END`, which names no node, and a finite score. The last cell is (size of the content
* 4 + 3, 1 if the list was cut short), and each of the others carries ten bytes of the content.
"""

from collections.abc import Sequence
from itertools import pairwise

import msgspec
import numpy as np

from .entries import FACT, FACT_TYPES, UserRecord
from .formats import APPENDIX_BYTES_PER_CELL, CELL, DEAD_END, Cells, Neighbourhood, Profile

__all__: list[str] = []

TIME = np.dtype("<f8")
WEIGHT = np.dtype("<f4")
_NEGATIVE_EXPONENT = 0xB0
"""As a cell's last byte, this makes its score a small negative number, whatever its other bytes."""


class PackedUser(msgspec.Struct, frozen=True, array_like=True, omit_defaults=True):
    """The content of a packed user's appendix, as MessagePack. That of any other user is empty."""

    name: str
    times: bytes
    """The `TIME` of each view in the history, oldest first."""
    weights: bytes = b""
    """The `WEIGHT` of each, or nothing if all are 1."""
    others: UserRecord | None = None
    """The user's other facts, if they have any."""


_decode = msgspec.msgpack.Decoder(PackedUser).decode


def appendices(contents: Sequence[bytes], are_cut: Cells) -> list[bytes]:
    """Return some users' appendices, given each one's content and whether the list is cut."""
    sizes = np.fromiter(map(len, contents), np.int64, len(contents))
    counts = -(-sizes // APPENDIX_BYTES_PER_CELL) + 1
    padded = b"".join(map(bytes.ljust, contents, (counts * APPENDIX_BYTES_PER_CELL).tolist()))
    octets = np.empty((counts.sum(), CELL.itemsize), np.uint8)
    octets[:, 0] = DEAD_END
    octets[:, 1:-1] = np.frombuffer(padded, np.uint8).reshape(-1, APPENDIX_BYTES_PER_CELL)
    octets[:, -1] = _NEGATIVE_EXPONENT
    cells = octets.ravel().view(CELL)
    ends = counts.cumsum()
    cells["key"][ends - 1] = sizes << 2 | DEAD_END
    cells["score"][ends - 1] = are_cut
    whole = cells.tobytes()
    return [whole[start:stop] for start, stop in pairwise([0, *(ends * CELL.itemsize).tolist()])]


def packed_neighbourhood(profile: Profile) -> Neighbourhood:
    """Return what a packed user's `NEIGHBOURS` would be. It is empty for any other user."""
    empty = Neighbourhood.decode(None)
    if not (packed := _packed_user(profile)):
        return empty
    return empty._replace(edges=_views(profile, packed), name=packed.name.encode())


def packed_facts(profile: Profile) -> UserRecord | None:
    """Return what a packed user's `USER_DATA` would be, or None for any other user."""
    if not (packed := _packed_user(profile)):
        return None
    views = _views(profile, packed)
    facts = np.empty(len(views), FACT)
    facts["key"] = views["key"]
    facts["time"] = np.frombuffer(packed.times, TIME)
    facts["weight"] = views["score"]
    facts["type"] = FACT_TYPES.index("watch")
    others = packed.others or UserRecord(b"")
    return msgspec.structs.replace(others, facts=facts.tobytes() + others.facts)


def _packed_user(profile: Profile) -> PackedUser | None:
    if len(profile.appendix) < 2:
        return None
    octets = profile.appendix.view(np.uint8).reshape(-1, CELL.itemsize)
    size = profile.appendix["key"].item(-1) >> 2
    return _decode(octets[:, 1:-1].tobytes()[:size])


def _views(profile: Profile, packed: PackedUser) -> Cells:
    """Return the cells of a user's views, oldest first, each with its weight."""
    views = profile.history[: profile.views][::-1].copy()
    views["score"] = np.frombuffer(packed.weights, WEIGHT) if packed.weights else 1
    return views
