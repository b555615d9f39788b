"""Cancel, terminate, reset and a second start, on the workflows that `test_taking_up.py` leaves out."""

import asyncio
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy import func, select
from temporalio.client import WorkflowExecutionStatus as Status
from temporalio.client import WorkflowUpdateStage

from activities.common.party import status_of
from domain.parties import Party
from domain.working_days import monday_of
from sandbox.world.catalogue import SUPPLIER
from schemas.duis.requests import ReadImportRegisters
from schemas.user_files.dormant import ReplyRow, write_reply
from storage.parties import open_database
from storage.tables.dsp import RequestRecord, RequestState
from storage.tables.requesting_party import FileSetRecord, Migration
from storage.tables.s1sp import KeyDebt
from tests.support import case
from tests.today import ASLEEP, asleep, day_of, today, until
from tests.users import User

pytestmark = pytest.mark.drill

LONG = timedelta(days=90)


def count(now, party, table, *where):
    with closing(open_database(now.world.home, party)) as database, database.read() as session:
        return session.scalar(select(func.count()).select_from(table).where(*where))


async def cancel(now, workflow_id):
    await now.workflow(workflow_id).cancel()


def verbs(now):
    return {"cancel": lambda each: cancel(now, each), "terminate": now.terminate, "reset": now.reset_to_start}


async def test_a_short_workflow_ends_after_any_verb_and_can_be_started_again(tmp_path):
    async with today(tmp_path) as now:
        now.story = "verbs"
        [chf], [file] = now.add(case("AA"))
        folder, week = now.world.home.path, monday_of(datetime.now(UTC).date()) + timedelta(days=35)
        demand = f"user_id,smso,day,distributor,installations\n{SUPPLIER.user_id},CGI,{week},DNO001,5"
        (folder / "demand.csv").write_text(demand)
        (folder / "reply.csv").write_bytes(
            write_reply(SUPPLIER, "CGI", [ReplyRow(line=0, chf=chf, priority=True, certificates={})])
        )
        plan = {
            "EarlyValidation": ("submit_for_early_validation", {"file": str(file)}),
            "Withdrawal": ("withdraw_homes", {"homes": [chf], "supplier": "SUPP03"}),
            "Demand": ("record_demand", {"file": "demand.csv"}),
            "DormantHomes": ("schedule_dormant_homes", {"smso": "CGI"}),
            "DormantReply": ("take_dormant_reply", {"file": "reply.csv"}),
            "DormantNotices": ("notify_new_suppliers",),
            "DemandUpkeep": ("confirm_last_closed_week",),
            "InventoryUpkeep": ("keep_inventory",),
            "SupplierReports": ("deliver_report", {"reports": ["6"]}),
            "Delivery": ("deliver_post", {"user_id": SUPPLIER.user_id}),
            "Authorisation": ("book_authorisation", {"file": str(file)}),
        }
        ends = {"cancel": {Status.CANCELED, Status.COMPLETED}, "terminate": {Status.TERMINATED}}

        async def try_verbs(kind, moment, *given):
            for name, verb in verbs(now).items():
                workflow_id = f"{kind}-{name}"
                now.before[workflow_id, moment] = verb
                await now.start(kind, *given, id=workflow_id)
                assert await now.ended(workflow_id) in ends.get(name, {Status.COMPLETED}), workflow_id
                await now.execute(kind, *given, id=workflow_id)

        await asyncio.gather(*(try_verbs(kind, *rest) for kind, rest in plan.items()))
        assert now.before == {}
        assert (await now.settle())[chf].outcome == "commissioned"
        assert count(now, Party.REQUESTING_PARTY, Migration, Migration.cut_over) == 1
        assert await now.running("MigrationWeek") == [f"migration-week-{week}"]
        assert now.incidents() == []


async def test_a_long_wait_ends_or_goes_on_after_any_verb(tmp_path):
    async with today(tmp_path) as now:
        later, hub = datetime.now(UTC) + LONG, "06-A7-3C-91-00-00-01-01"
        plan = {
            "MigrationWeek": {"week": monday_of(later.date())},
            "KeyRenewal": {"homes": [hub], "migrated_at": later},
            "UtrnPeriod": {"device_id": hub, "ends": later},
            "Delivery": {"user_id": hub, "failures": 1, "next_try": later},
        }

        async def try_verbs(kind, job):
            handle = await now.start(kind, job, id=kind)
            waiting = await handle.query("progress")
            assert waiting["waiting"][0]["until"]
            await now.reset(kind)
            assert await now.workflow(kind).query("progress") == waiting
            await cancel(now, kind)
            assert await now.ended(kind) is Status.CANCELED
            await now.start(kind, job, id=kind)
            await now.terminate(kind)
            assert await (await now.start(kind, job, id=kind)).query("progress") == waiting

        await asyncio.gather(*(try_verbs(kind, job) for kind, job in plan.items()))
        assert now.incidents() == []


