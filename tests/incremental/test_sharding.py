import io
import random
import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ripplerec.incremental.centrality.power_iteration import PAGERANK
from ripplerec.incremental.sharding import peers
from ripplerec.incremental.trend.weights import TrendWeights
from ripplerec.store import Settings
from ripplerec.store.checkpoint.format import read_values, write_values
from ripplerec.store.fingerprints import ITEM, USER, fingerprint
from ripplerec.store.records.table import PUBLISHED_TYPES, RecordType
from tests.support.clocks import saved
from tests.support.events import deliveries, event, histories, scored, settled, watch
from tests.support.faults import mixed_events
from tests.support.inspect import named, stored_facts, stored_labels
from tests.support.reference import Facts
from tests.support.shards import Cluster

EXACT = {"settled_drift": 1e-5, "recency": 1, "half_life": 0, "viewer_window": 0}
ANN = "ann"
BEN = "ben"


def cluster_of(events, count=2, deliver=list, size=200, **chosen):
    cluster = Cluster(Settings.of(**chosen), count, deliver)
    for start in range(0, len(events), size):
        cluster.apply(events[start : start + size])
    return cluster.settle()


def reads_labels(engine, kind, name):
    """A shard has the labels of its users, its items, and the items that its users have watched."""
    if kind != "item":
        return kind == "user" and engine.ownership.has_user(name)
    graph = engine.core.graph
    is_watched = graph.degree_of(graph.names.find(ITEM, name), USER) > 0
    return is_watched or engine.ownership.has_nodes(fingerprint(ITEM, name))


def label_errors(cluster, events):
    """The L1 distance of each shard's labels from a full solve of the whole graph."""
    walk = Facts(events).walk(cluster.settings)
    errors = [0]
    for (kind, name), exact in zip(walk.nodes, walk.by_linear_system(), strict=True):
        for engine in cluster.engines:
            if reads_labels(engine, kind, name):
                labels = stored_labels(engine, kind, name)
                row = [labels.pop(other, 0) if of == "item" else 0 for of, other in walk.nodes]
                errors.append(abs(row - exact).sum() + sum(labels.values()))
    return errors


def share_held(cluster, whole, users):
    held = best = 0
    for user in users:
        exact = whole.recommend(user, 50)
        scores = dict(zip(exact.items, exact.scores, strict=True))
        held += sum(scores.get(item, 0) for item in cluster.reader.recommend(user).items)
        best += sum(exact.scores[:10])
    return held / best


def test_the_two_users_of_these_tests_are_in_different_shards():
    assert len(set(map(Cluster(Settings(), 2).engines[0].ownership.owner, (ANN, BEN)))) == 2


@pytest.mark.long
@settings(max_examples=120)
@given(deliveries(), st.sampled_from(["default", "adsorption-d"]), st.sampled_from([2, 4]))
def test_shards_settle_on_the_labels_of_the_whole_graph(batches, preset, count):
    events = [fields for batch in batches for fields in batch]
    for fields in events:
        fields["ts"] = int(fields["ts"]) + ord(fields.get("item", "a")) / 1000
    cluster = Cluster(Settings.of(preset, **EXACT), count)
    for batch in batches:
        cluster.apply(batch)
    assert max(label_errors(cluster.settle(), events)) < 1e-3
    whole = settled(events, settings=cluster.settings)
    assert cluster.mirror.names(RecordType.USER_LIST) == {
        user for user in "uvw" if whole._core.renderer.has(RecordType.USER_LIST, user)
    }
    assert sorted(cluster.reader.trending().items) == sorted(whole.trending().items)
    assert cluster.mirror.names(RecordType.ITEM_LIST) == set(whole.trending().items)


def test_each_shard_holds_only_its_own_users_edges():
    events = mixed_events(3000)
    engines = cluster_of(events, 4).engines
    watches = [stored_facts(engine.core.graph)["watches"] for engine in engines]
    assert sum(map(len, watches)) == len(Facts(events).watches)
    assert max(map(len, watches)) < 0.35 * sum(map(len, watches))


@pytest.mark.parametrize("fault", ["none", "repeated", "late", "lost"])
def test_lists_are_those_of_one_engine_whatever_happens_to_messages(fault):
    events = mixed_events(3000)
    rng = random.Random(0)
    held_back = []

    def deliver(messages):
        arrived = []
        for message in messages:
            is_hit = fault != "none" and len(held_back) < 30 and rng.random() < 0.3
            held_back.extend([message] * is_hit)
            arrived += [message] * (not is_hit or fault == "repeated")
        return arrived + (held_back[-4:] if fault in ("repeated", "late") else [])

    chosen = {"trend_half_life": 1000, "trend_share": 0.5, "viewer_window": 0, "ranker": "off"}
    cluster = cluster_of(events, 3, deliver, **chosen)
    whole = settled(events, **chosen)
    assert bool(held_back) == (fault != "none")
    assert share_held(cluster, whole, {user for user, _ in Facts(events).watches}) > 0.99
    assert cluster.reader.trending(50).scores == pytest.approx(whole.trending(50).scores, rel=1e-3)


