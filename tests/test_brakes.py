"""A canary, a breaker and an operator's pause each stop cutovers, and nothing else."""

import asyncio
import json
from datetime import timedelta

import pytest
from aiohttp import web
from temporalio.client import WorkflowUpdateFailedError

from sandbox.processes.servers import free_port
from storage.state_folder import SupplierFolder
from tests.commands import data, smets1
from tests.support import HOUR, case, play, scenario, steps, under_way

DAY = timedelta(days=1)
DONE = {"outcome": "commissioned"}
WRONG_KEY = {"wrong_key": "ESME/Management"}


@pytest.fixture
def small(monkeypatch):
    for name, value in (("CANARY", "3"), ("BREAKER", "3"), ("FILE_SET_SIZE", "4")):
        monkeypatch.setenv(f"SMETS1_POLICY__{name}", value)


def cutovers(report):
    return sum(each.cutover_attempts for each in report.installations)


async def eventually(look):
    async with asyncio.timeout(60):
        while not (found := look()):
            await asyncio.sleep(0.2)
    return found


async def test_300_homes_with_a_wrong_key_cost_one_canary_and_other_models_go_on(tmp_path):
    plot = scenario(case("AA", count=300, faults=WRONG_KEY), case("BA", count=3, expect=DONE))
    report = await play(plot, tmp_path)
    bad = report.installations[:300]
    assert sum(each.cutover_attempts for each in bad) == 20
    assert {(each.outcome, each.reason_code) for each in bad[20:]} == {("not-started", "MA101")}
    assert "breaker" in bad[-1].detail
    [incident] = report.incidents
    assert all(words in incident.summary for words in ("step 12.9.1.ET04", "group AA", "ESME F0AA/00030100/00010000"))


async def test_resolving_the_breakers_incident_sends_another_canary(tmp_path, small):
    plot = scenario(case("AA", count=12, faults=WRONG_KEY), operator_resolves_after="10h", faults_end_after="15h")
    report = await play(plot, tmp_path)
    assert [each.outcome for each in report.installations] == ["rolled-back"] * 6 + ["commissioned"] * 6
    assert steps(report) == ["breaker"] * 2


async def test_a_proven_combination_that_goes_bad_is_stopped_too(tmp_path, small, monkeypatch):
    monkeypatch.setenv("SMETS1_POLICY__BUSY_FILE_SETS", "1")
    plot = scenario(case("EA", count=3, expect=DONE), case("EA", count=14, faults={"wrong_key": "ESME/G"}))
    report = await play(plot, tmp_path)
    assert (cutovers(report), steps(report)) == (3 + 4, ["breaker"])


async def test_the_rest_wait_for_no_sleeper_and_neither_sleep_nor_scattered_failures_trip_it(tmp_path, small):
    scattered = [{"wrong_key": "ESME/G"}, {"not_whitelisted": "ESME"}, {"wrong_master_key": "ESME"}] * 2
    plot = scenario(
        case("EA", count=4, faults={"hub_silent_for": "forever"}),
        *(case("EA", faults=each) for each in scattered),
        case("EA", count=4),
    )
    async with under_way(plot, tmp_path) as run:
        await run.advance(HOUR)
        assert [each.outcome for each in run.report().installations[4:]] == ["rolled-back"] * 6 + ["commissioned"] * 4
        assert run.report().incidents == []


async def test_hubs_that_fall_asleep_past_the_point_of_no_return_do_not_trip_it(tmp_path, small):
    report = await play(scenario(case("DA", count=4, faults={"hub_drops_out_for": "6h"})), tmp_path)
    assert [each.outcome for each in report.installations] == ["stranded"] * 4
    assert "breaker" not in steps(report)


async def test_the_rest_do_not_wait_for_a_canary_whose_scf_is_lost(tmp_path, small):
    async with under_way(scenario(case("EA", count=4), withhold_file="SCF"), tmp_path) as run:
        await run.advance(2 * HOUR)
        assert [each.outcome for each in run.report().installations] == [None] * 3 + ["commissioned"]


async def test_with_no_canary_all_go_at_once(tmp_path, small, monkeypatch):
    monkeypatch.setenv("SMETS1_POLICY__CANARY", "0")
    monkeypatch.setenv("SMETS1_POLICY__BREAKER", "0")
    report = await play(scenario(case("EA", count=5, faults={"wrong_key": "ESME/G"})), tmp_path)
    assert (cutovers(report), report.incidents) == (5, [])


