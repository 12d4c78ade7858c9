"""Topics grow on the wide co-views that several viewers vouch for."""

import random

import pytest

from ripplerec.incremental import Engine
from ripplerec.incremental.durable import DurableEngine
from ripplerec.incremental.topics import likeness
from ripplerec.incremental.wide_coviews.counting import DISCOUNT, PRIOR
from ripplerec.store import Settings
from ripplerec.store.records.learned import COUNTS, SHARES
from tests.support.clocks import saved
from tests.support.data import catalogue, watch_log
from tests.support.events import event, histories, settled, watch
from tests.support.films import genre_overlap, genres_in, genres_in_names, viewers_in
from tests.support.shards import Cluster

DAY = 86_400


def tastes(seed=0):
    rng = random.Random(seed)
    return [
        watch(
            f"u{user}",
            f"{'abcd'[user % 4 if rng.random() < 0.9 else 0]}{rng.randrange(30)}",
            ts=user + step,
        )
        for user in range(300)
        for step in range(6)
    ]


def groups_of(ranker):
    return sorted("".join(sorted(topic.items)) for topic in ranker.topics())


def plain_alike(core, item, width):
    """Return an item's weights of the items like it, best first, from its row of wide co-views."""
    rows = core.ranker.wide_coviews.rows
    viewers = core.graph.viewer_counts([item])[0]
    alike = []
    for cell in rows.pool.slice(rows.states[item]):
        scale = ((viewers + PRIOR) * (float(COUNTS[cell["viewers"]]) + PRIOR)) ** 0.5
        count = SHARES[cell["similarity"]] * scale + DISCOUNT
        if count >= likeness.MIN_COUNT:
            alike.append(((count - 1) / scale, int(cell["id"])))
    alike = sorted(alike[:width], reverse=True)
    shares = {other: score / alike[0][0] for score, other in alike}
    return {o: s**likeness.WIDE_POWER for o, s in shares.items() if s >= likeness.WEAKEST_COVIEW}


def test_neighbours_are_mutually_alike_and_close_for_one_of_the_two():
    core = settled(tastes())._core
    items = core.graph.item_nodes().tolist()
    width = core.settings.cluster_neighbours
    alike = {item: plain_alike(core, item, width) for item in items}
    edges = 0
    for item in items:
        stored = dict(core.topics.neighbours.of_item(item).tolist())
        mutual = [other for other in alike[item] if item in alike[other]]
        assert stored.keys() <= set(mutual)
        for other in mutual:
            weights = [alike[item][other], alike[other][item]]
            # Which of two equal co-views is the close one is left open.
            best_rank = min(
                sum(w > own for w in alike[end].values())
                for end, own in zip((item, other), weights, strict=True)
            )
            worst_rank = min(
                sum(w >= own for w in alike[end].values())
                for end, own in zip((item, other), weights, strict=True)
            )
            if worst_rank <= width // likeness.CLOSE_SHARE:
                assert stored[other] == pytest.approx((weights[0] * weights[1]) ** 0.5, rel=1e-3)
                edges += 1
            elif best_rank >= width // likeness.CLOSE_SHARE:
                assert other not in stored
    assert edges > len(items)


def test_one_viewers_run_makes_no_topic_and_a_second_viewer_does():
    engine = settled(histories(ann="abcde"))
    assert engine.topics() == []
    engine.apply(histories(bob="abcde"))
    engine.settle()
    assert groups_of(engine) == ["abcde"]
    engine.apply([event("erase_user", user="bob")])
    engine.settle()
    assert engine.topics() == []


def test_items_are_alike_however_long_lies_between_their_views():
    views = [
        watch(f"u{n}", item, ts=100 * DAY * day + n)
        for day, item in enumerate("abcd")
        for n in range(3)
    ]
    assert groups_of(settled(views)) == ["abcd"]


def test_an_unblocked_item_returns_to_its_topic():
    engine = settled(histories(ann="abcde", bob="abcde", cy="edcba"))
    (before,) = engine.topics()
    for kind, expected in (("block_item", "abde"), ("unblock_item", "abcde")):
        engine.apply([event(kind, item="c")])
        engine.settle()
        assert groups_of(engine) == [expected]
        assert engine.topics()[0].id == before.id


def test_most_places_keep_their_topics_id_as_more_viewers_come():
    events = tastes()
    engine = settled(events[:1500])
    before = {(topic.id, item) for topic in engine.topics() for item in topic.items}
    engine.apply(events[1500:1560])
    engine.settle()
    after = {(topic.id, item) for topic in engine.topics() for item in topic.items}
    assert len(before & after) > 0.6 * len(before)


@pytest.mark.parametrize(
    ("first", "then", "expected"),
    [("off", "learned", ["vwxyz"]), ("learned", "off", ["abcde", "vwxyz"])],
)
def test_a_checkpoints_topics_are_redone_when_the_ranker_is_switched(first, then, expected):
    engine = DurableEngine(Settings.of(ranker=first))
    engine.apply(histories(ann="abcde", bob="vwxyz", cy="vwxyz"))
    engine.core.settle()
    assert groups_of(engine.ranker) != expected
    restored = DurableEngine(Settings.of(ranker=then))
    restored.restore(saved(engine), recompute=False)
    restored.core.settle()
    assert groups_of(restored.ranker) == expected


def test_viewers_in_different_shards_vouch_together():
    cluster = Cluster(Settings(), 3)
    owner = cluster.engines[0].ownership.owner
    users = {owner(f"u{n}"): f"u{n}" for n in range(30)}
    cluster.apply(histories(**{users[0]: "abcde", users[1]: "abcde", users[2]: "vwxyz"}))
    assert groups_of(cluster.settle().reader) == ["abcde"]


@pytest.mark.parametrize("name", ["movielens", "movietweetings"])
def test_films_of_a_topic_share_genres_and_its_name_is_true(data, name):
    log = watch_log(name)
    genres = genres_in(catalogue(name))
    engine = Engine()
    engine.apply(log)
    engine.settle()
    overlap, coverage = genre_overlap([t.items for t in engine.topics()], genres, viewers_in(log))
    assert overlap >= 0.31
    assert coverage >= 0.85
    engine.apply(catalogue(name))
    engine.settle()
    topics = engine.topics()
    truths = genres_in_names(topics, genres, with_titles=True)
    assert sum(truths) >= 0.9 * len(truths) > 100
    assert len({topic.name.casefold() for topic in topics}) == len(topics)