def test_a_user_gets_the_items_of_a_friend_in_another_shard_until_that_one_is_erased():
    cluster = cluster_of(histories(**{BEN: "xy"}))
    cluster.apply([event("link", kind="user", source=ANN, target=BEN, ts=5)])
    assert sorted(scored(cluster.settle().reader.recommend(ANN))) == ["x", "y"]
    assert sum(engine.core.status().users for engine in cluster.engines) == 2
    cluster.apply([event("erase_user", user=BEN, ts=6)])
    assert cluster.settle().mirror.names(RecordType.USER_LIST) == set()
    assert not any(BEN in named(engine.core.graph, USER) for engine in cluster.engines)


def test_tags_from_all_shards_count():
    taggings = [event("tag", user=user, item="a", tag="jazz") for user in (ANN, BEN)]
    cluster = cluster_of([*taggings, event("tag", user=BEN, item="b", tag="jazz")])
    for engine in cluster.engines:
        assert stored_facts(engine.core.graph)["pairs"]["item", "a", "jazz"] == 2
    assert "b" in scored(cluster.reader.recommend(ANN))
    assert cluster.reader.suggest_tags(ANN, "b") == ["jazz"]


def test_topics_grow_on_the_co_views_of_all_shards():
    groups = [[f"{letter}{n}" for n in range(6)] for letter in "abc"]
    events = [
        watch(f"u{g}-{n}", i) for g, items in enumerate(groups) for n in range(5) for i in items
    ]
    events = [fields | {"ts": ts} for ts, fields in enumerate(events, 1)]
    assert sorted(sorted(topic.items) for topic in cluster_of(events, 4).reader.topics()) == groups


@pytest.mark.parametrize("recompute", [False, True])
def test_a_restored_shard_drops_what_the_others_lost_while_it_was_down(recompute):
    first = [watch(ANN, "a", ts=1), watch(BEN, "a", ts=2), watch(BEN, "gone", ts=3)]
    later = [event("unwatch", user=BEN, item="gone", ts=4), watch(BEN, "new", ts=5)]
    cluster = cluster_of(first, **EXACT)
    index = cluster.engines[0].ownership.owner(ANN)
    file = io.BytesIO()
    write_values(file, cluster.engines[index].save())
    cluster.apply(later)
    cluster.settle().engines[index] = engine = cluster.new_engine(index)
    engine.restore(read_values(io.BytesIO(file.getvalue())), recompute=recompute)
    assert engine.was_complete is not recompute
    engine.feed.start()
    assert max(label_errors(cluster.settle(), first + later)) < 1e-3
    assert (engine.core.status().items, scored(engine.ranker.similar("a"))) == (2, ["new"])


def test_restored_shards_compute_few_items_again():
    cluster = cluster_of(mixed_events(3000), 3)
    for index, values in enumerate(map(saved, cluster.engines)):
        cluster.engines[index] = cluster.new_engine(index)
        cluster.engines[index].restore(values, recompute=False)
        cluster.engines[index].feed.start()
    adsorptions = [engine.core.adsorption for engine in cluster.engines]
    before = sum(adsorption.recomputations for adsorption in adsorptions)
    cluster.settle()
    items = cluster.engines[0].core.status().items
    assert sum(adsorption.recomputations for adsorption in adsorptions) - before < 0.2 * items


def test_compacting_frees_the_space_between_the_rows_of_other_shards():
    def rows_of(remote):
        spans = [*remote.rows.flat, *remote.sharing]
        return [remote.pool.slice(span).tolist() for span in spans]

    core = cluster_of(mixed_events(1500), 3).engines[-1].core
    remote = core.adsorption.remote
    assert remote.sharing["size"].any()
    before, used = rows_of(remote), remote.pool.used
    core.compact(max_free=0)
    assert remote.pool.used < used
    assert rows_of(remote) == before


def test_a_worker_that_was_replaced_is_ignored():
    cluster = cluster_of([watch(ANN, "a", ts=1)])
    index = cluster.engines[0].ownership.owner(ANN)
    replaced = cluster.engines[index]
    cluster.engines[index] = cluster.new_engine(index)
    cluster.engines[index].feed.start()
    cluster.apply([watch(ANN, "a", ts=1)])
    other = cluster.settle().engines[1 - index]
    replaced.apply([watch(ANN, "stale", ts=2)])
    other.receive(message for _, message in replaced.take_messages(is_idle=True))
    assert other.core.status().items == 1


