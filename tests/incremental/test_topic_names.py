"""Names are true and distinct, and what an editor says of a topic lasts."""

import random
from itertools import combinations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ripplerec.incremental.durable import DurableEngine
from ripplerec.store import InvalidEventError, Settings
from ripplerec.store.events import parse_event
from tests.support.clocks import saved
from tests.support.events import event, settled, watch
from tests.support.shards import Cluster

A, B, C = ([f"{prefix}{n}" for n in range(12)] for prefix in "abc")
OTHERS = [
    event("item", item=f"o{n}", title=f"Other{n}", tags=["western"] * (n < 30)) for n in range(150)
]


def clique(group, kind="link"):
    return [event(kind, kind="item", source=a, target=b) for a, b in combinations(group, 2)]


def leading(group):
    """Return views by which the items lead their topic in this order, and that link none."""
    return [
        watch(f"{item}-{n}", item)
        for place, item in enumerate(group)
        for n in range(len(group) - place)
    ]


def titled(group, titles=(), **fields):
    titles = [*titles, *(f"Title{item}" for item in group[len(titles) :])]
    return [
        event("item", item=item, title=title, **fields)
        for item, title in zip(group, titles, strict=True)
    ]


def name_of(ranker, item):
    (topic,) = ranker.item_topics(item)
    return topic.name


def edit(topic, **fields):
    return event("edit_topic", topic=topic.id, items=topic.items, **fields)


def after(engine, *events):
    engine.apply(events)
    engine.settle()
    return engine


@pytest.mark.parametrize(
    ("without", "name"),
    [((0, 1), "Jazz"), ((0, 1, 2), "Like Titlea0 and Titlea1"), ((0, 1, 10, 11), "Jazz")],
)
def test_a_tag_names_a_topic_only_if_eight_of_its_top_ten_have_it(without, name):
    tags = [event("tag", item=item, tag="jazz") for n, item in enumerate(A) if n not in without]
    engine = settled(OTHERS + titled(A) + clique(A) + leading(A))
    topics = engine._core.topics
    engine.apply(tags)
    while topics.stale_terms.size:  # The topic is named before the tag can split it.
        topics._refresh_items(1000)
    assert name_of(engine, "a0") == name


@pytest.mark.parametrize(
    ("titles", "name"),
    [
        (["Matrix, The (1999)", "Heat (1995)"], "Like The Matrix and Heat"),
        (["Bonnie and Clyde", "Heat"], "Like “Bonnie and Clyde” and “Heat”"),
        (["Hamlet (1990)", "Hamlet (1996)", "Heat"], "Like Hamlet and Heat"),
        (
            ["Spaghetti Western", "Blade Runner 2049"],
            "Like Spaghetti Western and Blade Runner 2049",
        ),
        (
            ["Raiders of the Lost Ark", "Indiana Jones: Last Crusade"],
            "Like Raiders of the Lost Ark",
        ),
    ],
)
def test_a_topic_without_a_true_term_is_named_by_its_leading_titles(titles, name):
    assert name_of(settled(OTHERS + titled(A, titles) + clique(A) + leading(A)), "a0") == name


def twins():
    """Return three topics whose titles and tags are the same."""
    same = [
        each for group in (A, B, C) for each in titled(group, ["Untitled"] * 12) + clique(group)
    ]
    return OTHERS + same


def test_no_two_topics_have_one_name_in_redis_or_after_a_restart(publish, reader):
    engine = publish(twins(), cluster_size=12).engine
    names = {topic.id: topic.name for topic in reader.topics()}
    assert len(set(names.values())) == 3
    restored = DurableEngine(Settings.of(cluster_size=12))
    restored.restore(saved(engine), recompute=False)
    assert {key: restored.ranker.topic(key).name for key in reversed(names)} == names


def test_an_editors_name_is_taken_from_another_topic_and_given_back(publish, reader):
    publish(
        OTHERS
        + titled(A, tags=["jazz"])
        + titled(B)
        + titled(C)
        + clique(A)
        + clique(B)
        + clique(C)
    )
    b_topic, c_topic = (reader.item_topics(item)[0] for item in ("b0", "c0"))
    assert name_of(reader, "a0") == "Jazz"
    publish([edit(b_topic, name="  JAZZ\n")])
    assert name_of(reader, "b0") == "JAZZ"
    assert name_of(reader, "a0").startswith("Jazz, like Titlea")
    publish([edit(c_topic, name="JAZZ")])
    assert name_of(reader, "b0") == "JAZZ"
    assert name_of(reader, "c0").startswith("JAZZ, like Titlec")
    publish([edit(b_topic, name="")])
    assert reader.topic(b_topic.id) == b_topic


