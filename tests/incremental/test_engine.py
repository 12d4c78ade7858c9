import pytest

from ripplerec.incremental import Engine
from ripplerec.store import InvalidEventError
from tests.support.events import event, histories, scored, settled, watch

DAY = 86_400


def test_a_batch_moves_its_users_lists_at_once():
    engine = settled(histories(ann="abc", bob="xyz", cy="pq"))
    engine.apply(histories(cy="ab"))
    assert engine.recommend("cy").items[0] == "c"
    engine.apply(histories(cy="xy"))
    assert engine.recommend("cy").items[0] == "z"


def test_one_tag_makes_an_unwatched_item_reachable_and_untagging_undoes_it():
    engine = settled([*histories(ann="ab"), event("item", item="b", tags=["Jazz"])], trend_share=0)
    tagging = {"user": "bob", "item": "new", "tag": "jazz"}
    for kind, expected in (("tag", ["new"]), ("untag", [])):
        engine.apply([event(kind, **tagging)])
        engine.settle()
        assert scored(engine.recommend("ann")) == expected


def test_a_tagging_is_no_view_and_old_tags_do_not_linger():
    events = [event("tag", user="ann", item="a", tag="t"), event("item", item="b", tags=["t"])]
    engine = settled(events)
    assert sorted(scored(engine.recommend("ann"))) == ["a", "b"]
    engine.apply([event("item", item="b", tags=["other"])])
    engine.settle()
    assert scored(engine.recommend("ann")) == ["a"]


def test_what_comes_after_an_item_counts_more_than_what_comes_before():
    assert settled(histories(u="ab", v="bc")).similar("b").items == ["c", "a"]


def test_old_watches_fade():
    old = [watch(f"old{n}", item, ts=DAY) for n in range(30) for item in ("a", "then")]
    new = [watch(f"new{n}", item, ts=200 * DAY) for n in range(10) for item in ("a", "now")]
    assert settled(old + new, ranker="off").similar("a").items == ["now", "then"]
    assert settled(old + new, "adsorption-d").similar("a").items == ["then", "now"]


@pytest.mark.parametrize(
    "mark", [watch("ann", "b", fraction=0.2), event("dislike", user="ann", item="b")]
)
def test_a_short_view_or_a_dislike_hides_an_item_and_spreads_nothing(mark):
    engine = settled([*histories(ann="pq", bob="bc"), mark], trend_share=0)
    assert "b" not in engine.recommend("ann").items
    assert scored(engine.recommend("ann")) == scored(engine.recommend("bob")) == []
    viewed = settled([*histories(ann="pq", bob="bc"), watch("ann", "b")], trend_share=0)
    assert "c" in scored(viewed.recommend("ann"))


@pytest.mark.parametrize(
    "removal", [event("erase_user", user="spy"), event("unwatch", user="spy", item="x")]
)
def test_a_removal_leaves_no_echo_in_a_small_component(removal):
    engine = settled(histories(ann="ab", bob="ab", spy="ax", zed="xy"))
    assert "x" in scored(engine.similar("b"))
    engine.apply([removal])
    engine.settle()
    assert scored(engine.similar("b")) == ["a"]


def test_a_removed_items_labels_leave_the_items_that_it_joined():
    links = [event("link", kind="item", source="bridge", target=end) for end in "ab"]
    engine = settled(links)
    assert "b" in scored(engine.similar("a"))
    engine.apply([event("remove_item", item="bridge")])
    engine.settle()
    assert scored(engine.similar("a")) == []


def test_a_bad_event_is_named_and_none_of_its_batch_is_applied():
    engine = Engine()
    with pytest.raises(InvalidEventError, match=r"event 1 of the batch.*`item`"):
        engine.apply([watch("u", "a"), event("watch", user="u")])
    assert engine.status().watches == 0
    assert engine.recommend("u").items == []
