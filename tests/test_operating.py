"""What people do to a running migration: cancel it, resolve its Incidents, authorise again, and top up."""

import asyncio
from datetime import timedelta

import pytest
from sqlalchemy import delete, select
from temporalio.client import WorkflowFailureError, WorkflowUpdateFailedError

from devices.emulator.cosem import NoReply, Objects
from devices.emulator.state import Faults
from devices.protocols.utrn import value_of
from domain.devices import DeviceType
from domain.parties import Party
from sandbox import live
from sandbox.rehearsal import result_of
from security.channel import Refused
from storage.reference_files import load_reference
from storage.tables.dco import MefDetails
from storage.tables.dsp import InventoryDevice
from storage.tables.requesting_party import Migration
from storage.tables.s1sp import HomeKeys, UtrnPeriodRecord
from tests.support import HOUR, Around, case, scenario, steps, under_way

MINUTE = HOUR / 60


def outcomes(report):
    return [(home.outcome, home.controlled_by) for home in report.installations]


def mend(run, place, **faults):
    site = run.world.estate.find(run.homes[place].chf)
    site.home.faults = Faults(**faults)
    site.save()


async def start(run, kind, job, workflow_id="again"):
    return await result_of(await run.client.start_workflow(kind, job, id=workflow_id, task_queue="smets1"))


async def authorise_again(run):
    _, run.days = await run.stage.book()


async def test_cancelling_an_installation_compensates_unless_it_is_past_the_point_of_no_return(tmp_path):
    plan = [
        ("DA", "check_devices", "not-started"),
        ("AA", "cut_over", "rolled-back"),
        ("AA", "secure_devices", "rolled-back"),
        ("AA", "commission_hub", "commissioned"),
        ("EA", "install_devices", "rolled-back"),
        ("EA", "secure_devices", "commissioned"),
        ("DA", "secure_devices", "commissioned"),
    ]
    when = {}

    async def cancel_during(info, activity):
        if when.get(info.workflow_id) == info.activity_type:
            await run.workflow(info.workflow_id).cancel()
        return await activity()

    async with under_way(scenario(*(case(group) for group, _, _ in plan)), tmp_path, Around(cancel_during)) as run:
        when |= {f"installation-{home.chf}": moment for home, (_, moment, _) in zip(run.homes, plan, strict=True)}
        report = await run.finish()
    assert [home.outcome for home in report.installations] == [outcome for _, _, outcome in plan]
    assert ["point of no return" in home.detail for home in report.installations] == [
        o == "commissioned" for *_, o in plan
    ]


@pytest.mark.parametrize("cancelled", ["file-set-AA-1", "the day"])
async def test_cancelling_a_file_set_or_its_day_rolls_back_what_has_not_ended(tmp_path, cancelled):
    plot = scenario(case("AA"), case("AA", faults={"hub_silent_for": "forever"}, count=2))
    async with under_way(plot, tmp_path) as run:
        await run.advance(HOUR + MINUTE)
        await run.workflow(run.days[0] if cancelled == "the day" else cancelled).cancel()
        report = await run.wait()
    assert outcomes(report) == [("commissioned", "dcc"), ("rolled-back", "smso"), ("rolled-back", "smso")]
    assert report.installations[1].failed_steps == ["cancelled"]


async def test_a_day_that_is_cancelled_before_it_begins_frees_its_homes(tmp_path):
    async with under_way(scenario(case("AA")), tmp_path) as run:
        await run.workflow(run.days[0]).cancel()
        assert outcomes(await run.wait()) == [("not-started", "smso")]
        await authorise_again(run)
        assert outcomes(await run.finish()) == [("commissioned", "dcc")]


async def test_a_failed_home_can_be_migrated_again_and_a_migrated_one_cannot(tmp_path):
    plot = scenario(
        case("AA", faults={"wrong_master_key": "ESME"}),
        case("AA"),
        case("EA", faults={"key_change_unanswered": "ESME"}),
        case("DA", "GSME", faults={"key_change_unanswered": "GSME"}),
    )
    async with under_way(plot, tmp_path) as run:
        await run.advance(HOUR)
        assert [outcome for outcome, _ in outcomes(await run.wait())] == [
            "rolled-back",
            "commissioned",
            *["rolled-back"] * 2,
        ]
        with run.records(Party.S1SP) as s1sp, run.records(Party.DCO) as dco:
            # The EA meter never said whether it took its new master key, so that key must not be deleted.
            kept = set(s1sp.scalars(select(HomeKeys.chf).where(HomeKeys.sealed.is_not(None))))
            assert kept == {run.homes[1].chf, run.homes[2].chf}
            assert set(dco.scalars(select(MefDetails.chf))) == {run.homes[1].chf}
        for place in (0, 2, 3):
            mend(run, place)
        await authorise_again(run)
        report = await run.finish()
    assert outcomes(report) == [("commissioned", "dcc")] * 4
    assert [home.cutover_attempts for home in report.installations] == [2, 1, 2, 2]


