"""Why an item is not in a list, and the list of takedowns."""

import time

import pytest

from ripplerec.incremental import Engine
from tests.support.events import event, histories, settled, watch

SITE = [
    *(
        event("item", item=item, title=item.upper(), attributes={"n": n, "channel": "one"})
        for n, item in enumerate("abcdefg")
    ),
    *histories(ann="ab", bob="abcde", cy="abcd", dee="abc"),
    event("dislike", user="ann", item="e"),
    event("block_item", item="f"),
    event("item", item="g", available_until=time.time() - 10),
    *(watch(f"u{n}", f"far{n}") for n in range(600)),
]


@pytest.fixture(scope="module")
def engine():
    return settled(SITE)


@pytest.mark.parametrize(
    ("item", "keywords", "position", "reason"),
    [
        ("a", {}, None, "The viewer has seen it already, and `repeats` is off."),
        ("c", {"recent": ["c"]}, None, "The viewer has seen it already, and `repeats` is off."),
        ("e", {"repeats": True}, None, "The viewer has disliked it."),
        ("f", {}, None, "It is blocked, so no list has it."),
        ("g", {}, None, "It is outside its window, or not in the catalogue."),
        ("zz", {}, None, "It is not served: no event has named it, or it has been taken down."),
        ("c", {"where": "n > 2", "pin": {0: "c"}}, None, "The rule `where: n > 2` leaves it out."),
        ("d", {"at_most": {"channel": 1}}, None, "The rule `at_most: channel = 1` leaves it out."),
        ("d", {"k": 1}, 1, "It is at place 2, and the list shows only the first 1."),
    ],
)
def test_each_cause_is_named(engine, item, keywords, position, reason):
    placement = engine.why_not("ann", item, **keywords)
    assert (placement.is_listed, placement.position, placement.reasons) == (
        False,
        position,
        [reason],
    )
    assert item not in engine.recommend("ann", **keywords).items


def test_a_listed_item_has_its_place_and_one_far_down_has_none(engine):
    for position, item in enumerate(engine.recommend("ann", 5, pin={1: "far7"}).items):
        placement = engine.why_not("ann", item, 5, pin={1: "far7"})
        assert (placement.is_listed, placement.position) == (True, position)
    last = engine.recommend("ann", 1000).items[-1]
    assert "score higher" in engine.why_not("ann", last).reasons[0]
    assert "No worker" not in engine.why_not(None, "c").reasons[0]
    assert not Engine().why_not("ann", "a").is_listed


def test_takedowns_are_listed_newest_first_until_they_are_lifted(publish, reader):
    publish([event("item", item="a", title="A", ts=1), event("remove_item", item="b", ts=1)])
    assert reader.blocked() == []
    publish([event("block_item", item="a", ts=2), event("block_item", item="b", ts=3)])
    assert [(each.item, each.title, each.ts) for each in reader.blocked()] == [
        ("b", "", 3),
        ("a", "A", 2),
    ]
    assert reader.known(["a", "b", "c"]) == []
    publish([event("unblock_item", item=item, ts=4) for item in "ab"])
    assert (reader.blocked(), reader.known(["a", "b", "c"])) == ([], ["a"])
