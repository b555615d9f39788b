"""Files that are lost, altered or replayed, and parties that are down (MEHRS 2.4 to 2.7)."""

import asyncio
import time

import pytest
from sqlalchemy import select
from temporalio.worker import WorkflowOutboundInterceptor

from devices.emulator.state import Faults
from domain.parties import Party
from sandbox.world.catalogue import SUPPLIER
from storage.state_folder import SupplierFolder
from storage.tables.mail import Outgoing
from tests.support import HOUR, Around, case, events_of, play, scenario, steps, timers_in, under_way
from tests.test_other_requesting_party import files_in

DONE = {"outcome": "commissioned", "failed_steps": [], "cutover_attempts": 1}


@pytest.mark.parametrize(("name", "headers"), [("MCF", 2), ("MVF", 2), ("MEF", 1), ("SCF", 1), ("COF", 1)])
async def test_an_altered_file_is_made_again_once_its_incident_is_resolved(tmp_path, name, headers):
    plot = scenario(
        case("EA", expect={**DONE, "migration_headers": headers}), tamper_file=name, operator_resolves_after="2h"
    )
    [incident] = (await play(plot, tmp_path)).incidents
    maker = {"MVF": "validator", "SCF": "s1sp", "COF": "commissioning_party"}.get(name, "requesting_party")
    assert (incident.step, incident.assigned_to, incident.category) == ("5.9.2", maker, 3)
    assert incident.target - incident.raised_at == 72 * HOUR
    assert 2 * HOUR <= incident.resolved_at - incident.raised_at < 3 * HOUR


@pytest.mark.parametrize(("name", "step"), [("MVF", "5.9.8"), ("MGF", "5.9.6"), ("MEF", "5.9.7"), ("SCF", "5.9.9")])
async def test_a_replayed_file_raises_one_incident_and_harms_nothing(tmp_path, name, step):
    [incident] = (await play(scenario(case("EB", expect=DONE), replay_file=name), tmp_path)).incidents
    assert (incident.step, incident.category, incident.target - incident.raised_at) == (step, 5, 240 * HOUR)


@pytest.mark.parametrize("fault", [{"withhold_file": "MVF"}, {"tamper_file": "MCF"}])
async def test_with_no_mvf_in_24_hours_nothing_is_cut_over(tmp_path, fault):
    expect = {"outcome": "not-started", "reason_code": "MA116", "cutover_attempts": 0}
    assert (
        len((await play(scenario(case("AA", expect=expect), case("DA", expect=expect), **fault), tmp_path)).incidents)
        == 2
    )


async def test_an_incident_that_is_resolved_too_late_leaves_the_file_set_to_expire(tmp_path):
    plot = scenario(
        case("AA", expect={"outcome": "rolled-back", "failed_steps": ["5.24"]}),
        case("CB", faults={"last_wan_contact": "6d23h"}, expect={**DONE, "migration_headers": 2}),
        tamper_file="MGF",
        operator_resolves_after="25h",
    )
    assert sorted(steps(await play(plot, tmp_path))) == ["5.24", "5.24", "5.9.2", "5.9.2"]


async def test_a_lost_scf_is_ma532_and_the_dcc_keeps_the_hub(tmp_path):
    expect = {"outcome": "part-commissioned", "reason_code": "MA532", "controlled_by": "dcc"}
    assert steps(await play(scenario(case("DA", expect=expect), withhold_file="SCF"), tmp_path)) == ["5.28"]


async def test_an_outage_raises_one_incident_and_its_backlog_runs_afterwards(tmp_path):
    plot = scenario(
        case("AA", count=2, expect={**DONE, "wan_attempts": 1}),
        case("AA", faults={"hub_silent_for": "20m"}, expect={**DONE, "wan_attempts": 4}),
        case("DA", expect=DONE),
        s1sp_unavailable_for="5h",
    )
    [incident] = (await play(plot, tmp_path)).incidents
    assert (incident.step, incident.assigned_to, incident.category) == ("MEHRS 2.6.1", "s1sp", 2)
    assert 4.9 * HOUR < incident.resolved_at - incident.raised_at < 5.5 * HOUR


async def test_once_the_dco_has_discarded_its_mef_its_step_fails_in_each_family(tmp_path, monkeypatch):
    monkeypatch.setenv("SMETS1_POLICY__DCO_UNUSED_WINDOW", "3h")
    plot = scenario(
        case("EA", expect={"outcome": "rolled-back", "failed_steps": ["15.9.5.ET05"]}),
        case("DA", "GSME", expect={"outcome": "rolled-back", "failed_steps": ["16.10.1.GT03"]}),
        s1sp_unavailable_for="4h",
    )
    assert steps(await play(plot, tmp_path)) == ["MEHRS 2.6.1"]


