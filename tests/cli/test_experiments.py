"""An experiment from an app's requests to its results, and what the commands show of lists."""

import json

import msgspec
import pytest
from msgspec.structs import replace
from typer.testing import CliRunner

from ripplerec.cli.commands import _app
from ripplerec.cli.output import print_list
from ripplerec.store import Recommendations
from ripplerec.stream.launch import launch_worker
from tests.support.events import event, histories, watch
from tests.support.experiments import HOME, shown
from tests.support.web import api

USERS = [f"u{number}" for number in range(300)]


def invoked(redis_url, namespace, *arguments):
    places = [f"--redis={redis_url}", f"--namespace={namespace}"]
    return CliRunner().invoke(_app(arguments[:1]), [*arguments, *places], catch_exceptions=False)


@pytest.mark.long
def test_lists_over_http_lead_to_a_result_that_a_recompute_keeps(settings, command):
    settings = replace(settings, scenario={"home": HOME}, ranker="off")
    with launch_worker(settings) as worker, api(settings, writes=True) as http:
        http.post("/v1/events", json=histories(ann="abc")).raise_for_status()
        worker.settled(3)
        events = []
        for users in (USERS[:150], USERS[150:]):
            body = {"users": users, "scenario": "home"}
            results = http.post("/v1/recommendations/batch", json=body).json()
            for user, result in zip(users, results, strict=True):
                list_id = result["list_id"]
                events.append(
                    event("impression", user=user, items=result["items"], list_id=list_id)
                )
                if result["variant"] == "new" or user.endswith("0"):
                    events.append(watch(user, result["items"][0], list_id=list_id))
        http.post("/v1/events", json=events).raise_for_status()
        worker.settled(3 + len(events))
        answer = http.get("/v1/experiments").json()
        assert answer == msgspec.to_builtins(worker.reader.experiments())
    (experiment,) = answer
    assert (experiment["winner"], experiment["warnings"]) == ("new", [])
    assert sum(variant["viewers"] for variant in experiment["variants"]) == len(USERS)

    with launch_worker(settings, "--recompute") as worker, api(settings, writes=True) as http:
        http.post("/v1/events", json=shown("late")).raise_for_status()
        worker.settled(4 + len(events))
    lines = command("experiments", redis=settings.redis, namespace=settings.namespace).stdout
    heading, _, old, new, sentence = lines.strip().splitlines()
    assert (heading, sentence) == (f"home ({experiment['id']})", "Decided: new beats old.")
    assert int(old.split()[2]) + int(new.split()[2]) == len(USERS) + 1


def test_the_commands_show_a_variant_a_list_id_and_impressions(
    publish, reader, redis_url, namespace
):
    def run(*arguments):
        return invoked(redis_url, namespace, *arguments).stdout

    assert "no experiments" in run("experiments")
    publish([*histories(ann="abc"), shown("bob")], scenario={"home": HOME})
    result = reader.recommend("bob", scenario="home")
    expected = f"variant {result.variant}, list_id {result.list_id}"
    assert run("recommend", "bob", "--scenario=home").splitlines()[-1] == expected
    assert "list_id" not in run("recommend", "bob", "--json")
    assert "a, b" in run("user-data", "bob")
    assert json.loads(run("experiments", "home", "--json")) == msgspec.to_builtins(
        reader.experiments()
    )


def test_a_list_marks_its_explored_items(capsys):
    print_list(Recommendations(["a", "b"], [2, 1], "pixie", explored=["b"]), {})
    _, first, second = capsys.readouterr().out.splitlines()
    assert (first.split(), second.split()) == (["1", "a", "2"], ["2", "b", "1", "explored"])
