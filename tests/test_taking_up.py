"""A terminated or reset home, file set or day is found, and rolled back or carried on."""

import asyncio
import json
import threading
from collections import Counter
from datetime import UTC, datetime
from unittest.mock import patch

import pytest
from temporalio.api.enums.v1 import EventType

from activities.requesting_party.activities import RequestingParty
from sandbox.actors.other_requesting_party import make_file_set
from schemas.migration_files.files import read_file
from schemas.rpc import calls
from schemas.xml.parsing import parse
from tests.support import case, scenario
from tests.today import ASLEEP, asleep, day_of, today, until

pytestmark = pytest.mark.drill

DONE, BACK, UNTOUCHED = "commissioned", "rolled-back", "not-started"
BAD_KEY = {"wrong_master_key": "ESME"}


def reported(now, file_type):
    """How often each hub is in a file of that type."""
    files = [read_file(parse(path.read_bytes())) for path in now.files.glob(f"{file_type}_*")]
    return Counter(entry.chf for file in files for entry in file.installations)


async def test_a_home_that_is_terminated_is_rolled_back_if_it_can_be_and_one_that_is_reset_goes_on(tmp_path):
    plan = [
        ("DA", {}, "check_devices", UNTOUCHED, DONE),
        ("AA", {}, "cut_over", BACK, DONE),
        ("AA", {}, "secure_devices", BACK, DONE),
        ("AA", {}, "commission_hub", DONE, DONE),
        ("AA", {}, "commission_devices", DONE, DONE),
        ("AA", {}, "record_outcome", DONE, DONE),
        ("AA", BAD_KEY, "restore_devices", BACK, BACK),
        ("EA", BAD_KEY, "delete_keys", BACK, BACK),
        ("EA", {}, "install_devices", BACK, DONE),
        ("EA", {}, "secure_devices", DONE, DONE),
        ("DA", {}, "secure_devices", DONE, DONE),
    ]
    async with today(tmp_path, take_up_after="6s", report_after="55m") as now:
        now.story = "taken-up"
        hubs, files = now.add(*(case(group, faults=faults, count=2) for group, faults, *_ in plan))
        for terminated, reset, (_, _, moment, *_) in zip(hubs[::2], hubs[1::2], plan, strict=True):
            now.before[f"installation-{terminated}", moment] = now.terminate
            now.before[f"installation-{reset}", moment] = now.reset
        await now.authorise(files)
        homes = await now.settle()
        assert now.before == {}
        assert [homes[chf].outcome for chf in hubs] == [outcome for each in plan for outcome in each[3:]]
        assert [homes[chf].failed_steps for chf in hubs[12:14]] == [["12.9.1.ET08"]] * 2
        assert {home.cutover_attempts for home in homes.values()} == {0, 1}
        assert sorted((each.step, each.chf) for each in now.incidents()) == [("terminated", chf) for chf in hubs[::2]]
        assert reported(now, "COF") == Counter(chf for chf in hubs if homes[chf].outcome == DONE)
        assert set(reported(now, "SCF").values()) == {1}


