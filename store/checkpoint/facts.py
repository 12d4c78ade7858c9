"""The facts in a checkpoint, as events from which any version can build its own state.

All else in a checkpoint is derived, and is laid out as one version needed it. The values that this
module reads must stay readable: a version that changes them adds a branch here.
"""

from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any

import msgspec
import numpy as np

from .. import events as ev
from ..fingerprints import KIND_NAMES
from ..graph.catalogue import FIELDS, NEVER, Entry
from ..graph.schema import DISLIKE, LINK, SHORT_VIEW, WATCH
from ..kernels.arrays import Array
from .format import Values

__all__: list[str] = []

CHUNK = 4096


def events_in(values: Values) -> Iterator[ev.Event]:
    """The catalogue, and then each edge and tombstone in time order."""
    names, kinds = values["graph.saved_names"], values["graph.adjacency.arrays.nodes"]["kind"]
    for node, entry in msgspec.convert(values["graph.saved_catalogue"], dict[int, Entry]).items():
        yield from _entry_events(names[node], entry)
    table = values["graph.adjacency.arrays.edges"]
    edges = table[table["b"] != 0]
    yield from edge_events(
        edges[np.argsort(edges["time"], kind="stable")], names.__getitem__, kinds
    )


def _entry_events(item: str, entry: Entry) -> list[ev.Event]:
    """In time order, so that the same one wins where their times count as their arrival."""
    events: list[tuple[float, ev.Event]] = [
        (time, ev.Item(item=item, **{field: getattr(entry, field)}))
        for field, time in zip(FIELDS, entry.times, strict=True)
    ]
    events += [(entry.listed_at, ev.Item(item=item)), (entry.removed_at, ev.RemoveItem(item=item))]
    return [_at(time, event) for time, event in sorted(events, key=itemgetter(0)) if time > NEVER]


def edge_events(edges: Array, name_of: Callable[[int], str], kinds: Array) -> Iterator[ev.Event]:
    """The event that makes each of some edges. `kinds` are those of the nodes."""
    for start in range(0, len(edges), CHUNK):
        for a, b, kind, weight, time in edges[start : start + CHUNK].tolist():
            one, other = name_of(a), name_of(b)
            if kind == WATCH and weight:
                yield _at(time, ev.Watch(user=one, item=other, weight=weight))
            elif kind == WATCH:
                yield _at(time, ev.Unwatch(user=one, item=other))
            elif kind == SHORT_VIEW and weight:
                yield _at(time, ev.Watch(user=one, item=other, fraction=0))
            elif kind == SHORT_VIEW:
                yield _at(time, ev.Unwatch(user=one, item=other))
            elif kind == DISLIKE:
                yield _at(time, ev.Dislike(user=one, item=other))
            elif kind == LINK:
                ends: dict[str, Any] = {
                    "kind": KIND_NAMES[kinds[a]],
                    "source": one,
                    "target": other,
                }
                yield _at(time, ev.Link(**ends, weight=weight) if weight else ev.Unlink(**ends))
            elif kind >= 0:
                tagging = ev.Tag if weight else ev.Untag
                yield _at(time, tagging(user=one or None, item=other, tag=name_of(kind)))


def erasures_in(values: Values) -> list[tuple[bytes, dict[bytes, float]]]:
    """Each key that has erasures, with their times by the keyed hash of the user's fingerprint."""
    saved = [values["graph.saved_erasures"], *values.get("graph.saved_imported_erasures", [])]
    return [(key, dict(times)) for key, times in saved if times]


def _at(time: float, event: ev.Event) -> ev.Event:
    """Set afterwards, since a stored time needs no check against this machine's clock."""
    event.ts = time
    return event
