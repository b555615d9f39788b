"""Every stranded or part-commissioned home has a way out, and asking its devices changes nothing."""

from contextlib import closing
from dataclasses import replace
from datetime import timedelta

import pytest

from activities.common.reports import ReportScope
from activities.control_centre.log import IncidentLog
from activities.requesting_party.reports.tables import outcomes, site_visits
from devices.emulator.hub import HubConnection
from domain.devices import Association, DeviceType
from domain.incidents import Incident
from domain.parties import Party
from operations.reporting import overview, status
from sandbox.rehearsal import result_of
from sandbox.world import catalogue, suppliers
from storage.parties import open_database
from storage.state_folder import SupplierFolder
from storage.tables.reference import RegistrationRow
from tests.support import HOUR, case, play, scenario, under_way
from tests.test_other_requesting_party import files_in

DAY = timedelta(days=1)
STUCK_SIM = {"rollback_fails": True}
DONE = {"outcome": "commissioned", "controlled_by": "dcc"}
STRANDED = {
    "sim": case("AA", faults={"wrong_serial": "CHF", **STUCK_SIM}),
    "closed hub": case("EA", faults={"not_whitelisted": "ESME", **STUCK_SIM}),
    "new master key": case("EB", faults={"inventory_refuses_hub": True}),
    "ignored rotation": case("DA", faults={"key_change_unanswered": "ESME"}),
    "rotated": case("DA", "GSME", faults={"wrong_master_key": "ESME"}),
}


async def recover(run, homes, **job):
    job["homes"] = [home.chf for home in homes]
    run.recoveries = getattr(run, "recoveries", 0) + 1
    handle = await run.client.start_workflow("Recovery", job, id=f"recovery-{run.recoveries}", task_queue="smets1")
    return await result_of(handle)


def devices(run):
    return [(home.network, home.tls, [each.secrets for each in home.devices.values()]) for home in run.homes]


def standing(run):
    return [(home.outcome, home.controlled_by) for home in run.report().installations]


async def test_a_dry_run_shows_the_ways_and_each_home_then_takes_its_safest(tmp_path):
    async with under_way(scenario(*STRANDED.values()), tmp_path) as run:
        await run.advance(12 * DAY)
        assert [outcome for outcome, _ in standing(run)] == ["stranded"] * 5
        before = devices(run)
        found = (await recover(run, run.homes, dry_run=True))["homes"]
        assert [each["way"] for each in found] == ["back", "back", "forward", "back", "forward"]
        assert [each["found"]["admits"] for each in found] == [None, "smso", "dcc", None, None]
        assert {each["accepted"] for each in found[0]["found"]["keys"]} == {"the SMSO's"}
        assert [(each["device"], each["accepted"]) for each in found[4]["found"]["keys"]] == [
            ("ESME", "the SMSO's"),
            ("GSME", "ours"),
        ]
        refused = await recover(run, run.homes[2::2], way="back")
        assert (refused["left"], [each["way"] for each in refused["homes"]]) == (2, [None, None])
        assert devices(run) == before

        run.world.fix()
        assert (await recover(run, run.homes))["left"] == 0
        back, on = ("rolled-back", "smso"), ("commissioned", "dcc")
        assert standing(run) == [back, back, on, back, on]
        assert [each.summary for each in run.report().incidents if not each.resolved_at] == []
        with run.records(Party.REQUESTING_PARTY) as session:
            rows = [row for row in outcomes(session, ReportScope()).rows if row[0] == run.homes[4].chf]
        assert [row[7] for row in rows] == ["stranded", "commissioned"]
        again = await recover(run, run.homes[2:3])
        assert again["homes"][0]["note"] == "It is commissioned, and so needs no recovery."


async def test_forward_commissions_each_even_if_its_supplier_has_changed_since(tmp_path):
    async with under_way(scenario(*STRANDED.values()), tmp_path) as run:
        await run.advance(12 * DAY)
        run.world.fix()
        switch = suppliers.switch(run.homes[4], run.stage.day + 5 * DAY)
        with run.world.reference.loading() as session:
            session.add(RegistrationRow(supply_point=switch.mpxn, **switch.model_dump(exclude={"mpxn"})))
        assert (await recover(run, run.homes, way="forward"))["left"] == 0
        assert standing(run) == [("commissioned", "dcc")] * 5
        home = run.world.home
        [notice] = home.supplier_folder(catalogue.RIVAL.signifier, SupplierFolder.INBOX).glob("Handover_Needed_*")
        assert run.homes[4].chf in notice.name
        cofs = files_in(run.world, home.supplier_folder("SUPP01", SupplierFolder.MIGRATION_FILES), "COF")
        assert {each.chf for file in cofs for each in file.installations if not each.failed} == {
            each.chf for each in run.homes
        }


