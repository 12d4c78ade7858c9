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

EFFORT = Effort(rounds=100, nodes_per_round=256, least_residual=1e-7)

_decode = msgspec.msgpack.Decoder(RanksRecord).decode


def published(source: Source) -> RanksRecord:
    """Return the top of the global scores, which is empty until the worker has published it."""
    (value,) = source.fetch([(RecordType.RANKS, 0)])
    return _decode(value) if value else RanksRecord()


def first(ranks: Ranks, k: int) -> Ranks:
    """Return the best `k` users, items and tags of some ranks."""
    by_kind = msgspec.structs.astuple(ranks)
    return Ranks(*(dict(islice(scores.items(), k)) for scores in by_kind))


def personalised(source: Source, start: Sequence[int], restart: float, k: int) -> Ranks:
    """Return the top of personalised PageRank.

    Args:
        source: Where neighbourhoods are fetched.
        start: The fingerprints of the nodes that the walk teleports to. Unknown ones are ignored.
        restart: The probability that the walk teleports at each step.
        k: The most users, items and tags to return, of each.
    """
    neighbourhoods = Neighbourhoods(source)
    pairs = zip(start, neighbourhoods.of(start), strict=True)
    known = [node for node, neighbourhood in pairs if neighbourhood.name]
    if not known:
        return Ranks()
    preference = dict.fromkeys(known, 1 / len(known))
    nodes, visits = push(neighbourhoods, [preference], restart, None, EFFORT)
    order = np.argsort(-visits[:, 0], kind="stable")
    nodes = nodes[order]
    # Dividing by the total makes a walk that meets a dead end teleport too.
    shares = visits[order, 0] / visits.sum()
    by_kind: list[dict[str, float]] = [{}, {}, {}]
    for kind, best in enumerate(by_kind):
        places = iter(np.flatnonzero(nodes & KIND_BITS == kind).tolist())
        while chunk := list(islice(places, k - len(best))):
            fetched = neighbourhoods.of(nodes[chunk].tolist())
            for place, neighbourhood in zip(chunk, fetched, strict=True):
                if neighbourhood.name:
                    best[neighbourhood.name.decode()] = float(shares[place])
    return Ranks(*by_kind)
