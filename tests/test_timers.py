"""The card's timers: each retry window is one timer, and a file set's 24 h and 192 h are workflows of their own."""

import asyncio
import json
import re
from contextlib import closing
from datetime import timedelta

import pytest
from sqlalchemy import select
from temporalio.client import WorkflowExecutionStatus as Status

import worker
from activities.common.attempts import Attempts
from devices.emulator import wan
from devices.emulator.state import Faults
from domain.durations import spell
from domain.groups import GROUPS
from domain.parties import Party
from sandbox.rehearsal import result_of
from schemas.payloads.workflows import Snapshot
from schemas.workflow_types import DCO_CUSTODY
from storage.exchange import Exchange
from storage.parties import open_database
from storage.tables.dco import MefDetails
from storage.tables.s1sp import WanTest
from tests.support import (
    HOUR,
    REQUESTING_PARTY,
    Around,
    case,
    events_of,
    play,
    scenario,
    set_in_workflows,
    steps,
    timers_in,
    under_way,
)
from tests.today import ASLEEP, asleep, today, until
from workflows.common import base, released_waiting
from workflows.keys import key_renewal

MINUTE = HOUR / 60
SLACK = timedelta(seconds=5)
"""The test server's clock runs on in real time while an attempt is made."""


def audited_attempts(run):
    with closing(open_database(run.world.home, Party.S1SP)) as database, database.read() as session:
        return session.scalars(select(WanTest.attempts)).all()


@pytest.fixture
def dialled(monkeypatch):
    """The time of each attempt to wake a hub that gets as far as the hub."""
    times, ring = [], wan._ring

    def ringing(home, call):
        if call.wake:
            times.append(call.time)
        return ring(home, call)

    monkeypatch.setattr(wan, "_ring", ringing)
    return times


def assert_on_time(times, offsets):
    lateness = [time - times[0] - offset for time, offset in zip(times, offsets, strict=True)]
    assert timedelta(0) <= min(lateness) <= max(lateness) < SLACK


# Retry windows


@pytest.mark.parametrize(
    ("group", "hours", "minutes"),
    [
        ("AA", 48, [30 * half_hour + minute for half_hour in range(96) for minute in (0, 5, 10)]),
        ("EA", 192, [120 * attempt for attempt in range(96)]),
    ],
    ids=["48 h", "192 h"],
)
async def test_a_wan_test_is_one_timer_beside_the_attempts_of_the_mehrs(tmp_path, dialled, group, hours, minutes):
    async with under_way(scenario(case(group, faults=ASLEEP)), tmp_path) as run:
        await run.finish()
        events = await events_of(run, f"installation-{run.homes[0].chf}")
        assert audited_attempts(run) == [len(minutes)]
    assert timers_in(events)[0] == (f"WAN test: the {hours} h window", hours * HOUR, True)
    assert_on_time(dialled, [each * MINUTE for each in minutes])
    assert max(each.activity_task_started_event_attributes.attempt for each in events) == len(minutes)
    assert len(events) <= 250


async def test_a_waiting_home_shows_its_attempt_its_last_failure_and_its_deadline(tmp_path, dialled):
    async with under_way(scenario(case("AA", faults=ASLEEP)), tmp_path) as run:
        await run.advance(80 * MINUTE)
        home = run.workflow(f"installation-{run.homes[0].chf}")
        [pending] = (await home.describe()).raw_description.pending_activities
        [wait] = (await home.query("progress", result_type=Snapshot)).waiting
        events = await events_of(run, home.id)
    assert (pending.attempt, len(dialled)) == (10, 9)
    assert pending.last_failure.message.startswith("Attempt 9 of 288 failed: ")
    assert wait.what == "WAN test: the 48 h window"
    assert timedelta(0) <= wait.until - dialled[0] - 48 * HOUR < SLACK
    assert sum(each.HasField("activity_task_failed_event_attributes") for each in events) == 1  # The first attempt.


async def test_retry_now_makes_one_more_attempt_and_moves_no_other(tmp_path, dialled):
    async with under_way(scenario(case("AA", faults={"hub_silent_for": "33m"})), tmp_path) as run:
        await run.advance(20 * MINUTE)
        answer = await run.workflow(f"installation-{run.homes[0].chf}").execute_update("retry_now")
        assert answer.startswith("It failed again")
        assert (await run.finish()).installations[0].outcome == "commissioned"
        assert audited_attempts(run) == [6]
    del dialled[3]
    assert_on_time(dialled, [each * MINUTE for each in (0, 5, 10, 30, 35)])


