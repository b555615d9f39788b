"""`smets1 tour`, which is plain `make`: six stops, each with a link that opens its timer or its rollback."""

import json
import os
import pty
import re
import shlex
import signal
import socket
import subprocess
import urllib.request
from importlib.metadata import version

import pytest
from playwright.sync_api import expect

from sandbox.processes.servers import free_port
from tests.browser import browser_page, keep
from tests.commands import data, is_listening, smets1, up, wait_for_days
from tests.support import ROOT, program

ON_ITS_PAGE = {
    "healthy": "Record: commissioned",
    "rollback": "Rollback after 12.9.1.ET08: hand the hub back to the SMSO",
    "file-set-24h": "S1SP: 24 h to complete its file set",
    "wan-48h": "WAN test: the 48 h window",
    "wan-192h": "WAN test: the 192 h window",
    "dco-192h": "DCO: 192 h for the first use of the MEF",
}
TIMELINE = {"x": 270, "y": 675, "width": 1215, "height": 590}


def make(*arguments):
    variables = {name: value for name, value in os.environ.items() if not name.startswith("MAKE")}
    return subprocess.check_output([program("make"), *arguments], cwd=ROOT, env=variables, text=True)


def test_plain_make_is_the_tour_and_make_help_lists_every_target():
    assert make("--dry-run").splitlines()[-1] == ".venv/bin/smets1 tour"
    targets = re.search(r"^\.PHONY:(.*)", (ROOT / "Makefile").read_text(), re.MULTILINE)[1].split()
    assert sorted(line.split()[1] for line in make("help").splitlines()) == sorted(targets)


def test_version():
    assert smets1("--version").stdout == f"smets1 {version('smets1-migration')}\n"


def test_a_port_that_is_given_and_taken_is_refused_before_anything_is_made(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        refusal = smets1("tour", "--ui-port", taken.getsockname()[1], code=2, cwd=tmp_path).stderr
    assert "Give another with" in refusal
    assert list(tmp_path.iterdir()) == []


@pytest.mark.drill
def test_each_stop_tells_what_fired_and_its_link_opens_that_in_a_browser(tmp_path):
    ports = free_port(), free_port()
    run = smets1("tour", "--json", "--port", ports[0], "--ui-port", ports[1], cwd=tmp_path)
    stops = {each["name"]: each for each in json.loads(run.stdout)["stops"]}
    assert "6 of 6 homes have ended" in run.stderr
    assert {name: (each["fired"] and each["fired"]["length"], each["outcome"]) for name, each in stops.items()} == {
        "healthy": (None, "commissioned"),
        "rollback": (None, "rolled-back"),
        "file-set-24h": ("24 h", "rolled-back"),
        "wan-48h": ("48 h", "rolled-back"),
        "wan-192h": ("192 h", "stranded"),
        "dco-192h": ("192 h", "rolled-back"),
    }
    assert "192 hours of TMAD 5.16" in stops["dco-192h"]["failures"][0]["meaning"]

    with up(tmp_path, ports=ports) as running, browser_page() as page:
        for name, label in ON_ITS_PAGE.items():
            page.goto(stops[name]["url"])
            expect(page.get_by_role("heading", name=stops[name]["workflow_id"]).first).to_be_visible()
            expect(page.get_by_text(label).first).to_be_visible()
            keep(page, f"{name}.png", full_page=True, clip=TIMELINE)
        assert data("replay", "--query", "", **running.shell)["differences"] == []
    smets1("sandbox", "init", cwd=tmp_path)  # The README's next command needs no --replace.


@pytest.mark.drill
def test_on_a_terminal_it_ends_with_six_links_and_two_commands_that_work_and_stays_up(tmp_path):
    port, ui_port = free_port(), free_port()
    screen, terminal = pty.openpty()
    command = [program("smets1"), "tour", "--port", str(port), "--ui-port", str(ui_port)]
    with subprocess.Popen(command, cwd=tmp_path, stdout=terminal) as tour, os.fdopen(screen) as lines:
        os.close(terminal)
        try:
            printed = ""
            while "--query" not in printed:
                printed += lines.readline()
            links = re.findall(r"http://\S+", printed)
            assert [urllib.request.urlopen(each).status for each in links] == [200] * 6
            [start], [replay] = (re.findall(rf"^  (\S+ {verb} .*)", printed, re.M) for verb in ("workflow", "replay"))
            subprocess.run(shlex.split(start), cwd=tmp_path, check=True)
            wait_for_days("one-more-home", env=os.environ | {"TEMPORAL_ADDRESS": f"127.0.0.1:{port}"}, timeout=120)
            assert data("sandbox", "audit", cwd=tmp_path)["installations"][-1]["outcome"] == "commissioned"
            assert "Replayed 1, of which 0" in subprocess.check_output(shlex.split(replay), cwd=tmp_path, text=True)
        finally:
            tour.send_signal(signal.SIGINT)
        assert tour.wait(60) == 0
    assert not is_listening(ui_port)
