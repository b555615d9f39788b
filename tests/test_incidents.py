"""Incidents' categories and assignees (TMAD 3.5), and those that hold work for long (MEHRS 2.4 to 2.7)."""

import json
from contextlib import closing

import pytest
from temporalio.client import WorkflowFailureError
from typer.testing import CliRunner

from activities.control_centre.log import IncidentLog
from cli.main import app
from devices.emulator.state import Faults
from domain.errors import InputError
from domain.incidents import Incident
from domain.parties import Party
from sandbox.rehearsal import result_of
from sandbox.world.catalogue import RIVAL, SUPPLIER
from storage.parties import open_database
from storage.state_folder import SupplierFolder
from tests.support import HOUR, NOW, case, play, scenario, under_way
from tests.test_envelope import pack


@pytest.fixture
def log(world):
    with closing(open_database(world.home, Party.CONTROL_CENTRE)) as database:
        yield IncidentLog(database)


def incident(key, **more):
    return Incident(key=key, step="5.9.2", assigned_to=Party.S1SP, summary=f"About {key}", **more)


def notice(world, supplier, incident_id):
    return world.home.supplier_folder(supplier.signifier, SupplierFolder.INBOX) / f"Incident_{incident_id}.txt"


def test_an_outage_that_outlasts_its_target_becomes_category_1_with_4_hours_more(log):
    outage, ended, other = (log.record(incident(key, category=2), NOW) for key in ("outage a", "outage b", "other"))
    log.resolve(ended.key, NOW + HOUR)
    log.escalate_long_outages(NOW + 23 * HOUR)
    assert log.find(outage.id).category == 2
    for hours in (25, 26):
        log.escalate_long_outages(NOW + hours * HOUR)
    assert [log.find(each.id).category for each in (outage, ended, other)] == [1, 2, 2]
    assert log.find(outage.id).target == NOW + 29 * HOUR


def test_amend_changes_the_category_and_the_assignee_and_tells_a_supplier(world, log):
    raised = log.record(incident("to amend", held_workflow="a-home"), NOW)

    def amend(*options):
        arguments = ["incident", "amend", raised.id, *options, "--home", str(world.home.path), "--json"]
        return json.loads(CliRunner().invoke(app, arguments, catch_exceptions=False).stdout)

    amended = amend("--category", "5", "--assign-to", "supp01")
    assert (amended["assigned_to"], amended["supplier"], amended["held_workflow"]) == ("supplier", "SUPP01", "a-home")
    assert log.find(raised.id).target == NOW + 240 * HOUR
    assert "About to amend" in notice(world, SUPPLIER, raised.id).read_text()
    amended = amend("--assign-to", "DCO")
    assert (amended["assigned_to"], amended["supplier"], amended["category"]) == ("dco", None, 5)
    for options, cause in (((), "Give --category"), (("--assign-to", "DNO001"), "no supplier's Signifier")):
        with pytest.raises(InputError, match=cause):
            amend(*options)


def test_an_amendment_stands_when_the_cause_comes_back(log):
    raised = log.record(held := incident("comes back", held_workflow="a-home"), NOW)
    log.amend(raised.id, {"category": 2, "assigned_to": Party.DSP}, NOW)
    log.resolve(held.key, NOW + HOUR)
    again = log.record(held, NOW + 2 * HOUR)
    assert (again.id, again.category, again.assigned_to, again.resolved_at) == (raised.id, 2, Party.DSP, None)


async def test_a_bad_signature_is_assigned_to_the_supplier_whose_folder_it_came_from(tmp_path):
    async with under_way(scenario(case("AA")), tmp_path) as run:
        packed = pack(run.world.home, run.stage.paperwork.authorisations[0], SUPPLIER, RIVAL)
        job = {"file": str(packed), "folder_of": SUPPLIER.signifier}
        with pytest.raises(WorkflowFailureError):
            await result_of(await run.client.start_workflow("Authorisation", job, id="bad", task_queue="smets1"))
        [raised] = run.stage.report().incidents
        assert (raised.step, raised.assignee, raised.category) == ("MEHRS 2.3.1", "Supplier SUPP01", 4)
        assert [notice(run.world, each, raised.id).exists() for each in (SUPPLIER, RIVAL)] == [True, False]


@pytest.mark.parametrize(
    ("name", "after", "ending"),
    [
        ("MVF", "100h", {"outcome": "commissioned", "migration_headers": 2}),
        ("MCF", "8d", {"outcome": "not-started", "reason_code": "MA116", "migration_headers": 1}),
        ("SCF", "20d", {"outcome": "commissioned", "migration_headers": 1}),
    ],
)
async def test_resolving_a_refused_file_late_resumes_it_unless_the_week_is_over(tmp_path, name, after, ending):
    plot = scenario(case("DA", expect=ending), tamper_file=name, operator_resolves_after=after)
    assert [each.step for each in (await play(plot, tmp_path)).incidents] == ["5.9.2"]


async def test_a_table_5_25_failure_waits_for_the_requesting_party_before_its_new_mcf(tmp_path):
    plot = scenario(*(case(group, faults={"missing_imsi": True}) for group in ("CB", "EA", "EB")))
    async with under_way(plot, tmp_path) as run:
        await run.advance(71 * HOUR)
        waiting = run.stage.report()
        assert [each.migration_headers for each in waiting.installations] == [1] * 3
        assert [(each.step[:5], each.assigned_to) for each in waiting.incidents] == [("5.25.", "requesting_party")] * 3
        for each in waiting.incidents:
            site = run.world.estate.find(each.chf)
            site.home.faults = Faults()
            site.save()
            await run.workflow(each.held_workflow).execute_update("resolve_incident", each.id)
        homes = (await run.finish()).installations
        assert [(each.outcome, each.migration_headers, each.cutover_attempts) for each in homes] == [
            ("commissioned", 2, 1)
        ] * 3
