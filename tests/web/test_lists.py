"""Every list and rule over HTTP, by GET and by POST."""

import msgspec
import pytest

from ripplerec.store import Settings
from tests.support.events import event, histories
from tests.support.web import api

SITE = [
    *(
        event("item", item=item, attributes={"age": 6 * n, "in": ["x=y", item]}, published=n)
        for n, item in enumerate("abcde")
    ),
    *histories(ann="abcde", bob="abcd", cy="ab", dee="a"),
]
RULES = {
    "where": "age <= :age and `in` in :places",
    "params": {"age": 18, "places": ["x=y", "z"]},
    "boost": {"age = 12": 50},
    "at_most": {"age": 1},
    "pin": {1: "d"},
    "repeats": True,
    "scenario": "no-a",
}
RULES_AS_QUERY = {
    "where": ["age <= :age", "`in` in :places"],
    "param": ["age=18", "places=x=y", "places=z"],
    "boost": "age = 12=50",
    "at_most": "age=1",
    "pin": "1=d",
    "repeats": "true",
    "scenario": "no-a",
}


@pytest.fixture
def served(publish, redis_url, namespace):
    publish(SITE, scenario={"no-a": {"where": "id != 'a'"}})
    with api(Settings.of(redis=redis_url, namespace=namespace)) as client:
        yield client


def test_each_list_takes_all_the_rules_in_a_query_and_in_a_body(served, reader):
    for route, (method, arguments) in {
        "recommendations": (reader.recommend, {"user": "dee", "item": "a"}),
        "similar": (reader.similar, {"user": "dee", "item": "a"}),
        "trending": (reader.trending, {"user": "cy"}),
        "latest": (reader.latest, {}),
        "rerank": (reader.rerank, {"user": None, "items": list("abcde")}),
        "explain": (reader.explain, {"user": "cy", "item": "c"}),
    }.items():
        expected = msgspec.json.decode(msgspec.json.encode(method(**arguments, **RULES)))
        assert route == "explain" or expected["items"] == list("cdb")
        query = {name.removesuffix("s"): value for name, value in arguments.items()}
        assert served.get(f"/v1/{route}", params=query | RULES_AS_QUERY).json() == expected
        assert served.post(f"/v1/{route}", json=arguments | RULES).json() == expected


def test_a_batch_a_page_entries_and_user_data_are_the_readers(served, reader):
    rows = [{"list": "similar", "item": "a", "k": 1}, {"list": "rerank", "items": ["b", "c"]}]
    for answer, expected in [
        (
            served.post("/v1/recommendations/batch", json={"users": ["cy"], **RULES}),
            reader.recommend_many(["cy"], **RULES),
        ),
        (served.post("/v1/page", json={"rows": rows, **RULES}), reader.page(None, rows, **RULES)),
        (served.get("/v1/items?item=a&item=nothing"), reader.items(["a"])),
        (served.get("/v1/user-data?user=cy"), reader.user_data("cy")),
    ]:
        assert answer.json() == msgspec.to_builtins(expected)


def test_no_filter_is_dropped(served):
    for query, items in {
        "similar?item=a&with_attribute=age=6": ["b"],
        "trending?with_attribute=in=x=y&with_attribute=in=c": ["c"],
        "trending?with_attribute=in=c&with_attribute=in=x=y": ["c"],
        "trending?with_attribute=age=0&with_attribute=age=12": [],
        "trending?where=age>0&where=age<12&utm_source=mail": ["b"],
    }.items():
        assert served.get(f"/v1/{query}").json()["items"] == items
    assert served.post("/v1/latest", json={"k": 1, "colour": "red"}).json()["items"] == ["e"]


def test_a_bad_rule_or_a_field_that_looks_like_a_filter_is_a_422(served):
    for query, field in {
        "recommendations?with_attributes=age=0": "with_attributes",
        "similar?item=a&filter=age<6": "filter",
        "trending?WHERE=age<6": "WHERE",
        "latest?wehre=age<6": "wehre",
        "latest?senarios=kids": "senarios",
        "latest?with-tag=kids": "with-tag",
        "search?q=a&where=age<6": "where",
        "trending?where=age<": "where",
        "trending?where=age<:age": "where",
        "trending?scenario=kids": "scenario",
        "trending?boost=age": "boost",
        "trending?at_most=age=1&at_most=age=2": "at_most",
        "trending?pin=top=a": "pin",
    }.items():
        answer = served.get(f"/v1/{query}")
        assert (answer.status_code, answer.json()["field"]) == (422, field)
    assert "position 5" in served.get("/v1/trending?where=age<").json()["detail"]
    for route, body, field in [
        ("trending", {"filter": "age < 6"}, "filter"),
        ("trending", {"with_attribute": {"age": 6}}, "with_attribute"),
        ("trending?where=age<6", {}, "where"),
        ("trending", {"recent": [{"type": "erase_user"}]}, "recent"),
        ("page", {"rows": [{"list": "latest", "were": "age < 6"}]}, "were"),
        ("page", {"rows": [{"list": "similar"}]}, "rows"),
    ]:
        answer = served.post(f"/v1/{route}", json=body)
        assert (answer.status_code, answer.json()["field"]) == (422, field)
