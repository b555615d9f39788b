"""The web UI and the HTML report after a demo, in a real browser. SMETS1_PICTURES=DIR keeps the README's pictures."""

import os
import re
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.commands import data, smets1, up
from tests.support import program

PICTURES = os.environ.get("SMETS1_PICTURES")


def keep(page, name):
    if PICTURES:
        page.screenshot(path=Path(PICTURES) / name)


@pytest.mark.drill
def test_an_operator_gets_from_the_report_to_a_failed_step_and_its_compensation(tmp_path):
    chromium = program("chromium")
    assert ".smets1/report.html" in smets1("demo", cwd=tmp_path).stdout
    homes = data("sandbox", "audit", cwd=tmp_path)["installations"]
    rolled_back = {home["name"]: home["chf"] for home in homes if home["outcome"] == "rolled-back"}
    with up(tmp_path) as running, sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=chromium, args=["--no-sandbox", "--disable-background-networking"]
        )
        page = browser.new_page(viewport={"width": 1500, "height": 1150})
        page.route(lambda url: not url.startswith(("http://127.0.0.1:", "file:")), lambda route: route.abort())
        expect.set_options(timeout=60_000)

        page.goto((tmp_path / data("report", "html", cwd=tmp_path)["file"]).as_uri())
        expect(page.locator("#funnel tr").first).to_contain_text(f"Authorised{len(homes)}")
        expect(page.locator("#failures tr", has_text="12.9.1.ET08")).to_contain_text("The SMSO: Correct its record")
        expect(page.locator(".tile.rolled-back b")).to_have_text(str(len(rolled_back)))
        keep(page, "report.png")

        page.get_by_role("link", name="rolled-back").click()
        assert f":{running.ui_port}/" in page.url
        links = page.get_by_role("link", name=re.compile("^installation-"))
        expect(links).to_have_count(len(rolled_back))
        links.filter(has_text=rolled_back["wrong-master-key"]).click()
        expect(page.get_by_text("Rollback after 12.9.1.ET08: hand the hub back to the SMSO").first).to_be_visible()
        expect(page.get_by_text("WAN test. Then: install, secure").first).to_be_visible()
        keep(page, "web-ui.png")
        page.get_by_role("tab", name="User Metadata").or_(page.get_by_role("link", name="User Metadata")).first.click()
        expect(page.frame_locator("iframe").last.get_by_text("A device did not take a new key")).to_be_visible()
        browser.close()
