import random
from itertools import combinations, pairwise

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ripplerec.incremental import Engine
from ripplerec.incremental.text.words import phrases
from ripplerec.incremental.topics import candidates, growth, metrics
from ripplerec.incremental.topics.ranks import best_first
from ripplerec.store.graph.schema import ITEM
from ripplerec.store.kernels.jit import offline_kernel
from tests.support.communities import best_match_f1, clustering_bytes, known_graph
from tests.support.events import deliveries, event, settled, watch
from tests.support.inspect import named
from tests.support.reference import Facts

ALGORITHMS = ["evolving-set", "dense"]


def items(prefix, count=8):
    return [f"{prefix}{n}" for n in range(count)]


def links(pairs, kind="link"):
    return [event(kind, kind="item", source=a, target=b) for a, b in pairs]


def cliques(*groups):
    return links(pair for group in groups for pair in combinations(group, 2))


def titled(group, pattern, **fields):
    return [
        event("item", item=i, title=pattern.format(f"w{i}", n=1990 + n % 2), **fields)
        for n, i in enumerate(group)
    ]


def groups_of(engine):
    return sorted(sorted(topic.items) for topic in engine.topics())


def name_of(engine, item):
    (topic,) = engine.item_topics(item)
    return topic.name


A, B, C = items("a"), items("b"), items("c")
OTHERS = titled(items("other", 60), "{} (Official Video)")


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_cliques_joined_by_bridges_are_told_apart_without_text_or_views(algorithm):
    engine = settled(cliques(A, B, C) + links([("a0", "b0"), ("b1", "c0")]), clustering=algorithm)
    assert groups_of(engine) == [A, B, C]
    assert engine.topic_quality().conductance == pytest.approx((1 / 57 + 2 / 58 + 1 / 57) / 3)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_viewing_habits_make_topics_though_everyone_sees_one_hit(algorithm):
    rng, genres = random.Random(0), [items(prefix, 25) for prefix in "abcd"]
    views = [
        watch(f"u{n}", item)
        for n in range(600)
        for item in rng.sample([*rng.sample(genres[n % 4], 6), "hit"], 7)
    ]
    found = groups_of(settled(views, clustering=algorithm))
    assert best_match_f1(found, genres) > 0.95


def test_the_same_graph_gives_the_same_topics_and_ids_in_any_order():
    rng = random.Random(1)
    edges = links(
        {(f"i{n}", f"i{n // 20 * 20 + rng.randrange(24)}") for n in range(200) for _ in range(4)}
    )
    one, other = (settled(order, budget=0) for order in (edges, rng.sample(edges, len(edges))))
    assert one.topics() == other.topics() != []


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_no_topic_passes_the_size_cap_and_seeds_stop_at_theirs(algorithm):
    engine = settled(cliques(items("a", 30)), clustering=algorithm, cluster_size=10)
    assert max(map(len, groups_of(engine))) == 10
    views = [watch(f"u{n}", "b3") for n in range(3)]
    assert groups_of(settled(cliques(A, B, C) + views, clustering=algorithm, cluster_seeds=1)) == [
        B
    ]


def test_dense_partitioning_turns_back_where_the_text_stops_cohering():
    core, rest = items("a", 10), items("z", 30)
    graph = cliques(core + rest) + [e | {"weight": 1.2} for e in cliques(core)]
    steps = {}
    for name, text in {
        "none": [],
        "some": titled(core, "Pocoyo {}") + titled(rest, "{}") + OTHERS,
    }.items():
        engine = settled(graph + text, clustering="dense")
        topics = engine._core.topics
        grower, seed = topics.clusters._grower, named(engine._core.graph, ITEM)["a0"]
        growth.begin(engine._core.graph.for_kernels, topics.neighbours, grower._growth, seed)
        grower._partition_densely(topics.neighbours, grower._growth)
        growth.return_to_best(topics.neighbours, grower._growth)
        steps[name] = len(grower._growth.members())
    assert steps["some"] < 20 < steps["none"]


