"""The shortcut for valid queries answers exactly as FastAPI's route does."""

import random

import pytest
from fastapi import routing

from ripplerec.store import Settings
from ripplerec.store.ranking.request import OPTIONS
from ripplerec.web import lists
from tests.support.events import event, histories
from tests.support.web import api

PARAMETERS = [option.parameter or name for name, option in OPTIONS.items()]
VALUES = ["", "a", "cy", "1", "2", "0.5", "-1", "true", "nan", "age=1", "0=d", "%ff", "a+b", "%61"]


@pytest.fixture
def places(publish, redis_url, namespace):
    entries = [event("item", item=item, attributes={"age": n}) for n, item in enumerate("abcde")]
    publish([*entries, *histories(ann="abcde", bob="abcd", cy="ab")])
    return Settings.of(redis=redis_url, namespace=namespace)


def random_path(rng):
    names = rng.choices([*PARAMETERS, "wher", "other"], k=rng.randrange(3))
    names += rng.choices(names, k=rng.randrange(2)) if names else []
    given = rng.sample(["user=cy", "item=c"], rng.choice([0, 1, 2, 2]))
    given += [f"{name}={rng.choice(VALUES)}" for name in names]
    return f"{rng.choice(lists.shortcuts).path}?{'&'.join(given)}"


def test_any_query_gets_the_same_answer_without_the_shortcuts(places, monkeypatch):
    rng = random.Random(0)
    requests = [("GET", random_path(rng)) for _ in range(300)]
    requests += [(method, "/v1/trending") for method in ("HEAD", "PUT", "OPTIONS")]
    requests += [("GET", "/v1/trending/"), ("GET", "/openapi.json")]

    def answers():
        with api(places) as web:
            found = [web.request(*request) for request in requests]
        return [(each.status_code, sorted(each.headers), each.content) for each in found]

    with_shortcuts = answers()
    monkeypatch.setattr(lists, "shortcuts", [])
    assert with_shortcuts == answers()
    statuses = [status for status, _, _ in with_shortcuts]
    assert min(statuses.count(200), statuses.count(422)) > 50
    assert 500 not in statuses


def test_only_a_query_that_is_not_valid_reaches_fastapis_parameters(places, monkeypatch):
    solved = []

    def solve(solve_dependencies=routing.solve_dependencies, **arguments):
        solved.append(arguments["request"].url.query)
        return solve_dependencies(**arguments)

    with api(places) as web:
        web.get("/healthz")  # The start-up, which solves dependencies too, is now over.
        monkeypatch.setattr(routing, "solve_dependencies", solve)
        assert web.get("/v1/recommendations?user=cy&exclude=c&exclude=d").json()["items"] == ["e"]
        assert web.get("/v1/recommendations?k=many").status_code == 422
    assert solved == ["k=many"]
