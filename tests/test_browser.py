"""The web UI and the HTML report after a demo, in a real browser."""

import re

import pytest
from playwright.sync_api import expect

from tests.browser import browser_page, keep
from tests.commands import data, smets1, up


@pytest.mark.drill
def test_an_operator_gets_from_the_report_to_a_failed_step_and_its_compensation(tmp_path):
    demo = smets1("demo", cwd=tmp_path)
    assert ".smets1/report.html" in demo.stdout
    assert demo.stderr.endswith("31 of 31 homes have ended\n")  # One of them is refused before it is booked.
    homes = data("sandbox", "audit", cwd=tmp_path)["installations"]
    rolled_back = {home["name"]: home["chf"] for home in homes if home["outcome"] == "rolled-back"}
    with up(tmp_path) as running, browser_page() as page:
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
        page.get_by_role("tab", name="User Metadata").or_(page.get_by_role("link", name="User Metadata")).first.click()
        expect(page.frame_locator("iframe").last.get_by_text("A device did not take a new key")).to_be_visible()