@pytest.mark.parametrize("clock_ahead", [0, 3600])
def test_a_worker_that_wins_its_shard_back_is_heard_again(monkeypatch, clock_ahead):
    """It was paused, and never learnt that its standby had spoken for the shard meanwhile."""
    monkeypatch.setattr(peers, "ENDED_AFTER_SECONDS", 0)
    first = [watch(ANN, "a", ts=1), watch(BEN, "a", ts=2), watch(BEN, "b", ts=3)]
    later = [watch(ANN, "c", ts=4), watch(BEN, "c", ts=5), watch(ANN, "d", ts=6)]
    cluster = cluster_of(first, **EXACT)
    standby = cluster.new_engine(0)
    standby.peers.begin_generation(after=time.time_ns() + clock_ahead * 10**9)
    cluster.engines[1].receive(message for _, message in standby.heartbeats())
    cluster.apply(later)
    assert max(label_errors(cluster.settle(), first + later)) < 1e-3


def test_expired_items_leave_every_shard():
    cluster = Cluster(Settings.of(retention=1000), 2)
    for number in range(8):
        for start in range(0, 1000, 250):
            times = range(number * 1000 + start + 1, number * 1000 + start + 251, 2)
            cluster.apply([watch(f"u{ts % 47}", f"i{number}-{ts % 31}", ts=ts) for ts in times])
            cluster.settle()
        similar = scored(cluster.reader.similar(f"i{number}-0"))
        assert similar
        assert {item[:2] for item in similar} <= {f"i{number - 1}", f"i{number}"}
    listed = cluster.mirror.names(RecordType.ITEM_LIST)
    assert {item for item in listed if item[:2] != "i6"} == {f"i7-{n}" for n in range(31)}
    assert all(len(engine.core.graph.names) < 160 for engine in cluster.engines)


def test_a_busy_shard_answers_a_new_one_at_once():
    cluster = cluster_of([watch(ANN, f"item-{n}", ts=n) for n in range(1000)])
    index = cluster.engines[0].ownership.owner(BEN)
    cluster.engines[index] = new = cluster.new_engine(index)
    for _ in range(4):  # It finds a gap, requests a resync, and is answered in two stages.
        cluster.exchange(is_idle=False)
    assert (new.peers.awaited, new.core.status().items) == ([], 1000)


def test_a_shard_sweeps_only_its_own_users_and_their_private_keys_with_them():
    engine = Cluster(Settings(), 2).engines[0]
    (ours,) = filter(engine.ownership.has_user, (ANN, BEN))
    swept = engine.feed.unexplained(RecordType.USER_LIST, [ANN, BEN])
    deleted = {records.record_type: records.names for records in swept}
    assert deleted[RecordType.USER_LIST] == [ours]
    assert deleted[RecordType.PROFILE] == [fingerprint(USER, ours)]
    profiles = [fingerprint(USER, user) for user in (ANN, BEN)]
    assert not engine.feed.unexplained(RecordType.PROFILE, profiles)[0].names


def test_each_stored_key_is_written_by_exactly_one_shard():
    events = [
        *mixed_events(1000),
        event("item", item="i0-1", attributes={"a": "b"}),
        event("block_item", item="i0-2"),
        *(event("impression", user=f"visitor{n}", items=["i0-1"]) for n in range(9)),
    ]
    cluster = cluster_of(events, 3, scenario={"home": {"variants": {"a": {}, "b": {}}}})
    cluster.engines[0].core.learner.scoreboard.is_model_serving = True
    written = []
    for engine in cluster.engines:
        engine.feed.start()
        keys = set()
        while engine.feed.unwritten:
            for record_type, names, values in engine.feed.drain():
                keys.update((record_type, name) for name in names if values is not None)
        written.append(keys)
    all_keys = set().union(*written)
    assert {record_type for record_type, _ in all_keys} == set(PUBLISHED_TYPES)
    assert sum(map(len, written)) == len(all_keys)


def test_only_the_first_shard_chooses_for_the_trend_and_ranks_nodes():
    first, second = (engine.core for engine in cluster_of(mixed_events(3000)).engines)
    weights = first.trend.trend_weights.weights.tolist()
    assert weights == second.trend.trend_weights.weights.tolist()
    assert weights != TrendWeights(None).weights.tolist()
    assert (first.trend.chooses_half_life, second.trend.chooses_half_life) == (True, False)
    assert first.centrality.ranks(PAGERANK).items
    assert not second.centrality.ranks(PAGERANK).items
