"""The README's first screen, run as it is written, on a server that is older than the packaged one."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

from sandbox.tour.stops import STOPS
from tests.commands import data, older_temporal, own_temporal, smets1, started, wait_for_days
from tests.support import ROOT

README = (ROOT / "README.md").read_text()
FIRST_SCREEN = 45


def first_commands():
    block = re.search(r"```sh\n(temporal server.*?)```", README, re.DOTALL)[1]
    return [shlex.split(line, comments=True) for line in block.replace("\\\n", "").splitlines()]


def test_the_first_screen_has_the_four_commands_with_no_flags_of_ours():
    server, init, worker, start = first_commands()
    assert server == ["temporal", "server", "start-dev"]
    assert init == ["smets1", "sandbox", "init"]
    assert worker == ["python", "worker.py"]
    assert start[:3] == ["temporal", "workflow", "start"]
    assert "smets1 sandbox audit" in "\n".join(README.splitlines()[:FIRST_SCREEN])


def test_the_first_screen_has_make_and_each_stop_with_its_clause_and_its_file():
    first_screen = "\n".join(README.splitlines()[:FIRST_SCREEN])
    block = re.search(r"```sh\n(.*?)```", first_screen, re.DOTALL)[1]
    assert [shlex.split(line, comments=True) for line in block.splitlines()] == [["make"], ["make", "test"]]
    rows = re.findall(r"^\|.*\| (?:TMAD|MEHRS) .*\]\((\S+\.py)\) \| `(\S+)` \|$", first_screen, re.MULTILINE)
    assert {stop for _, stop in rows} == {each.name for each in STOPS} - {"healthy"}
    pictures = re.findall(r"!\[.*\]\((\S+)\)", first_screen)
    assert [(ROOT / path).exists() for path in (*pictures, *dict(rows))] == [True] * 4


def test_the_four_commands_commission_the_sample_on_an_older_server(tmp_path):
    """Only the server's ports are added, so that a Temporal that the developer has running is left alone."""
    server, init, worker, start = first_commands()
    older = older_temporal()
    (tmp_path / "worker.py").symlink_to(ROOT / "worker.py")
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/temporal").symlink_to(older)
    path = os.pathsep.join([str(tmp_path / "bin"), str(Path(sys.executable).parent), os.environ["PATH"]])

    with own_temporal(tmp_path, [older, *server[1:]]) as running:
        shell = {"cwd": tmp_path, "env": running.shell["env"] | {"PATH": path}}
        subprocess.run(init, check=True, **shell)
        with (tmp_path / "worker.log").open("w") as log, started(worker, "Working as", stderr=log, **shell) as working:
            subprocess.run(start, check=True, **shell)
            wait_for_days(start[start.index("--workflow-id") + 1], timeout=180, **shell)
            audit = data("sandbox", "audit", **shell)
            doctor = smets1("doctor", **shell).stdout

    assert [home["outcome"] for home in audit["installations"]] == ["commissioned"] * 5
    assert audit["differences"] == []
    assert "0 faults and 0 warnings" in doctor
    assert working.returncode == 0
    assert "Traceback" not in (tmp_path / "worker.log").read_text()