async def test_a_file_set_that_is_terminated_is_wound_up_and_one_that_is_reset_goes_on(tmp_path):
    plan = [
        ("issue_common_file", UNTOUCHED),
        ("issue_group_file", BACK),
        ("issue_commissioning_file", DONE),
        ("issue_outcome_file", DONE),
        ("discard_file_set", DONE),
    ]
    async with today(tmp_path, file_set_size=1) as now:
        now.story = "taken-up"
        hubs, files = now.add(case("AA", count=3 * len(plan)))
        verbs = [now.terminate, now.reset, now.reset_to_start]
        for place, verb in enumerate(verbs * len(plan)):
            now.before[f"file-set-AA-{place + 1}", plan[place // 3][0]] = verb
        await now.authorise(files)
        homes = await now.settle()
        assert now.before == {}
        assert [homes[chf].outcome for chf in hubs] == [each for _, end in plan for each in (end, DONE, DONE)]
        assert {home.migration_headers for home in homes.values()} == {1}
        assert len(list(now.files.glob("MCF_*"))) == len(hubs)
        assert reported(now, "SCF").keys() == {chf for chf in hubs if homes[chf].outcome != UNTOUCHED}
        assert reported(now, "COF").keys() == {chf for chf in hubs if homes[chf].outcome == DONE}
        assert {each.step for each in now.incidents()} == {"terminated"}
        assert (await now.workflow(day_of("AA")).result())["outcomes"] == {DONE: 13, BACK: 1, UNTOUCHED: 1}


async def test_a_file_set_that_is_taken_up_after_its_files_were_discarded_reports_no_home_again(tmp_path):
    async with today(tmp_path) as now:
        hubs, files = now.add(case("AA", faults=BAD_KEY))

        async def terminate_and_fail(workflow_id):
            await now.terminate(workflow_id)
            raise OSError

        now.before["file-set-AA-1", "finish_file_set"] = terminate_and_fail
        await now.authorise(files)
        await now.settle()
        assert now.before == {}
        assert reported(now, "SCF") == Counter(hubs)


async def test_a_hub_that_a_slow_smso_moves_after_its_try_has_ended_is_stranded_and_can_be_rescued(tmp_path):
    asked, may_answer, ask = threading.Event(), threading.Event(), RequestingParty.ask

    def ask_slowly(party, operation, *arguments):
        if operation.name == calls.CUT_OVER.name:
            asked.set()
            may_answer.wait(90)
        return ask(party, operation, *arguments)

    async def is_stranded():
        return "stranded" in await now.smets1("status", chf)

    async with today(tmp_path) as now:
        [chf], files = now.add(case("AA"))
        with patch.object(RequestingParty, "ask", ask_slowly):
            await now.authorise(files)
            assert await asyncio.to_thread(asked.wait, 90)
            await now.terminate(f"installation-{chf}")
            await now.ended(day_of("AA"))
            may_answer.set()
        await until(is_stranded, 30)
        await now.settle()
        await now.authorise(files)
        assert (await now.settle())[chf].outcome == DONE


async def test_a_day_that_is_terminated_is_wound_up_and_one_that_is_reset_goes_on(tmp_path):
    async with today(tmp_path) as now:
        now.story = "taken-up"
        hubs, files = now.add(case("AA", faults=ASLEEP), case("CB", faults=ASLEEP), case("DA"), case("EA"), case("EB"))
        now.before[day_of("DA"), "find_earlier_file_sets"] = now.terminate
        now.before[day_of("EA"), "cut_file_sets"] = now.terminate
        now.before[day_of("EB"), "cut_file_sets"] = now.reset_to_start
        await now.authorise(files)
        for chf in hubs[:2]:
            await asleep(now, chf)
        await now.terminate(day_of("AA"))
        now.wake(hubs[1])
        await now.reset(day_of("CB"))
        homes = await now.settle()
        assert [homes[chf].outcome for chf in hubs] == [BACK, DONE, UNTOUCHED, UNTOUCHED, DONE]
        assert (await now.workflow(day_of("CB")).result())["outcomes"] == {DONE: 1}
        assert sorted(each.summary.split()[0] for each in now.incidents()) == sorted(map(day_of, ("AA", "DA", "EA")))


async def test_terminating_a_day_that_has_no_homes_withdraws_none_that_are_booked_later(tmp_path):
    async with today(tmp_path) as now:
        now.stalled.add((day_of("AA"), "find_earlier_file_sets"))
        await now.start("MigrationDay", {"smso": "CGI", "day": datetime.now(UTC).date()}, id=day_of("AA"))
        await now.terminate(day_of("AA"))
        now.stalled.clear()
        [chf], files = now.add(case("AA"))
        now.before["slow", "open_migration_day"] = lambda _: asyncio.sleep(3)
        await now.execute("Authorisation", {"file": str(files[0])}, id="slow")
        assert (await now.settle())[chf].outcome == DONE


async def test_resetting_what_has_ended_or_starting_it_again_changes_nothing_and_shows_how_it_ended(tmp_path):
    async with today(tmp_path) as now:
        hubs, files = now.add(case("DA", "GSME"), case("DA", "GSME", faults={"key_change_unanswered": "GSME"}))
        await now.authorise(files)
        before, sent = await now.settle(), sorted(now.files.iterdir())
        assert [home.outcome for home in before.values()] == [DONE, BACK]

        async def reset_to_every_point(workflow_id):
            run = now.client.get_workflow_handle(
                workflow_id, run_id=(await now.workflow(workflow_id).describe()).run_id
            )
            result, history = await run.result(), await run.fetch_history()
            points = [
                each.event_id
                for each in history.events
                if each.event_type == EventType.EVENT_TYPE_WORKFLOW_TASK_COMPLETED
            ]
            for point in points[::2]:
                await now.reset(workflow_id, "--run-id", run.run_id, "--event-id", point)
                assert await now.workflow(workflow_id).result() == result

        booking = f"authorisation-{files[0].stem}"
        await asyncio.gather(*map(reset_to_every_point, [*(f"installation-{chf}" for chf in hubs), "file-set-DA-1"]))
        await reset_to_every_point(day_of("DA"))
        await reset_to_every_point(booking)
        shown = (await now.workflow(f"installation-{hubs[0]}").describe()).search_attributes
        assert (shown["Outcome"], "ReasonCode" in shown) == ([DONE], False)
        history = await now.workflow("file-set-DA-1").fetch_history()
        job = json.loads(history.events[0].workflow_execution_started_event_attributes.input.payloads[0].data)
        again = await now.execute("FileSet", job | {"restart": None}, id="file-set-DA-1")
        assert again["outcomes"] == {DONE: 1, BACK: 1}
        assert (await now.settle(), sorted(now.files.iterdir()), now.incidents()) == (before, sent, [])


async def test_resetting_an_older_run_leaves_no_parent_waiting_for_the_run_that_it_ends(tmp_path):
    async with today(tmp_path, file_set_size=1) as now:
        hubs, files = now.add(case("AA", faults=ASLEEP, count=2))
        await now.authorise(files)
        for chf in hubs:
            await asleep(now, chf)
        ids = [f"installation-{hubs[0]}", "file-set-AA-2"]
        older = [(await now.workflow(each).describe()).run_id for each in ids]

        async def runs_of_first_home():
            return (await now.client.count_workflows(f"WorkflowId='{ids[0]}'")).count > 1

        await now.reset(day_of("AA"))
        await until(runs_of_first_home)
        for workflow_id, run_id in zip(ids, older, strict=True):
            await now.reset(workflow_id, "--run-id", run_id, "--type", "LastWorkflowTask")
        await asyncio.sleep(3)
        await now.workflow(day_of("AA")).cancel()
        assert [home.outcome for home in (await now.settle()).values()] == [BACK, BACK]
        assert (await now.workflow(day_of("AA")).result())["outcomes"] == {BACK: 2}


async def test_a_file_set_from_elsewhere_is_taken_up_and_so_are_homes_whose_day_was_never_opened(tmp_path):
    async def terminate_and_fail(workflow_id):
        await now.terminate(workflow_id)
        raise OSError

    async with today(tmp_path, file_set_size=1) as now:
        for name, verb in (("terminated", now.terminate), ("reset", now.reset)):
            paths = make_file_set(now.world, scenario(case("AA", count=2)), tmp_path / name, datetime.now(UTC))
            now.before[name, "cut_part"] = verb
            await now.start("FileSet", {"files": list(map(str, paths))}, id=name)
        _, files = now.add(case("EB"))
        now.before["forgotten", "open_migration_day"] = terminate_and_fail
        await now.start("Authorisation", {"file": str(files[0])}, id="forgotten")
        await asyncio.sleep(3)
        homes = list((await now.settle()).values())
        assert {home.outcome for home in homes[:2]} <= {BACK, UNTOUCHED}
        assert [home.outcome for home in homes[2:]] == [DONE] * 3
        await now.reset("reset")
        assert await now.workflow("reset").result() == {"outcomes": {DONE: 2}, "next_day": None, "passed_over": 0}