async def test_a_pause_holds_only_its_own_homes_until_it_is_lifted_or_their_week_ends(tmp_path):
    plot = scenario(case("AA"), case("BA"), case("CA", "GSME", status="split"), case("EA"))
    async with under_way(plot, tmp_path) as run:
        home, day = ("--home", run.world.home.path), run.workflow(f"migration-day-CGI-{run.stage.day}")
        assert "no SMSO XYZ" in smets1("pause", "--smso", "xyz", *home, code=2).stderr
        assert data("pause", "--supplier", "supp02", "--reason", "asked", *home)["pauses"][0]["reason"] == "asked"
        await day.execute_update("pause", "BA")
        assert len((await day.execute_update("pause", "BRG"))["pauses"]) == 3
        for wrong in ("SUPP99", "?"):
            with pytest.raises(WorkflowUpdateFailedError):
                await day.execute_update("pause", wrong)
        await run.advance(2 * DAY + HOUR)
        assert [each.outcome for each in run.report().installations] == ["commissioned", None, None, None]
        await day.execute_update("resume", "brg")
        await eventually(lambda: run.stage.report().installations[3].outcome)
        await day.execute_update("resume", "BA")
        *others, held, last = (await run.finish()).installations
        assert [each.outcome for each in (*others, last)] == ["commissioned"] * 3
        assert (held.outcome, held.reason_code, held.cutover_attempts) == ("not-started", "MA101", 0)
        assert "supplier SUPP02 was paused" in held.detail


async def test_a_pause_catches_a_home_between_its_mcf_and_its_cutover_and_not_one_that_is_cut_over(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("SMETS1_POLICY__RESUBMISSIONS", "0")
    plot = scenario(case("AA", faults={"hub_silent_for": "1h"}), case("AA", faults={"cutover_failures": 1}))
    async with under_way(plot, tmp_path) as run:
        await run.advance(HOUR / 60)
        day = run.workflow(run.days[0])
        await day.execute_update("pause", "everything")
        await run.advance(5 * HOUR)
        first, second = run.report().installations
        assert (first.outcome, second.outcome, second.cutover_attempts) == ("commissioned", None, 1)
        await day.execute_update("resume", "everything")
        assert (await run.finish()).installations[1].outcome == "commissioned"


async def test_interested_parties_hear_of_their_own_homes_and_the_webhook_of_everything(tmp_path, monkeypatch):
    heard, port = [], free_port()

    async def hook(request):
        heard.append(json.loads(await request.read()))
        return web.Response(status=500 if len(heard) == 1 else 204)

    (application := web.Application()).router.add_post("/hook", hook)
    await (runner := web.AppRunner(application)).setup()
    await web.TCPSite(runner, "127.0.0.1", port).start()
    monkeypatch.setenv("SMETS1_INCIDENT_WEBHOOK", f"http://127.0.0.1:{port}/hook")
    plot = scenario(case("AA", "GSME", status="split"), tamper_file="MGF", operator_resolves_after="2h")
    async with under_way(plot, tmp_path) as run:
        await run.advance(3 * HOUR)
        account, home = run.homes[0].account, run.world.home

        def notices(supplier):
            paths = home.supplier_folder(supplier, SupplierFolder.INBOX).glob("Incident_*.csv")
            return {path.name: path.read_text() for path in paths}

        await eventually(lambda: len(notices("SUPP02")) == 2)
        assert sorted(notices("SUPP01")) == ["Incident_INC-1_raised.csv", "Incident_INC-1_resolved.csv"]
        assert all(account.mprn in text and account.mpan not in text for text in notices("SUPP02").values())
        assert notices("SUPP03") == {}
        data("incident", "raise", "The meter box is locked", "--chf", run.homes[0].chf, "--home", home.path)
        await eventually(lambda: "locked" in notices("SUPP01").get("Incident_INC-2_raised.csv", ""))
        await eventually(lambda: len(heard) == 4)
    await runner.cleanup()
    events = [(each["incident"]["id"], each["event"]) for each in heard]
    assert events == [("INC-1", "raised"), ("INC-1", "raised"), ("INC-1", "resolved"), ("INC-2", "raised")]