async def test_resolving_an_incident_adds_the_chf_again(tmp_path):
    async with under_way(scenario(case("CB", faults={"inventory_refuses_hub": True})), tmp_path) as run:
        await run.advance(HOUR)
        [incident] = run.report().incidents
        installation = run.workflow(incident.held_workflow)
        with pytest.raises(WorkflowUpdateFailedError) as refusal:
            await installation.execute_update("resolve_incident", "INC-99")
        assert incident.id in refusal.value.cause.message
        assert not run.homes[0].account.locked_out
        (tmp_path / "barred-devices.csv").write_text("device_id\n")
        load_reference(run.world.home, tmp_path)
        await installation.execute_update("resolve_incident", incident.id)
        report = await run.wait()
        assert run.homes[0].account.locked_out  # TMAD 14.14
    assert (outcomes(report), steps(report)) == ([("commissioned", "dcc")], ["12.9.7.DP01"])
    assert report.incidents[0].resolved_at


async def test_a_refused_commissioning_request_is_sent_again_or_after_72_hours_stops_the_rest(tmp_path):
    async with under_way(scenario(case("AA", "PPMID", count=2)), tmp_path) as run:
        ppmids = [home.devices[DeviceType.PPMID].id for home in run.homes]
        for barred in (ppmids, ppmids[1:]):
            (tmp_path / "barred-devices.csv").write_text("\n".join(["device_id", *barred]))
            load_reference(run.world.home, tmp_path)
            await run.advance(HOUR * (3 - len(barred)))
        for incident in run.report().incidents:
            await run.workflow(incident.held_workflow).execute_update("resolve_incident", incident.id)
        mended, stopped = (report := await run.finish()).installations
    assert (mended.outcome, mended.failed_steps, mended.commissioning_requests) == ("commissioned", [], 9)
    assert (stopped.outcome, stopped.failed_steps, stopped.reason_code) == ("part-commissioned", ["6.3.5"], "MA122")
    assert (stopped.commissioning_requests, steps(report)) == (3, ["6.3.5", "6.3.5"])


async def test_an_authorisation_runs_out_before_cutover_and_never_after_it(tmp_path):
    plot = scenario(case("EB", faults={"cutover_failures": 1}), case("EB", faults={"hub_silent_for": "3h"}))
    async with under_way(plot, tmp_path) as run:
        await run.advance(10 * MINUTE)
        with run.records(Party.REQUESTING_PARTY) as session:
            for migration in session.scalars(select(Migration)):
                migration.day -= timedelta(days=7)
        report = await run.finish()
    assert [(home.outcome, home.reason_code) for home in report.installations] == [
        ("not-started", "MA101"),
        ("commissioned", None),
    ]


async def test_top_ups_through_the_smso_work_for_336_hours_and_no_longer(tmp_path):
    async with under_way(scenario(case("DA", payment="prepayment")), tmp_path) as run:
        esme = run.homes[0].devices[DeviceType.ESME]

        async def top_up(pence):
            return await asyncio.to_thread(live.top_up, run.world, esme.id, pence, await run.now())

        utrns = [await top_up(500)]
        await run.advance(HOUR)
        assert outcomes(await run.wait()) == [("commissioned", "dcc")]
        assert run.homes[0].account.vending_handed_over == [DeviceType.ESME]
        utrns.append(await top_up(500))
        await run.advance(335.9 * HOUR)
        utrns.append(await top_up(500))
        assert [value_of(utrn, esme.secrets.prepayment, esme.utrn_meter_id) for utrn in set(utrns)] == [500] * 3
        await run.advance(336.1 * HOUR)
        await result_of(run.workflow(f"utrn-period-{esme.id}"))
        with pytest.raises(Refused, match="UTRN Period"):
            await top_up(500)
        with run.records(Party.S1SP) as session:
            assert not session.scalars(select(UtrnPeriodRecord)).one().open


