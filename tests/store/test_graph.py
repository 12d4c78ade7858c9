import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ripplerec.store import Settings
from ripplerec.store.events import parse_event
from ripplerec.store.graph.graph import Graph
from ripplerec.store.graph.handler import MIN_BULK
from ripplerec.store.graph.schema import ITEM, USER
from tests.support.events import deliveries, event, histories, watch
from tests.support.inspect import named, stored_coviews, stored_facts
from tests.support.reference import Facts


def graph_of(*batches, graph=None, **overrides):
    graph = graph or Graph(Settings.of(**overrides))
    for batch in batches:
        graph.apply([parse_event(fields) for fields in batch])
        graph.release_users(graph.take_changes().nodes)
    return graph


def assert_matches_model(graph, events):
    model, stored = Facts(events), stored_facts(graph)
    assert stored == {name: getattr(model, name) for name in stored}
    assert graph.watch_count == len(model.watches)


@settings(max_examples=400)
@given(deliveries())
def test_any_order_and_repeats_of_events_store_what_a_dict_model_does(batches):
    assert_matches_model(graph_of(*batches), [fields for batch in batches for fields in batch])


def test_the_model_holds_while_arrays_grow_and_slots_are_reused():
    rng, events = random.Random(1), []
    for _ in range(30_000):
        kind = rng.choices(["watch", "unwatch", "tag", "erase_user"], [70, 15, 14, 1])[0]
        names = {"user": f"u{rng.randrange(300)}", "item": f"i{int(rng.paretovariate(0.5))}"}
        events.append(event(kind, **names, tag=rng.choice("xyz"), ts=rng.randrange(10_000)))
    assert_matches_model(graph_of(*(events[i : i + 700] for i in range(0, 30_000, 700))), events)


def test_a_long_run_of_watches_stores_what_a_dict_model_does():
    events = [event("unwatch", user="u0", item="i0", ts=1000)]
    for n in range(2 * MIN_BULK):
        played = {"fraction": [1, 0.5, 0.125][n % 3], "weight": [1, 3][n % 2]}
        events.append(watch(f"u{n % 7}", f"i{n % 11}", ts=n + 1, **played))
    assert_matches_model(graph_of(events), events)


@settings(max_examples=200)
@given(deliveries(), st.sampled_from([0, 100]), st.booleans())
def test_coviews_follow_each_users_final_history(batches, half_life, rebuild):
    for fields in (fields for batch in batches for fields in batch if "item" in fields):
        fields["ts"] = int(fields["ts"]) + ord(fields["item"]) / 1000  # no ties between items
    chosen = {"half_life": half_life, "coview_window": 2}
    graph = graph_of(*batches, **chosen)
    if rebuild:
        graph.rebuild_coviews(100)
    expected = Facts([e for batch in batches for e in batch]).coviews(Settings.of(**chosen))
    assert stored_coviews(graph, half_life) == pytest.approx(dict(expected), rel=1e-4)


def test_a_full_coview_row_keeps_its_heaviest_items():
    often = [watch(f"fan{n}", item) for n in range(3) for item in ("hub", "next")]
    once = [watch(f"u{n}", item) for n in range(50) for item in ("hub", f"rare{n}")]
    # The heavy item comes sixth, so it is in the half that a full row would drop unsorted.
    coviews = stored_coviews(
        graph_of(once[:10] + often + once[10:], coview_width=8, half_life=0), 0
    )
    assert coviews["hub", "next"] == 3
    assert len([pair for pair in coviews if pair[0] == "hub"]) <= 8


def test_an_item_with_few_viewers_keeps_its_heaviest_coviews_in_a_narrow_row():
    users = {f"u{n}": [*(f"x{n}-{m}" for m in range(5)), "a", f"y{n}"] for n in range(60)}
    events = [
        watch(user, item, ts=ts + 1)
        for user, items in users.items()
        for ts, item in enumerate(items)
    ]

    def row_after(viewers):
        coviews = stored_coviews(graph_of(events[: 7 * viewers], half_life=0), 0)
        return {other for item, other in coviews if item == "a"}

    heaviest = {name for n in range(6) for name in (f"y{n}", f"x{n}-4", f"x{n}-3", f"x{n}-2")}
    assert row_after(6) == heaviest
    assert len(row_after(60)) > 64


def test_rows_that_an_erased_user_had_crowded_are_rebuilt():
    spam = [watch("bot", item) for item in ["hub", "x1", "x2", "x3", "x4"]]
    chosen = {"coview_width": 2, "half_life": 0, "coview_falloff": 1, "coview_backward": 0.5}
    graph = graph_of([watch("ann", "hub"), watch("ann", "good", weight=0.5), *spam], **chosen)
    assert ("hub", "good") not in stored_coviews(graph, 0)
    graph_of([event("erase_user", user="bot")], graph=graph).rebuild_coviews(100)
    assert stored_coviews(graph, 0) == {("hub", "good"): 0.5, ("good", "hub"): 0.25}


def test_erased_users_leave_their_nodes_edges_and_slices_to_others():
    graph, sizes = graph_of(), set()
    for turn in range(5):
        users = {f"{turn}-{n}": "abcdefg" for n in range(100)}
        graph_of(histories(**users), [event("erase_user", user=u) for u in users], graph=graph)
        sizes.add((len(graph.names), graph.highest_edge_id, graph.for_kernels.listed.used))
    assert len(sizes) == 1
    assert not named(graph, USER)


def test_events_without_times_keep_their_order():
    gone = event("unwatch", user="u", item="a")
    assert graph_of([watch("u", "a"), gone]).watch_count == 0
    assert graph_of([watch("u", "a"), gone, watch("u", "a")]).watch_count == 1
    assert graph_of([watch("u", "a", 9), watch("u", "b", 1), gone]).watch_count == 1


def test_each_field_of_an_entry_keeps_its_latest_value():
    graph = graph_of(
        [event("item", item="a", title="New", ts=5)],
        [event("item", item="a", title="Old", description="Kept", ts=1)],
    )
    entry = graph.catalogue[named(graph, ITEM)["a"]]
    assert (entry.title, entry.description) == ("New", "Kept")
    graph_of([event("item", item="a", title="Tied", ts=5)], graph=graph)
    assert entry.title == "Tied"


def test_the_clock_jumps_only_when_most_recent_users_agree():
    graph = graph_of([watch(f"old{n}", "a", 1000) for n in range(20)])
    graph_of([watch("wrong", f"i{n}", 10**9) for n in range(100)], graph=graph)
    assert graph.clock.now == 1000
    graph_of([watch(f"live{n}", "a", 10**9) for n in range(5)], graph=graph)
    assert graph.clock.now == 10**9
    graph_of([watch(f"backfill{n}", "a", 5) for n in range(20)], graph=graph)
    assert graph.clock.now == 10**9
