"""Takedowns, windows, editors' rules and scenarios, which all fail closed."""

import json
import time
from pathlib import Path

import pytest

from ripplerec.evaluation.served import Served
from ripplerec.incremental import Engine
from ripplerec.incremental.durable import DurableEngine
from ripplerec.store import RuleError, Settings, SettingsError, load_settings
from ripplerec.store.events import parse_events
from ripplerec.store.filters.conditions import attribute_column
from ripplerec.store.records.index import PAGE_SIZE, column_id, column_record_name
from ripplerec.store.records.table import Records, RecordType
from tests.support.clocks import saved
from tests.support.events import event, histories, settle, settled, watch
from tests.support.fetches import counted_fetches

FILMS = {
    "a": {"channel": "x", "age": 0},
    "b": {"channel": "x", "age": 6},
    "c": {"channel": "x", "age": 18},
    "d": {"channel": ["x", "y"], "age": 12, "premium": True},
    "e": {"channel": "y", "age": 6},
    "f": {},
}
SITE = [
    *(event("item", item=item, title=f"Film {item}", attributes=it) for item, it in FILMS.items()),
    *histories(u1="abcdef", u2="abcde", u3="abcd", u4="abc", u5="ab", ann="a"),
]
"""The films trend in the order of the alphabet."""


@pytest.fixture(scope="module")
def engine():
    return settled(SITE)


def every_list(reader, **rules):
    rows = [{"list": "latest"}, {"list": "recommend"}]
    results = [
        *(reader.recommend(user, **rules) for user in ("ann", "u5", None)),
        reader.recommend("u5", item="a", **rules),
        reader.recommend("u1", **{"repeats": True} | rules),
        *reader.recommend_many(["u5", "nobody"], **rules),
        reader.similar("a", **rules),
        reader.trending(**rules),
        reader.latest(**rules),
        reader.rerank("u5", list("fedcba"), **rules),
        *reader.page("u5", rows, 2, **rules),
    ]
    return {item for result in results for item in result.items}


def in_public_keys(client, namespace):
    keys = [
        key
        for kind in ("user:*", "item:*", "trending")
        for key in client.keys(f"{namespace}:{kind}")
    ]
    lists = map(json.loads, client.mget(keys))
    return {item for each in lists for item in (*each["items"], *each.get("seen", ()))}


def test_a_takedown_holds_through_uploads_until_it_is_lifted(publish, reader, client, namespace):
    publish([*SITE, event("dislike", user="cy", item="c"), watch("dee", "c", fraction=0.1)])
    assert "c" in every_list(reader) & in_public_keys(client, namespace)
    for events in ([event("block_item", item="c")], [*SITE, watch("new", "c")]):
        publish(events)
        assert every_list(reader, pin={0: "c"}) == set("abdef") == in_public_keys(client, namespace)
        assert not client.exists(f"{namespace}:item:c")
        assert reader.items(["c"]) == {}
        assert "c" not in {*reader.search("film"), *reader.pagerank().items}
    publish([event("unblock_item", item="c")])
    assert "c" in every_list(reader) & in_public_keys(client, namespace)


def test_a_window_opens_and_closes_with_no_event(publish, reader, client, namespace, monkeypatch):
    now = time.time()
    window = event("item", item="c", available_from=now + 100, available_until=now + 200)
    pipeline = publish([*SITE, window])
    for seconds, is_open in ((0, False), (100, True), (199, True), (200, False)):
        expected = set("abdef" + "c" * is_open)
        assert every_list(reader, pin={0: "c"}, at=now + seconds) == expected
        monkeypatch.setattr(time, "time", lambda seconds=seconds: now + seconds)
        assert every_list(reader) == set(reader.search("film")) == expected
        assert {item for topic in reader.topics() for item in topic.items} <= expected
        settle(pipeline)
        assert in_public_keys(client, namespace) == expected
        assert ("c" in json.loads(client.get(f"{namespace}:user:u5"))["items"]) == is_open
    assert reader.items(["c"])["c"]["available_until"] == now + 200
    assert "c" in reader.history("u1")


def test_a_restored_worker_withholds_what_is_unavailable():
    events = [*SITE, event("item", item="c", available_until=1), watch("u1", "advert")]
    first, second = (DurableEngine(Settings.of(catalogue_only=only)) for only in (False, True))
    first.apply(events)
    second.restore(saved(first), recompute=False)
    (trending,) = second.core.renderer.fetch([(RecordType.TRENDING, 0)])
    assert every_list(second.ranker) == set(json.loads(trending)["items"]) == set("abdef")
    assert "advert" in every_list(first.ranker)
    second.apply([event("item", item="advert")])
    assert "advert" in every_list(second.ranker)


def test_every_list_obeys_a_filter_and_the_older_keywords(engine):
    assert every_list(engine, where="age <= :age", params={"age": 6}, pin={0: "c"}) == set("abe")
    assert every_list(engine, with_attributes={"age": 6, "channel": "y"}) == {"e"}
    assert every_list(engine, with_attributes={"channel": ["x", "y"], "premium": True}) == {"d"}


