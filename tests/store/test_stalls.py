"""Erasing a bot, re-watching a hub and growing an index each do a bounded part at a time."""

import random
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ripplerec.incremental.durable import DurableEngine
from ripplerec.store import Settings
from ripplerec.store.checkpoint.facts import events_in
from ripplerec.store.checkpoint.objects import restored
from ripplerec.store.events import Watch
from ripplerec.store.graph import identities, index_growth, names
from ripplerec.store.graph.edge_kinds import WATCH
from ripplerec.store.graph.graph import DELETIONS_PER_REVIEW, Graph
from ripplerec.store.graph.identities import PROMPT_DELETIONS
from ripplerec.store.graph.long_rows import LONG_ROW
from ripplerec.store.graph.lookup import have_edges
from ripplerec.store.graph.schema import ITEM, USER
from tests.store.test_facts import checkpoint_of, contents
from tests.store.test_graph import assert_matches_model, graph_of
from tests.support import clocks
from tests.support.events import deliveries, event, watch
from tests.support.inspect import named, stored_coviews
from tests.support.reference import Facts

BOT = [watch("bot", f"i{n}", ts=n + 1) for n in range(3 * PROMPT_DELETIONS)]
ERASURE = event("erase_user", user="bot", ts=len(BOT))


def review(graph, limit):
    graph.review_waiting(limit)
    graph.release_users(graph.take_changes().nodes)


def finished(graph):
    for _ in range(graph.unreviewed_count + 100):
        if not graph.unreviewed_count:
            return graph
        review(graph, 100)
    raise AssertionError("the deletions do not end")


def facts_of(graph):
    return sorted(map(repr, events_in(checkpoint_of(graph))))


def assert_index_holds_the_table(graph):
    table = graph.edge_table()
    for kind in np.unique(table["kind"][table["b"] != 0]).tolist():
        edges = table[(table["b"] != 0) & (table["kind"] == kind)]
        found = np.zeros(len(edges), np.bool_)
        have_edges(graph.for_kernels, edges["a"].copy(), edges["b"].copy(), kind, found)
        assert (found == (edges["weight"] > 0)).all()