@settings(max_examples=150)
@given(deliveries())
def test_after_any_events_neighbours_match_the_graph_and_indexes_agree(batches):
    engine = Engine(coview_window=0)
    for batch in [[e | {"ts": 0} for e in cliques("abcde")], *batches]:
        engine.apply(batch)
        engine.work()
    engine.settle()
    facts = Facts(
        [e | {"ts": 0} for e in cliques("abcde")] + [e for batch in batches for e in batch]
    )
    names, nodes = engine._core.graph.names, named(engine._core.graph, ITEM)
    stored = {
        (item, names[other]): weight
        for item, node in nodes.items()
        for other, weight in engine._core.topics.neighbours.of_item(node).tolist()
    }
    expected = {
        pair: weight
        for (kind, a, b), (weight, _) in facts.links.items()
        for pair in ((a, b), (b, a))
        if kind == "item" and not {a, b} & facts.hidden
    }
    assert stored == pytest.approx(expected)
    for item in "abcde":
        assert engine.item_topics(item) == [t for t in engine.topics() if item in t.items]
        assert item not in facts.hidden or not engine.item_topics(item)


def test_the_growing_set_keeps_its_sums_as_a_recount_gives_them():
    rng = random.Random(2)
    pairs = [(f"i{rng.randrange(60)}", f"i{rng.randrange(60)}") for _ in range(200)]
    core = settled([e | {"weight": rng.choice([1, 2, 5])} for e in links(pairs)])._core
    neighbours = core.topics.neighbours
    state = growth.GrowingSet.of(40).with_room(len(neighbours.rows))
    steps = (growth.evolve, growth.return_to_best, growth.polish, growth.add_fringe)
    steps = [offline_kernel(step.py_func) for step in steps]
    for seed in np.flatnonzero(neighbours.rows["size"]).tolist():
        growth.begin(core.graph.for_kernels, neighbours, state, seed)
        for step in steps:
            step(neighbours, state)
            plain = metrics.conductance(
                set(state.members()), lambda item: neighbours.of_item(item).tolist()
            )
            assert 1 - state.header["internal"][0] / state.header["volume"][0] == pytest.approx(
                plain
            )
        assert seed in state.members()


def test_the_metrics_are_the_papers():
    edges = {1: [(2, 1), (3, 1)], 2: [(1, 1)], 3: [(1, 1), (4, 1)], 4: [(3, 1)]}
    terms = {1: "ab", 2: "a", 3: "c", 4: "c"}
    quality = metrics.measure([{1, 2, 3}, {3, 4}], edges.get, terms.get, 1)
    assert quality == pytest.approx(
        (2, (2 / 3 + 1) / 2, (1 / 5 + 1 / 3) / 2, (2 / 3 + 1) / 2, 4, 4 / 5)
    )


def test_a_cluster_splits_by_its_terms_and_similar_terms_join_again():
    events = cliques(A + B) + OTHERS + titled(A, "Cars {}") + titled(B, "Automobiles {}")
    assert groups_of(settled(events)) == [A, B]
    together = titled(items("both", 12), "{} cars, automobiles")
    assert groups_of(settled(events + together)) == [A + B]
    engine = settled(events)
    engine.apply([event("link", kind="tag", source="cars", target="automobiles")])
    engine.settle()
    assert groups_of(engine) == [A + B]


def test_distant_clusters_of_one_rare_name_merge():
    engine = settled(cliques(A, B) + OTHERS + titled(A + B, "Nina Simone - {}"))
    assert groups_of(engine) == [A + B]


@pytest.mark.parametrize(
    ("pattern", "name"),
    [
        ("Red Hot Chili Peppers - {} (Official Video)", "Red Hot Chili Peppers"),
        ("{} | Maroon 5 Official Video {n}", "Maroon 5"),
        ("Harry Potter and the {} ({n})", "Harry Potter"),
        ("Русский балет: {}", "Русский балет"),
        ("東京ラーメン{}", "東京ラーメン"),
        ("हिंदी कहानी {}", "हिंदी कहानी"),
        ("{} ({n})", "Like wa0 and wa1"),
    ],
)
def test_a_name_is_the_distinctive_phrase_in_any_script(pattern, name):
    noise = titled(items("noise", 60), "The {} and Official Video")
    found = name_of(settled(cliques(A) + OTHERS + noise + titled(A, pattern)), "a0")
    assert found == name


def test_noise_is_learned_from_the_catalogue_and_tags_name_a_topic():
    text = titled(A + B, "Offizielles Musikvideo {}") + titled(
        C, "Offizielles Musikvideo {}", tags=["jazz"]
    )
    engine = settled(cliques(A, B, C) + text)
    assert name_of(engine, "c0") == "Jazz"
    assert name_of(engine, "a0").startswith("Like ")
    engine.apply([event("item", item=item, tags=["blues"]) for item in C])
    engine.settle()
    assert name_of(engine, "c0") == "Blues"


