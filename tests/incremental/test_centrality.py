import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings

from ripplerec.incremental import Engine, hits, pagerank
from ripplerec.incremental.centrality import Centrality
from ripplerec.incremental.centrality.power_iteration import MAX_PASSES, PAGERANK, PowerIteration
from ripplerec.store import Settings
from ripplerec.store.events import EraseUser, RemoveItem, Unlink, Untag, Unwatch, Watch
from ripplerec.store.graph.graph import Graph
from ripplerec.stream.files import EventFile
from tests.support.data import lastfm
from tests.support.events import deliveries, event, histories, settled, watch
from tests.support.inspect import plain_graph, stored_facts
from tests.support.reference import Facts

KINDS = ("user", "item", "tag")


def flat(ranks):
    return {(kind, name): s for kind in KINDS for name, s in getattr(ranks, f"{kind}s").items()}


def worst_error(scores, expected, nodes):
    return max(abs(scores.get(node, 0) - expected.get(node, 0)) for node in nodes)


def networkx_hits(graph):
    directed = nx.DiGraph()
    for a, b, weight in graph.edges(data="weight"):
        if {a[0], b[0]} == {"user", "item"}:
            directed.add_edge(max(a, b), min(a, b), weight=weight)
    hubs, authorities = nx.hits(directed, max_iter=5000, tol=1e-12)
    return {node: (hubs if node[0] == "user" else authorities)[node] for node in directed}


def assert_as_networkx(engine, starts):
    graph = plain_graph(engine)
    for published, exact, expected in (
        (
            engine.pagerank(200),
            engine.exact_pagerank(),
            nx.pagerank(graph, tol=1e-14, max_iter=999),
        ),
        (engine.hits(200), engine.exact_hits(), networkx_hits(graph)),
    ):
        assert worst_error(flat(exact), expected, graph) < 1e-8
        assert worst_error(flat(published), expected, flat(published)) < 1e-6
        assert list(published.items)[:10] == list(exact.items)[:10]
    for start in starts:
        nodes = {(kind[:-1], name): 1 for kind, names in start.items() for name in names}
        expected = nx.pagerank(graph, personalization=nodes, tol=1e-14, max_iter=999)
        assert worst_error(flat(engine.exact_pagerank(**start)), expected, graph) < 1e-8


def test_the_lecture_example_of_y_a_and_m():
    flow = np.array([[1, 1, 0], [1, 0, 1], [0, 1, 0]])
    trap = np.array([[1, 1, 0], [1, 0, 1], [0, 0, 1]])
    dead_end = np.array([[1, 1, 0], [1, 0, 1], [0, 0, 0]])
    assert pagerank(flow, restart=0) == pytest.approx([6 / 15, 6 / 15, 3 / 15])
    assert pagerank(trap, restart=0) == pytest.approx([0, 0, 1], abs=1e-8)
    assert pagerank(trap, restart=0.2) == pytest.approx([7 / 33, 5 / 33, 21 / 33])
    assert pagerank(dead_end, restart=0) == pytest.approx([6 / 13, 4 / 13, 3 / 13])


def test_directed_scores_agree_with_networkx_on_real_mail(data):
    graph = nx.read_edgelist(data / "email-eu-core/email-Eu-core.txt", create_using=nx.DiGraph)
    weights = nx.to_scipy_sparse_array(graph)
    nodes = list(graph)
    for scores, expected in (
        (pagerank(weights), nx.pagerank(graph, tol=1e-14, max_iter=999)),
        *zip(hits(weights), nx.hits(graph, tol=1e-12), strict=True),
    ):
        assert worst_error(dict(zip(nodes, scores, strict=True)), expected, nodes) < 1e-8


def test_scores_agree_with_networkx_on_lastfm_and_after_removals(data):
    taggings = lastfm("taggedartists")[:30_000]
    friends = lastfm("friends")[:4000]
    listens = [Watch(user=e.user, item=e.item) for e in lastfm("artists")[:15_000]]
    engine = settled([*taggings, *friends, *listens], "adsorption-d", clustering="off", labels=4)
    starts = [{"users": ["2"]}, {"users": ["3", "4"], "items": ["52"], "tags": ["13"]}]
    assert_as_networkx(engine, starts)
    best_item = next(iter(engine.hits().items))
    best_hub = next(iter(engine.hits().users))
    engine.apply(
        [
            *(Untag(user=e.user, item=e.item, tag=e.tag) for e in taggings[::7]),
            *(Unlink(kind="user", source=e.source, target=e.target) for e in friends[::3]),
            *(Unwatch(user=e.user, item=e.item) for e in listens[::5]),
            RemoveItem(item=best_item),
            EraseUser(user=best_hub),
        ]
    )
    assert best_item not in engine.pagerank(200).items | engine.hits(200).items
    assert best_hub not in engine.pagerank(200).users | engine.hits(200).users
    engine.settle()
    assert_as_networkx(engine, starts)