@settings(max_examples=150)
@given(deliveries(), st.integers(1, 12), st.integers(0, 2))
def test_an_erasure_through_a_stand_in_gives_the_same_facts_at_once(batches, ts, pace):
    batches.insert(2 * len(batches) // 3, [event("erase_user", user="u", ts=ts)])
    events = [fields for batch in batches for fields in batch]
    for fields in (fields for fields in events if "item" in fields):
        fields["ts"] = int(fields["ts"]) + ord(fields["item"]) / 1000  # no ties between items
    chosen = {"half_life": 0, "coview_window": 2}
    expected = facts_of(graph_of(*batches, **chosen))
    with patch.multiple(identities, PROMPT_DELETIONS=0, FEW_EDGES=0):
        graph = graph_of(**chosen)
        for batch in batches:
            review(graph_of(batch, graph=graph), pace)
    assert facts_of(graph) == expected
    assert_matches_model(finished(graph), events)
    assert set(named(graph, USER)) <= set("uvw")
    coviews = Facts(events).coviews(Settings.of(**chosen))
    assert stored_coviews(graph, 0) == pytest.approx(dict(coviews), rel=1e-4)


def test_a_bot_is_gone_with_its_batch_and_its_items_follow_a_few_at_a_time():
    graph = graph_of(BOT, [ERASURE])
    assert not graph.names.find(USER, "bot")
    assert b"bot" not in bytes(graph.names.encoded())
    assert (graph.unreviewed_count, facts_of(graph)) == (len(BOT), [])
    graph.review_waiting(10)
    assert len(graph.take_changes().vanished) == 10 * DELETIONS_PER_REVIEW
    assert not finished(graph).present_counts.any()
    assert not named(graph, USER)


def test_a_bot_starts_afresh_and_its_erasure_goes_on_after_a_restore():
    later = watch("bot", "i7", ts=len(BOT) + 1)
    saved = checkpoint_of(graph_of(BOT, [ERASURE, later, BOT[3]]))
    graph = restored("graph", Graph(Settings()), saved)
    items = [graph.names.find(ITEM, item) for item in ("i3", "i7", "i9")]
    bot = graph.names.find(USER, "bot")
    assert graph.have_viewed(np.full(3, bot), np.array(items)).tolist() == [False, True, False]
    assert contents(finished(graph))[0] == contents(graph_of([later]))[0]


def test_a_checkpoint_from_before_stand_ins_opens():
    engine = DurableEngine(Settings())
    engine.apply(BOT[:3])
    values = clocks.saved(engine)
    del values["graph.adjacency.stand_ins"]
    engine = DurableEngine(Settings())
    engine.restore(values, recompute=False)
    assert (engine.core.graph.watch_count, engine.core.graph.unreviewed_count) == (3, 0)


def test_many_erasures_in_one_batch_share_its_deletions():
    views = [watch(f"u{n % 40}", f"i{n}", ts=1) for n in range(4000)]
    graph = graph_of(views, [event("erase_user", user=f"u{n}", ts=2) for n in range(40)])
    assert 0 < len(views) - graph.unreviewed_count <= PROMPT_DELETIONS


def test_a_stand_in_that_expiry_has_emptied_leaves_its_node_to_a_real_user():
    graph = graph_of(BOT, [ERASURE])
    (stand_in,) = named(graph, USER).values()
    graph.adjacency.delete(graph.edges_of(stand_in, ITEM))
    graph_of([], [watch(user, "a", ts=10**4) for user in "uv"], graph=graph)
    assert stand_in in named(graph, USER).values()
    review(graph, 100)
    assert graph.watch_count == 2


def test_a_hubs_viewers_stay_in_order_whoever_of_them_leaves_or_returns():
    rng = random.Random(0)
    times = {f"u{n}": 1 + n // 3 for n in range(LONG_ROW + 1500)}
    graph = Graph(Settings())
    graph.apply([Watch(user=user, item="hub", ts=ts) for user, ts in times.items()])
    users = list(times)
    for turn, some in enumerate([users[:400], users[-400:], users[5000:5400], users, users] * 3):
        batch = []
        for user in rng.choices([user for user in some if user in times], k=rng.choice([1, 300])):
            if user not in times:
                continue
            if rng.random() < 0.5 + turn / 40:
                times[user] += rng.choice([1, 50, 10_000])
                batch.append(watch(user, "hub", ts=times[user]))
            else:
                batch.append(event("unwatch", user=user, item="hub", ts=times.pop(user)))
        viewers = graph_of(batch, graph=graph).edges_of(graph.names.find(ITEM, "hub"), USER)
        assert viewers["time"].tolist() == sorted(times.values())
        assert sorted(graph.names.of(viewers["a"])) == sorted(times)


def test_the_index_of_edges_grows_in_slices_while_edges_come_and_go():
    rng = random.Random(0)
    graph = graph_of([watch(f"u{n % 900}", f"i{n}", ts=1) for n in range(12_000)], coview_window=0)
    sizes = {len(graph.for_kernels.lookup)}
    slices = []
    index_edges = index_growth._index_edges

    def counted(*arguments):
        slices.append(arguments[-1] - arguments[-2])
        index_edges(*arguments)

    with (
        patch.object(index_growth, "_index_edges", counted),
        patch.multiple(identities, PROMPT_DELETIONS=0, FEW_EDGES=0),
    ):
        for ts in range(2, 900):
            user = f"u{rng.randrange(900)}"
            batch = [watch(user, f"i{rng.randrange(10**4)}", ts=ts) for _ in range(20)]
            batch.append(event("tag", user=user, item=f"i{ts}", tag=f"t{ts}", ts=ts))
            batch += [event("erase_user", user=f"u{rng.randrange(900)}", ts=ts)] * (ts % 2)
            graph_of(batch, graph=graph).review_waiting(5)
            if len(graph.for_kernels.lookup) not in sizes:
                sizes.add(len(graph.for_kernels.lookup))
                assert_index_holds_the_table(graph)
    assert len(sizes) > 1
    assert max(slices) <= 100 * index_growth.EDGES_PER_EDIT
    assert np.count_nonzero(graph.edge_table()["kind"] == WATCH) > 12_000


def test_the_index_of_names_is_rebuilt_in_slices_while_names_come_and_go():
    rng = random.Random(0)
    table, nodes, slices = names.Names(), {}, []
    fill = names._fill

    def counted(index, entries, copied):
        slices.append(len(copied))
        fill(index, entries, copied)

    with patch.object(names, "_fill", counted):
        for number in range(50_000):
            nodes[str(number)] = table.add(USER, str(number))
            if node := nodes.pop(str(rng.randrange(4 * number + 1)), 0):
                table.release(np.array([node]))
    assert sum(slices) > 30_000
    assert max(slices) <= names.NODES_PER_SLICE + 2 * names.ADDS_PER_SLICE
    every = list(map(str, range(50_000)))
    assert table.find_all(USER, every).tolist() == [nodes.get(name, 0) for name in every]
    assert table.of(np.array(list(nodes.values()))) == list(nodes)
    assert np.count_nonzero(table.of(np.arange(len(table)))) == len(nodes)