def test_an_event_leaves_far_clusters_untouched():
    groups = [items(f"g{n}-") for n in range(30)]
    engine = settled(cliques(*groups) + links((a[0], b[1]) for a, b in pairwise(groups)))
    clusters = engine._core.topics.clusters
    before, growths = dict(clusters.by_seed), clusters.growths
    engine.apply(links(("new", item) for item in groups[0]))
    engine.settle()
    assert "new" in engine.item_topics("g0-0")[0].items
    assert clusters.growths - growths == 1
    assert sum(clusters.by_seed.get(seed) is cluster for seed, cluster in before.items()) == 29


def test_a_topic_keeps_its_id_as_it_grows_and_through_a_split():
    engine = settled(cliques(A))
    (first,) = engine.topics()
    cut = links(((a, c) for a in A for c in C[:4]), "unlink")
    for change, expected in [(cliques(A + C[:4]), [A + C[:4]]), (cut, [A, C[:4]])]:
        engine.apply(change)
        engine.settle()
        assert groups_of(engine) == expected
        assert engine.item_topics("a0")[0].id == first.id
    engine.apply(links(combinations(A, 2), "unlink"))
    engine.settle()
    assert engine.topic(first.id) is None


def test_a_removed_item_leaves_at_once():
    engine = settled(cliques(A), budget=0)
    engine.apply([event("remove_item", item="a0")])
    assert [(sorted(topic.items), topic.size) for topic in engine.topics()] == [(A[1:], 7)]


def test_changes_are_taken_once_and_can_be_marked_again():
    engine = settled(cliques(A, B))
    topics, nodes = engine._core.topics, named(engine._core.graph, ITEM)
    topics.take_changes()
    assert set(topics.mark_all_topics_changed()) == set(topics.ids())
    topics.mark_items_changed([nodes["a0"]])
    assert topics.change_count == 3
    first, changed_items = topics.take_changes(limit=1)
    second, no_items = topics.take_changes()
    assert (len(first), first | second) == (1, set(topics.ids()))
    assert (changed_items, no_items, topics.change_count) == ({nodes["a0"]}, set(), 0)
    topics.mark_topics_changed(topics.topics_of(nodes["b0"]))
    ((topic_id,), _) = topics.take_changes()
    assert set(topics.describe(topic_id)[1]) == {nodes[item] for item in B}


def test_a_checkpoint_keeps_the_released_names_of_the_clusters_fields():
    saved = msgspec.to_builtins(settled(cliques(A))._core.topics.saved_clustering)
    assert list(saved) == ["clusters", "topics", "worn", "candidates", "former"]
    (cluster,) = saved["clusters"].values()
    assert list(cluster) == ["members", "parts", "wear"]
    assert list(cluster["parts"][0]) == ["members", "lead"]


def test_batches_alone_keep_topics_moving():
    engine = Engine()
    for n in range(100):
        engine.apply(cliques(items(f"g{n}-")))
    assert len(engine.topics()) > 3


def test_a_list_can_keep_to_a_topic_or_spread_over_several():
    views = [watch("ann", item) for item in ("b0", "c0", "a0", "a1", "a2")]
    engine = settled([e | {"weight": 10} for e in cliques(A, B, C)] + views, coview_window=0)
    (b_topic,) = engine.item_topics("b0")
    assert {item[0] for item in engine.recommend("ann", 3).items} == {"a"}
    assert sorted(engine.recommend("ann", 50, topic=b_topic.id).items) == B[1:]
    assert {item[0] for item in engine.recommend("ann", 6, spread=True).items} == set("abc")
    assert len(engine.recommend("ann", 50, spread=True).items) == 19
    assert engine.recommend("ann", topic="no such").items == []
    assert [topic.items[0][0] for topic in engine.user_topics("ann")] == list("acb")


def test_redis_holds_the_engines_topics_and_forgets_retired_ones(
    publish, reader, client, namespace
):
    engine = publish(cliques(A, B) + OTHERS + titled(A, "Jazz {}") + [watch("ann", "a3")]).engine
    assert reader.topics() == engine.ranker.topics()
    assert [(t.name, t.items) for t in reader.user_topics("ann", 1)] == [("Jazz", ["a3"])]
    publish([*links(combinations(B, 2), "unlink"), event("remove_item", item="a1")])
    assert reader.topics() == engine.ranker.topics() == reader.item_topics("a0")
    assert len(list(client.scan_iter(f"{namespace}:v1:topic:*"))) == 1


def test_streamed_topics_find_amazons_communities(data):
    graph, engine = known_graph("amazon"), Engine(budget=0)
    edges = random.Random(0).sample(links(graph.edges), len(graph.edges))
    for start in range(0, len(edges), 2000):
        engine.apply(edges[start : start + 2000])
        engine.settle()
    assert best_match_f1(groups_of(engine), graph.truth) >= 0.95 * 0.870


