"""docs/operations.md, with each command run as it is printed."""

import re
import subprocess
import urllib.request
from datetime import UTC, datetime

import pytest

from operations.reporting.needs import needs
from operations.reporting.status import find
from sandbox.processes.servers import free_port
from storage.state_folder import StateFolder
from tests.commands import data, eventually, smets1, up
from tests.support import ROOT

HUBS = [f"06-44-CB-63-00-00-0{number}-01" for number in range(1, 6)]
STRANDED = "06-44-CB-63-00-00-06-01"
EXPECTED = {
    'Outcome="rolled-back"': HUBS[1],
    "Stage=": HUBS[2],
    "--type progress": "WAN test: the 48 h window",
    "retry_now": "It failed again",
    "--name withdraw": HUBS[4],
    "incident list": "12.9.7.DP01",
    "hand_in": "The file set is complete.",
    "workflow result": '"commissioned":2',
    "smets1 pause": "Group EA has been paused",
    "smets1 resume": "Nothing is paused",
    'WorkflowType="Breaker"': "breaker-EA-",
    "--dry-run": "Open: forward, write-off. It would take: forward.",
    "--forward": "commissioned",
    f"status {STRANDED}": "Was stranded, until a Recovery took it up",
    "resolve INC-2": "has resumed",
}
THEN_NEEDED = {"smets1 resume": "smets1 incident resolve INC-2", "MA_SCM": f"smets1 recover {STRANDED} --dry-run"}
"""What `smets1 status` comes to ask for, after the command that has these words."""


@pytest.mark.drill
def test_the_walk_through_works_as_it_is_printed(tmp_path):
    page, metrics = (ROOT / "docs/operations.md").read_text(), f"127.0.0.1:{free_port()}"
    commands = [
        line
        for block in re.findall(r"```sh\n(.*?)```", page, re.DOTALL)
        for line in block.replace("\\\n", "").splitlines()
    ]
    smets1("sandbox", "init", ROOT / "examples/morning.toml", cwd=tmp_path)

    home = StateFolder(tmp_path / ".smets1")

    def states():
        return [find(home, each).homes[0].state for each in HUBS]

    def asked_for():
        return [each.command.partition(" --home")[0] for each in needs(home, datetime.now(UTC))]

    def bad_batch():
        return find(home, next(home.path.glob("authorisations/MA_BRG_*.csv")).name).states

    with (tmp_path / "log").open("w") as log, up(tmp_path, log, SMETS1_METRICS=metrics, SMETS1_LOG="info") as running:
        printed = {}
        for place, command in enumerate(commands):
            run = subprocess.run(["bash", "-c", command], capture_output=True, text=True, **running.shell)
            assert run.returncode == 0, (command, run.stderr)
            assert all(wanted in run.stdout for words, wanted in EXPECTED.items() if words in command), run.stdout
            printed[command] = run.stdout
            for wanted in (each for words, each in THEN_NEEDED.items() if words in command):
                eventually(lambda wanted=wanted: wanted in asked_for())
                eventually(lambda: "running" not in bad_batch())
            if place == 0:
                eventually(lambda: states()[:2] == ["commissioned", "rolled-back"])
                assert "WAN test: the 48 h window, until 20" in smets1("status", HUBS[2], cwd=tmp_path).stdout
        assert re.search(r"```text\n(.*?)```", page, re.DOTALL)[1] in printed[f"smets1 status {HUBS[1]}"]
        eventually(lambda: states()[2:] == ["rolled-back", "commissioned", "not-started"])
        assert f"$ smets1 recover {STRANDED} --dry-run\n" in printed["smets1 status"]
        eventually(lambda: bad_batch().get("commissioned"))
        assert asked_for() == []
        reports = tmp_path / ".smets1/suppliers/SUPP01/Reports"
        eventually(lambda: len(list(reports.iterdir())) == 10)
        with urllib.request.urlopen(f"http://{metrics}/metrics") as answer:
            offered = answer.read().decode()
    assert re.search(r'smets1_outcomes\{group="AA",.*outcome="rolled-back".* 2', offered)
    assert "temporal_activity_execution_latency" in offered
    assert f"workflow=installation-{HUBS[1]} party=s1sp step=12.9.1.ET08" in (tmp_path / "log").read_text()
    assert list((tmp_path / ".smets1/suppliers/SUPP02/Reports").iterdir()) == []
    [failed] = data("status", HUBS[1], cwd=tmp_path)["homes"]  # With no Temporal to ask.
    assert [each["what"].partition(":")[0] for each in failed["timeline"]].count("Rollback after 12.9.1.ET08") == 4
    for name in (failed["mpan"], failed["migration_headers"][0], f"MCF_{failed['migration_headers'][0]}_0.xml"):
        assert HUBS[1] in smets1("status", name, cwd=tmp_path).stdout