def test_a_filter_can_name_topics():
    groups = {f"{group}{n}": [f"{group}-{i}" for i in range(5)] for group in "pq" for n in range(9)}
    engine = settled([*histories(**groups), event("item", item="alone")])
    first, second = engine.topics()
    assert set(engine.latest(where="topic = :t", params={"t": first.id}).items) == set(first.items)
    assert set(engine.latest(where=f"topic != '{first.id}'").items) == {*second.items, "alone"}
    assert engine.latest(where="topic is null").items == ["alone"]
    assert len(engine.trending(at_most={"topic": 2}).items) == 5


def test_a_narrow_filter_gives_the_true_order_past_the_top_of_the_trend():
    hits = [watch(f"u{n}", f"hit{item}") for item in range(300) for n in range(9)]
    rare = [watch(f"u{n}", f"rare{viewers}") for viewers in (3, 7, 1, 5) for n in range(viewers)]
    entries = [event("item", item=f"rare{n}", tags=["documentary"]) for n in (0, 1, 3, 5, 7)]
    engine = settled([*entries, *hits, *rare])
    best = engine.trending(1).scores[0]
    for rule in ({"where": "tags = 'documentary'"}, {"with_tags": ["documentary"]}):
        result = engine.trending(**rule)
        assert result.items == ["rare7", "rare5", "rare3", "rare1", "rare0"]
        assert result.scores == pytest.approx([best * n / 9 for n in (7, 5, 3, 1, 0)], rel=1e-3)


@pytest.mark.parametrize("ranker", ["learned", "off"])
def test_a_narrow_filter_keeps_to_a_users_taste_past_their_stored_list(ranker):
    events = [event("item", item=f"{genre}-rare", tags=["rare"]) for genre in "pq"]
    for genre, viewers in (("p", 60), ("q", 180)):
        for n in range(viewers):
            items = [0, 1 + n % 3, 4 + n % 6, *["rare"] * (n % 60 == 0)]
            events += [watch(f"{genre}{n}", f"{genre}-{item}") for item in items]
    events += histories(fan=["p-0", "p-1"])
    engine = settled(events, list_size=7, trend_share=0.001, ranker=ranker)
    assert "p-rare" not in engine.recommend("fan", 7).items
    assert engine.recommend("fan", where="tags = 'rare'").items == ["p-rare", "q-rare"]


@pytest.fixture(scope="module")
def large():
    sides = [{"left": n % 2, "right": 1 - n % 2} for n in range(5 * PAGE_SIZE)]
    served = Served(Settings())
    served.apply(parse_events(event("item", item=n, attributes=it) for n, it in enumerate(sides)))
    served.settle()
    return served


@pytest.mark.parametrize(
    ("rules", "count"),
    [
        ({"where": "left = 1 and right = 1"}, 0),
        ({"with_attributes": {"left": 1, "right": 1}}, 0),
        ({"where": "id = 5000"}, 1),
        ({"at_most": {"left": 1}}, 2),
    ],
)
def test_the_fetches_of_a_filter_are_bounded_for_a_whole_batch(large, rules, count, monkeypatch):
    monkeypatch.setattr(large.mirror, "fetch", large.mirror.fetch)
    large.reader._fetcher.forget()
    fetches = counted_fetches(large.reader)
    results = large.reader.recommend_many(range(50), **rules)
    assert {len(result.items) for result in results} == {count}
    assert len(fetches) <= 4
    fetches.clear()
    large.reader.recommend_many(range(50), **rules)
    assert len(fetches) == 1


def test_a_change_makes_a_reader_fetch_only_its_page(large, monkeypatch):
    monkeypatch.setattr(large.mirror, "fetch", large.mirror.fetch)
    assert large.reader.latest(where="left = 2").items == []
    large.apply(parse_events([event("item", item=2 * PAGE_SIZE, set_attributes={"left": 2})]))
    fetches = counted_fetches(large.reader)
    assert large.reader.latest(where="left = 2").items == [str(2 * PAGE_SIZE)]
    pages = [name for each in fetches for kind, name in each if kind is RecordType.INDEX_PAGE]
    assert pages == [2]


def test_a_lost_column_lets_nothing_pass():
    served = Served(Settings())
    served.apply(parse_events(SITE))
    served.settle()
    lost = Records(
        RecordType.INDEX_COLUMN, [column_record_name(column_id(attribute_column("age")), 0)], None
    )
    served.mirror.write([lost])
    result = served.reader.trending(where="age is null or age < 6")
    assert (result.items, len(result.warnings)) == ([], 1)
    assert "lacks a part of the index" in result.warnings[0]
    served.engine.feed.note_lost([lost])
    served.settle()
    assert served.reader.trending(where="age is null or age < 6").items == ["a", "f"]


