"""The graph's interfaces for kernels and for Python code."""

import numba
import numpy as np
import pytest

from ripplerec.store import Settings
from ripplerec.store.events import parse_event
from ripplerec.store.fingerprints import fingerprint
from ripplerec.store.graph import access
from ripplerec.store.graph.graph import Graph
from ripplerec.store.graph.schema import COVIEWS, ITEM, TAG, UNWALKED, USER
from ripplerec.store.kernels.jit import offline_kernel
from tests.support.events import event, watch


@pytest.fixture
def graph():
    graph = Graph(Settings.of(half_life=0))
    events = [
        watch("ann", "a", 1),
        watch("ann", "b", 2),
        watch("bob", "a", 3),
        event("remove_item", item="gone", ts=3),
    ]
    graph.apply(list(map(parse_event, events)))
    graph.take_changes()
    return graph


@offline_kernel
def describe(graph, node):
    access.prefetch_node(graph, node)
    access.prefetch_row(graph, node, USER)
    access.prefetch_newest_edge_id(graph, access.row_of(graph, node, USER))
    return (
        access.kind_of(graph, node),
        access.fingerprint_of(graph, node),
        access.is_present(graph, node),
        access.is_hidden(graph, node),
        access.degree_of(graph, node, USER),
        access.coview_time_of(graph, node),
    )


@offline_kernel
def read_latest(graph, item):
    coview = access.coview_at(graph, access.row_of(graph, item, COVIEWS), 0)
    edge = access.edge_by_id(graph, access.highest_edge_id(graph))
    return coview.id, coview.score, edge.time, access.stream_time(graph)


@offline_kernel
def scrub(graph, item):
    access.drop_absent_coviews(graph, item)


def items(graph, *names):
    return graph.names.find_all(ITEM, names)


def test_a_kernel_reads_a_node_in_the_types_that_it_is_stored_in(graph):
    a, gone = items(graph, "a", "gone").tolist()
    assert describe(graph.for_kernels, a) == (ITEM, fingerprint(ITEM, "a"), True, False, 2, 0)
    assert describe(graph.for_kernels, gone)[2:5] == (False, True, 0)
    [signature] = describe.nopython_signatures
    stored = (numba.int8, numba.uint64, numba.boolean, numba.boolean, numba.int32, numba.float64)
    assert tuple(signature.return_type) == stored


def test_a_kernel_reads_coviews_edges_and_the_time(graph):
    a, b = items(graph, "a", "b").tolist()
    assert read_latest(graph.for_kernels, a) == (b, 1, 3, graph.clock.now)


def test_a_kernel_drops_only_the_coviews_of_absent_items(graph):
    a, b = items(graph, "a", "b").tolist()
    scrub(graph.for_kernels, a)
    assert graph.degree_of(a, COVIEWS) == 1
    graph.for_kernels.nodes["present"][b] = False
    scrub(graph.for_kernels, a)
    assert graph.degree_of(a, COVIEWS) == 0


def test_python_reads_many_nodes_at_once(graph):
    nodes = items(graph, "a", "b", "gone")
    assert graph.kinds(nodes).tolist() == [ITEM] * 3
    assert graph.fingerprints(nodes).tolist() == [fingerprint(ITEM, n) for n in ("a", "b", "gone")]
    assert graph.are_present(nodes).tolist() == [True, True, False]
    assert graph.are_hidden(nodes).tolist() == [False, False, True]
    assert graph.degrees(nodes, USER).tolist() == graph.fact_counts(nodes).tolist() == [2, 1, 0]
    assert graph.degrees(nodes)[0, [USER, ITEM, TAG, COVIEWS, UNWALKED]].tolist() == [2, 0, 0, 1, 0]
    assert graph.last_watched(nodes, USER).tolist() == [3, 2, -np.inf]
    assert graph.item_nodes().tolist() == sorted(nodes)
    assert sorted(graph.names.of(graph.present_nodes())) == ["a", "ann", "b", "bob"]
    assert graph.present_counts.tolist() == [2, 2, 0]


def test_python_reads_the_edges_by_node_and_by_id(graph):
    assert graph.watch_count == graph.highest_edge_id == 3
    assert graph.edges_of(graph.names.find(ITEM, "a"), USER)["time"].tolist() == [1, 3]
    assert graph.edge_table()["time"].tolist() == [0, 1, 2, 3]
    assert graph.edges_by_id(np.array([3, 1]))["time"].tolist() == [3, 1]