async def test_a_sleeping_home_holds_up_no_other_homes_scf_or_cof(tmp_path):
    async with under_way(scenario(case("AA"), case("AA", faults={"hub_silent_for": "90m"})), tmp_path) as run:

        def issued(party):
            with run.records(party) as session:
                return len(session.scalars(select(Outgoing)).all())

        await run.advance(HOUR / 60)
        assert (issued(Party.S1SP), issued(Party.COMMISSIONING_PARTY)) == (1, 1)
        await run.finish()
        assert (issued(Party.S1SP), issued(Party.COMMISSIONING_PARTY)) == (2, 2)


async def test_rising_counters_hold_with_file_sets_side_by_side(tmp_path, monkeypatch):
    monkeypatch.setenv("SMETS1_POLICY__FILE_SET_SIZE", "1")
    plot = scenario(
        case("EA", faults={"cutover_failures": 2}, expect={"outcome": "commissioned", "migration_headers": 1}),
        case("EA", count=4, expect={**DONE, "migration_headers": 1}),
        case("EB", count=3, expect={**DONE, "migration_headers": 1}),
    )
    assert (await play(plot, tmp_path)).incidents == []


async def test_a_failure_is_in_an_scf_within_the_hour_and_its_failed_rollback_in_a_second(tmp_path):
    plot = scenario(case("EA", faults={"wrong_key": "ESME/G"}, commissioned_by="supplier"))

    async def silence_the_hub(info, activity):
        if info.activity_type == "restore_devices":
            site = run.world.estate.find(run.homes[0].chf)
            site.home.faults = Faults(hub_silent_for="forever")
            site.save()
        return await activity()

    def reported():
        folder = run.world.home.supplier_folder(SUPPLIER.signifier, SupplierFolder.MIGRATION_FILES)
        files = sorted(files_in(run.world, folder, "SCF"), key=lambda each: each.counter)
        return [[each.step for each in entry.failed] for file in files for entry in file.installations]

    async with under_way(plot, tmp_path, Around(silence_the_hub)) as run:
        await run.advance(HOUR)
        progress = await run.workflow(f"installation-{run.homes[0].chf}").query("progress")
        assert (reported(), "restore the devices" in str(progress["waiting"])) == ([["15.9.1.ET03"]], True)
        assert (await run.finish()).installations[0].outcome == "stranded"
        assert reported() == [["15.9.1.ET03"], ["15.9.1.ET03", "15.10.3"]]


async def test_a_timer_that_fires_as_the_last_home_ends_is_not_cut_short(tmp_path):
    """The hold on a refused SCF ends at the very moment at which the Commissioning Party must discard the MCF."""

    async def be_slow_once(info, activity):
        if info.activity_type == "discard_file_set" and not slow:
            slow.append(info.task_queue)
            await asyncio.sleep(3)
        return await activity()

    slow = []
    async with under_way(scenario(case("EA"), tamper_file="SCF"), tmp_path, Around(be_slow_once)) as run:
        await run.advance(61 * 24 * HOUR)
        events = (await run.workflow("file-set-EA-1").fetch_history()).events
    assert slow == [Party.COMMISSIONING_PARTY.task_queue]
    assert events[-1].HasField("workflow_execution_completed_event_attributes")
    assert not any(each.HasField("activity_task_cancel_requested_event_attributes") for each in events)


@pytest.mark.parametrize(("group", "timers"), [("EA", 1), ("AA", 2)])
async def test_a_timer_that_is_due_as_the_last_report_is_given_up_is_left_to_fire(tmp_path, monkeypatch, group, timers):
    """The test server stops a workflow for good if a timer fires during the task that cancels it."""

    async def start_slowly(self, input):
        time.sleep(0.5)  # So the timers that this workflow task starts will fire half a second late.
        return await self.next.start_child_workflow(input)

    monkeypatch.setattr(WorkflowOutboundInterceptor, "start_child_workflow", start_slowly)
    plot = scenario(case(group, faults={"wrong_key": "ESME/G"}), withhold_file="SCF", requesting_party="outside")
    async with under_way(plot, tmp_path) as run:
        await run.advance(61 * 24 * HOUR)
        events = await events_of(run, f"file-set-{group}-1")
        of_the_dco = await events_of(run, f"tmad-5.16-file-set-{group}-1")
    have_fired = [fired for label, _, fired in (*timers_in(events), *timers_in(of_the_dco)) if "60 days" in label]
    assert have_fired == [True] * timers
    assert events[-1].HasField("workflow_execution_completed_event_attributes")
