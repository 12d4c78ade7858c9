"""The console on a server that has only Redis: experiments, the token, and empty states."""

import re
from pathlib import Path

import pytest
from playwright.sync_api import expect

from ripplerec.store import Settings
from ripplerec.stream.embedded import HOST, embedded_redis
from tests.support.console import (
    assert_only_text,
    give_token,
)
from tests.support.experiments import HOME, traffic
from tests.support.web import api


def test_experiments_plots_the_lift_and_says_when_it_is_decided(
    publish, redis_url, namespace, narrow
):
    page = narrow
    events = traffic(4000, watching=(0.2, 0.4))
    publish(events[:10], scenario={"home": HOME}, ranker="off")
    with api(Settings.of(redis=redis_url, namespace=namespace)) as client:
        page.goto(f"{client.base_url}#experiments")
        expect(page.locator(".verdict")).to_contain_text("Not decided: each variant needs")
        for start in range(10, len(events), 1000):
            publish([each | {"ts": each["ts"] + start} for each in events[start : start + 1000]])
        expect(page.locator(".verdict")).to_have_text("Decided: new beats old.")
        expect(page.locator("polygon.band")).to_have_attribute(
            "points", re.compile(r"^(\S+ ?){12}$")
        )
        expect(page.locator("tbody tr").last).to_contain_text(re.compile(r"\+\d+\.\d% to \+"))
        assert_only_text(page)


def test_the_console_asks_for_the_token_and_has_empty_and_error_states(page, port):
    with api(Settings.of(redis=f"redis://{HOST}:{port}", token="s3cret")) as client:
        page.goto(str(client.base_url))
        expect(page.get_by_role("dialog")).to_be_visible()
        expect(page.locator("main")).to_be_hidden()
        expect(page.get_by_text("That token is wrong")).to_be_hidden()
        give_token(page, "guess")
        expect(page.get_by_text("That token is wrong")).to_be_visible()
        expect(page.locator("#outages")).to_be_empty()
        give_token(page, "s3cret")
        expect(page.locator("#outages p")).to_have_text(re.compile("^Redis is down. No list"))
        with embedded_redis(port):
            expect(page.locator("#pulse")).to_have_text("No worker yet")
            expect(page.get_by_text("Nothing has been watched yet.")).to_be_visible()
            for name, text in (
                ("Try it", "There is nothing to recommend yet."),
                ("Rules", "No title passes"),
                ("Experiments", "No experiment yet"),
                ("Topics", "Topics form once"),
            ):
                page.get_by_role("link", name=name).click()
                expect(page.get_by_text(text)).to_be_visible()
    expect(page.locator("#pulse")).to_have_text("No server")


@pytest.mark.parametrize("token", ["s3cret ", "pä€ß wort"])
def test_a_token_is_taken_as_it_is_typed(page, redis_url, namespace, token):
    Path("token").write_text(f"{token}\n", encoding="utf-8")
    with api(Settings.of(redis=redis_url, namespace=namespace, token_file="token")) as client:
        page.goto(str(client.base_url))
        give_token(page, token)
        expect(page.locator("#pulse")).to_have_text("No worker yet")
