"""What a worker shows of itself: gauges, alert rules and logs; and how it stops."""

import json
import re
import signal
import socket
import time
import urllib.request

import pytest

from activities.common import health
from activities.requesting_party.activities import RequestingParty
from activities.s1sp.activities import S1sp
from activities.s1sp.session.home_session import HomeSession
from domain.devices import Association, Network
from drills import programs
from sandbox import live
from sandbox.processes.servers import free_port
from storage.state_folder import StateFolder
from tests.commands import eventually, own_temporal, temporal, wait_for_days, worker
from tests.servers import need
from tests.support import HOUR, NOW, ROOT, case, scenario, services, under_way

RULES = ROOT / "examples" / "alerts.yml"
START = ("workflow", "start", "--task-queue", "smets1", "--type", "Authorisation", "--workflow-id", "sample")
SAMPLE = ("--input", '{"file": "authorisations/sample.csv"}')


def test_promtool_accepts_the_rules_and_they_name_only_our_metrics(tmp_path):
    need("promtool")
    assert set(re.findall(r"smets1_\w+", RULES.read_text())) <= {*health.GAUGES, "smets1_outcomes"}
    assert "SUCCESS" in programs.run([programs.find("promtool"), "check", "rules", RULES])
    series = [{"series": 'smets1_homes{state="stuck"}', "values": "1x20"}]
    summary = "Homes are stranded or part-commissioned. Run smets1 recover --dry-run."
    alert = {"exp_labels": {"severity": "ticket"}, "exp_annotations": {"summary": summary}}
    firing = {"alertname": "Smets1HomesAreStuck", "eval_time": "20m", "exp_alerts": [alert]}
    test = {
        "rule_files": [str(RULES)],
        "tests": [{"interval": "1m", "input_series": series, "alert_rule_test": [firing]}],
    }
    (tmp_path / "test.yml").write_text(json.dumps(test))
    assert "SUCCESS" in programs.run([programs.find("promtool"), "test", "rules", tmp_path / "test.yml"])


async def test_the_gauges_follow_a_day_that_is_not_healthy(tmp_path):
    asleep = case("AA", name="asleep", faults={"hub_silent_for": "forever"})
    stranded = case("AA", name="stranded", faults={"wrong_serial": "CHF", "rollback_fails": True})
    async with under_way(scenario(case("AA"), asleep, stranded), tmp_path) as run:
        await run.advance(10 * HOUR)
        found, s1sp = {}, S1sp(services(run.world))
        visit = HomeSession(s1sp, run.homes[0].chf, "AA", NOW, Network.DCC)
        credential = visit.ring.devices["ESME"].credentials[Association.MANAGEMENT]
        credential.pending = credential.active
        visit.save()
        for station in (RequestingParty(services(run.world)), s1sp):
            readings = health.read_records(station, await run.now())
            found |= {(each.gauge.removeprefix("smets1_"), *each.labels.values()): each.value for each in readings}
            station.database.close()
    assert [found["homes", state] for state in ("due", "running", "stuck")] == [0, 1, 1]
    assert found["oldest_wait_seconds", "running"] == pytest.approx(36_000, abs=600)
    assert (found["keys_to_renew", "s1sp", "false"], found["keys_to_renew", "s1sp", "true"]) == (3, 0)
    assert found["keys_pending", "s1sp"] == 1


@pytest.mark.drill
def test_a_worker_offers_every_gauge_and_logs_in_json(tmp_path):
    live.init(StateFolder(tmp_path / ".smets1"), None, replace=False)
    address = f"127.0.0.1:{free_port()}"
    variables = {"SMETS1_METRICS": address, "SMETS1_LOG": "info", "SMETS1_LOG_FORMAT": "json"}

    def offered():
        text = urllib.request.urlopen(f"http://{address}/metrics").read().decode()
        return set(re.findall(r"^(smets1_\w+)\{", text, re.MULTILINE))

    with (
        own_temporal(tmp_path) as server,
        (tmp_path / "log").open("w") as log,
        worker(cwd=tmp_path, env=server.shell["env"] | variables, stderr=log),
    ):
        temporal(*START, *SAMPLE, **server.shell)
        wait_for_days("sample", timeout=180, **server.shell)
        eventually(lambda: offered() >= health.GAUGES.keys(), 40)
        assert offered() == {*health.GAUGES, "smets1_outcomes"}
    lines = [json.loads(each) for each in (tmp_path / "log").read_text().splitlines()]
    of_homes = [each for each in lines if each.get("workflow_id", "").startswith("installation-")]
    assert {each["workflow_id"] == f"installation-{each['chf']}" for each in of_homes} == {True}
    assert len({each["chf"] for each in of_homes}) == 5


@pytest.mark.drill
def test_a_drain_ends_within_30_seconds_though_the_smso_never_answers(tmp_path):
    live.init(StateFolder(tmp_path / ".smets1"), None, replace=False)
    with own_temporal(tmp_path) as server, socket.create_server(("127.0.0.1", 0)) as smso:
        variables = server.shell["env"] | {"SMETS1_ENDPOINTS__SMSO": f"127.0.0.1:{smso.getsockname()[1]}"}
        with worker(cwd=tmp_path, env=variables) as process:
            temporal(*START, *SAMPLE, **server.shell)
            smso.settimeout(60)
            with smso.accept()[0]:
                began = time.monotonic()
                process.send_signal(signal.SIGTERM)
                assert process.wait(60) == 0
                assert 20 < time.monotonic() - began < 30
