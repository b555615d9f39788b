"""The SMETS1 services on PostgreSQL and an object store, with no Temporal."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import delete, select, text

from activities.duis.requests.schedules import DeleteSchedule
from activities.duis.requests.supply import ReadSupplyStatus
from activities.s1sp.duis.request_call import RequestCall
from devices.emulator import wan
from drills import servers
from operations.reconciliation.records import reconcile_records
from sandbox.world.catalogue import SUPPLIER
from sandbox.world.world import World
from schemas.duis.requests import ReadImportRegisters
from storage import leases
from storage.database import Database
from storage.leases import LEASE, Lease
from storage.parties import TABLES
from storage.state_folder import StateFolder
from storage.tables import reference, smets2
from storage.tables.dsp import Schedule
from storage.tables.mail import Counter
from tests.servers import need, open_folder
from tests.service_desk import daily_read
from tests.smets2_desk import smets2_desk_of
from tests.support import NOW
from tests.test_firmware import NEW, upgrade
from tests.test_schedules import MORNING, TOMORROW, issue
from tests.test_services import adjust
from tests.users import DSP

IN_A_TRANSACTION = text("SELECT count(*) FROM pg_stat_activity WHERE state = 'idle in transaction'")


@pytest.fixture(scope="module")
def server():
    need("initdb", "psql")
    with open_folder() as folder, servers.postgresql(folder / "postgresql") as running:
        yield running


@pytest.fixture(scope="module")
def world(server, tmp_path_factory):
    need("weed")
    with servers.object_store(tmp_path_factory.mktemp("s3") / "store") as store, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SMETS1_DATABASE", server.url())
        patch.setenv("SMETS1_STORE", f"{store.url}/services")
        for name, value in store.options.items():
            patch.setenv(f"SMETS1_STORE_OPTIONS__{name.upper()}", value)
        with closing(World.create(StateFolder(tmp_path_factory.mktemp("world")), NOW)) as made:
            yield made


def test_a_meter_is_scheduled_adjusted_and_upgraded_and_the_journal_gives_its_schedule_back(dcc):
    home = dcc.home("EA")
    kept, deleted = (dcc.send(DSP, daily_read(home.esme, TOMORROW))["DSPScheduleID"] for _ in range(2))
    assert dcc.send(DSP, DeleteSchedule(schedule_id=deleted)).says == "I0"
    assert (dcc.ask(home.esme, adjust(1000)).says, dcc.meter(home.esme).balance) == ("I0", 1000)
    assert dcc.ask(home.esme, upgrade(dcc, home.esme).activate)["FirmwareVersion"] == NEW
    with dcc.dsp.database.write() as session:
        session.execute(delete(Schedule))
    reconcile_records(dcc.world.home, NOW)
    new = dcc.send(DSP, daily_read(home.esme, TOMORROW))["DSPScheduleID"]
    assert {dcc.outcome(each)["DSPScheduleID"] for each in issue(dcc, MORNING)} == {kept, new}
    assert int(new) > int(deleted)


def test_a_hub_that_is_waited_for_holds_no_connection_and_is_still_one_requests_alone(dcc, monkeypatch):
    def hold_up(site, now):
        if site.home.chf == slow.chf:
            calls.add(threading.get_ident())
            is_waiting.set()
            may_answer.wait(30)
        return True

    slow, other = dcc.home("DA"), dcc.home("DA")
    calls, is_waiting, may_answer, ids = set(), threading.Event(), threading.Event(), []
    monkeypatch.setattr(wan, "_gets_through", hold_up)
    for amount in (1, 10):
        dcc.send(slow.esme, adjust(amount))
        ids.append(dcc.last)
    with ThreadPoolExecutor() as threads:
        attempts = [threads.submit(dcc.attempt, ids[0])]
        assert is_waiting.wait(30)
        attempts.append(threads.submit(dcc.attempt, ids[1]))
        assert dcc.ask(other.esme, adjust(5)).says == "I0"
        held = [dcc.s1sp.database.rows(IN_A_TRANSACTION)[0][0] for _ in range(200)]
        connections_to_the_hub = len(calls)
        may_answer.set()
    assert (min(held), connections_to_the_hub) == (0, 1)
    assert ([each.result().state for each in attempts], dcc.meter(slow.esme).balance) == (["succeeded"] * 2, 11)
    assert dcc.s1sp.database.rows(select(Counter.name).where(Counter.name.startswith(LEASE))) == []


def test_a_users_request_waits_for_no_other_homes_writer(dcc):
    def see_through():
        assert dcc.send(free.esme, adjust(1)).says == "I99"
        return dcc.call("look_at_request", dcc.last), dcc.outcome(dcc.last).says

    busy, free = dcc.home("DA"), dcc.home("DA")
    with ThreadPoolExecutor() as threads, dcc.dsp.database.write(busy.chf):
        assert threads.submit(see_through).result(30) == ("ready", "I0")


def test_requests_to_different_homes_at_once_keep_to_their_users_threshold(dcc, monkeypatch):
    monkeypatch.setattr(type(dcc.dsp.services), "start_workflow", lambda *given, **options: time.sleep(0.2))
    meters = [dcc.home("DA").esme for _ in range(4)]
    dcc.load(thresholds=f"user_id,variant,limit\n{SUPPLIER.user_id},7.4,1")
    with ThreadPoolExecutor() as threads:
        answers = [each.says for each in threads.map(lambda meter: dcc.send(meter, ReadSupplyStatus()), meters)]
    assert (answers, dcc.alerts()) == (["I99"] * 4, ["N46"] * 3)


def test_requests_to_different_homes_at_once_cannot_each_follow_the_other(dcc, monkeypatch):
    def send(meter, other):
        return dcc.send(meter, ReadImportRegisters(), counter=1, after=f"{SUPPLIER.user_id}:{other}:1").says

    monkeypatch.setattr(type(dcc.dsp.services), "start_workflow", lambda *given, **options: time.sleep(0.2))
    meters = [dcc.home("DA").esme for _ in range(2)]
    with ThreadPoolExecutor() as threads:
        assert sorted(threads.map(send, meters, reversed(meters))) == ["E42", "I99"]


def test_a_lease_lasts_while_it_is_renewed_and_that_of_a_dead_worker_lapses(dcc, monkeypatch):
    def take():
        with Lease(database, "hub"):
            return time.monotonic()

    database = dcc.s1sp.database
    monkeypatch.setattr(leases, "RENEWED_EVERY", 0.1)
    monkeypatch.setattr(leases, "LAPSES_AFTER", 2)
    with ThreadPoolExecutor() as threads, Lease(database, "hub"):
        waiter = threads.submit(take)
        time.sleep(3)
        released = time.monotonic()
    assert waiter.result() > released
    with database.write() as session:
        session.add(Counter(name=f"{LEASE}hub", value=7))
    died = time.monotonic()
    assert take() - died >= 2


def test_a_worker_that_has_lost_its_hub_sends_no_critical_command(dcc, monkeypatch):
    def stall(call, device):
        with dcc.s1sp.database.write() as session:
            session.execute(delete(Counter).where(Counter.name == LEASE + home.chf))

    home = dcc.home("DA")
    dcc.send(home.esme, adjust(1))
    with monkeypatch.context() as patched:
        patched.setattr(RequestCall, "_settle_doubts", stall)
        with pytest.raises(Exception, match="taken over the hub"):
            dcc.attempt(dcc.last)
    assert dcc.meter(home.esme).balance == 0
    assert (dcc.outcome(dcc.last).says, dcc.meter(home.esme).balance) == ("I0", 1)


@pytest.mark.parametrize(
    ("owner", "tables", "to_schema_0004"),
    [
        (
            "dsp",
            TABLES["dsp"],
            f"DROP TABLE counters, schedules, firmware_transfers, {', '.join(smets2.Base.metadata.tables)};"
            "ALTER TABLE inventory DROP last_event; ALTER TABLE messages DROP schedule_id",
        ),
        ("s1sp_east", TABLES["s1sp"], "DROP TABLE commands, counted_requests, firmware_images"),
        ("reference", [reference.Base.metadata], "DROP TABLE wan_matrix"),
    ],
    ids=["dsp", "s1sp_east", "reference"],
)
def test_an_upgrade_adds_the_services_tables(server, tmp_path, owner, tables, to_schema_0004):
    server.execute(f"CREATE DATABASE old_{owner}")
    arguments = tmp_path / "records.db", owner, tables, f"{server.url().rpartition('/')[0]}/old_{owner}"
    with closing(Database(*arguments)) as old, old.write() as session:
        session.execute(text(f"{to_schema_0004}; UPDATE alembic_version SET version_num = '0004'"))
    with closing(Database(*arguments)) as upgraded, upgraded.read() as session:
        session.connection().dialect.default_schema_name = owner
        assert compare_metadata(MigrationContext.configure(session.connection()), list(tables)) == []


def test_the_dsp_holds_no_connection_while_it_waits_for_a_smets2_hub(world, monkeypatch):
    def count_first(operation, question, now):
        held.append(min(desk.dsp.database.rows(IN_A_TRANSACTION)[0][0] for _ in range(200)))
        leased.extend(name for (name,) in desk.dsp.database.rows(select(Counter.name)))
        return ask(operation, question, now)

    with smets2_desk_of(world) as desk:
        desk.clear()
        home, ask, held, leased = desk.fit(), desk.dsp.ask, [], []
        monkeypatch.setattr(desk.dsp, "ask", count_first)
        assert desk.ask(home.esme, ReadImportRegisters()).says == "I0"
        assert (set(held), set(leased)) == ({0}, {LEASE + home.chf})
        assert desk.dsp.database.rows(select(Counter.name)) == []
