"""Each page of the console, against the real pipeline."""

import json
import re
import tomllib
from urllib.parse import urlencode

import pytest
from playwright.sync_api import expect

from ripplerec.store import Reader, Settings
from tests.support.console import (
    ITEM,
    SITE,
    TAG,
    TITLE,
    USER,
    assert_only_text,
    press,
    section,
    viewer_id,
    watch_title,
)
from tests.support.topics import produce
from tests.support.waiting import eventually
from tests.support.web import api, http, up

# As one group, they start `up` only once.
pytestmark = [pytest.mark.long, pytest.mark.xdist_group("console")]

SETTINGS = """
[scenario.kids]
where = "age <= :age"

[[input]]
name = "player"
topic = "player"
rule = [{when = "kind == 'play'", type = "watch", user = "who", item = "what"}]
"""


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    (folder / "ripplerec.toml").write_text(SETTINGS)
    (folder / "log.jsonl").write_text("".join(f"{json.dumps(fields)}\n" for fields in SITE))
    with up(folder, "log.jsonl") as servers:
        servers.wait_until(lambda r: (s := r.status()).events == len(SITE) and not s.pending)
        yield servers


@pytest.fixture
def site(servers):
    with Reader(servers.redis) as reader:
        yield reader


def types_of(site, user):
    return {each["type"] for each in site.user_data(user)["events"]}


def test_a_viewer_watches_likes_reloads_and_is_erased_by_keyboard(servers, site, narrow):
    page = narrow
    page.goto(f"{servers.url}/#try")
    step = page.locator("[aria-current=step]")
    expect(step).to_contain_text("Trending")
    viewer = viewer_id(page)
    for typed, title, source in (("piano", TITLE, "Pixie"), ("film b", "Film b", "Adsorption")):
        watch_title(page, typed, title)
        expect(page.get_by_text("went through Kafka")).to_be_visible()
        expect(section(page, "Up next").locator(".tile").first).to_contain_text("Film")
        assert_only_text(page)
        press(page, page.get_by_role("link", name="Home"))
        expect(step).to_contain_text(source)
        expect(
            section(page, "Recommended").locator("li", has_text="% from “").first
        ).to_be_visible()
    expect(page.get_by_role("heading", name="Because you watched Film b")).to_be_visible()
    expect(page.locator(".shelved h2 a").first).to_have_attribute("href", re.compile("#topics"))

    page.reload()
    watched = section(page, "You have watched").locator(".tile")
    expect(watched).to_have_text(["Film b", TITLE])
    assert viewer_id(page) == viewer
    press(page, watched.first)
    like = page.get_by_role("button", name="Like")
    press(page, like)
    expect(like).to_have_attribute("aria-pressed", "true")
    expect(like).to_be_focused()
    eventually(lambda: types_of(site, viewer) == {"watch", "like", "impression"})

    press(page, page.get_by_role("button", name="Erase this viewer"))
    press(page, page.get_by_role("button", name="Erase", exact=True))
    expect(page.locator("#toast")).to_contain_text(f"{viewer} is erased")
    assert not types_of(site, viewer)
    expect(page.locator(".viewer a")).not_to_have_text(viewer)


def test_an_erasure_waits_for_a_watch_in_flight(servers, site, page):
    page.goto(f"{servers.url}/#watch?id=c")
    viewer = viewer_id(page)
    held = []

    def hold_watches(route):
        is_watch = route.request.post_data_json["type"] == "watch"
        held.append(route) if is_watch else route.continue_()

    page.route("**/v1/events", hold_watches)
    page.get_by_role("button", name="Watch", exact=True).click()
    page.get_by_role("button", name="Erase this viewer").click()
    page.get_by_role("button", name="Erase", exact=True).click()
    expect(page.get_by_text("Erasing this viewer")).to_be_visible()
    (route,) = held
    route.continue_()
    expect(page.locator("#toast")).to_contain_text("is erased")
    servers.wait_until(lambda reader: not reader.status().lag)
    assert not types_of(site, viewer)


