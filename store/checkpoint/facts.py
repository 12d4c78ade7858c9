"""The facts in a checkpoint, as events from which any version can build its own state.

All else in a checkpoint is derived, and is laid out as one version needed it. The values that this
module reads must stay readable: a version that changes them adds a branch here.
"""

from collections.abc import Callable, Iterator
from itertools import starmap

import msgspec
import numpy as np

from .. import events as ev
from ..graph.catalogue import Entry
from ..graph.edge_kinds import event_of_edge
from ..graph.merges import Merge, merge_event
from ..graph.topic_edits import TopicEdit, decoded_edits
from ..impressions import impression_events
from ..kernels.arrays import Array
from .format import Values

__all__: list[str] = []

CHUNK = 4096
"""This many edges are turned into Python objects at a time, which bounds the memory needed."""


def events_in(values: Values) -> Iterator[ev.Event]:
    """Yield events that rebuild a checkpoint's facts, but for those of `erasures_in`.

    The catalogue, the edits of topics and the merges come first, and then each edge and tombstone
    in time order. An edge that a user has from a merged one comes as the event of that one.
    """
    names = values["graph.saved_names"]
    kinds = values["graph.adjacency.arrays.nodes"]["kind"]
    for node, entry in catalogue_in(values).items():
        yield from starmap(_with_time, entry.events(names[node]))
    for topic, edit in topic_edits_in(values).items():
        yield from starmap(_with_time, edit.events(topic))
    for source, (time, target) in merges_in(values).items():
        yield merge_event(source, target, time)
    for _, encoded in values.get("graph.saved_moved_events", []):
        yield ev.decode_any_size(encoded)
    table = values["graph.adjacency.arrays.edges"]
    is_erased = np.isin(table["a"], values.get("graph.adjacency.stand_ins", []))
    edges = table[(table["b"] != 0) & ~is_erased]
    by_time = np.argsort(edges["time"], kind="stable")
    origins = values.get("graph.merges.origins", {})
    for event in edge_events(edges[by_time], names.__getitem__, kinds):
        if origins and isinstance(event, ev.UserItemEvent) and event.user in origins:
            event.user = origins[event.user].get(event.item, event.user)
        yield event


def impressions_in(values: Values) -> Iterator[ev.Impression]:
    """Yield a checkpoint's impressions, as far as it has the ids of their users and items.

    They are kept by fingerprints, so only what another fact names too can be given back.
    """
    impressions = values.get("graph.impression_log.saved_values")
    if not impressions:
        return
    names = values["graph.saved_names"]
    keys = values["graph.adjacency.arrays.nodes"]["fingerprint"][: len(names)].tolist()
    name_of = dict(zip(keys, names, strict=True))
    for user, value in impressions.items():
        if user in name_of:
            yield from impression_events(name_of[user], value, name_of)


def catalogue_in(values: Values) -> dict[int, Entry]:
    """Return the catalogue of a checkpoint, by node."""
    return msgspec.convert(values["graph.saved_catalogue"], dict[int, Entry])


def topic_edits_in(values: Values) -> dict[str, TopicEdit]:
    """Return the edits of topics in a checkpoint, by id."""
    return decoded_edits(values.get("graph.saved_topic_edits", {}))


def merges_in(values: Values) -> dict[str, Merge]:
    """Return the merges of a checkpoint, by their sources."""
    return msgspec.convert(values.get("graph.merges.saved_targets", {}), dict[str, Merge])


def edge_events(edges: Array, name_of: Callable[[int], str], kinds: Array) -> Iterator[ev.Event]:
    """Yield the event that makes each of some edges. A derived edge has none.

    Args:
        edges: `EDGE` records, of which none is a free slot of the table.
        name_of: A function that gives the name of a node, which is empty for `NOBODY`.
        kinds: The kind of each node of the graph.
    """
    for start in range(0, len(edges), CHUNK):
        for a, b, kind, weight, time in edges[start : start + CHUNK].tolist():
            if event := event_of_edge(kind, weight, a, b, name_of, kinds):
                yield _with_time(time, event)


def erasures_in(values: Values) -> list[tuple[bytes, dict[bytes, float]]]:
    """Return each key that has erasures, with their times by `keyed_hash` of the user."""
    saved = [values["graph.saved_erasures"], *values.get("graph.saved_imported_erasures", [])]
    return [(key, dict(times)) for key, times in saved if times]


def _with_time(time: float, event: ev.Event) -> ev.Event:
    """Give an event a time, and return it.

    The constructor would check the time against this machine's clock, which may be behind it.
    """
    event.ts = time
    return event
