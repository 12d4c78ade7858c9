"""The console in headless Chromium, against the real pipeline."""

import json
import shutil
from pathlib import Path
from urllib.parse import urlencode

import pytest
from playwright.sync_api import expect, sync_playwright

from ripplerec.store import Settings
from ripplerec.stream.embedded import HOST, embedded_redis
from tests.support.events import event, histories
from tests.support.topics import produce
from tests.support.web import api, up

BROWSER = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
TITLE = "<script>window.ran = 1</script> Piano"
TAG, ITEM, USER = '<img src=x onerror="window.ran=1">', "<b>a&#?</b>", '"><i>ann'

pytestmark = pytest.mark.skipif(not BROWSER, reason="needs Chromium or Chrome on the PATH")
expect.set_options(timeout=60_000)


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=BROWSER, args=QUIET)
        page, faults, asked = browser.new_page(), [], []
        page.on("pageerror", faults.append)
        page.on("request", lambda request: asked.append(request.url))
        yield page
        browser.close()
    assert not faults
    assert all(url.startswith((f"http://{HOST}:", "data:")) for url in asked)


@pytest.fixture
def servers(tmp_path):
    group = [ITEM, "b", "c", "d", "e"]
    events = histories(**{f"u{n}": group for n in range(5)}, **{f"w{n}": "vwxyz" for n in range(8)})
    events += histories(**{USER: group[1:3]}, w8="v")  # So v leads the trend.
    events += [event("item", item=item, title=f"Film {item}") for item in "bcdevwxyz"]
    events += [
        event("item", item=ITEM, title=TITLE),
        *(event("tag", item=i, tag=TAG) for i in group),
    ]
    Path("log.jsonl").write_text("".join(f"{json.dumps(fields)}\n" for fields in events))
    with up(tmp_path, "log.jsonl") as servers:
        servers.wait_until(lambda r: (s := r.status()).events == len(events) and not s.pending)
        yield servers


def assert_only_text(page):
    assert page.locator("main :is(script, img, b, i)").count() == 0
    assert page.evaluate("window.ran") is None
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_a_new_viewer_goes_from_trending_to_pixie_to_adsorption_by_keyboard(servers, page):
    page.goto(f"{servers.url}/#try")
    step, listed = page.locator("[aria-current=step]"), page.locator("ol:has(.rank) > li")
    expect(step).to_contain_text("Trending")
    expect(listed.first).to_contain_text("Film v")
    for typed, title, source in (("piano", TITLE, "Pixie"), ("film b", "Film b", "Adsorption")):
        page.get_by_label("Find a title").fill(typed)
        expect(page.locator("section:has(input) li a")).to_have_text([title])
        for key in ("Tab", "Tab", "Enter"):
            page.keyboard.press(key)
        expect(step).to_contain_text(source)
        expect(listed.first).to_contain_text(f"% from “{title}”")
    assert_only_text(page)
    page.get_by_role("button", name="Erase this viewer").click()
    expect(step).to_contain_text("Trending")
    servers.wait_until(lambda reader: reader.status().users == 15)


def test_every_page_shows_users_text_as_text_in_a_narrow_window(servers, page):
    page.set_viewport_size({"width": 340, "height": 700})
    page.goto(servers.url)
    expect(page.locator(".tiles")).to_contain_text("Users15")
    page.wait_for_selector(".chart.rate polyline", state="attached")
    produce(Settings.of(kafka=servers.kafka), [TITLE.encode()])
    expect(page.locator("section:has-text('Recent rejections') li")).to_contain_text(TITLE)
    assert_only_text(page)
    page.get_by_role("link", name="Users").click()
    page.get_by_label("A user's id").fill(USER)
    page.keyboard.press("Enter")
    expect(page.locator("section:has-text('Last watched') li")).to_have_text(["Film c", "Film b"])
    expect(page.locator("li", has_text=TITLE)).to_contain_text("% from “Film")
    assert_only_text(page)
    page.get_by_role("link", name=TITLE).click()
    expect(page).to_have_url(f"{servers.url}/#items?{urlencode({'id': ITEM})}")
    expect(page.locator("h1")).to_have_text(TITLE)
    expect(page.locator(".chip").first).to_have_text(TAG)
    expect(page.locator("section:has-text('Related items') li").first).to_contain_text("Film b")
    assert_only_text(page)
    page.get_by_role("link", name="Topics").click()
    page.get_by_label("Find a topic").fill("img")
    expect(page.locator(".many section")).to_have_count(1)
    page.locator(".many a").click()
    expect(page.locator("main li a")).to_have_count(5)
    assert_only_text(page)
    page.get_by_role("link", name="API").click()
    expect(page.get_by_text("/v1/similar").first).to_be_visible()


def test_the_console_asks_for_the_token_and_has_empty_and_error_states(page, port):
    with api(Settings.of(redis=f"redis://{HOST}:{port}", token="s3cret")) as client:
        page.goto(str(client.base_url))
        page.get_by_label("Token", exact=True).fill("s3cret")
        page.keyboard.press("Enter")
        expect(page.get_by_role("alert").first).to_contain_text("cannot use Redis")
        with embedded_redis(port):
            expect(page.get_by_text("No worker yet")).to_be_visible()
            expect(page.get_by_text("Nothing has been watched yet.")).to_be_visible()
            page.get_by_role("link", name="Topics").click()
            expect(page.get_by_text("Topics form once")).to_be_visible()


@pytest.mark.parametrize("token", ["s3cret ", "pä€ß wort"])
def test_a_token_is_taken_as_it_is_typed(page, redis_url, namespace, token):
    Path("token").write_text(f"{token}\n", encoding="utf-8")
    with api(Settings.of(redis=redis_url, namespace=namespace, token_file="token")) as client:
        page.goto(str(client.base_url))
        page.get_by_label("Token", exact=True).fill(token)
        page.keyboard.press("Enter")
        expect(page.get_by_text("No worker yet")).to_be_visible()