async def test_an_outage_in_the_middle_of_a_wan_test_uses_up_none_of_it(tmp_path, dialled):
    async def be_down_for_ten_hours(info, activity):
        if info.activity_type == "test_wan" and 3 * HOUR < info.started_time - run.start + MINUTE < 13 * HOUR:
            raise OSError("the disk is away")
        return await activity()

    async with under_way(scenario(case("AA", faults=ASLEEP)), tmp_path, Around(be_down_for_ten_hours)) as run:
        report = await run.finish()
        events = await events_of(run, f"installation-{run.homes[0].chf}")
        assert audited_attempts(run) == [288]
    assert (report.installations[0].outcome, steps(report)) == ("rolled-back", ["MEHRS 2.6.1"])
    schedule = GROUPS["AA"].wan_test
    assert_on_time(dialled[:18], map(schedule.offset, range(18)))
    assert_on_time(dialled[18:], [schedule.offset(each) - 3 * HOUR for each in range(18, 288)])
    (_, _, first_fired), (label, length, fired) = timers_in(events)
    assert (first_fired, label, fired) == (False, "WAN test: the 48 h window, extended by an outage", True)
    assert abs(length - 45 * HOUR) < SLACK


@pytest.mark.parametrize("dies", [False, True], ids=["that returns", "that dies"])
async def test_a_cancellation_during_a_retry_that_moves_the_hub_has_it_rolled_back(tmp_path, dies):
    async def cancel_during_the_second_attempt(info, activity):
        if (info.activity_type, info.attempt) != ("cut_over", 2):
            return await activity()
        await run.workflow(info.workflow_id).cancel()
        done = await activity()
        if dies:
            raise OSError("the worker has died")
        return done

    plot = scenario(case("AA", faults={"cutover_failures": 1}))
    async with under_way(plot, tmp_path, Around(cancel_during_the_second_attempt)) as run:
        [home] = (await run.finish()).installations
    assert (home.outcome, home.controlled_by, home.cutover_attempts) == ("rolled-back", "smso", 2)


async def test_an_attempt_that_is_made_again_after_a_crash_is_audited_once(tmp_path, monkeypatch):
    async def die_after_the_third(info, activity):
        done = await activity()
        if (info.activity_type, info.attempt) == ("test_wan", 3) and not died:
            died.append(info.activity_id)
            raise OSError("the worker has died")
        return done

    died = []
    monkeypatch.setenv("SMETS1_POLICY__WAN_TEST__AA", '{"rounds": 6, "period": "1h"}')
    async with under_way(scenario(case("AA", faults=ASLEEP)), tmp_path, Around(die_after_the_third)) as run:
        await run.finish()
        assert (len(died), audited_attempts(run)) == (1, [6])


async def test_a_worker_of_the_earlier_release_does_not_shorten_a_window(tmp_path, monkeypatch):
    earlier = [each for each in worker.ACTIVITY_INTERCEPTORS if not isinstance(each, Attempts)]
    monkeypatch.setattr(worker, "ACTIVITY_INTERCEPTORS", earlier)
    plot = scenario(case("EA", faults={"hub_silent_for": "5h"}, expect={"outcome": "commissioned"}))
    assert (await play(plot, tmp_path)).incidents == []


async def test_a_cutover_has_one_timer_too(tmp_path):
    async with under_way(scenario(case("CB", faults={"cutover_failures": 14})), tmp_path) as run:
        [home] = (await run.finish()).installations
        events = await events_of(run, f"installation-{home.chf}")
    assert (home.outcome, home.cutover_attempts) == ("commissioned", 15)
    assert timers_in(events) == [("Cut over: the 5 h window", 5 * HOUR, False)]


async def renew_with_a_silent_hub(run):
    """Migrate the home, silence its hub for good, and return the ID of its KeyRenewal when that has ended."""
    await run.advance(HOUR)
    site = run.world.estate.find(run.homes[0].chf)
    site.home.faults = Faults(**ASLEEP)
    site.save()
    await run.advance(900 * HOUR)
    renewal = f"key-renewal-{REQUESTING_PARTY}_1-{site.home.chf}"
    assert await result_of(run.workflow(renewal)) == {"not_renewed": [site.home.chf]}
    [incident] = run.stage.report().incidents
    assert incident.step == "3.14A"
    assert 168 * HOUR < incident.raised_at - run.start < 169 * HOUR
    return renewal


