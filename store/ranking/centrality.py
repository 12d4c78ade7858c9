"""PageRank and HITS from published records."""

from collections.abc import Sequence
from itertools import islice

import msgspec
import numpy as np

from ..fingerprints import KIND_BITS
from ..records.formats import Ranks, RanksRecord
from ..records.table import RecordType, Source
from .push import Effort, Neighbourhoods, push

__all__: list[str] = []

EFFORT = Effort(rounds=100, fan=256, least=1e-7)
_decode = msgspec.msgpack.Decoder(RanksRecord).decode


def published(source: Source) -> RanksRecord:
    (value,) = source.fetch([(RecordType.RANKS, 0)])
    return _decode(value) if value else RanksRecord()


def first(ranks: Ranks, k: int) -> Ranks:
    return Ranks(*(dict(islice(scores.items(), k)) for scores in msgspec.structs.astuple(ranks)))


def personalised(source: Source, start: Sequence[int], restart: float, k: int) -> Ranks:
    """The best k of each kind, for a walk that teleports to those of `start` that exist."""
    near = Neighbourhoods(source)
    known = [node for node, found in zip(start, near.of(start), strict=True) if found.name]
    if not known:
        return Ranks()
    nodes, visits = push(near, [dict.fromkeys(known, 1 / len(known))], restart, None, EFFORT)
    order = np.argsort(-visits[:, 0], kind="stable")
    nodes, shares = nodes[order], visits[order, 0] / visits.sum()  # a dead end teleports too
    by_kind: list[dict[str, float]] = [{}, {}, {}]
    for kind, best in enumerate(by_kind):
        places = iter(np.flatnonzero(nodes & KIND_BITS == kind).tolist())
        while some := list(islice(places, k - len(best))):
            for place, found in zip(some, near.of(nodes[some].tolist()), strict=True):
                if found.name:
                    best[found.name.decode()] = float(shares[place])
    return Ranks(*by_kind)