def tangle(count, seed=0):
    """Return links that join some items at random, so that no cluster stands out."""
    rng = random.Random(seed)
    pairs = [rng.sample(items("i", count), 2) for _ in range(3 * count)]
    return [e | {"weight": rng.choice([1, 2, 5])} for e in links(pairs)]


def test_candidates_come_once_each_by_rank_and_those_beside_a_seed_come_last():
    rng = random.Random(0)
    views = [watch(f"u{n}", f"i{rng.randrange(200)}") for n in range(200)]
    core = settled(tangle(200) + views)._core
    graph, neighbours = core.graph, core.topics.neighbours
    nodes = np.array(list(named(graph, ITEM).values()), np.int32)

    def rank(item):
        degree = neighbours.rows["degree"][item]
        return -graph.viewer_counts([item])[0], -degree, graph.fingerprint_of(item)

    assert best_first(graph, neighbours, nodes).tolist() == sorted(nodes.tolist(), key=rank)
    queue = candidates.SeedCandidates.empty().with_room(graph.capacity)
    candidates.add_uncovered(queue, np.tile(nodes, 2))
    queue = queue.with_room(10 * graph.capacity)
    assert queue.items().tolist() == sorted(nodes)
    queue.flags[nodes[:10]] |= candidates.SEED
    queue.flags[nodes[10:20]] |= candidates.COVERED
    beside = {other for seed in nodes[:10] for other in neighbours.of_item(seed)["id"].tolist()}
    seeds = []
    while queue.size:
        seeds.append(candidates.next_seed(graph.for_kernels, neighbours, queue, 2, True)[0])
    expected = sorted(nodes[20:].tolist(), key=lambda item: (item in beside, rank(item)))
    assert list(filter(None, seeds)) == expected
    assert not len(queue.items())


def test_a_growth_that_finds_no_large_cluster_visits_few_items():
    core = settled(tangle(1500))._core
    grower, visits = core.topics.clusters._grower, []
    for seed in core.topics.clusters.by_seed:
        grower.grow(core.topics.neighbours, seed)
        visits.append(grower._growth.header["visited_count"][0])
    assert np.mean(visits) < 1500 / 2


@pytest.mark.parametrize("nodes", [1000, 20_000, 100_000])
def test_a_growth_is_the_same_after_its_arrays_have_grown(nodes):
    core = settled(tangle(100))._core
    grower, neighbours = core.topics.clusters._grower, core.topics.neighbours
    seeds = list(core.topics.clusters.by_seed)
    expected = [grower.grow(neighbours, seed) for seed in seeds]
    for room in (nodes, 15 * nodes):  # Some arrays grow in place, and others are made anew.
        state = grower._growth = grower._growth.with_room(room)
        visited = state.states["item"][: state.header["visited_count"][0]]
        assert np.flatnonzero(state.places).tolist() == sorted(visited)
        assert [grower.grow(neighbours, seed) for seed in seeds] == expected


def test_a_heavy_pair_does_not_keep_its_items_out_of_topics():
    rest = links([("a0", "b0"), ("a1", "b1")]) + cliques(B)
    engine = settled([e | {"weight": 100} for e in cliques(A[:2])] + rest)
    assert engine.item_topics("a0")


def test_exactly_the_items_whose_topics_differ_are_changed():
    engine = settled(tangle(150), budget=0)
    core, topics = engine._core, engine._core.topics
    nodes = list(named(core.graph, ITEM).values())
    moves = 0
    for seed in range(1, 6):
        engine.apply(tangle(150, seed)[:20])
        while topics.pending:
            before = {item: topics.topics_of(item) for item in nodes}
            topics.take_changes()
            topics.work()
            moved = {item for item in nodes if topics.topics_of(item) != before[item]}
            topic_ids, changed_items = topics.take_changes()
            assert changed_items == moved
            assert all(set(before[i]) ^ set(topics.topics_of(i)) <= topic_ids for i in moved)
            moves += len(moved)
    assert moves


def test_clusters_and_topics_take_few_bytes_for_each_item():
    assert clustering_bytes(settled(tangle(1500))._core) < 500 * 1500


@given(st.lists(st.characters(max_codepoint=127) | st.sampled_from(["1999", "s", "Ab", " "])))
def test_ascii_text_splits_as_any_other_does(pieces):
    text = "".join(pieces)
    assert phrases(text) == phrases(text + " \N{EM DASH}")
