import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from ripplerec.incremental import Engine
from ripplerec.store import Settings
from tests.support.events import deliveries, event, histories, scored, settled, watch
from tests.support.inspect import has_unread_edits, stored_labels
from tests.support.reference import Facts

MIXED = [
    fields | {"ts": ts}
    for ts, fields in enumerate(
        [
            *histories(u="abc", v="bd", w="de"),
            watch("w", "a", weight=3),
            event("tag", user="u", item="e", tag="x"),
            event("tag", item="c", tag="x"),
            event("link", kind="user", source="v", target="friend"),
            event("link", kind="item", source="a", target="f"),
        ]
    )
]
FRIENDS = event("link", kind="user", source="u", target="v", ts=4)
ROUNDING = 5e-7
"""Of one node's labels and steps, which are kept in single precision."""
PLAIN = {"recency": 1, "half_life": 0}
VARIANTS = [
    {"preset": "adsorption-d"},
    {"preset": "adsorption-n"},
    {"preset": "adsorption-d", "half_life": 20},
    {"preset": "default", **PLAIN},
]


def label_errors(engine, events):
    """For each node, the L1 distance of its labels from the full solve."""
    walk = Facts(events).walk(engine.settings)
    errors = [0]
    for node, exact in zip(walk.nodes, walk.by_linear_system(), strict=True):
        labels = stored_labels(engine, *node)
        row = [labels.pop(name, 0) if kind == "item" else 0 for kind, name in walk.nodes]
        errors.append(np.abs(row - exact).sum() + sum(labels.values()))
    return errors


@pytest.mark.parametrize("variant", VARIANTS)
def test_averaging_random_walks_and_the_linear_system_agree(variant):
    walk = Facts(MIXED).walk(Settings.of(**variant))
    solved = walk.by_linear_system()
    assert walk.by_averaging() == pytest.approx(solved, abs=1e-9)
    assert walk.by_random_walks(100_000, np.random.default_rng(0)) == pytest.approx(
        solved, abs=0.006
    )


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_kernels_converge_to_the_same_labels(variant):
    assert max(label_errors(settled(MIXED, **variant, settled_drift=1e-6), MIXED)) < 1e-4


def test_adsorption_d_on_a_path_gives_the_scores_worked_out_by_hand():
    # b = 1/2 * 3/4 * (a + b) / 2 + [b] / 4, and a = 1/2 * 3/4 * (3a + b) / 4 + [a] / 4.
    engine = settled(histories(u="ab", v="a"), "adsorption-d", settled_drift=1e-6, min_views=1)
    b_at_a = 3 / 32 / 4 / (23 / 32 * 13 / 16 - 3 / 32 * 3 / 16)
    assert engine.recommend("v").scores == pytest.approx([3 / 4 * b_at_a], rel=1e-3)


def error_bounds(engine, events):
    """For each node, the most that `settle` may leave of an error. docs/architecture.md derives it.

    That is what each node holds back, summed over the nodes that a walk is expected to visit.
    """
    walk = Facts(events).walk(engine.settings)
    tolerance = engine.settings.settled_drift
    held_back = [tolerance * (1 + has_unread_edits(engine, *node)) for node in walk.nodes]
    visits = np.linalg.inv(np.eye(len(walk.nodes)) - walk.steps)
    return [0, *visits @ np.add(held_back, ROUNDING)]


# A walk between two friends is long: it visits 11 nodes, and these leave 5.6 and 5.8 tolerances.
@example([[watch("u", "b", ts=5)], [FRIENDS]], VARIANTS[3], 1e-2)
@example([[FRIENDS, watch("v", "d", ts=7)]], VARIANTS[3], 1e-4)
@settings(max_examples=300)
@given(deliveries(), st.sampled_from(VARIANTS), st.sampled_from([1e-2, 1e-4]))
def test_settled_labels_are_within_tolerance_of_a_full_solve(batches, variant, tolerance):
    events = [fields for batch in batches for fields in batch]
    for fields in events:
        fields["ts"] = int(fields["ts"]) + ord(fields.get("item", "a")) / 1000
    engine = Engine(**variant, settled_drift=tolerance)
    for batch in batches:
        engine.apply(batch)
    engine.settle()
    assert np.all(np.less_equal(label_errors(engine, events), error_bounds(engine, events)))


def test_a_heavy_user_gets_unseen_items_though_their_labels_are_all_seen():
    seen = [f"i{n}" for n in range(50)]
    engine = settled(histories(heavy=seen, other=["i0", "new"]), "adsorption-d", labels=8)
    assert "new" not in stored_labels(engine, "user", "heavy")
    assert scored(engine.recommend("heavy")) == ["new"]


def test_only_a_user_with_friends_keeps_all_labels_and_neither_list_is_cut_short():
    events = [watch(f"fan{n}", item, ts=1) for n in range(30) for item in ("a", f"i{n}")]
    events += [
        *histories(lone="a", host="a"),
        event("link", kind="user", source="host", target="b"),
    ]
    engine = settled(events, viewer_labels=8, viewer_window=0)
    assert [len(stored_labels(engine, "user", user)) for user in ("lone", "host")] == [4, 31]
    assert len(scored(engine.recommend("lone", 50))) == 30
    assert engine.recommend("b", 50).source == "adsorption"