def test_live_shows_hit_rates_inputs_and_every_rejection(servers, narrow):
    page = narrow
    page.goto(servers.url)
    expect(page.locator("#pulse")).to_have_text("Live")
    expect(page.locator(".tiles")).to_contain_text("Items35")
    plays = [{"kind": "play", "who": "w0", "what": "x0"}, {"kind": "ping"}, {"kind": "play"}]
    produce(Settings.of(kafka=servers.kafka), plays, "player")
    expect(section(page, "Inputs").locator("tbody td")).to_have_text(["3", "1", "1", "1"])
    produce(
        Settings.of(kafka=servers.kafka),
        [b"bad"] * 60 + [f"{TITLE}{'!' * 2000}".encode()],
        partition=0,
    )
    with http(servers.url) as client:
        assert client.post("/v1/events", json={"type": TAG}).status_code == 422
    latest = section(page, "Latest rejections")
    expect(latest.locator("li").first).to_contain_text(TITLE)
    expect(latest).to_contain_text("The API has refused 1 event")
    page.wait_for_selector(".chart.rate polyline", state="attached")
    assert_only_text(page)

    page.get_by_role("link", name="All rejections").click()
    rows = section(page, "Set aside").locator("li")
    expect(rows).to_have_count(50)
    expect(rows.first).to_contain_text(re.compile(r"!… \(cut here.*\d\d:\d\d:\d\d"))
    press(page, page.get_by_role("button", name="Show more"))
    expect(rows).to_have_count(62)
    expect(section(page, "Refused by the API").locator("li")).to_have_count(1)
    assert_only_text(page)


def test_an_editor_changes_rules_asks_why_copies_the_toml_and_blocks(servers, site, narrow):
    page = narrow
    page.goto(f"{servers.url}/#rules")
    listed = section(page, "The viewer's list").locator("li a")
    answer = page.locator(".answer")
    page.get_by_label("Viewer", exact=True).fill(USER)
    expect(listed.filter(has_text="Film d")).to_be_visible()
    page.get_by_label("Start from").select_option("kids")
    expect(page.get_by_role("alert").filter(has_text="has no 'age'")).to_be_visible()
    page.get_by_label(":age").fill("7")
    expect(listed.filter(has_text="Show")).to_have_count(10)

    def ask(title, reason):
        page.get_by_label("Find a title").fill(title)
        expect(page.get_by_role("button", name="Why is")).to_have_count(1)
        press(page, page.get_by_role("button", name=f"Why is {title} not here?"))
        expect(answer).to_contain_text(re.compile(f"“{title}” is not in the list.*{reason}"))

    ask("Film d", "age <= :age leaves it out")
    page.get_by_label("Filter", exact=True).fill("age <=")
    expect(page.get_by_role("alert").filter(has_text="position")).to_be_visible()
    page.get_by_label("Filter", exact=True).fill("age <= 12")
    expect(answer).to_contain_text("“Film d” is in the list")
    ask("Film b", "seen it already")

    page.get_by_role("button", name="Add a boost").click()
    page.keyboard.type("id = 'x7'")
    page.get_by_label("Factor").fill("100000")
    page.get_by_role("button", name="Add a cap").click()
    page.keyboard.type("age")
    page.get_by_label("Find a title").fill("show x29")
    page.get_by_role("button", name="Pin Show x29").last.click()
    expect(listed).to_have_count(4)
    expect(listed.first).to_have_text("Show x29")
    page.get_by_role("button", name="Copy").click()
    expect(page.locator("#toast")).to_contain_text("copied")
    copied = tomllib.loads(page.evaluate("navigator.clipboard.readText()"))
    table = {
        "where": "age <= 12",
        "boost": {"id = 'x7'": 100_000},
        "at_most": {"age": 2},
        "pin": {"0": "x29"},
    }
    assert copied == {"scenario": {"kids": table}}
    assert Settings.of(**copied).scenarios
    expect(listed).to_have_text(list(site.titles(site.recommend(USER, **table).items).values()))

    page.get_by_role("button", name="Block Show x7").click()
    page.get_by_role("dialog").get_by_role("button", name="Block").click()
    expect(page.locator("#toast")).to_contain_text("“Show x7” is blocked")
    assert not site.known(["x7"])
    ask("Show x7", "It is blocked")
    assert_only_text(page)
    section(page, "Blocked titles").get_by_role("button", name="Unblock Show x7").click()
    expect(listed.filter(has_text="Show x7")).to_be_visible()


