"""The routes that the console reads its health and its previews from."""

import tomllib

import msgspec
import pytest

from ripplerec.store import Settings
from ripplerec.stream.embedded import HOST
from ripplerec.web import health
from tests.support.events import event, histories
from tests.support.web import api

SITE = [
    *histories(ann="ab", bob="abcde", cy="abcd"),
    *(event("item", item=item, attributes={"age": n}) for n, item in enumerate("abcde")),
]
AWKWARD = 'a "b".c\\\n\x7f é'


@pytest.fixture
def served(publish, redis_url, namespace):
    publish(SITE, scenario={"kids": {"where": "age < 3"}})
    with api(Settings.of(redis=redis_url, namespace=namespace)) as client:
        yield client


def test_a_preview_gives_the_list_of_its_variant_and_toml_that_loads(served, reader):
    assert served.get("/v1/scenarios").json() == {"kids": {"where": "age < 3"}}
    table = {
        "where": "age >= :least",
        "pin": {"3": AWKWARD},
        "variants": {"old": {}, "new.v2": {"boost": {"age = 4": 100}, "repeats": True}},
    }
    trial = {"name": AWKWARD, "table": table, "variant": "new.v2", "user": "ann", "item": "a"}
    preview = served.post("/v1/scenarios/preview", json=trial | {"params": {"least": 1}}).json()
    expected = reader.recommend("ann", where="age >= 1", boost={"age = 4": 100}, repeats=True)
    assert preview["result"]["items"] == expected.items
    assert preview["placement"]["reasons"] == ["The rule `where: age >= :least` leaves it out."]
    written = tomllib.loads(preview["toml"])
    assert written == {"scenario": {AWKWARD: table}}
    assert list(Settings.of(**written).scenarios[AWKWARD].variants) == ["old", "new.v2"]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"table": {"where": "age <"}}, "position"),
        ({"table": {"were": "age < 1"}}, "were"),
        ({"table": {"params": {"a": None}}}, "params"),
        ({"variant": "b"}, "no variant 'b'"),
    ],
)
def test_a_preview_names_what_is_wrong(served, fields, cause):
    refusal = served.post("/v1/scenarios/preview", json={"name": "x", **fields})
    assert refusal.status_code == 422
    assert cause in refusal.json()["detail"]


def test_topic_rows_and_why_not_are_offered(served, reader):
    page = served.post("/v1/page", json={"user": "ann", "rows": [{"list": "topic"}]}).json()
    assert page[0]["topic_name"] == reader.topics()[0].name
    answer = served.get("/v1/why-not?user=ann&item=d&scenario=kids").json()
    assert answer == msgspec.to_builtins(reader.why_not("ann", "d", scenario="kids"))


def states(client):
    answer = client.get("/v1/health").raise_for_status().json()
    return [answer[part]["state"] for part in ("redis", "worker", "kafka")]


def test_health_claims_only_what_a_working_part_has_seen(served, port, monkeypatch):
    monkeypatch.setattr(health, "SILENT_SECONDS", 3600)
    assert states(served) == ["up", "up", "up"]
    monkeypatch.setattr(health, "SILENT_SECONDS", 0)
    assert states(served) == ["up", "down", "unknown"]
    with api(Settings.of(redis=f"redis://{HOST}:{port}")) as client:
        assert states(client) == ["down", "unknown", "unknown"]