@pytest.mark.parametrize(
    ("viewers", "views", "viewer_labels", "kept"),
    [(8, 20, 16, 16), (15, 20, 16, 32), (24, 20, 16, 64), (8, 150, 16, 64), (8, 20, 0, 64)],
)
def test_an_item_with_few_and_light_viewers_keeps_fewer_labels_and_a_whole_list(
    viewers, views, viewer_labels, kept
):
    events = [watch(f"u{n}", f"i{n}-{m}", ts=m + 1) for n in range(viewers) for m in range(views)]
    events += [watch(f"u{n}", "a", ts=9.5) for n in range(viewers)]
    engine = settled(events, viewer_labels=viewer_labels, half_life=0, recency=1, ranker="off")
    assert len(stored_labels(engine, "item", "a")) == kept
    assert len(scored(engine.similar("a", 30))) == 30
    engine.apply([event("tag", item="a", tag="x", ts=10)])
    engine.settle()
    assert len(stored_labels(engine, "item", "a")) == 64


def test_the_next_best_label_takes_the_place_of_a_removed_item():
    counts = {"best": 6, "second": 4, "third": 3}
    events = [
        watch(f"{item}{n}", watched, ts=ts)
        for item, count in counts.items()
        for n in range(count)
        for ts, watched in enumerate(["a", item], 1)
    ]
    engine = settled(events, labels=2)
    assert set(stored_labels(engine, "item", "a")) == {"best", "second"}
    engine.apply([event("remove_item", item="best")])
    engine.settle()
    assert set(stored_labels(engine, "item", "a")) == {"second", "third"}


def community_stream(communities, seed, count):
    rng = np.random.default_rng(seed)
    picks = rng.integers([communities, 50, 30], size=(count, 3))
    return [
        watch(f"u{c}-{user}", f"i{(c + (item == 0)) % communities}-{item}")
        for c, user, item in picks
    ]


@pytest.mark.parametrize("preset", ["default", "adsorption-d"])
def test_an_event_recomputes_nothing_in_another_component(preset):
    counts = []
    for others in ([], community_stream(3, 0, 1000)):
        engine = settled(others, preset)
        before = {name: stored_labels(engine, "item", name) for name in {e["item"] for e in others}}
        start = engine.recomputations
        for fields in [*histories(ann="abc", bob="ab"), event("unwatch", user="ann", item="b")]:
            engine.apply([fields])
            engine.settle()
        counts.append(engine.recomputations - start)
        assert all(stored_labels(engine, "item", name) == labels for name, labels in before.items())
    assert counts[0] == counts[1] > 0


@pytest.mark.parametrize("preset", ["default", "adsorption-d"])
@pytest.mark.long
def test_recomputations_per_event_do_not_grow_with_the_graph(preset):
    costs = []
    for communities in (10, 100):
        engine = settled(
            community_stream(communities, 0, 300 * communities), preset, clustering="off"
        )
        for seed in range(2, 12):  # a graph just solved has all its drifts just under the threshold
            engine.apply(community_stream(communities, seed, communities))
            engine.settle()
        start = engine.recomputations
        for fields in community_stream(communities, 1, 200):
            engine.apply([fields])
            engine.settle()
        costs.append(engine.recomputations - start)
    assert 0 < costs[1] < 1.15 * costs[0]


def test_a_hub_is_recomputed_once_in_many_events():
    engine = settled([watch(f"u{n}", "hub") for n in range(5000)], "adsorption-d")
    start = engine.recomputations
    for n in range(100):
        engine.apply([watch(f"new{n}", "hub")])
    assert engine.recomputations - start == 100


def test_a_batch_keeps_to_its_radius_and_budget_and_defers_the_rest():
    path = [watch(f"u{n}", f"i{n + step}", ts=1) for n in range(12) for step in (0, 1)]
    new = watch("u0", "new", ts=1)
    reached = {}
    for radius, budget in [(100, 0), (0, 10**6), (2, 10**6), (100, 10**6)]:
        chosen = {"radius": radius, "budget": budget, "drift": 1e-5, "settled_drift": 1e-6}
        engine = settled(path, "adsorption-d", **chosen)
        engine.apply([new])
        reached[radius, budget] = sum(
            "new" in stored_labels(engine, "user", f"u{n}") for n in range(12)
        )
        assert engine.pending
        engine.settle()
        assert max(label_errors(engine, [*path, new])) < 1e-4
    assert reached[100, 0] <= reached[0, 10**6] < reached[2, 10**6] == 2 < reached[100, 10**6]


def test_injection_can_favour_rare_or_fresh_items():
    events = [watch(f"fan{n}", item, ts=1) for n in range(9) for item in ("a", "hit")]
    events += [watch(f"late{n}", item, ts=1000) for n in range(5) for item in ("a", "rare")]
    assert settled(events, "adsorption-d").similar("a").items == ["hit", "rare"]
    for scaling in ({"popularity_damping": 2}, {"freshness_half_life": 100}):
        assert settled(events, "adsorption-d", **scaling).similar("a").items == ["rare", "hit"]
