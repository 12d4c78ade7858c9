"""Headless Chromium. A page fails its test if it throws, or asks anything of another host."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from ripplerec.stream.embedded import HOST

BROWSER = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
PATIENCE_MS = 90_000

expect.set_options(timeout=PATIENCE_MS)


@pytest.fixture
def page():
    if not BROWSER:
        pytest.skip("needs Chromium or Chrome on the PATH")
    faults = []
    asked = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=BROWSER, args=QUIET)
        context = browser.new_context(permissions=["clipboard-read", "clipboard-write"])
        context.set_default_timeout(PATIENCE_MS)
        context.on("weberror", lambda error: faults.append(error.error))
        context.on("request", lambda request: asked.append(request.url))
        yield context.new_page()
        browser.close()
    assert not faults
    assert all(url.startswith((f"http://{HOST}:", "data:")) for url in asked)


@pytest.fixture
def narrow(page):
    page.set_viewport_size({"width": 375, "height": 700})
    return page
