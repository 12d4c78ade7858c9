import pytest

from ripplerec.incremental.publishing.facets import MAX_POSTINGS
from ripplerec.store import InvalidEventError
from tests.support.events import event, histories, scored, settled, watch


def catalogue(count):
    """Every third item is Portuguese, and every other one is jazz."""
    return [
        event(
            "item",
            item=f"i{n}",
            tags=["chess" if n % 2 else "Jazz"],
            attributes={"language": "en" if n % 3 else "pt"},
        )
        for n in range(count)
    ]


def viewers(count):
    return [watch(f"u{u}", f"i{(7 * u + n) % count}") for u in range(4 * count) for n in range(4)]


def numbers(result):
    return [int(item[1:]) for item in result.items]


def test_a_list_can_start_from_tags_alone():
    engine = settled([*catalogue(20), *histories(**{f"u{n}": ["i1", "i3"] for n in range(9)})])
    result = engine.recommend(None, k=10, tags=[" JAZZ"])
    assert result.source == "adsorption"
    assert sorted(numbers(result)) == list(range(0, 20, 2))
    assert engine.recommend(None, tags=["unknown"]) == engine.trending()


@pytest.mark.parametrize("user", ["u1", "stranger"])
@pytest.mark.parametrize("spread", [False, True])
def test_a_held_list_has_all_the_eligible_items_and_no_others(user, spread, publish, reader):
    count = 4 * MAX_POSTINGS
    publish([*catalogue(count), *viewers(30)], clustering="off")
    wanted = {"with_tags": ["jazz"], "with_attributes": {"language": "pt"}, "spread": spread}
    seen = {7, 8, 9, 10} if user == "u1" else set()
    result = reader.recommend(user, count, exclude=["i0"], **wanted)
    assert sorted(numbers(result)) == sorted(set(range(6, count, 6)) - seen)
    assert len(reader.recommend(user, 3, **wanted).items) == 3
    assert reader.recommend(user, with_attributes={"language": "fr"}).items == []


def test_a_filter_follows_changed_tags_attributes_and_removals(publish, reader, client, namespace):
    publish(catalogue(7))
    assert sorted(numbers(reader.recommend("u", with_attributes={"language": "pt"}))) == [0, 3, 6]
    changes = [event("item", item=f"i{n}", attributes={"language": "fr"}) for n in (0, 1)]
    publish([*changes, event("remove_item", item="i3"), event("tag", item="i5", tag="jazz")])
    assert numbers(reader.recommend("u", with_attributes={"language": "pt"})) == [6]
    assert sorted(numbers(reader.recommend("u", with_tags=["jazz"]))) == [0, 2, 4, 5, 6]
    patterns = [f"{namespace}:v1:{stem}:*" for stem in ("facets", "holders")]
    assert all(map(client.keys, patterns))
    publish([event("remove_item", item=f"i{n}") for n in range(7)])
    assert not any(map(client.keys, patterns))


@pytest.mark.parametrize(("user", "recent"), [(None, ["i4"]), ("u1", [])])
def test_the_share_of_preferred_items_rises_with_the_bias(user, recent):
    engine = settled([*catalogue(60), *viewers(60)], trend_share=0)
    lists = [
        engine.recommend(user, 6, recent, prefer={"language": "pt"}, bias=bias)
        for bias in (0, 0.7, 1)
    ]
    shares = [sum(n % 3 == 0 for n in numbers(result)) / 6 for result in lists]
    assert lists[0].items == engine.recommend(user, 6, recent).items
    assert shares[0] < shares[1] <= shares[2] == 1


def test_a_biased_edge_is_taken_in_proportion_to_its_weight():
    events = [event("link", kind="item", source="i1", target=f"i{n}") for n in (2, 3, 4)]
    engine = settled([*catalogue(5), *events], tag_share=0, pixie_restart=1, pixie_steps=300_000)
    result = engine.recommend(None, 3, ["i1"], prefer={"language": "pt"}, bias=0.75)
    shares = {
        item: s / sum(result.scores) for item, s in zip(result.items, result.scores, strict=True)
    }
    assert shares == pytest.approx({"i3": 4 / 6, "i2": 1 / 6, "i4": 1 / 6}, abs=0.01)


@pytest.mark.parametrize(
    ("newest", "older", "first"),
    [
        ({}, {}, "x"),
        ({"fraction": 0.4}, {}, "y"),
        ({"type": "tag", "tag": "t"}, {}, "y"),
        ({"ts": 1000, "fraction": 0.5}, {"ts": 999}, "y"),
        ({"ts": 1000, "fraction": 0.5}, {"ts": 700}, "x"),
    ],
)
def test_query_items_are_weighted_by_age_and_by_kind_of_event(newest, older, first):
    engine = settled(histories(u="ax", v="by"), half_life=100, trend_share=0, pixie_steps=20_000)
    recent = [{"type": "watch", "item": "a"} | newest, {"type": "watch", "item": "b"} | older]
    assert next(i for i in engine.recommend(None, recent=recent).items if i in "xy") == first


def test_a_recent_dislike_or_short_view_is_left_out_and_steers_nothing():
    engine = settled(histories(u="ax", v="by"), trend_share=0)
    for fields in ({"type": "dislike"}, {"type": "watch", "fraction": 0.1}):
        result = engine.recommend(None, recent=[{"item": "a", **fields}, "b"])
        assert scored(result) == ["y"]
        assert "a" not in result.items


def test_bad_arguments_are_named():
    engine = settled(histories(u="ab"))
    with pytest.raises(TypeError, match="`with_tags` is a list"):
        engine.recommend("u", with_tags="jazz")
    with pytest.raises(ValueError, match="`bias` must be from 0 to 1"):
        engine.recommend("u", prefer={"language": "pt"}, bias=2)
    with pytest.raises(InvalidEventError, match="a watch, a tag or a dislike"):
        engine.recommend("u", recent=[{"type": "remove_item", "item": "a"}])
