"""One request takes one path, whichever form it comes in."""

import inspect
import json
import math

import numpy as np
import pytest
import typer

from ripplerec.cli.commands import _app
from ripplerec.incremental import Engine
from ripplerec.store import AsyncReader, Reader, Settings
from ripplerec.store.fingerprints import ITEM, fingerprint
from ripplerec.store.ranking import lists, signals
from ripplerec.store.ranking.request import OPTIONS
from ripplerec.store.ranking.signatures import options_of
from ripplerec.web.app import create_app
from tests.support.events import event, histories, watch

LISTS = ("recommend", "recommend_many", "similar", "trending", "latest", "rerank", "page")
START = 1_700_000_000
EVENTS = [
    *histories(ann="abc", bob="ab", cy="a", dee="xyz", eve="xy", fay="xyzc"),
    event("item", item="c", tags=["jazz"], attributes={"region": "a=b"}),
    event("item", item="z", tags=["jazz"], attributes={"region": "us"}),
]


@pytest.fixture
def engine():
    engine = Engine()
    engine.apply(EVENTS)
    engine.settle()
    return engine


def test_every_option_is_taken_by_some_list():
    offered = {option.name for name in LISTS for option in options_of(getattr(Reader, name))}
    assert offered == set(OPTIONS)


@pytest.mark.parametrize("name", LISTS)
def test_a_list_names_and_describes_each_of_its_options_in_every_class(name):
    signatures = {
        inspect.signature(getattr(owner, name)) for owner in (Reader, AsyncReader, Engine)
    }
    (signature,) = signatures
    for parameter in list(signature.parameters.values())[1:]:
        assert parameter.kind is not parameter.VAR_KEYWORD
        assert f"{parameter.name}: " in getattr(Reader, name).__doc__


@pytest.mark.parametrize(
    ("name", "route"),
    [("recommend", "/v1/recommendations")]
    + [(name, f"/v1/{name}") for name in ("similar", "trending", "latest", "rerank", "explain")],
)
def test_a_route_and_a_command_offer_all_the_options_of_their_list(name, route):
    options = options_of(getattr(Reader, name))
    parameters = create_app(Settings()).openapi()["paths"][route]["get"]["parameters"]
    assert [parameter["name"] for parameter in parameters] == [
        offered.option.parameter or offered.name for offered in options
    ]
    command = typer.main.get_command(_app([name])).commands[name]
    assert [parameter.name for parameter in command.params[: len(options)]] == [
        offered.option.flag or offered.option.parameter or offered.name for offered in options
    ]


def test_the_command_gives_the_readers_list(publish, reader, command, redis_url, namespace):
    publish(EVENTS)
    flags = ["--with-tag=Jazz", "--prefer=region=a=b", "--bias=0.5", "--recent=y", "--seed=3"]
    done = command("recommend", *flags, "--json", redis=redis_url, namespace=namespace)
    expected = reader.recommend(
        None, recent=["y"], seed=3, with_tags=["jazz"], prefer={"region": "a=b"}, bias=0.5
    )
    assert sorted(expected.items) == ["c", "z"]
    assert json.loads(done.stdout) == {
        "items": expected.items,
        "scores": expected.scores,
        "source": "pixie",
        "warnings": [],
    }


def test_every_list_goes_through_the_same_stages(engine, monkeypatch):
    requests = []

    def recorded(context, gather_candidates=lists.gather_candidates):
        requests.append(context.request)
        return gather_candidates(context)

    monkeypatch.setattr(lists, "gather_candidates", recorded)
    engine.recommend("ann")
    engine.recommend_many(["bob", "cy"])
    engine.similar("a")
    engine.trending()
    engine.explain("dee", "c")
    engine.latest(user="eve")
    engine.rerank("fay", ["a"])
    engine.page("gus", [{"list": "trending"}])
    users = ["ann", "bob", "cy", None, None, "dee", "eve", "fay", "gus"]
    assert [request.user for request in requests] == users
    assert requests[3].item == fingerprint(ITEM, "a")


@pytest.mark.parametrize(
    ("name", "first", "keyword"),
    [("recommend", "ann", "with_tag"), ("trending", 5, "item"), ("similar", "a", "topic")],
)
def test_a_keyword_that_a_list_does_not_take_is_refused_by_name(engine, name, first, keyword):
    with pytest.raises(TypeError, match=f"unexpected keyword argument '{keyword}'"):
        getattr(engine, name)(first, **{keyword: "x"})


@pytest.fixture
def timed_engine():
    """Ann's last watch is the stream's last, and the trend counts for more after an hour away."""
    views = [("bob", "a"), ("bob", "b"), ("bob", "c"), ("cy", "z"), ("ann", "a"), ("ann", "b")]
    engine = Engine(min_views=1)
    engine.apply([watch(user, item, START + step) for step, (user, item) in enumerate(views)])
    engine._core.trend.trend_weights.weights[:] = [0.001] * 3 + [1000] * 4
    engine.settle()
    return engine


def test_the_time_of_a_request_tells_how_long_the_user_has_been_away(timed_engine):
    engine = timed_engine
    soon = engine.recommend("ann", at=START + 600)
    later = engine.recommend("ann", at=np.float64(START + 7200))
    assert soon == engine.recommend("ann") == engine.recommend("ann", at=None)
    assert later.scores[0] > 10 * soon.scores[0]
    assert engine.recommend_many(["ann"], at=START + 7200) == [later]
    reasons = engine.explain("ann", later.items[0], at=START + 7200)
    assert sum(reason.score for reason in reasons) == pytest.approx(later.scores[0], rel=1e-3)
    assert engine.recommend("ann", at=0) == soon


@pytest.mark.parametrize(
    ("at", "error"),
    [
        (True, TypeError),
        ("1700000000", TypeError),
        (math.nan, ValueError),
        (-math.inf, ValueError),
        (1000 * START, ValueError),
        (10**400, ValueError),
    ],
    ids=["bool", "text", "nan", "infinity", "milliseconds", "huge"],
)
def test_a_time_that_is_no_unix_time_is_refused_by_every_list(at, error):
    engine = Engine()
    for name, arguments in {
        "recommend": ["ann"],
        "recommend_many": [["ann"]],
        "similar": ["a"],
        "trending": [],
        "explain": ["ann", "a"],
    }.items():
        with pytest.raises(error, match=r"`at` .* Unix seconds"):
            getattr(engine, name)(*arguments, at=at)


def test_the_command_refuses_a_time_in_milliseconds(command):
    done = command("explain", "ann", "a", at=1000 * START, status=2)
    assert "milliseconds" in done.stderr


def test_a_signal_raises_items_within_the_rules_and_is_explained(engine, monkeypatch):
    def raising_a_and_z(context, graph_scores):
        return {fingerprint(ITEM, item): 5.0 for item in "az"}

    before = engine.recommend("bob")
    assert before.items[0] == "c"
    monkeypatch.setattr(signals, "SIGNALS", (*signals.SIGNALS, raising_a_and_z))
    after = engine.recommend("bob")
    assert after.items[0] == "z"
    assert "a" not in after.items
    assert after.scores[0] == pytest.approx(5 + before.scores[before.items.index("z")])
    reasons = engine.explain("bob", "z")
    assert (reasons[0].kind, reasons[0].score) == ("other", pytest.approx(5, abs=0.01))
    assert sum(reason.score for reason in reasons) == pytest.approx(after.scores[0], rel=1e-3)