async def test_a_renewal_of_keys_has_one_timer_for_a_home_that_it_must_try_again(tmp_path, monkeypatch):
    monkeypatch.setenv("SMETS1_POLICY__KEY_RENEWAL", '{"rounds": 20, "period": "6h"}')
    async with under_way(scenario(case("AA")), tmp_path) as run:
        events = await events_of(run, await renew_with_a_silent_hub(run))
    assert max(each.activity_task_started_event_attributes.attempt for each in events) == 20
    assert len(timers_in(events)) == 3  # Its first attempt, its 7 days, and the home's window.


async def test_a_renewal_whose_history_is_full_goes_on_in_a_new_run(tmp_path, monkeypatch):
    monkeypatch.setenv("SMETS1_POLICY__KEY_RENEWAL", '{"rounds": 20, "period": "6h"}')
    set_in_workflows(monkeypatch, key_renewal, "_MOST_EVENTS", 25)
    async with under_way(scenario(case("AA")), tmp_path) as run:
        events = await events_of(run, await renew_with_a_silent_hub(run))
    assert events[0].workflow_execution_started_event_attributes.continued_execution_run_id


@pytest.mark.parametrize(
    ("seconds", "words"),
    [
        (0, "0 s"),
        (30, "30 s"),
        (90, "1 min 30 s"),
        (3600, "60 min"),
        (5400, "1 h 30 min"),
        (192 * 3600, "192 h"),
        (60 * 86400, "60 days"),
        (15 * 86400 + 3600, "15 days 1 h"),
    ],
)
def test_a_timers_label_gives_its_whole_length(seconds, words):
    assert spell(timedelta(seconds=seconds)) == words


# A file set's timers


async def test_an_incomplete_file_set_is_ended_by_each_partys_24_hours(tmp_path):
    async with under_way(scenario(case("AA"), withhold_file="MEF"), tmp_path) as run:
        await run.advance(23.9 * HOUR)
        waiting = (await run.workflow("file-set-AA-1").query("progress", result_type=Snapshot)).waiting
        assert sum("24 h to complete its file set" in each.what and bool(each.until) for each in waiting) == 2
        await run.advance(24.1 * HOUR)
        assert run.report().installations[0].failed_steps == ["5.24"]
        for clause, party in (("5.24", "S1SP"), ("5.18", "DCO")):
            events = await events_of(run, f"tmad-{clause}-file-set-AA-1")
            assert timers_in(events) == [(f"{party}: 24 h to complete its file set", 24 * HOUR, True)]


async def test_a_healthy_file_set_stops_its_timers_and_leaves_none_running(tmp_path):
    async with under_way(scenario(case("AA")), tmp_path) as run:
        await run.advance(HOUR)
        for clause in ("5.24", "5.18", "5.16"):
            assert (await result_of(run.workflow(f"tmad-{clause}-file-set-AA-1")))["has_expired"] is False


@pytest.mark.parametrize("verb", ["cancel", "stop"])
async def test_a_file_set_keeps_its_deadline_if_somebody_ends_the_timers_workflows(tmp_path, verb):
    async with under_way(scenario(case("AA"), withhold_file="MEF"), tmp_path) as run:
        await run.advance(HOUR)
        for clause in ("5.24", "5.18"):
            timer = run.workflow(f"tmad-{clause}-file-set-AA-1")
            await (timer.cancel() if verb == "cancel" else timer.signal("stop"))
        await run.advance(23.9 * HOUR)
        assert run.stage.report().installations[0].outcome is None
        await run.advance(24.1 * HOUR)
        assert run.report().installations[0].failed_steps == ["5.24"]


async def test_a_file_that_comes_late_and_unasked_for_leaves_no_home_waiting(tmp_path, monkeypatch):
    """The parties take the first set's MEF along with the second set's files, and nothing tells its FileSet."""

    def deliver_the_first_mef_with_the_second(exchange, mailbox, parcel):
        if parcel.name.startswith("MEF") and len(held_back) < 2:
            held_back.append((mailbox, parcel))
            return
        for each in (*(held_back if parcel.name.startswith("MEF") else ()), (mailbox, parcel)):
            deliver(exchange, *each)

    held_back, deliver = [], Exchange.deliver
    monkeypatch.setattr(Exchange, "deliver", deliver_the_first_mef_with_the_second)
    plot = scenario(case("AA"), case("CA", faults={"cutover_failures": 1}))
    async with under_way(plot, tmp_path) as run:
        await run.advance(25 * HOUR)
        assert [each.outcome for each in run.report().installations] == ["rolled-back", "commissioned"]


