"""A real browser that can reach only this machine. SMETS1_PICTURES=DIR keeps the docs' pictures."""

import os
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

from tests.support import program

PICTURES = os.environ.get("SMETS1_PICTURES")


@contextmanager
def browser_page():
    chromium = program("chromium")
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=["--disable-background-networking"])
        page = browser.new_page(viewport={"width": 1500, "height": 1300})
        page.route(lambda url: not url.startswith(("http://127.0.0.1:", "file:")), lambda route: route.abort())
        expect.set_options(timeout=60_000)
        yield page
        browser.close()


def keep(page, name, **options):
    if PICTURES:
        page.screenshot(path=Path(PICTURES) / name, **options)
