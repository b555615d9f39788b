"""What a migration asks of Temporal and of the workers. `make bench` measures the same at size, and times it."""

import asyncio
import json
import subprocess
import sys
import threading
import weakref
from collections import Counter
from contextlib import closing

import pytest
from sqlalchemy import event, select

from activities.common import held_files
from activities.requesting_party.file_sets import external
from activities.requesting_party.safeguards import admission
from devices.emulator import wan
from domain.parties import Party
from domain.scopes import Scope
from schemas.duis.requests import ReadImportRegisters
from schemas.migration_files.files import ReportEntry, ValidationFile, read_file
from schemas.payloads.workflows import DayJob
from schemas.xml.parsing import XmlError, parse
from storage.parties import open_database
from storage.state_folder import StateFolder
from storage.tables.mail import HeldEntry
from storage.tables.requesting_party import Migration
from tests.service_desk import set_faults
from tests.support import HOUR, REQUESTING_PARTY, ROOT, Around, case, play, scenario, under_way
from tests.today import until
from tests.users import User


def test_a_healthy_homes_history_has_at_most_100_events(evidence):
    healthy = [home for home in evidence.report.installations if home.outcome == "commissioned"]
    assert {home.group for home in healthy} == {"AA", "DA", "EA"}
    for home in healthy:
        [path] = (evidence.folder / "histories").glob(f"installation-{home.chf}*")
        assert len(json.loads(path.read_text())["events"]) <= 100


async def test_a_sleeping_home_takes_no_workers_slot_and_no_file_sets(tmp_path, monkeypatch):
    for name in ("ACTIVITIES_AT_ONCE", "POLICY__BUSY_FILE_SETS", "POLICY__FILE_SET_SIZE"):
        monkeypatch.setenv(f"SMETS1_{name}", "1")
    plot = scenario(case("AA", priority=True, faults={"hub_silent_for": "40m"}), case("AA"))
    async with under_way(plot, tmp_path) as run:
        await run.advance(HOUR / 60)
        asleep, awake = run.stage.report().installations
        assert (asleep.wan_attempts, asleep.outcome, awake.outcome) == (1, None, "commissioned")


async def test_after_its_prompt_reports_a_file_set_sends_one_an_hour_for_hubs_that_wake(tmp_path, monkeypatch):
    monkeypatch.setenv("SMETS1_POLICY__PROMPT_REPORTS", "1")
    scfs = []

    async def note(info, run):
        if info.activity_type == "issue_commissioning_file":
            scfs.append(info.started_time)
        return await run()

    silences = ("0m", "3m", "8m", "25m", "175m")  # They answer at 0, 5, 10, 30 and 180 minutes.
    cases = (case("AA", faults={"hub_silent_for": each}, expect={"outcome": "commissioned"}) for each in silences)
    await play(scenario(*cases), tmp_path, Around(note))
    assert [(each - scfs[0]) / HOUR * 60 for each in scfs] == pytest.approx([0, 5 + 55, 180], abs=2)


async def test_one_party_can_have_its_own_limit(tmp_path, monkeypatch):
    monkeypatch.setenv("SMETS1_ACTIVITIES_OF__S1SP", "1")
    running, most = Counter(), Counter()

    async def count(info, run):
        queue = info.task_queue
        running[queue] += 1
        most[queue] = max(most[queue], running[queue])
        try:
            if info.activity_type in ("cut_over", "test_wan"):
                await asyncio.sleep(0.5)
            return await run()
        finally:
            running[queue] -= 1

    await play(scenario(case("AA", count=3, expect={"outcome": "commissioned"})), tmp_path, Around(count))
    assert most[Party.S1SP.task_queue] == 1 < most[Party.REQUESTING_PARTY.task_queue]


def test_a_file_is_read_a_home_at_a_time_and_an_error_says_which():
    hubs = [f"06-00-00-00-00-00-00-0{number}" for number in range(3)]
    file = ValidationFile(
        requesting_party=REQUESTING_PARTY,
        reporting_party=REQUESTING_PARTY,
        mcf_counter=1,
        counter=1,
        group="AA",
        installations=[ReportEntry.of(each, []) for each in hubs],
    )
    assert read_file(parse(file.to_xml())) == file
    for place, hub in enumerate(hubs, start=1):
        with pytest.raises(XmlError, match=rf"installations\.{place}\.chf: .*not an EUI-64"):
            read_file(parse(file.to_xml().replace(hub.encode(), b"06")))


@pytest.mark.parametrize(("limit", "most"), [(None, 6), (3, 3)])
async def test_slow_hubs_share_one_slot_up_to_the_limit_of_hubs(tmp_path, monkeypatch, limit, most):
    def counted(connection, site, now):
        connected.append(site)
        counts.append(len(connected))
        try:
            converse(connection, site, now)
        finally:
            connected.pop()

    connected, counts, converse = [], [], wan.converse
    monkeypatch.setattr(wan, "converse", counted)
    monkeypatch.setenv("SMETS1_ACTIVITIES_OF__S1SP", "1")
    monkeypatch.setenv("SMETS1_HUBS__AT_ONCE", str(limit or 256))
    slow = case("EA", count=6, faults={"round_trip_ms": 150}, expect={"outcome": "commissioned"})
    await play(scenario(slow), tmp_path)
    assert most - 1 <= max(counts) <= most + 1  # The emulator sees a connection close a moment after we do.