def test_users_and_items_say_what_is_unknown_and_back_keeps_the_place(servers, narrow):
    page = narrow
    page.goto(f"{servers.url}/#users")
    page.get_by_label("A user's id").fill(f"{USER} ")
    page.keyboard.press("Enter")
    expect(page.get_by_text("No user has the id")).to_be_visible()
    page.get_by_role("link", name=USER).click()
    expect(section(page, "Last watched").locator("li")).to_have_text(["Film c", "Film b"])
    with page.expect_request("**/v1/recommendations?*"):
        page.get_by_role("button", name="Show", exact=True).click()
    expect(page.locator("li", has_text=TITLE)).to_contain_text("% from “Film")
    assert_only_text(page)
    page.get_by_role("link", name=TITLE).click()
    expect(page).to_have_url(f"{servers.url}/#items?{urlencode({'id': ITEM})}")
    expect(page.locator("h1")).to_have_text(TITLE)
    expect(section(page, "Related items").locator("li").first).to_contain_text("Film")
    expect(section(page, re.compile("^Tags")).locator(".chip")).to_have_text([TAG])
    expect(section(page, "Suggested tags")).not_to_contain_text(TAG)
    assert_only_text(page)
    page.goto(f"{servers.url}/#items?id=b")
    expect(page.get_by_text("These are the first 20 of 26.")).to_be_visible()
    page.goto(f"{servers.url}/#items?id=nothing")
    expect(page.locator("h1")).to_have_text("No such item")

    page.get_by_role("link", name="Items", exact=True).click()
    with page.expect_response("**/v1/search?q=show*"):
        page.get_by_label("Find a title").fill("show")
    found = page.locator("main li a")
    expect(found.filter(has_text="Show")).to_have_count(20)
    page.get_by_role("button", name="Show more").click()
    expect(found).to_have_count(30)
    found.last.click()
    expect(section(page, "Related items")).to_be_visible()
    page.go_back()
    expect(page.get_by_label("Find a title")).to_have_value("show")
    expect(found.nth(29)).to_be_focused()
    expect(found.nth(29)).to_be_in_viewport()


def test_an_editor_finds_renames_and_hides_a_topic(servers, site, narrow):
    page = narrow
    (topic,) = site.item_topics("d")
    page.goto(f"{servers.url}/#topics")
    page.get_by_label("Find a topic").fill(" ".join(reversed(topic.name.split())))
    expect(page.locator(".topic")).to_have_count(1)
    press(page, page.locator(".topic a"))
    expect(page.locator("main li a")).to_have_count(5)
    page.get_by_label("Name").fill(TITLE)
    page.keyboard.press("Enter")
    expect(page.locator("h1")).to_have_text(TITLE)
    assert site.topic(topic.id).name == TITLE
    press(page, page.get_by_role("button", name="Hide"))
    expect(page.get_by_role("button", name="Show again")).to_be_focused()
    assert site.topic(topic.id) is None
    assert_only_text(page)
    page.keyboard.press("Enter")
    expect(page.get_by_role("button", name="Hide")).to_be_visible()
    page.goto(f"{servers.url}/#topics?id=000000000001")
    expect(page.locator("h1")).to_have_text("This topic is gone")


def test_the_api_docs_lead_back_and_their_example_only_watches(servers, page):
    page.goto(f"{servers.url}/docs")
    page.get_by_text("/v1/events").first.click()
    example = page.locator(".body-param__example")
    expect(example).to_contain_text('"watch"')
    assert [each["type"] for each in json.loads(example.inner_text())] == ["watch"]
    link = page.get_by_role("link", name="Back to the console")
    assert link.evaluate("link => link.href") == f"{servers.url}/"


def test_a_server_that_only_reads_gives_reasons_and_offers_no_edit(servers, site, page):
    with api(Settings.of(redis=servers.redis)) as client:
        page.goto(str(client.base_url))
        watch_title(page, "film c", "Film c")
        expect(page.get_by_text("This server only reads")).to_be_visible()
        page.get_by_role("link", name="Home").click()
        expect(section(page, "Recommended").locator(".shelf li").first).to_contain_text(
            "from “Film c”"
        )
        assert not types_of(site, viewer_id(page))
        page.get_by_role("link", name="Rules").click()
        expect(page.get_by_text("--kafka to block")).to_be_visible()
        expect(page.get_by_role("button", name="Pin").first).to_be_visible()
        expect(page.get_by_role("button", name="Block")).to_have_count(0)