@settings(max_examples=100)
@given(deliveries())
def test_published_and_local_pagerank_are_exact_after_any_events(batches):
    engine = Engine()
    for batch in batches:
        engine.apply(batch)
        engine.work()
    engine.settle()
    model = Facts([e for batch in batches for e in batch])
    graph = plain_graph(engine)
    assert stored_facts(engine._core.graph)["taggings"] == model.taggings
    expected = nx.pagerank(graph, tol=1e-12, max_iter=999)
    assert flat(engine.pagerank()) == pytest.approx(expected, abs=1e-5)
    for kind, name in list(graph)[:2]:
        expected = nx.pagerank(graph, personalization={(kind, name): 1}, tol=1e-12, max_iter=999)
        assert worst_error(flat(engine.pagerank(**{f"{kind}s": [name]})), expected, graph) < 1e-5


def test_a_refresh_starts_from_the_previous_scores(data):
    listens = list(EventFile(data / "movielens/ratings.csv"))[:20_000]
    engine = settled(listens, "adsorption-d", clustering="off", labels=4, budget=0)
    cold = engine._core.centrality.version
    engine.apply([watch("1", "318")])
    engine.settle()
    assert 0 < engine._core.centrality.version - cold < 0.7 * cold


def test_a_busy_engine_refreshes_within_its_budget_and_without_idle_time():
    engine = Engine(clustering="off")
    for start in range(0, 6000, 100):
        engine.apply(
            [watch(f"u{n % 900}", "hit" if n % 3 else f"i{n}") for n in range(start, start + 100)]
        )
    assert next(iter(engine.pagerank().items)) == next(iter(engine.hits().items)) == "hit"


def test_a_component_that_had_died_out_under_hits_can_lead_again():
    big = [watch(f"u{n}", "a") for n in range(8)]
    engine = settled([*big, *(watch(f"v{n}", "b") for n in range(4))])
    assert engine.hits().items["a"] == pytest.approx(1, abs=1e-5)
    engine.apply([event("unwatch", user=f"u{n}", item="a") for n in range(6)])
    engine.settle()
    assert engine.hits().items["b"] == pytest.approx(1, abs=1e-5)


def test_a_walk_from_nothing_known_ranks_nothing():
    assert flat(settled(histories(ann="ab")).pagerank(items=["unknown"])) == {}


def test_authority_can_feed_the_injection():
    events = histories(me="st", u="sx", v="sx", w="ty", **{f"fan{n}": "yz" for n in range(9)})
    plain, fed = (settled(events, "adsorption-d", authority_boost=b) for b in (0, 1))
    assert plain.recommend("me").items[0] == "x"
    assert fed.recommend("me").items[0] == "y"


@pytest.mark.parametrize("enabled", [True, False])
def test_link_analysis_does_no_work_unless_it_is_enabled(enabled):
    graph = Graph(Settings())
    centrality = Centrality(graph, Settings(), enabled=enabled)
    graph.apply([Watch(user="ann", item="a")])
    centrality.update(graph.take_changes(), budget=0)
    assert centrality.pending == enabled
    centrality.work()
    assert list(centrality.ranks(PAGERANK).items) == (["a"] if enabled else [])


def test_freeing_the_working_arrays_between_refreshes_changes_no_score(monkeypatch):
    watches = [watch(f"u{n % 9000}", f"i{n * n % 7001}", ts=1) for n in range(24_000)]

    def refreshed_twice():
        engine = Engine(ranker="off", clustering="off", budget=0, coview_window=0)
        centrality = engine._core.centrality
        for batch in (watches[:20_000], watches[20_000:]):
            engine.apply(batch)
            for _ in range(MAX_PASSES + 1):
                centrality.work(10**6)
        assert not centrality.pending
        return centrality._iteration

    freed = refreshed_twice()
    monkeypatch.setattr(PowerIteration, "shrink", lambda self: None)
    kept = refreshed_twice()
    assert np.count_nonzero(freed.outflows) < np.count_nonzero(kept.outflows) / 10
    assert np.array_equal(freed.scores, kept.scores)
