"""Chromium, for the tests of the console and the report. With SCREENSHOTS=DIR the tests leave pictures there."""

import os
import random
import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

MARKUP = "<img src=x onerror=alert(1)>"
DESKTOP, PHONE = {"width": 1280, "height": 800}, {"width": 390, "height": 800}
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium")
    assert chromium, "Chromium must be on the PATH"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def page(browser):
    """A test also fails if the page runs injected code, breaks its own policy, throws, or asks for more than it may."""
    page, faults = browser.new_page(viewport=DESKTOP, ignore_https_errors=True, timezone_id="UTC"), []
    is_own = re.compile(r"https?://127\.0\.0\.1:\d+/(v1/tenants.*|\w+\.(js|css))?$|file:|data:").match
    is_question = re.compile(r"GET |POST .*/(query|series)\b").match
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: "Content Security Policy" in message.text and faults.append(message.text))
    page.on(
        "request", lambda sent: is_own(sent.url) and is_question(f"{sent.method} {sent.url}") or faults.append(sent)
    )
    yield page
    page.close()
    assert not faults


def check_layouts(page, name):
    """The page must fit the width of a desktop and of a phone."""
    folder, before = os.environ.get("SCREENSHOTS"), page.viewport_size
    for device, size in {"desktop": DESKTOP, "phone": PHONE}.items():
        page.set_viewport_size(size)
        assert page.evaluate("document.documentElement.scrollWidth") == size["width"], device
        for scheme in ["dark", "light"] if folder else []:
            page.emulate_media(color_scheme=scheme)
            page.screenshot(path=f"{folder}/{name}-{device}-{scheme}.png", full_page=True)
    page.set_viewport_size(before)


def page_views(count):
    rng = random.Random(1)
    return "".join(f"/page/{int(30_000 ** rng.random())}\n" for _ in range(count))


def cells(page, text, within="main"):
    """Those of the row that has this text."""
    return page.locator(f"{within} tbody tr").filter(has=page.get_by_text(text, exact=True)).locator("td")


def fact(page, name):
    return page.locator("dl > div").filter(has=page.get_by_text(name, exact=True)).locator("dd")


def look_up(page, key):
    page.get_by_label("Key", exact=True).fill(key)
    page.get_by_role("button", name="Look up").click()