async def test_a_home_that_is_written_off_is_listed_keeps_its_keys_and_can_still_be_recovered(tmp_path):
    async with under_way(scenario(STRANDED["new master key"], case("EA", faults=STUCK_SIM)), tmp_path) as run:
        await run.advance(12 * DAY)
        home, chf = run.world.home, run.homes[0].chf
        [need] = status.overall(home).needs
        assert (need.kind, need.command) == ("stranded", f"smets1 recover {chf} --dry-run --home {home.path}")
        assert "smets1 recover" in status.find(home, chf).homes[0].cause.action
        page = overview.page(home, "http://127.0.0.1:8233", run.start)
        assert page.index(need.command) < page.index('id="funnel"')
        with closing(open_database(home, Party.CONTROL_CENTRE)) as database:
            locked = Incident(key="operator 1", step="operator", assigned_to=Party.S1SP, summary="Locked", chf=chf)
            IncidentLog(database).record(locked, run.start)
        result = await recover(run, run.homes, way="write-off")
        [need], [story] = status.overall(home).needs, status.find(home, chf).homes
        assert (need.kind, need.what.endswith("Locked")) == ("incident", True)
        assert (story.recovery, story.timeline[-1].what, story.cause.who) == (
            "write-off",
            "Written off",
            "The supplier",
        )
        assert ([each["way"] for each in result["homes"]], result["left"]) == (["write-off", None], 0)
        assert (run.world.stuck_hubs(), standing(run)[0]) == ([], ("stranded", "dcc"))
        with run.records(Party.REQUESTING_PARTY) as session:
            assert [row[0] for row in site_visits(session, ReportScope("SUPP01")).rows] == [run.homes[0].chf]
            assert list(site_visits(session, ReportScope("SUPP02")).rows) == []
        run.world.fix()
        assert (await recover(run, run.homes[:1]))["homes"][0]["outcome"] == "commissioned"


@pytest.mark.parametrize("group", ["AA", "DA"])
async def test_a_part_commissioned_home_is_finished(tmp_path, group):
    plot = scenario(
        case(group, "GSME", expect={**DONE, "migration_headers": 2}), withhold_file="SCF", operator_recovers_after="70d"
    )
    await play(plot, tmp_path)


async def test_only_what_is_left_of_table_6_3_is_sent(tmp_path):
    plot = scenario(case("AA", "GSME", "PPMID", faults={"hub_silent_for": "1h"}))
    async with under_way(plot, tmp_path) as run:
        await run.advance(HOUR / 2)
        site = run.world.estate.find(run.homes[0].chf)  # After validation, somebody else takes its PPMID's ID.
        site.home.faults = site.home.faults.model_copy(update={"already_in_inventory": DeviceType.PPMID})
        site.save()
        run.world._stock_inventory([site.home], run.start)
        await run.advance(4 * DAY)
        [home] = run.report().installations
        assert (home.outcome, home.failed_steps) == ("part-commissioned", ["6.3.5"])
        run.world.fix()
        assert (await recover(run, run.homes))["homes"][0]["outcome"] == "commissioned"
        assert run.report().installations[0].failed_steps == []


async def test_dormant_and_changed_homes_are_recovered_whoever_made_their_files(tmp_path):
    replaced = {"supplier_replaced_after_validation": True, "wrong_key": "ESME/G", **STUCK_SIM}
    for maker in ("ours", "outside"):
        plot = scenario(
            case("EA", "GSME", faults=replaced, expect=DONE),
            case("BA", "GSME", status="dormant", expect={**DONE, "migration_headers": 2}),
            withhold_file="SCF",
            requesting_party=maker,
            faults_end_after="4d",
            operator_recovers_after="70d",
        )
        await play(plot, tmp_path / maker)


async def test_a_stranded_home_that_is_authorised_again_closes_its_incident(tmp_path):
    async with under_way(scenario(STRANDED["sim"]), tmp_path) as run:
        await run.advance(HOUR)
        run.world.fix()
        [path] = run.stage.paperwork.authorisations
        await run.client.execute_workflow("Authorisation", {"file": str(path)}, id="again", task_queue="smets1")
        [home] = (await run.wait()).installations
        assert (home.outcome, status.overall(run.world.home).needs) == ("commissioned", ())


async def test_each_failed_recovery_keeps_its_ending(tmp_path):
    async with under_way(scenario(STRANDED["sim"]), tmp_path) as run:
        await run.advance(HOUR)
        for hours in (2, 3, 4):
            job = {"homes": [run.homes[0].chf], "way": "back"}
            await run.client.start_workflow("Recovery", job, id=f"back-{hours}", task_queue="smets1")
            await run.advance(hours * HOUR)
        with run.records(Party.REQUESTING_PARTY) as session:
            rows = list(outcomes(session, ReportScope()).rows)
    assert [row[7] for row in rows] == ["stranded"] * 4
    assert [row[8] for row in rows] == sorted({row[8] for row in rows})


async def test_a_recoverys_file_is_not_taken_for_an_outsiders_lost_one_that_had_the_same_counters(tmp_path):
    plot = scenario(
        case("EA", faults=STUCK_SIM, expect=DONE),
        withhold_file="MGF",
        requesting_party="outside",
        faults_end_after="4d",
        operator_recovers_after="5d",
    )
    await play(plot, tmp_path)


async def test_a_device_that_gives_no_verdict_on_a_key_is_not_found_to_lack_it(tmp_path, monkeypatch):
    associate = HubConnection._associate

    def garbling(self, kind, association, apdu):
        response = associate(self, kind, association, apdu)
        return replace(response, challenge=b"1") if association is Association.DATA_COLLECTION else response

    async with under_way(scenario(STRANDED["sim"]), tmp_path) as run:
        await run.advance(DAY)
        monkeypatch.setattr(HubConnection, "_associate", garbling)
        [home] = (await recover(run, run.homes, dry_run=True))["homes"]
    assert "not valid" in home["found"]["problem"]
    assert home["way"] != "back"
