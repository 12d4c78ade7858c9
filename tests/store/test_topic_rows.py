"""Rows of a page from the viewer's own topics, and `topic` in rules."""

from collections import Counter
from itertools import combinations

import pytest

from tests.support.events import event, histories, settled
from tests.support.fetches import counted_fetches

GROUPS = {genre: [f"{genre}{n}" for n in range(10)] for genre in "pqrs"}
SITE = [
    *(
        event("item", item=item, title=item, tags=[f"genre {genre}"], attributes={"n": n})
        for genre, group in GROUPS.items()
        for n, item in enumerate(group)
    ),
    *(
        event("link", kind="item", source=a, target=b)
        for g in GROUPS.values()
        for a, b in combinations(g, 2)
    ),
    *histories(ann=["q0", "p0", "p1"], bob=[*GROUPS["p"][:9], "r0"]),
    *histories(**{f"fan{n}": ["s0"] for n in range(20)}),
]
TOPIC = {"list": "topic"}


@pytest.fixture(scope="module")
def engine():
    return settled(SITE)


def genres_of(rows):
    return ["".join({item[0] for item in row.items}) for row in rows]


def test_each_row_has_another_topic_and_the_viewers_own_come_first(engine):
    rows = engine.page("ann", [TOPIC] * 5, k=5)
    assert genres_of(rows[:2]) == ["p", "q"]
    assert sorted(genres_of(rows[2:])) == ["", "r", "s"]
    assert (rows[0].topic, rows[0].topic_name) == (engine.item_topics("p0")[0].id, "Genre p")
    assert rows[0].items == engine.recommend("ann", 5, topic=rows[0].topic).items
    assert (rows[4].topic, rows[4].topic_name) == (None, None)


def test_a_topic_with_too_little_left_gives_way(engine):
    assert genres_of(engine.page("bob", [TOPIC])) == ["r"]
    assert genres_of(engine.page("ann", [{"list": "rerank", "items": GROUPS["p"][:9]}, TOPIC])) == [
        "p",
        "q",
    ]
    assert genres_of(engine.page("ann", [TOPIC], where="tags != 'genre p'")) == ["q"]
    (row,) = engine.page("ann", [TOPIC], where="id = 'q9'")
    assert row.items == ["q9"]


def test_a_visitor_gets_the_topics_of_the_trend_and_then_of_their_views(engine):
    assert engine.page(None, [TOPIC])[0].topic
    assert genres_of(engine.page(None, [TOPIC], recent=["r3"])) == ["r"]


def test_a_row_may_name_its_topic_which_no_other_row_then_takes(engine):
    named = engine.item_topics("p0")[0].id
    rows = engine.page("ann", [TOPIC, TOPIC | {"topic": named}, TOPIC | {"topic": "gone"}], k=3)
    assert genres_of(rows) == ["q", "p", ""]
    assert rows[1].topic_name == "Genre p"


def test_a_hidden_topic_gets_no_row_and_topic_rows_take_two_more_round_trips(publish, reader):
    publish(SITE)
    (topic,) = reader.item_topics("p0")
    publish([event("edit_topic", topic=topic.id, hidden=True)])
    fetches = counted_fetches(reader)
    rows = reader.page("ann", [TOPIC, TOPIC, TOPIC | {"topic": topic.id}])
    assert genres_of(rows)[::2] == ["q", ""]
    assert len(fetches) <= 5, [{kind.name for kind, _ in fetch} for fetch in fetches]


def test_topic_works_in_filters_and_caps(engine):
    (topic,) = engine.item_topics("r0")
    kept = engine.recommend("ann", 20, where="topic = :id", params={"id": topic.id})
    assert sorted(kept.items) == GROUPS["r"]
    capped = engine.recommend("ann", 20, at_most={"topic": 2})
    assert Counter(item[0] for item in capped.items) == dict.fromkeys("pqrs", 2)