async def test_a_part_of_a_large_outside_file_set_reads_only_its_own_homes(tmp_path, monkeypatch):
    def counted(session, header, file_type, only):
        found = stored(session, header, file_type, only)
        read[file_type, len(found)] += 1
        return found

    read, stored = Counter(), held_files._stored_entries
    monkeypatch.setattr(held_files, "LARGE", 2)
    monkeypatch.setattr(held_files, "_stored_entries", counted)
    monkeypatch.setenv("SMETS1_POLICY__FILE_SET_SIZE", "2")
    await play(scenario(case("AA", count=6, expect={"outcome": "commissioned"}), requesting_party="outside"), tmp_path)
    assert {size for _, size in read} == {2, 6}
    assert (read["MCF", 6], read["MEF", 6]) == (2, 2)  # Once by the S1SP, and once by the DCO.
    with closing(open_database(StateFolder(tmp_path / "home"), Party.S1SP)) as database, database.read() as session:
        assert session.scalars(select(HeldEntry)).all() == []


async def test_an_outside_file_set_has_larger_parts_if_it_would_have_too_many(tmp_path, monkeypatch):
    async def note(info, run):
        asked[info.activity_type] += 1
        return await run()

    asked = Counter()
    monkeypatch.setattr(external, "_MOST_PARTS", 2)
    monkeypatch.setenv("SMETS1_POLICY__FILE_SET_SIZE", "1")
    plot = scenario(case("EA", count=3, expect={"outcome": "commissioned"}), requesting_party="outside")
    await play(plot, tmp_path, Around(note))
    assert asked["cut_part"] == 2


async def test_users_requests_to_slow_hubs_share_one_slot_and_hold_up_no_migration(tmp_path, monkeypatch):
    def hold_up(site, now):
        if site.home.chf in slow:
            waiting.add(site.home.chf)
            may_answer.wait(60)
        return True

    async def all_are_waited_for():
        return waiting == slow

    monkeypatch.setenv("SMETS1_ACTIVITIES_AT_ONCE", "1")
    monkeypatch.setenv("SMETS1_HUBS__AT_ONCE", "4")
    monkeypatch.setenv("SMETS1_HUBS__REQUESTS_AT_ONCE", "3")
    waiting, may_answer = set(), threading.Event()
    plot = scenario(case("AA", count=3), case("AA", faults={"hub_silent_for": "100m"}))
    async with under_way(plot, tmp_path) as run:
        await run.advance(0.75 * HOUR)
        user, (*migrated, sleeper) = User(run), run.homes
        slow = {home.chf for home in migrated}
        monkeypatch.setattr(wan, "_gets_through", hold_up)
        try:
            for home in migrated:
                await user.send(home.devices["ESME"].id, ReadImportRegisters())
            await until(all_are_waited_for, 30)
            set_faults(run.world, sleeper.chf, hub_silent_for=None)
            await (installation := run.workflow(f"installation-{sleeper.chf}")).execute_update("retry_now")
            assert (await asyncio.wait_for(installation.result(), 30))["result"] == "commissioned"
        finally:
            may_answer.set()
        assert (await user.answer(user.last)).succeeded


def test_a_worker_frees_old_cycles_such_as_those_of_workflows_that_have_ended():
    program = """
import collections, sys, worker
worker.collect_less_garbage()
running, before, most = collections.deque(maxlen=100), sys.getallocatedblocks(), 0
for _ in range(3000):
    running.append(workflow := [])
    workflow.extend([workflow] for _ in range(1000))
    most = max(most, sys.getallocatedblocks() - before)
print(most)
"""
    in_use = 100 * 1000 * 2
    assert int(subprocess.check_output([sys.executable, "-c", program], cwd=ROOT)) < 3 * in_use


async def test_a_days_homes_are_not_all_in_memory_while_they_are_held_or_withdrawn(desk, monkeypatch):
    def count(migration, context):
        loaded.add(migration)
        counts.append(len(loaded))

    homes = [desk.home("AA") for _ in range(12)]
    first = homes[0][0]
    await desk.book(first, *(row for _, row in homes))
    await desk.call("pause_cutovers", Scope.read("everything"))
    await desk.cut(first)
    monkeypatch.setattr(admission, "_LOADED_AT_ONCE", 2)
    loaded, counts = weakref.WeakSet(), []
    event.listen(Migration, "load", count)
    try:
        assert (await desk.cut(first)).held_until
        await desk.call("withdraw_bookings", DayJob(smso=first.account.smso, day=desk.week))
    finally:
        event.remove(Migration, "load", count)
        await desk.call("resume_cutovers", Scope.read("everything"))
    assert {desk.code(home) for home, _ in homes} == {"MA999"}
    assert 2 <= max(counts) <= 4