async def test_a_recovery_loses_no_home_to_any_verb_and_a_breaker_holds_through_them(tmp_path):
    async with today(tmp_path, canary=2, breaker=2) as now:
        stranded = case("DA", "GSME", faults={"wrong_master_key": "ESME"})
        hubs, files = now.add(stranded, case("EA", count=3, faults={"wrong_key": "ESME/G"}))
        await now.authorise(files)
        [breaker] = await until(lambda: now.running("Breaker"))
        await now.ended(day_of("DA"))
        for verb in verbs(now).values():
            await verb(breaker)
            await until(lambda: now.running("Breaker"))

        for name, verb in verbs(now).items():  # With its key still wrong, so that it is stranded again each time.
            workflow_id, job = f"recovery-{name}", {"homes": hubs[:1], "way": "forward"}
            now.before[f"installation-{hubs[0]}", "cut_over"] = lambda _, verb=verb, of=workflow_id: verb(of)
            await now.start("Recovery", job, id=workflow_id)

            async def is_over():
                is_running = count(now, Party.REQUESTING_PARTY, FileSetRecord, ~FileSetRecord.finished)
                return not (now.before or is_running or await now.running("Recovery"))

            await until(is_over)
            assert now.world.stuck_hubs() == hubs[:1]
        assert count(now, Party.REQUESTING_PARTY, Migration, Migration.file_set.is_(None)) == 1

        now.world.fix()
        await asyncio.gather(*(now.execute("Recovery", job, id=each) for each in ("recovery-cancel", "at-once")))
        [incident] = [each for each in now.incidents() if each.step == "breaker"]
        await now.workflow(breaker).execute_update("resolve_incident", incident.id)
        outcomes = [each.outcome for each in (await now.settle()).values()]
        assert outcomes == ["commissioned", "rolled-back", "rolled-back", "commissioned"]


async def test_keys_that_are_renewed_twice_at_once_and_again_after_a_reset_are_not_lost(tmp_path):
    async with today(tmp_path) as now:
        [chf], files = now.add(case("AA", "GSME"))
        await now.authorise(files)
        await now.settle()
        assert count(now, Party.S1SP, KeyDebt) > 0
        job = {"homes": [chf], "migrated_at": datetime.now(UTC) - timedelta(days=4, minutes=1)}
        now.before["first", "renew_keys"] = now.reset_to_start
        for each in ("first", "second"):
            await now.start("KeyRenewal", job, id=each)
        assert [await now.ended(each) for each in ("first", "second")] == [Status.COMPLETED] * 2
        assert count(now, Party.S1SP, KeyDebt) == 0
        assert (await now.settle())[chf].outcome == "commissioned"


async def test_retry_now_is_taken_whenever_a_home_is_listed_as_waiting_for_its_hub(tmp_path):
    async with today(tmp_path) as now:
        [chf], files = now.add(case("AA", faults=ASLEEP))
        await now.authorise(files)
        await asleep(now, chf)
        home = now.workflow(f"installation-{chf}")
        now.stalled.add((home.id, "test_wan"))
        first = await home.start_update("retry_now", wait_for_stage=WorkflowUpdateStage.ACCEPTED)
        during_its_attempt = await home.start_update("retry_now", wait_for_stage=WorkflowUpdateStage.ACCEPTED)
        now.wake(chf)
        now.stalled.clear()
        assert await first.result() == await during_its_attempt.result() == "It worked, and the migration goes on."
        assert (await now.settle())[chf].outcome == "commissioned"


async def test_a_second_start_of_a_day_under_another_id_migrates_no_home_twice(tmp_path):
    async with today(tmp_path, file_set_size=1) as now:
        hubs, files = now.add(case("AA", count=3), case("AA", faults=ASLEEP))
        job = {"smso": "CGI", "day": datetime.now(UTC).date(), "policy": now.world.home.settings.policy}

        async def start_a_second(_):
            await now.start("MigrationDay", job, id="second")

        now.before[day_of("AA"), "cut_file_sets"] = start_a_second
        await now.authorise(files)
        await asleep(now, hubs[-1])
        now.wake(hubs[-1])
        await now.workflow(f"installation-{hubs[-1]}").execute_update("retry_now")
        homes = (await now.settle()).values()
        assert [(home.outcome, home.cutover_attempts) for home in homes] == [("commissioned", 1)] * 4
        tallies = [await now.workflow(each).result() for each in ("second", day_of("AA"))]
        assert sum(each["outcomes"].get("commissioned", 0) for each in tallies) == 4


async def test_a_request_is_deleted_if_cancelled_or_terminated_and_goes_on_if_reset_or_lost(tmp_path):
    async with today(tmp_path) as now:
        _, files = now.add(case("AA", count=4))
        await now.authorise(files)
        await now.settle()
        user, soon = User(now), datetime.now(UTC) + timedelta(seconds=12)
        await user.alerts()

        async def lose(workflow_id):
            await now.temporal("delete", "--yes", "-w", workflow_id)
            await until(lambda: is_forgotten(workflow_id))

        async def is_forgotten(workflow_id):
            return await status_of(now.client, workflow_id) is None

        requests = {}
        for home, (name, verb) in zip(now.world.estate, (verbs(now) | {"lose": lose}).items(), strict=True):
            await user.send(home.devices["ESME"].id, ReadImportRegisters(execution_time=soon))
            requests[name] = user.last
            await now.workflow(f"service-request-{user.last}").query("progress")
            await verb(f"service-request-{user.last}")
        await now.execute("InventoryUpkeep", id="upkeep")
        for name in ("reset", "lose"):
            assert (await user.answer(requests[name])).succeeded
            await now.reset_to_start(f"service-request-{requests[name]}")
            await now.ended(f"service-request-{requests[name]}")
        assert await user.alerts() == []
        deleted = RequestRecord.state == RequestState.DELETED
        assert count(now, Party.DSP, RequestRecord, deleted, RequestRecord.request_id.in_(requests.values())) == 2