@pytest.mark.parametrize(
    ("rules", "order"),
    [
        ({"boost": {"premium = true": 10}}, "dabcef"),
        ({"boost": {"channel = 'x'": 0.01, "age = 18": 2}}, "efcabd"),
        ({"at_most": {"channel": 2}}, "abef"),
        ({"at_most": {"channel": 0}}, "f"),
        ({"pin": {0: "f", 2: "a"}}, "fbacde"),
        ({"pin": {1: "unknown", 2: "c", 3: "f"}, "where": "id != 'c'"}, "abdfe"),
        ({"pin": {0: "c"}, "exclude": ["c"]}, "abdef"),
        ({"pin": {8: "a", 10: "b"}}, "bcdefa"),
        ({"pin": {2: "c"}, "at_most": {"channel": 2}}, "aecf"),
        ({"pin": {0: "a"}, "user": "u5"}, "cdef"),
        ({"user": "u5", "repeats": True}, "abcdef"),
    ],
)
def test_editors_rules_give_this_order(engine, rules, order):
    result = engine.trending(**rules)
    assert "".join(result.items) == order
    assert result.scores == sorted(result.scores, reverse=True)
    assert min(result.scores) > 0


def test_with_repeats_all_comes_back_but_what_is_disliked():
    dislike = event("dislike", user="u3", item="b")
    engine = settled([*SITE, dislike, watch("u3", "e", fraction=0.1), watch("u3", "b", fraction=0)])
    assert engine.recommend("u3").items == ["f"]
    assert set(engine.recommend("u3", repeats=True).items) == set("acdef")
    recent = [{"type": "dislike", "item": "a"}, "f"]
    assert set(engine.recommend("u3", recent=recent, repeats=True).items) == set("cdef")


@pytest.mark.parametrize(
    ("item", "rules", "named"),
    [
        ("d", {"boost": {"premium = true": 3, "age = 0": 2}}, ["boost: premium = true"]),
        ("d", {"boost": {"premium = true": 0.5}}, ["boost: premium = true"]),
        ("f", {"pin": {0: "f"}}, ["pin"]),
        ("e", {"at_most": {"channel": 1}}, ["at_most: channel = 1"]),
        ("d", {"at_most": {"channel": 1}}, ["at_most: channel = 1"]),
        ("c", {"where": ["age < 18", "channel = 'x'"]}, ["where: age < 18"]),
        ("a", {"repeats": True}, ["repeats"]),
        ("c", {"at_most": {"channel": 1}, "pin": {3: "f"}}, []),
    ],
)
def test_explain_names_each_rule_that_moved_an_item(engine, item, rules, named):
    reasons = engine.explain("u5", item, **rules)
    assert [reason.name for reason in reasons if reason.kind == "rule"] == named
    result = engine.recommend("u5", **rules)
    score = dict(zip(result.items, result.scores, strict=True)).get(item, 0)
    assert sum(reason.score for reason in reasons) == pytest.approx(score, rel=1e-3)


SCENARIOS = """
[scenario.kids]
where = "age <= :age"
params = { age = 6 }
pin = { 0 = "e" }

[scenario.channel]
where = "channel = :channel"
repeats = true
"""


def test_a_scenarios_filter_applies_beside_the_requests_and_cannot_be_loosened():
    Path("ripplerec.toml").write_text(SCENARIOS)
    engine = Engine(settings=load_settings())
    engine.apply(SITE)
    assert engine.trending(scenario="kids").items == list("eab")
    assert engine.trending(scenario="kids", where="age > 0 or age = 18").items == list("eb")
    assert engine.trending(scenario="kids", pin={0: "c"}).items == list("abe")
    loosened = engine.trending(scenario="kids", params={"age": 18})
    assert (loosened.items, len(loosened.warnings)) == (list("eab"), 1)
    both = {"scenario": ["kids", "channel"], "params": {"channel": "x"}, "user": "ann"}
    assert engine.trending(**both).items == list("ab")
    assert engine.trending(**both, repeats=False).items == ["b"]
    with pytest.raises(RuleError, match=r"scenario 'channel': .* `params` has no 'channel'"):
        engine.trending(scenario="channel")
    with pytest.raises(ValueError, match="no scenario 'kid' is published: did you mean 'kids'"):
        engine.trending(scenario="kid")
    assert hash(engine.settings) == hash(load_settings())


@pytest.mark.parametrize(
    ("table", "fault"),
    [
        ({"wehre": "age < 6"}, "unknown field `wehre`"),
        ({"where": "age <"}, "`where`, at position 6"),
        ({"boost": {"a = 1": -1}}, "a factor from"),
        ({"pin": {"first": "a"}}, "a position must be"),
        ("age < 6", "Expected `object`"),
    ],
)
def test_a_bad_scenario_is_refused_at_the_start(table, fault):
    with pytest.raises(SettingsError, match=f"scenario 'kids': .*{fault}"):
        Settings.of(scenario={"kids": table})