async def test_early_validation_gives_an_mvf_and_migrates_nothing(tmp_path):
    plot = scenario(case("AA"), case("AA", faults={"already_in_inventory": "ESME"}))
    async with under_way(plot, tmp_path) as run:
        [verdict] = (await start(run, "EarlyValidation", {"file": str(run.stage.paperwork.authorisations[0])}))["files"]
        assert (verdict["passed"], verdict["failed_steps"]) == (1, {"5.10.4": 1})
        assert b"5.10.4" in (run.world.home.path / verdict["validation_file"]).read_bytes()
        assert not list(run.world.home.path.glob("exchange/s1sp/inbox/*"))
        (tmp_path / "MCF.xml").write_text("<MigrationCommon/>")
        [verdict] = (await start(run, "EarlyValidation", {"file": str(tmp_path / "MCF.xml")}))["files"]
        assert verdict["refused"]["step"] == "5.9.1"
        with run.records(Party.DSP) as session:
            session.execute(delete(InventoryDevice))
        assert outcomes(await run.finish()) == [("commissioned", "dcc")] * 2


async def test_a_bad_authorisation_fails_its_workflow_with_the_cause_and_books_nothing(tmp_path):
    async with under_way(scenario(case("AA", count=2)), tmp_path) as run:
        (tmp_path / "bad.csv").write_text(
            run.stage.paperwork.authorisations[0].read_text().replace("YES", "1234567890123")
        )
        for job, message in (
            ({"file": str(tmp_path / "bad.csv")}, "line 2, Commissioned by DCC: '…' is not allowed"),
            ({"file": "absent.csv"}, "absent.csv: No such file"),
            ({"path": "absent.csv"}, 'file: Field required; path: unknown key. Give it like {"file": "auth'),
        ):
            with pytest.raises(WorkflowFailureError) as failure:
                await start(run, "Authorisation", job)
            assert message in failure.value.cause.message
        twice = await start(run, "Authorisation", {"file": str(run.stage.paperwork.authorisations[0])})
        assert (twice["booked"], [row["line"] for row in twice["refusals"]]) == (0, [4, 5])


async def test_a_file_set_that_is_cancelled_before_cutover_touches_no_home(tmp_path):
    async def cancel_during_validation(info, activity):
        if info.activity_type == "read_validation_file":
            await run.workflow(info.workflow_id).cancel()
        return await activity()

    async with under_way(scenario(case("EA")), tmp_path, Around(cancel_during_validation)) as run:
        [home] = (await run.finish()).installations
    assert (home.outcome, home.cutover_attempts) == ("not-started", 0)


async def test_rollback_waits_for_a_sleeping_hub_and_finds_a_master_key_whose_reply_was_lost(tmp_path):
    async def lose_every_reply(info, activity):
        """The ESME takes its new master key, and is then silent until the rollback."""
        if info.activity_type == "secure_devices" and not lost:
            with monkeypatch.context() as patch:
                patch.setattr(Objects, "_transfer", take_one_and_fall_silent)
                return await activity()
        return await activity()

    def take_one_and_fall_silent(objects, *arguments):
        if not lost:
            lost.append(transfer(objects, *arguments))
        raise NoReply

    lost, transfer, monkeypatch = [], Objects._transfer, pytest.MonkeyPatch()
    plot = scenario(case("EA", faults={"hub_silent_for": "5h"}), case("EA"))
    async with under_way(plot, tmp_path, Around(lose_every_reply)) as run:
        await run.advance(HOUR)
        await run.workflow(f"installation-{run.homes[0].chf}").cancel()
        report = await run.finish()
    assert outcomes(report) == [("rolled-back", "smso"), ("commissioned", "dcc")]
    assert report.installations[1].migration_headers == 2


async def test_a_payment_card_that_changes_before_the_account_switch_is_ma528(tmp_path):
    async with under_way(scenario(case("DA", payment="prepayment")), tmp_path) as run:
        site = run.world.estate.find(run.homes[0].chf)
        site.home.account.payment_cards[DeviceType.ESME] = "SUPP03"
        site.save()
        await run.advance(HOUR)
        [home] = (await run.wait()).installations
        assert (home.outcome, home.reason_code, home.cutover_attempts) == ("not-started", "MA528", 0)
        again = await start(run, "Authorisation", {"file": str(run.stage.paperwork.authorisations[0])})
        assert [row["reason_code"] for row in again["refusals"]] == ["MA516"]
