"""A small site with awkward text in it, and steps in the console."""

from playwright.sync_api import expect

from tests.support.events import event, histories

TITLE = "<script>window.ran = 1</script> Piano"
TAG = '<img src=x onerror="window.ran=1">'
ITEM = "<b>a&#?</b>"
USER = '"><i>ann'
GROUP = [ITEM, *"bcde"]
OTHER_GROUP = [f"x{n}" for n in range(30)]
SITE = [
    *histories(**{f"u{n}": GROUP for n in range(5)}),
    *histories(**{f"w{n}": OTHER_GROUP[n % 3 :: 3] for n in range(27)}),
    *histories(**{USER: "bc"}),
    *(event("item", item=i, title=f"Film {i}", attributes={"age": 12}) for i in "bcde"),
    *(event("item", item=i, title=f"Show {i}", attributes={"age": 0}) for i in OTHER_GROUP),
    event("item", item=ITEM, title=TITLE, attributes={TAG: TAG}),
    *(event("tag", item=item, tag=TAG) for item in GROUP),
    *(event("tag", item="b", tag=f"tag {n}") for n in range(25)),
]
MAX_TABS = 200


def assert_only_text(page):
    expect(page.locator("main [aria-busy]")).to_have_count(0)
    assert page.locator(":is(main, #toast, dialog) :is(script, img, b, i)").count() == 0
    assert page.evaluate("window.ran") is None
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def section(page, heading):
    return page.locator("section", has=page.get_by_role("heading", name=heading)).last


def press(page, target):
    """Reach an element with the Tab key alone, and press Enter on it."""
    expect(target).to_be_visible()
    for _ in range(MAX_TABS):
        if target.evaluate("element => element === document.activeElement"):
            page.keyboard.press("Enter")
            return
        page.keyboard.press("Tab")
    raise AssertionError(f"the keyboard does not reach {target}")


def watch_title(page, typed, title):
    """Find a title on the home page of Try it, and open it."""
    page.get_by_role("link", name="Try it").click()
    page.get_by_label("Find a title").fill(typed)
    expect(page.locator(".found .tile")).to_have_text([title])
    press(page, page.locator(".found .tile"))
    expect(page.locator("h1")).to_have_text(title)


def viewer_id(page):
    return page.locator(".viewer a").inner_text()


def give_token(page, token):
    page.get_by_label("Token", exact=True).fill(token)
    page.keyboard.press("Enter")
