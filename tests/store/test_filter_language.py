"""What a filter means, and how one that cannot be read is refused."""

import time
from datetime import UTC, datetime

import pytest

from ripplerec.incremental import Engine
from ripplerec.store import RuleError
from ripplerec.store.filters.parser import MAX_COMPARISONS, MAX_DEPTH, MAX_LENGTH
from tests.support.events import event, settled

NOW = 1_700_000_000
DAY = 86_400
INJECTION = "x' or id != 'x"
ITEMS = {
    "kids": {"age": 6, "regions": ["de", "fr"], "premium": False, "code": "007", "id": "own"},
    "teen": {"age": "12", "regions": ["us"], "premium": "TRUE", "code": "7", "order": 2**63 - 1},
    "adult": {"age": 18.0, "regions": [], "premium": True, "note": INJECTION, "run time": 90},
    "unrated": {"age": "PG", "android": 1, "order": 2**63 - 2},
}


@pytest.fixture(scope="module")
def engine():
    return settled(
        [
            *(event("item", item=item, attributes=values) for item, values in ITEMS.items()),
            event("item", item="kids", tags=["Children"], published=NOW - DAY),
            event("item", item="adult", tags=["horror", "1984"], published="2020-01-01"),
            event("item", item="teen", tags=[]),
            event("tag", user="ann", item="adult", tag="children"),
            event("watch", user="ann", item="bare"),
        ]
    )


@pytest.mark.parametrize(
    ("where", "params", "items"),
    [
        ("age <= 12", None, "kids teen"),
        ("not age > 12", None, "kids teen"),
        ("12 >= age", None, "kids teen"),
        ("age <= :age", {"age": "7"}, "kids"),
        ("not (age > :age)", {"age": "7"}, "kids"),
        ("age == 18", None, "adult"),
        ("age != 18", None, "kids teen unrated"),
        ("age >= 'A'", None, "unrated"),
        ("age > -1.5e0 AND NOT age IN (6, 18)", None, "teen"),
        ("age is null", None, "bare"),
        ("regions Is Not Null", None, "kids teen adult"),
        ("regions = 'de'", None, "kids"),
        ("'fr' in regions", None, "kids"),
        ("regions != 'de'", None, "teen adult"),
        ("regions not in ('fr', \"us\")", None, "adult"),
        ("regions in :all", {"all": {"us", "fr"}}, "kids teen"),
        ("regions in ()", None, ""),
        ("premium = true", None, "teen adult"),
        ("not premium = true", None, "kids"),
        ("premium = :p", {"p": "false"}, "kids"),
        ("android = true or premium = 1", None, ""),
        ("code = '7'", None, "teen"),
        ("code = 7", None, "kids teen"),
        (f"order = {2**63 - 1}", None, "teen"),
        ("note = :note", {"note": INJECTION}, "adult"),
        ("code = :note", {"note": INJECTION}, ""),
        ("note = 'x'' or id != ''x'", None, "adult"),
        ("`run time` < 100", None, "adult"),
        ("id in ('bare', 'kids')", None, "bare kids"),
        ("`id` = 'own'", None, "kids"),
        ("tags = 'CHILDREN'", None, "kids"),
        ("tags = 1984", None, "adult"),
        ("not tags = 'horror'", None, "kids teen"),
        ("published >= now - 7d", None, "kids"),
        ("published = now - 12h - 720m", None, "kids"),
        ("published < '2021-06-01'", None, "adult"),
        ("published > :t", {"t": datetime(2021, 1, 1, tzinfo=UTC)}, "kids"),
        ("age = 6 or age = 12 and premium = true", None, "kids teen"),
        ("not (missing = 1 and age = 6)", None, "teen adult unrated"),
        (["age <= 12", "premium = false"], None, "kids"),
        (" ", None, "kids teen adult unrated bare"),
    ],
)
def test_a_filter_passes_these_items(engine, where, params, items):
    result = engine.trending(where=where, params=params, at=NOW)
    assert sorted(result.items) == sorted(items.split())


