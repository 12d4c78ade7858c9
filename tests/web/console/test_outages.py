"""The console, behind its token, while the worker, Kafka and Redis each stop and start again."""

import re
from contextlib import ExitStack

import pytest
from playwright.sync_api import expect

from ripplerec.store import Reader, Settings
from ripplerec.stream.launch import launch_worker
from tests.support.apache_kafka import ApacheKafka
from tests.support.console import SITE, give_token, section, viewer_id, watch_title
from tests.support.servers import redis_server
from tests.support.topics import produce
from tests.support.web import api

pytestmark = pytest.mark.long

TOKEN = "s3cret"
RECORD_STATES = """
window.states = new Set();
new MutationObserver(() => states.add(document.querySelector("#pulse")?.textContent))
  .observe(document, {subtree: true, childList: true});
"""
NO_LINE_IN_GAPS = """chart => [...chart.querySelectorAll(".gap")].every((gap) => {
  const middle = gap.x.baseVal.value + gap.width.baseVal.value / 2;
  const lines = [...chart.querySelectorAll("polyline")].map((line) => [...line.points]);
  return lines.every((points) => points.at(-1).x <= middle || points[0].x >= middle);
})"""


def assert_outage_is_shown(page, label):
    expect(page.locator("#outages")).to_contain_text(label)
    expect(page.locator("#pulse")).not_to_have_text("Live")
    page.get_by_role("link", name="Live", exact=True).click()
    expect(page.locator(".chart .figure")).to_have_text(["\N{EN DASH}"] * 3)
    assert "cannot use" not in " ".join(page.locator("#outages p").all_inner_texts())


def assert_recovers(page):
    expect(page.locator("#pulse")).to_have_text("Live")
    expect(page.locator("#outages")).to_be_empty()
    page.get_by_role("link", name="Live", exact=True).click()
    lag = page.locator(".chart.lag")
    expect(lag.locator(".figure")).to_have_text(re.compile(r"\d"))
    gap = lag.locator(".gap").last
    expect(gap).to_be_attached()
    assert lag.evaluate(NO_LINE_IN_GAPS)
    expect(section(page, "Latest rejections").locator("li")).to_contain_text(["no event"])
    expect(section(page, "Trending now").locator("li")).to_have_count(8)


def test_each_outage_is_said_leaves_a_gap_and_clears(page, port, tmp_path):
    page.set_viewport_size({"width": 375, "height": 700})
    with ApacheKafka() as broker, ExitStack() as redis, ExitStack() as workers:
        url = redis.enter_context(redis_server("redis-server", port))
        settings = Settings.of(
            kafka=broker.address, redis=url, state="state", monitor="off", token=TOKEN
        )
        produce(settings, [*SITE, b"no event"])
        worker = workers.enter_context(launch_worker(settings))
        with api(settings, writes=True) as client, Reader(url) as reader:
            page.goto(str(client.base_url))
            give_token(page, TOKEN)
            expect(page.locator(".tiles")).to_contain_text("Items35")
            expect(page.locator(".chart.lag .figure")).to_have_text("0")

            worker.process.kill()
            tab = page.context.new_page()
            tab.add_init_script(f"sessionStorage.token = '{TOKEN}';{RECORD_STATES}")
            tab.goto(str(client.base_url))
            expect(tab.locator("#pulse")).to_have_text("The worker is down")
            assert not tab.evaluate("states.has('Live')")
            tab.close()
            assert_outage_is_shown(page, "The worker is down")
            watch_title(page, "film c", "Film c")
            expect(page.get_by_text("Kafka has your view")).to_be_visible()
            page.get_by_role("link", name="Home").click()
            first = section(page, "Recommended").locator(".shelf li").first
            expect(first).to_contain_text("from “Film c”")
            viewer = viewer_id(page)
            page.get_by_role("button", name="Erase this viewer").click()
            with page.expect_response(lambda each: "erase_user" in (each.request.post_data or "")):
                page.get_by_role("button", name="Erase", exact=True).click()
            for _ in range(8):  # Redis has nothing of the viewer, which must not count as erased.
                page.wait_for_event("response", lambda each: each.url.endswith("/v1/health?"))
            expect(page.get_by_text("Erasing this viewer")).to_be_visible()
            workers.enter_context(launch_worker(settings))
            expect(page.locator(".viewer")).to_contain_text(f"{viewer} is erased")
            assert reader.status().events >= len(SITE) + 2
            assert not reader.user_data(viewer)["events"]
            assert_recovers(page)

            broker.kill()
            assert_outage_is_shown(page, "Kafka is down")
            page.goto(f"{client.base_url}#watch?id=d")
            page.get_by_role("button", name="Like").click()
            expect(page.locator("#toast")).to_contain_text("not sent. Kafka cannot be reached.")
            expect(page.locator("#toast div")).to_be_in_viewport()
            expect(page.get_by_role("button", name="Like")).to_have_attribute(
                "aria-pressed", "false"
            )
            page.get_by_role("link", name="Live", exact=True).click()
            expect(section(page, "Latest rejections")).to_contain_text("Kafka cannot be reached")
            broker.start()
            assert_recovers(page)

            redis.close()
            assert_outage_is_shown(page, "Redis is down")
            redis.enter_context(redis_server("redis-server", port))
            assert_recovers(page)
            workers.close()
