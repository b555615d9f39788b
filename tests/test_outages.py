"""Nothing hangs in silence, and nothing is called an outage that is not one."""

import asyncio
import time
from contextlib import AsyncExitStack
from unittest.mock import patch

import pytest
from temporalio.client import WorkflowFailureError

import worker
from activities.common import presence
from activities.control_centre import watch
from activities.s1sp.migration.enrolment import Enrolment
from domain.parties import SMSO, WAN, Party
from sandbox.processes.runtime import emulating
from tests.support import HOUR, Around, case, scenario, steps, under_way
from tests.today import today, today_with_no_worker, until

pytestmark = pytest.mark.drill

A_MINUTE = 60


async def test_the_page_and_status_say_within_a_minute_that_the_smso_or_the_wan_or_a_party_is_not_there(tmp_path):
    others = [each for each in Party if each is not Party.COMMISSIONING_PARTY]
    async with today_with_no_worker(tmp_path) as now, AsyncExitStack() as stack:
        now.story = "outages"
        home = now.world.home

        async def is_told(workflow_id, words, *asking):
            async def look():
                is_open = any(words in each.summary and not each.resolved_at for each in now.incidents())
                return is_open and workflow_id in await now.running() and words in await now.page(workflow_id)

            await until(look, A_MINUTE)
            assert words in await now.smets1("status", *asking)

        [chf], [file] = now.add(case("AA"))
        await stack.enter_async_context(worker.running(home, now.client, others))
        booking = await now.start("Authorisation", {"file": str(file)}, id="booking")
        await is_told("booking", "The SMSO does not answer")

        await stack.enter_async_context(emulating(now.world, [SMSO]))
        await booking.result()
        await is_told("file-set-AA-1", "Commissioning Party has no worker", chf)

        await stack.enter_async_context(worker.running(home, now.client, [Party.COMMISSIONING_PARTY]))
        await is_told(f"installation-{chf}", "The WAN does not answer", chf)

        await stack.enter_async_context(emulating(now.world, [WAN]))
        assert (await now.settle())[chf].outcome == "commissioned"
        assert [(each.category, bool(each.resolved_at)) for each in now.incidents()] == [(2, True)] * 3
        assert "Outage" not in await now.smets1("status")


async def test_a_party_that_is_too_busy_to_poll_is_not_taken_to_be_down(tmp_path, monkeypatch):
    monkeypatch.setenv("SMETS1_ACTIVITIES_OF__S1SP", "1")
    long_enough_to_tell = presence.FRESH.seconds + 2 * watch.LOOK_EVERY + 2

    async def keep_its_only_slot(_):
        await asyncio.sleep(long_enough_to_tell)

    with patch.object(watch, "PATIENCE", 1):
        async with today(tmp_path) as now:
            hubs, files = now.add(case("AA", count=3))
            now.before[f"installation-{hubs[0]}", "test_wan"] = keep_its_only_slot
            began = time.monotonic()
            await now.authorise(files)
            assert {home.outcome for home in (await now.settle()).values()} == {"commissioned"}
            assert time.monotonic() - began > long_enough_to_tell
            assert now.incidents() == []


async def test_a_refusal_that_follows_an_outage_keeps_its_message_and_ends_the_outage(tmp_path):
    failures = iter(range(8))

    async def be_down_at_first(info, activity):
        if (
            info.workflow_id == "late"
            and info.activity_type == "book_authorisation"
            and next(failures, None) is not None
        ):
            raise OSError("the disk is away")
        return await activity()

    async with under_way(scenario(case("AA")), tmp_path, Around(be_down_at_first)) as run:
        handle = await run.client.start_workflow("Authorisation", {"file": "none.csv"}, id="late", task_queue="smets1")
        await run.advance(HOUR)
        with pytest.raises(WorkflowFailureError) as failed:
            await handle.result()
        assert "none.csv: No such file" in failed.value.cause.message
        assert [bool(each.resolved_at) for each in (await run.wait()).incidents] == [True]


async def test_a_bare_assert_in_an_activity_is_a_defect_that_holds_the_home_and_no_outage(tmp_path):
    is_mended, open_session = False, Enrolment._open_home_session

    def faulty(*arguments):
        assert is_mended, "words that may quote a key"
        return open_session(*arguments)

    with patch.object(Enrolment, "_open_home_session", faulty):
        async with under_way(scenario(case("AA")), tmp_path) as run:
            await run.advance(HOUR)
            [incident] = run.stage.report().incidents
            assert (incident.step, incident.held_workflow) == ("defect", f"installation-{run.homes[0].chf}")
            assert "AssertionError in activities/s1sp/migration/enrolment.py, line" in incident.summary
            assert "quote" not in (await run.workflow(incident.held_workflow).fetch_history()).to_json()
            is_mended = True
            await run.workflow(incident.held_workflow).execute_update("resolve_incident", incident.id)
            report = await run.finish()
            assert ([home.outcome for home in report.installations], steps(report)) == (["commissioned"], ["defect"])
