"""A real Chromium, which fails a test on any error in its console, and on any request."""

import shutil
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
_QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=_QUIET)
        yield browser
        browser.close()


@contextmanager
def watched(browser, allowed=()):
    """Yields a function that opens a file or an address. `allowed` are starts of other requests."""
    context, faults, opened = browser.new_context(viewport={"width": 1280, "height": 900}), [], []
    page = context.new_page()
    page.on("console", lambda m: m.type in ("error", "warning") and faults.append(m.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))

    def check(request):
        if not (
            request.is_navigation_request() or request.url.startswith(("data:", "blob:", *allowed))
        ) or (request.is_navigation_request() and not request.url.startswith(("file:", *opened))):
            faults.append(request.url)

    def visit(place):
        opened.append(place if isinstance(place, str) else Path(place).absolute().as_uri())
        page.goto(opened[-1])
        return page

    page.on("request", check)
    yield visit
    context.close()
    assert faults == [], faults