def test_a_hidden_topic_is_left_out_but_still_filters():
    engine = settled(clique(A) + clique(B) + [watch("ann", "a0")])
    (topic,) = engine.item_topics("a0")
    after(engine, edit(topic, hidden=True))
    assert [each.items[0][0] for each in engine.topics()] == ["b"]
    assert engine.item_topics("a0") == engine.user_topics("ann") == []
    assert engine.topic(topic.id) is None
    assert engine.topic(topic.id, hidden=True).hidden
    assert len(engine.topics(hidden=True)) == 2
    assert sorted(engine.trending(50, where=f"topic != '{topic.id}'").items) == sorted(B)
    assert after(engine, edit(topic, hidden=False)).topic(topic.id) == topic


@pytest.mark.parametrize("way", ["drift", "restore", "recompute", "rebuild"])
def test_an_edit_lasts(way):
    engine = DurableEngine(Settings())
    log = clique(A[:8]) + clique(B)
    engine.apply(log)
    engine.core.settle()
    (topic,) = engine.ranker.item_topics("a0")
    later = [edit(topic, name="Ours"), edit(topic, hidden=True), *clique(A)]
    engine.apply(later)
    engine.core.settle()
    if way != "drift":
        values = saved(engine)
        engine = DurableEngine(Settings.of(budget=0))
        if way == "rebuild":
            engine.apply(log + later)
        else:
            engine.restore(values, recompute=way == "recompute")
        engine.core.settle()
    (hidden,) = [each for each in engine.ranker.topics(hidden=True) if each.hidden]
    assert (hidden.name, hidden.renamed, sorted(hidden.items)) == ("Ours", True, sorted(A))
    assert (hidden.id == topic.id) == (way in ("drift", "restore"))


def test_an_edit_waits_for_its_topic_and_takes_no_other():
    engine = settled(clique(A) + clique(B))
    (topic,) = engine.item_topics("a0")
    after(engine, edit(topic, name="Ours"), *clique(A, "unlink"), *clique([*B, "a0", "a1"]))
    after(engine, event("edit_topic", topic="00000000000a", name="Of no topic"))
    assert [each.renamed for each in engine.topics()] == [False]
    assert name_of(after(engine, *clique(A[2:])), "a5") == "Ours"


@settings(max_examples=25)
@given(
    st.lists(
        st.fixed_dictionaries(
            {"ts": st.integers(1, 4), "name": st.sampled_from(["", "x", "y"])},
            optional={"hidden": st.booleans()},
        ),
        min_size=1,
        max_size=6,
    )
)
def test_the_latest_edit_wins_in_any_order(edits):
    results = []
    for order in (edits, random.Random(0).sample(edits * 2, 2 * len(edits))):
        engine = settled(clique(A[:4]))
        (topic,) = engine.topics()
        results.append(
            after(engine, *(edit(topic, **fields) for fields in order)).topics(hidden=True)
        )
    assert results[0] == results[1]
    _, name = max((fields["ts"], fields["name"]) for fields in edits)
    assert results[0][0].name == (name or topic.name)


def test_an_edit_reaches_the_shard_that_finds_topics():
    cluster = Cluster(Settings(), 3)
    cluster.apply(clique(A))
    (topic,) = cluster.settle().reader.topics()
    cluster.apply([edit(topic, name="Ours")])
    assert cluster.settle().reader.topic(topic.id).name == "Ours"


@pytest.mark.parametrize(
    ("fields", "field"),
    [
        ({"topic": "jazz", "name": "x"}, "topic"),
        ({"topic": "00000000000a"}, "name"),
        ({"topic": "00000000000a", "name": "x" * 121}, "name"),
        ({"topic": "00000000000a", "hidden": "yes"}, "hidden"),
    ],
)
def test_a_bad_edit_names_its_field(fields, field):
    with pytest.raises(InvalidEventError) as caught:
        parse_event(event("edit_topic", **fields))
    assert caught.value.field == field
