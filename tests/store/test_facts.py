"""Every type of event survives the way through a checkpoint's facts and back into a graph."""

import io
from typing import get_args

import pytest

from ripplerec.store import Settings
from ripplerec.store import events as ev
from ripplerec.store.checkpoint.facts import erasures_in, events_in
from ripplerec.store.checkpoint.format import read_values, write_values
from ripplerec.store.checkpoint.objects import values_of
from ripplerec.store.fingerprints import KIND_NAMES
from ripplerec.store.graph.graph import Graph

EXAMPLES = [
    ev.Watch(user="ann", item="a", weight=2, fraction=0.5, ts=5),
    ev.Watch(user="ann", item="a", fraction=0.1, ts=5),
    ev.Unwatch(user="ann", item="a", ts=5),
    ev.Dislike(user="ann", item="a", ts=5),
    ev.Undislike(user="ann", item="a", ts=5),
    ev.Like(user="ann", item="a", ts=5),
    ev.Unlike(user="ann", item="a", ts=5),
    ev.Tag(user="ann", item="a", tag="x", ts=5),
    ev.Tag(item="a", tag="x", ts=5),
    ev.Untag(user="ann", item="a", tag="x", ts=5),
    *(ev.Link(kind=kind, source="p", target="q", weight=3, ts=5) for kind in KIND_NAMES),
    ev.Unlink(kind="item", source="p", target="q", ts=5),
    ev.Item(item="a", title="A", description="B", tags=["x"], attributes={"c": "d"}, ts=5),
    ev.RemoveItem(item="a", ts=5),
    ev.Item(item="a", published=1, available_until=9, set_attributes={"c": [1], "d": None}, ts=5),
    ev.BlockItem(item="a", ts=5),
    ev.UnblockItem(item="a", ts=5),
    ev.EditTopic(topic="00000000000a", name="A", hidden=True, items=["a"], ts=5),
    ev.MergeUser(source="ann", target="bob", ts=5),
    ev.EraseUser(user="ann", ts=5),
]
LEAVE_NO_EVENT = {ev.EraseUser}
"""An erasure must not name its user, so it comes back through `erasures_in`."""
IMPLIED_EVENTS = {ev.Like: {ev.Watch}}


def graph_of(events, erasures=()):
    graph = Graph(Settings())
    for key, times in erasures:
        graph.import_erasures(key, times)
    graph.apply(events)
    graph.take_changes()
    return graph


def checkpoint_of(graph):
    file = io.BytesIO()
    write_values(file, dict(values_of("graph", graph)))
    file.seek(0)
    return read_values(file)


def contents(graph):
    """Return the edges with the tombstones, the catalogue, merges, edits and erasures."""

    def named(node):
        return int(graph.kinds()[node]), graph.names[node]

    edges = {
        (frozenset([named(a), named(b)]), named(kind) if kind >= 0 else kind, weight, time)
        for a, b, kind, weight, time in graph.edge_table().tolist()
        if b
    }
    catalogue = {named(item): entry for item, entry in graph.catalogue.items()}
    erasures = erasures_in(checkpoint_of(graph))
    return edges, catalogue, graph.merges.saved_targets, graph.topic_edits.by_id, erasures


def test_every_type_of_event_has_an_example():
    assert set(map(type, EXAMPLES)) == set(get_args(ev.Event)) - {ev.Impression}


def test_an_impression_is_counted_and_leaves_no_node_or_edge():
    graph = graph_of([ev.Impression(user="ann", items=["a", "b"], ts=5)])
    assert checkpoint_of(graph)["graph.impressions"] == 1
    assert not list(events_in(checkpoint_of(graph)))
    assert not graph.present_counts.any()


@pytest.mark.parametrize("event", EXAMPLES, ids=lambda event: type(event).__name__)
def test_an_event_comes_back_from_a_checkpoint_with_the_same_effect(event):
    graph = graph_of([event])
    values = checkpoint_of(graph)
    events = list(events_in(values))
    assert any(contents(graph))
    assert (
        set(map(type, events))
        == {type(event), *IMPLIED_EVENTS.get(type(event), ())} - LEAVE_NO_EVENT
    )
    assert contents(graph_of(events, erasures_in(values))) == contents(graph)
