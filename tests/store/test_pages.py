"""The lists of a real page: up next, because you watched, latest, `rerank` and `page`."""

import pytest

from ripplerec.store import Reader, RuleError
from tests.support.events import event, histories, settled, watch
from tests.support.fetches import counted_fetches

GENRES = "pqr"
FILMS = 150
SITE = [
    *(
        event("item", item=f"{genre}{n}", tags=[genre], attributes={"n": n}, published=n)
        for genre in GENRES
        for n in range(FILMS)
    ),
    *(
        watch(f"{genre}-fan{start}", f"{genre}{(start + step) % FILMS}")
        for genre in GENRES
        for start in range(FILMS)
        for step in range(4)
    ),
    *histories(ann=["q10", "p0", "p1", "p2", "p3", "p4", "p5"]),
]
ROWS = [
    {"list": "recommend"},
    {"list": "recommend", "item": "q10", "k": 4},
    {"list": "similar", "item": "p5"},
    {"list": "trending", "where": "tags = 'p'", "boost": {"n > 100": 2}},
    {"list": "latest", "at_most": {"tags": 2}},
]


@pytest.fixture(scope="module")
def engine():
    return settled(SITE)


@pytest.mark.parametrize("item", ["q10", "q50"])
@pytest.mark.parametrize("user", ["ann", None])
def test_up_next_follows_an_item_whether_it_was_seen_or_not(engine, user, item):
    result = engine.recommend(user, 2, item=item)
    assert result.items[0] == f"q{int(item[1:]) + 1}"
    assert {each[0] for each in result.items} == {"q"}
    assert item not in engine.recommend(user, 1000, item=item, repeats=True).items


def test_up_next_suits_the_user():
    both = {f"{genre}{n}": [f"{genre}-seed", "hub", genre] for genre in "pq" for n in range(5)}
    engine = settled(histories(**both, ann=["p-seed", "x"], bob=["q-seed", "x"]), trend_share=0)
    assert [engine.recommend(user, item="hub").items[0] for user in ("ann", "bob")] == ["p", "q"]


@pytest.mark.parametrize("stored", [{"fraction": 0.02, "ts": 9}, {"ts": 1}])
def test_recent_counts_after_a_heartbeat_and_for_a_second_viewing(stored):
    others = histories(**{f"{item}{n}": [item, f"{item}-next"] for item in "abc" for n in range(5)})
    own = [watch("ann", "a", **stored), watch("ann", "c", 2), watch("ann", "b", 3)]
    engine = settled([*others, *own], trend_share=0)
    assert engine.recommend("ann").items[0] == "b-next"
    assert engine.recommend("ann", recent=["a"]).items[0] == "a-next"
    assert engine.recommend("ann", recent=["a", "b", "c"]) == engine.recommend("ann", recent=["a"])
    assert engine.recommend("ann", recent=["b", "c"]) == engine.recommend("ann")


def test_a_user_only_takes_what_they_have_seen_out_of_the_general_lists(engine):
    seen = engine.history("ann", 100)
    for name, arguments in {"similar": ["p5"], "trending": [], "latest": []}.items():
        look_up = getattr(engine, name)
        general = look_up(*arguments, 1000, exclude=[*seen, "p6"])
        assert look_up(*arguments, 1000, user="ann", recent=["p6"]) == general


def test_latest_goes_by_published_and_else_by_when_an_item_was_first_known():
    engine = settled(
        [
            event("item", item="classic", published=100, ts=900),
            event("item", item="listed", ts=300),
            watch("ann", "watched", 400),
            event("item", item="fresh", published=500, ts=200),
        ]
    )
    assert engine.latest().items == ["fresh", "watched", "listed", "classic"]
    engine.apply(
        [event("item", item="listed", title="Again", ts=1000), watch("ann", "watched", 999)]
    )
    assert engine.latest().items == ["fresh", "watched", "listed", "classic"]
    engine.apply([watch("bob", "watched", 50)])
    assert engine.latest().items == ["fresh", "listed", "classic", "watched"]
    assert min(engine.latest().scores) > 0


def test_rerank_orders_the_callers_candidates_and_adds_none(engine):
    found = ["r70", "p3", "nothing", "p6", "r70", "q11"]
    result = engine.rerank("ann", found, pin={0: "r1"})
    assert result.items == ["p6", "q11", "r70"]
    assert result.warnings == ["left out as unknown, removed or blocked: 'nothing'"]
    assert set(engine.rerank("ann", found, repeats=True).items) == {"p3", "p6", "q11", "r70"}
    assert engine.rerank("ann", found, 1).items == ["p6"]
    assert engine.rerank("ann", []).items == []
    unwatched = settled([event("item", item=item) for item in "abc"])
    assert unwatched.rerank(None, list("cab")).items == list("cab")


def test_a_page_has_each_rows_own_list_without_the_items_of_the_rows_above(engine):
    shown = []
    results = engine.page("ann", ROWS, 6, where="n != 7")
    for row, result in zip(ROWS, results, strict=True):
        arguments = {"k": 6, **row, "where": ["n != 7", row.get("where", "")]}
        assert result == getattr(engine, arguments.pop("list"))(
            user="ann", exclude=shown, **arguments
        )
        shown += result.items
    assert len(set(shown)) == len(shown) == 28


def test_a_pinned_item_is_kept_for_its_row(engine):
    best = engine.recommend("ann").items[0]
    rows = [{"list": "recommend"}, {"list": "latest", "pin": {1: best}}]
    first, second = engine.page("ann", rows)
    assert (best in first.items, second.items[1]) == (False, best)


@pytest.mark.parametrize("is_model_serving", [False, True])
def test_a_page_of_five_rows_takes_three_calls(is_model_serving, publish, redis_url, namespace):
    pipeline = publish(SITE, scenario={"most": {"where": "n != 8"}})
    scoreboard = pipeline.engine.core.learner.scoreboard
    scoreboard.is_model_serving = is_model_serving
    scoreboard.choose = lambda: None
    publish([event("remove_item", item="p7")])
    without_walks = [row for row in ROWS if row.get("item") != "q10"] + [{"list": "trending"}]
    for user, rows in (("ann", ROWS), ("stranger", without_walks), (None, without_walks)):
        for rules in ({}, {"scenario": "most", "where": "n != 9", "repeats": True}):
            with Reader(redis_url, namespace) as reader:
                fetches = counted_fetches(reader)
                results = reader.page(user, rows, **rules)
                assert len(fetches) <= 3
                assert [len(result.items) for result in results[2:3]] == [10]
                fetches.clear()
                assert reader.page(user, rows, **rules) == results
                assert len(fetches) == 1


@pytest.mark.parametrize(
    ("row", "fault"),
    [
        ({"list": "popular"}, "its `list` must be one of"),
        ("trending", "its `list` must be one of"),
        ({"list": "similar"}, "`similar` needs `item`"),
        ({"list": "trending", "filter": "n = 1"}, "`trending` takes no 'filter'"),
        ({"list": "latest", "where": "n ="}, "`where`, at position 4"),
    ],
)
def test_a_bad_row_is_named(engine, row, fault):
    with pytest.raises(RuleError, match=f"row 1: {fault}"):
        engine.page("ann", [{"list": "trending"}, row])
