"""What `make up` shows, and that axe finds no fault on any page of it."""

import re

import pytest
from playwright.sync_api import expect

from ripplerec.store import Reader
from tests.support.axe import violations
from tests.support.console import assert_only_text, section
from tests.support.web import up

pytestmark = pytest.mark.long

LOOKS = (("light", 1280), ("dark", 375))


def test_the_sample_fills_every_page_and_each_passes_axe(page, tmp_path):
    def check(name):
        for scheme, width in LOOKS:
            page.emulate_media(color_scheme=scheme)
            page.set_viewport_size({"width": width, "height": 800})
            assert_only_text(page)
            assert violations(page) == [], f"{name}, {scheme}"

    with up(tmp_path, "--sample") as servers, Reader(servers.redis) as reader:
        servers.wait_until(lambda reader: reader.topics())
        topic = reader.topics(1)[0]
        for address, selector in {
            "try": ".shelved h2 a",
            "watch?id=v1": ".watching .tile",
            "rejections": "main li",
            "topics": ".topic",
            f"topics?id={topic.id}": "main li a",
            "items": "main li a",
            "items?id=v1": "dl",
            "users": ".chip",
            "users?id=u1": ".rank",
            "rules": ".rank",
        }.items():
            page.goto(f"{servers.url}/#{address}")
            page.wait_for_selector(selector)
            check(address)

        page.get_by_label("Start from").select_option("kids")
        page.get_by_role("button", name="Add a boost").click()
        page.get_by_role("button", name="Pin").first.click()
        page.get_by_label("Find a title").fill("ramen")
        page.get_by_role("button", name=re.compile("Why is.*Ramen")).first.click()
        page.wait_for_selector(".verdict")
        check("rules in use")
        page.get_by_role("button", name="Block").first.click()
        check("a question")
        page.get_by_role("dialog").get_by_role("button", name="Block").click()
        page.get_by_label("Filter", exact=True).fill("(")
        page.wait_for_selector(".error:visible")
        check("an error and a message")

        page.goto(f"{servers.url}/#live")
        expect(page.locator(".hits polyline.teal").first).to_be_attached()
        expect(page.locator(".hits polyline.dashed").first).to_be_attached()
        expect(section(page, "Inputs")).to_contain_text("sample-player")
        check("live")
        page.goto(f"{servers.url}/#experiments")
        page.wait_for_selector("polygon.band", state="attached")
        check("experiments")
    expect(page.locator("#outages")).to_contain_text("does not answer")
    check("an outage")
