"""The commands, run as a user runs them."""

import json
import re
import shlex
import shutil
import subprocess
import sys
import time
import urllib.request

import pytest

from sandbox.world.catalogue import SUPPLIER
from tests.commands import data, eventually, is_listening, smets1, started, up
from tests.support import ROOT, program, shared


@pytest.mark.drill
def test_up_migrates_the_sample_by_the_readmes_command_and_the_web_ui_shows_it(tmp_path):
    [line] = re.findall(r"^temporal workflow start(?:.*\\\n)*.*", (ROOT / "README.md").read_text(), re.MULTILINE)
    with (
        up(tmp_path) as running,
        started([sys.executable, ROOT / "worker.py", "--party", "requesting_party"], "Working as", **running.shell),
    ):
        outside, ui_port, duis_port = running.shell, running.ui_port, running.duis_port
        assert "is ready" in smets1("register", **outside).stdout
        assert "another smets1 is running" in smets1("demo", code=2, cwd=tmp_path).stderr
        subprocess.run([program("temporal"), *shlex.split(line.replace("\\\n", ""))[1:]], check=True, **outside)
        shown, deadline = [], time.monotonic() + 120
        while shown.count("MigrationDay") < 1 and time.monotonic() < deadline:
            time.sleep(0.5)
            with urllib.request.urlopen(f"http://127.0.0.1:{ui_port}/api/v1/namespaces/default/workflows") as page:
                listed = json.load(page).get("executions", [])
            shown = [each["type"]["name"] for each in listed if each["status"].endswith("COMPLETED")]
        assert shown.count("Installation") == 5
        homes = json.loads(smets1("sandbox", "audit", "--json", cwd=tmp_path).stdout)["installations"]
        assert [home["outcome"] for home in homes] == ["commissioned"] * 5
        [example] = re.findall(r"```sh\n(mpan=.*?)```", (ROOT / "docs/duis.md").read_text(), re.DOTALL)
        example = example.replace("8079", str(duis_port)).replace("examples/", f"{ROOT}/examples/")
        program("curl")
        printed = subprocess.check_output(["bash", "-ec", example], text=True, **outside)
        assert ">I0<" in printed
        assert re.search(r"^ESME .* Commissioned", printed, re.MULTILINE)
        assert "E55" in smets1("duis", "send", "request.xml", code=1, cwd=tmp_path).stderr
        alerts = json.loads(smets1("duis", "collect", SUPPLIER.user_id, "--json", cwd=tmp_path).stdout)["messages"]
        assert {each["s1sp_alert"] or each["alert"] for each in alerts} == {"N42", "S1MC1"}
        assert "with the DCC" in smets1("sandbox", "top-up", homes[0]["chf"], 500, code=1, cwd=tmp_path).stderr
    assert (running.process.returncode, is_listening(running.port), is_listening(ui_port)) == (0, False, False)


@pytest.mark.drill
def test_a_packed_file_that_is_dropped_in_its_folder_is_migrated(tmp_path):
    def run(*arguments, code=0):
        return data(*arguments, code=code, cwd=tmp_path)

    with up(tmp_path):
        packed = run("authorisation", "pack", ".smets1/authorisations/sample.csv", "--out", "packed")
        for name in ("zip", "password_file"):
            shutil.copy(tmp_path / packed[name], tmp_path / ".smets1/suppliers/SUPP01/Migration Authorisation")
        eventually(
            lambda: [home["outcome"] for home in run("sandbox", "audit")["installations"]] == ["commissioned"] * 5
        )
        assert run("authorisation", "submit", packed["zip"], code=1)["booked"] == 0
        mpan = (tmp_path / packed["csv"]).read_text().splitlines()[3][:13]
        assert len(run("authorisation", "withdraw", mpan, code=1)["too_late"]) == 1
        (tmp_path / "demand.csv").write_text("user_id,smso,day,distributor,installations\n")
        assert "no rows" in run("demand", "submit", "demand.csv", code=1)["refused"]


def test_rehearse_prints_one_json_document_and_exits_1_on_a_surprise(tmp_path):
    (tmp_path / "plot.toml").write_text(
        '[[installation]]\nname = "a"\ngroup = "AA"\nfaults = { inventory_refuses_hub = true }\n'
        'expect = { outcome = "commissioned" }\n'
    )
    run = smets1("rehearse", "plot.toml", "--server", "dev", "--json", code=1, cwd=tmp_path)
    assert json.loads(run.stdout)["installations"][0]["outcome"] == "rolled-back"
    assert "outcome is 'rolled-back', not 'commissioned'" in run.stderr
    [incident] = json.loads(smets1("incident", "list", "--open", "--json", cwd=tmp_path).stdout)["incidents"]
    assert (incident["id"], incident["step"]) == ("INC-1", "12.9.7.DP01")
    assert "no Incident INC-2" in smets1("incident", "resolve", "INC-2", code=2, cwd=tmp_path).stderr
    keys = smets1("sandbox", "keys", cwd=tmp_path).stdout.split()
    assert len(keys) == len(set(keys)) == 3 * 9 + 1 + 2  # Three devices' keys, a prepayment key, and two changes.


def test_verify_accepts_our_files_and_names_the_step_that_refuses_one(evidence, tmp_path):
    mcf, request = next(evidence.folder.glob("files/MCF*")), next(evidence.folder.glob("duis/*request.xml"))
    assert "requestingPartyFileSigning" in smets1("verify", mcf, "--home", evidence.home.path).stdout
    certificates = ("--certificates", evidence.folder / "certificates", "--json")
    assert json.loads(smets1("verify", request, *certificates).stdout)["kind"] == "DUIS Request"
    (tmp_path / "altered.xml").write_bytes(mcf.read_bytes().replace(b"<MCFCounter>", b"<MCFCounter>9"))
    assert json.loads(smets1("verify", tmp_path / "altered.xml", *certificates, code=1).stdout)["step"] == "5.9.2"


def test_verify_checks_the_signature_alone_of_the_dccs_response():
    folder = shared("reference/duis")
    command = ("verify", folder / "responses/readfw-response.xml", "--certificates", folder / "certificates")
    assert "good signature" in smets1(*command, "--signature-only").stdout
    assert "refused at validity" in smets1(*command, code=1).stdout


def test_wrong_use_gets_a_remedy_and_changes_nothing(tmp_path):
    assert "No such file" in smets1("rehearse", "absent.toml", code=2, cwd=tmp_path).stderr
    assert "sandbox init" in smets1("worker", code=2, cwd=tmp_path).stderr
    assert list(tmp_path.iterdir()) == []
    (tmp_path / "parties").mkdir()
    assert "is not a sandbox's" in smets1("sandbox", "init", "--home", tmp_path, code=2).stderr