async def test_a_party_that_cannot_discard_its_files_does_not_hold_up_the_rollback(tmp_path):
    async def be_down(info, activity):
        if info.activity_type == "discard_file_set":
            raise OSError("the disk is away")
        return await activity()

    async with under_way(scenario(case("AA"), withhold_file="MEF"), tmp_path, Around(be_down)) as run:
        await run.advance(25 * HOUR)
        assert run.report().installations[0].outcome == "rolled-back"


async def test_a_run_that_began_in_the_released_way_of_waiting_ends_as_it_did(tmp_path, monkeypatch):
    set_in_workflows(monkeypatch, released_waiting, "has_a_timer_for_each_attempt", lambda: True)
    set_in_workflows(monkeypatch, released_waiting, "holds_its_own_timers", lambda: True)
    plot = scenario(
        case("DA", faults={"cutover_failures": 2}, expect={"outcome": "rolled-back", "failed_steps": ["5.24"]}),
        case("CB", faults={"hub_silent_for": "2h50m"}, expect={"outcome": "commissioned", "wan_attempts": 19}),
        withhold_file="MEF",
    )
    assert steps(await play(plot, tmp_path)) == ["5.24", "5.24"]


# On a real server


@pytest.mark.drill
async def test_status_gives_a_waiting_homes_deadline_and_its_next_attempt(tmp_path):
    async with today(tmp_path) as now:
        [chf], files = now.add(case("AA", faults=ASLEEP))
        await now.authorise(files)
        await asleep(now, chf)
        printed = await now.smets1("status", chf)
    assert "WAN test: the 48 h window, until 20" in printed
    assert re.search(r"The next attempt\. Attempt 1 of 288 failed: .*, until 20", printed)


@pytest.mark.drill
async def test_a_retry_whose_worker_dies_is_made_again_and_not_counted(tmp_path, monkeypatch):
    async def fall_silent_once(info, activity):
        if (info.activity_type, info.attempt) == ("test_wan", 3) and not timed_out:
            timed_out.append(info.activity_id)
            await asyncio.sleep(5)
            raise OSError("too late")
        return await activity()

    timed_out = []
    set_in_workflows(
        monkeypatch, base, "HEARTBEAT_TIMEOUT", timedelta(seconds=3)
    )  # Less than the time between heartbeats.
    monkeypatch.setenv("SMETS1_POLICY__WAN_TEST__AA", '{"rounds": 6, "period": "1h"}')
    plot = scenario(case("AA", faults=ASLEEP))
    async with under_way(plot, tmp_path, Around(fall_silent_once), server="dev") as run:
        [home] = (await run.finish()).installations
        events = await events_of(run, f"installation-{home.chf}")
    assert sum(each.HasField("activity_task_timed_out_event_attributes") for each in events) == 1
    assert (home.outcome, home.wan_attempts) == ("rolled-back", 6)


@pytest.mark.drill
async def test_a_file_sets_timers_outlast_a_termination_or_a_reset(tmp_path):
    async with today(tmp_path, file_set_size=1, dco_unused_window="25s") as now:
        now.story = "timers"
        hubs, files = now.add(case("AA", faults=ASLEEP, count=3))
        await now.authorise(files)
        for chf in hubs:
            await asleep(now, chf)
        await now.terminate("tmad-5.16-file-set-AA-1")
        await now.reset("tmad-5.16-file-set-AA-2")
        await now.reset("file-set-AA-3")

        async def all_are_discarded():
            with closing(open_database(now.world.home, Party.DCO)) as database, database.read() as session:
                return not session.scalars(select(MefDetails.chf)).all()

        await until(all_are_discarded)
        assert await now.ended("tmad-5.16-file-set-AA-3") is Status.COMPLETED
        job = json.loads(DCO_CUSTODY.example)
        assert "only a FileSet may start it" in await now.refusal("DcoCustody", job, id="by-hand")


@pytest.mark.drill
@pytest.mark.parametrize("victim", ["the home", "file-set-AA-1"])
async def test_a_terminated_home_keeps_its_earlier_timeline(tmp_path, victim):
    async with today(tmp_path) as now:
        [chf], files = now.add(case("AA", faults=ASLEEP))
        await now.authorise(files)
        await asleep(now, chf)
        await now.terminate(f"installation-{chf}" if victim == "the home" else victim)
        assert (await now.settle())[chf].outcome == "rolled-back"
        [home] = json.loads(await now.smets1("status", chf, "--json"))["homes"]
    story = [each["what"] for each in home["timeline"]]
    assert story[1:3] == ["Cut over", "WAN test"]
    assert (story.count("Cut over"), story[-1]) == (1, "Ended: rolled-back")