def test_now_moves_on_under_a_cached_filter(engine):
    ages = (0, 7 * DAY - 1, 7 * DAY, 7 * DAY + 1, 7 * DAY, 0)
    passes = [engine.latest(where="published > now - 1w", at=NOW - DAY + age).items for age in ages]
    assert passes == [["kids"], ["kids"], [], [], [], ["kids"]]
    assert engine.latest(where=f"published > now - {time.time() - NOW + 2 * DAY:.0f}").items


def test_a_name_that_no_item_has_gives_a_warning(engine):
    assert engine.trending(where="age > 0 and id != 'x'").warnings == []
    result = engine.trending(where="agee <= 12", boost={"new = true": 2}, at_most={"maker": 1})
    assert result.items == []
    assert result.warnings == [f"no item has `{name}`" for name in ("agee", "maker", "new")]


@pytest.mark.parametrize(
    ("where", "position", "fault"),
    [
        ("age <=", 7, "expected a value, and found the end"),
        ("age <= 12 and", 14, "expected a name"),
        ("age 12", 5, "expected an operator"),
        ("(age = 1", 9, r"`\)`"),
        ("age = 1)", 8, r"found '\)'"),
        ("genre = horror", 9, "put text in quotes"),
        ("genre = 'horror", 9, "never closed"),
        ("age = null", 7, "is null"),
        ("age = 1; drop table", 8, "cannot read '; drop"),
        ("age = 12abc", 7, "cannot read"),
        ("age = 1.2.3", 7, "cannot read"),
        ("`a\udc80` = 1", 3, "not valid Unicode"),
        ("age = 1e999", 7, "too large"),
        ("published > now - 7y", 19, "cannot read"),
        ("published > 'soon'", 1, "is a time"),
        ("age = 1 or\n age < :limit", 19, "`params` has no 'limit'"),
        ("age < :several", 1, "not a list"),
        ("topic > 'a'", 1, "ids of topics"),
        ("__import__('os').system('true')", 11, "expected an operator"),
        ("(" * 4000 + "a = 1" + ")" * 4000, MAX_DEPTH + 1, "nested more than 32"),
        ("not " * 2000 + "a = 1", 4 * MAX_DEPTH + 1, "nested more than 32"),
        (" or ".join(["a = 1"] * 999), 9 * MAX_COMPARISONS + 1, "at most 200 comparisons"),
        ("a = 1" + " " * 10**7, MAX_LENGTH + 1, "at most 10,000 characters"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_a_bad_filter_is_refused_with_its_position_though_nothing_is_stored(where, position, fault):
    with pytest.raises(ValueError, match=f"`where`, at position {position}: .*{fault}") as refusal:
        Engine().recommend("ann", where=where, params={"several": [1, 2]})
    assert refusal.value.position == position


@pytest.mark.parametrize(
    ("keywords", "error", "fault"),
    [
        ({"where": {"age": 1}}, TypeError, "`where` is text"),
        ({"params": {"age": None}}, RuleError, "`params` has 'age'"),
        ({"params": {"age": float("nan")}}, RuleError, "`params` has 'age'"),
        ({"params": {"ids": list(range(10_001))}}, RuleError, "10,001 values"),
        ({"params": {"id": "x" * 10**6}}, RuleError, "500,000 bytes"),
        ({"where": "a in :s or b in :s", "params": {"s": [1] * 6000}}, RuleError, "position 17"),
        ({"where": [" or ".join(["a = 1"] * 150)] * 2}, RuleError, "200 comparisons in all"),
        ({"boost": {"age": 2}}, RuleError, "`boost`, at position 4"),
        ({"boost": {"age = 1": 0}}, RuleError, "a factor from"),
        ({"boost": {f"age = {n}": 2 for n in range(33)}}, RuleError, "33 entries"),
        ({"at_most": {"age": -1}}, RuleError, "whole number"),
        ({"at_most": 2}, TypeError, "`at_most` maps"),
        ({"pin": {"top": "a"}}, RuleError, "a position must be"),
        ({"pin": {0: None}}, TypeError, "an id in `pin`"),
        ({"repeats": "false"}, TypeError, "true or false"),
    ],
)
def test_a_bad_rule_is_named(engine, keywords, error, fault):
    with pytest.raises(error, match=fault):
        engine.trending(**keywords)
