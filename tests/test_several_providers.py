"""Several SMSOs and several S1SPs, each with its own address, keys and records (TMAD 3.1, 5.13, 5.14)."""

import asyncio
import shutil
from contextlib import AsyncExitStack, ExitStack, closing
from dataclasses import replace
from datetime import timedelta
from functools import partial

import pytest
from sqlalchemy import select
from temporalio.exceptions import ApplicationError

from activities.common.background import in_background
from activities.common.presence import show_presence, workers_of
from activities.common.reports import ReportScope
from activities.control_centre.activities import ControlCentre
from activities.control_centre.log import IncidentLog
from activities.control_centre.watch import WorkerWatch
from activities.requesting_party.activities import RequestingParty
from activities.s1sp.activities import S1sp
from domain.devices import DeviceType
from domain.errors import InputError
from domain.parties import MESSAGE_SIGNERS, SMSO, WAN, WORKFLOW_TASK_QUEUE, Party
from domain.policy import Policy
from operations.decommissioning import decommission
from operations.doctor.examination import examine_home
from operations.reporting import catalogue as reports
from sandbox import live, rehearsal
from sandbox.audit.custody import KeyStores
from sandbox.processes import runtime, servers
from sandbox.world import catalogue
from sandbox.world.world import World
from schemas.duis.requests import ReadImportRegisters
from schemas.payloads.activities import CutOrder
from schemas.payloads.workflows import DayJob
from schemas.rpc import calls
from schemas.rpc.smso_records import KnownDevice
from security.channel import Caller, Unavailable
from storage.state_folder import StateFolder, SupplierFolder
from storage.tables.s1sp import KeyDebt, UtrnPeriodRecord
from tests.desk import Desk
from tests.support import HOUR, NOW, case, play, scenario, services
from tests.test_other_requesting_party import DONE, files_in
from tests.today import until
from tests.users import User, migrated
from worker import answering, running

EAST = "s1sp_east"
EAST_GROUPS = '[policy.s1sp_of]\nBA = "east"\nDA = "east"\nEA = "east"\n'


def settle(path, text):
    path.mkdir(exist_ok=True)
    (path / "settings.toml").write_text(text)
    return StateFolder(path)


def own_addresses(*smsos):
    return "[endpoints]\n" + "".join(f'smso_{each} = "127.0.0.1:{servers.free_port()}"\n' for each in smsos)


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    home = settle(tmp_path_factory.mktemp("several"), own_addresses("cgi", "scm") + EAST_GROUPS)
    with closing(World.create(home, NOW, seed=7)) as made:
        yield made


def troubles(home, parties=tuple(Party)):
    return {f"{each.check} {each.subject}" for each in examine_home(home, parties, NOW) if each.status != "ok"}


async def test_two_s1sps_migrate_the_homes_of_smsos_at_three_addresses_and_each_keeps_to_its_own(tmp_path):
    settle(tmp_path / "home", own_addresses("cgi", "scm") + EAST_GROUPS)
    plot = scenario(
        case("AA"),
        case("CB", status="dormant"),
        case("BA"),
        case("DA", payment="prepayment"),
        case("EA"),
        case("BA", name="rolled-back", faults={"wrong_master_key": "ESME"}),
    )
    async with migrated(plot, tmp_path) as run:
        world, home, report = run.world, run.world.home, run.report()
        *done, back = run.homes
        assert [each.outcome for each in report.installations] == ["commissioned"] * 5 + ["rolled-back"]
        assert report.incidents == []
        with ExitStack() as stack:
            holders = [list(KeyStores(home, stack).keyrings(each.chf)) for each in run.homes]
        assert holders == [["s1sp"], ["s1sp"], [EAST], [EAST], [EAST], []]

        supplier, signers = User(run), []
        for each in (done[0], done[4]):
            assert (await supplier.ask(each.devices[DeviceType.ESME].id, ReadImportRegisters())).succeeded
            signers.append(supplier.xml.findtext(".//{*}SMETS1SignedResponse//{*}X509SerialNumber"))
        certificates = [home.keys(each).certificate(MESSAGE_SIGNERS[Party.S1SP]) for each in ("s1sp", EAST)]
        assert signers == [str(each.x509.serial_number) for each in certificates]

        assert len(await asyncio.to_thread(live.top_up, world, done[3].chf, 500, await run.now())) == 20
        with run.records(EAST) as session:
            assert session.scalars(select(UtrnPeriodRecord)).one().open

        audited = {row[0] for row in reports.build(home, "wan-audit", ReportScope()).rows}
        assert audited == {each.chf for each in run.homes if each.group != "DA"}
        overdue = reports.build(home, "overdue-keys", ReportScope(until=run.start + 200 * HOUR)).rows
        assert {row[2] for row in overdue} == {each.chf for each in done[:3]}
        assert await asyncio.to_thread(troubles, home) == set()

        await run.advance(337 * HOUR)
        await rehearsal.result_of(run.workflow(f"utrn-period-{done[3].devices[DeviceType.ESME].id}"))
        with run.records(EAST) as session:
            assert not session.scalars(select(UtrnPeriodRecord)).one().open
            assert session.scalars(select(KeyDebt)).all() == []
        job = {"reports": ["wan-audit"]}
        handle = await run.client.start_workflow("SupplierReports", job, id="audits", task_queue=WORKFLOW_TASK_QUEUE)
        await rehearsal.result_of(handle)
        audits = home.supplier_folder(catalogue.SUPPLIER.signifier, SupplierFolder.REPORTS).glob("WAN_audit*.csv")
        assert sorted(("east" in each.name, back.chf in each.read_text()) for each in audits) == [
            (False, False),
            (True, True),
        ]
        run.report()


async def test_an_outside_set_has_its_makers_smso_and_its_groups_s1sp_whose_scfs_have_its_own_id_and_counter(tmp_path):
    maker = f'[requesting_parties."{catalogue.SMSO_ID}"]\nsmso = "cgi"\n'
    home = settle(tmp_path / "home", own_addresses("cgi") + EAST_GROUPS + maker)
    await play(scenario(case("AA", expect=DONE), case("BA", expect=DONE), requesting_party="outside"), tmp_path)
    with closing(World(home)) as world:
        files = files_in(world, home.requesting_party_folder(catalogue.SMSO_ID), "SCF")
    ids = catalogue.s1sp_ids(home.settings.policy.s1sps)
    assert {each.group: (each.creator, each.counter) for each in files} == {
        "AA": (ids["s1sp"], 1),
        "BA": (ids[EAST], 1),
    }
    assert ids["s1sp"] != ids[EAST]
    assert (home.settings.smso_of(catalogue.SMSO_ID, "DA"), home.settings.smso_of("another", "DA")) == ("CGI", "SCM")


async def test_one_smsos_outage_has_its_own_incident_and_anothers_homes_go_on(tmp_path):
    home = settle(tmp_path / "home", own_addresses("cgi", "scm"))
    with closing(World.create(home, NOW, seed=1)) as world:
        day = NOW.date() + timedelta(days=35 - NOW.weekday())
        paperwork = world.populate(scenario(case("AA"), case("DA")), day, NOW)
        async with servers.start(servers.ServerKind.TEST, home) as server, runtime.emulating(world, [WAN, "smso_cgi"]):
            stage = rehearsal.RunningWorld(world, server, day, paperwork)
            async with running(home, server.client, clock=server.now):
                async with runtime.emulating(world, ["smso_scm"]):
                    _, days = await stage.book()
                await stage.let_time_skip(days)
                await stage.wait_for(days[:1])
                async with asyncio.timeout(60):
                    while not (report := stage.report()).incidents:
                        await asyncio.sleep(0.1)
                assert [each.outcome for each in report.installations] == ["commissioned", None]
                [incident] = report.incidents
                assert (incident.key, incident.step) == ("outage smso_scm", "MEHRS 2.5.3")
                assert "The SMSO SCM does not answer" in incident.summary


async def test_a_display_that_two_smsos_record_is_settled_by_asking_each_of_its_own_hub(world):
    with closing((party := RequestingParty(services(world))).database):
        desk = Desk(world, party)
        (owner, a), (second, b), (other, c) = desk.home("AA", "IHD"), desk.home("AA", "IHD"), desk.home("CB")
        displays = [each.devices[DeviceType.IHD] for each in (owner, second)]
        desk.alter(other, other_devices=[KnownDevice(id=each.id, model=each.model, joined=NOW) for each in displays])
        async with runtime.emulating(world, ["smso_cgi"]):
            async with runtime.emulating(world, [SMSO]):
                assert await desk.book(other, c) == await desk.book(owner, a) == [None]
                await desk.cut(owner)
            await desk.book(second, b)
            await desk.cut(second)  # The other SMSO is down, so its record is believed.
            assert (desk.migration(owner).site.ihd.id, desk.migration(second).site.ihd) == (displays[0].id, None)
            with pytest.raises(ApplicationError, match="smso is unavailable"):
                await desk.cut(other)


async def test_a_day_that_was_opened_before_a_group_had_its_s1sp_sends_its_homes_there(desk):
    home, row = desk.home("EA")
    await desk.book(home, row)
    cut = await desk.call("cut_file_sets", CutOrder(day=DayJob(smso="BRG", day=desk.week), most=1), desk.week)
    [job] = cut.file_sets
    assert (job.policy.s1sp_for(job.group), job.homes[0].smso) == (EAST, "BRG")


async def test_an_s1sp_takes_no_call_that_was_meant_for_another(world):
    signer, nothing = world.home.keys(Party.DSP).signer(MESSAGE_SIGNERS[Party.DSP]), calls.InOrder(requests=())
    caller = Caller(signer, lambda service: world.home.locate(EAST))
    with closing((east := S1sp(services(world), EAST)).database):
        async with answering(world.home, world.reference, EAST, east.handlers):
            assert (await asyncio.to_thread(caller.call, calls.SERVE.at(EAST), nothing, NOW)).results == ()
            with pytest.raises(Unavailable, match="403"):
                await asyncio.to_thread(caller.call, calls.SERVE, nothing, NOW)


def test_a_machine_is_each_s1sp_whose_keys_it_has_and_the_doctor_looks_at_all(world, tmp_path):
    world.populate(scenario(case("AA")), NOW.date(), NOW)  # Reference data with no home in it is a fault.
    home = StateFolder(shutil.copytree(world.home.path, tmp_path / "copy"))
    assert home.names_here([Party.S1SP, Party.DCO]) == ["s1sp", EAST, "dco"]
    down = {f"endpoint {each}" for each in ("s1sp", EAST, "dco", "dsp", "smso", "smso_cgi", "smso_scm", "wan")}
    assert troubles(home) == down
    shutil.copy(home.keys("s1sp").path / "tls.pem", home.keys(EAST).path)
    assert troubles(home) == {*down, f"keys {EAST}/tls.pem"}
    shutil.rmtree(home.path / "parties" / EAST)
    assert home.names_here([Party.S1SP]) == ["s1sp"]
    assert troubles(home, [Party.S1SP]) == down
    assert f"keys {EAST}/storage.key" in troubles(home)


def test_decommissioning_covers_every_s1sp(world):
    record = decommission(world.home, NOW, dry_run=True, keep_authorisations=False)
    assert {f"parties/{each}/keys/s1SPMigrationSigning.pem" for each in ("s1sp", EAST)} <= set(record.destroyed_keys)


async def test_an_s1sp_with_no_worker_has_an_incident_of_its_own(world, monkeypatch):
    monkeypatch.setattr("activities.control_centre.watch.PATIENCE", 0)
    async with servers.start(servers.ServerKind.DEV, world.home) as server, AsyncExitStack() as stack:
        for party in Party:
            await stack.enter_async_context(in_background(show_presence(server.client, party)))
            await until(partial(workers_of, server.client, party))
        with closing((centre := ControlCentre(replace(services(world), client=server.client))).database):
            await WorkerWatch(centre).look()
            [incident] = IncidentLog(centre.database).outages()
    assert (incident.assigned_to, centre.services.absent) == ("s1sp", {EAST})
    assert incident.summary == "The S1SP east has no worker. Start one with `python worker.py --party s1sp`."


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('[policy.s1sp_of]\nEA = "../east"', "lower-case letter"),
        ('[policy.s1sp_of]\nEA = "presence"', "lower-case letter"),
        ('[endpoints]\nsmso_CGI = "127.0.0.1:1"', "smso_cgi"),
        (f'[requesting_parties."{catalogue.SMSO_ID}"]\nsmso = "XYZ"', "one of BRG"),
    ],
)
def test_a_name_that_would_send_homes_astray_is_refused(tmp_path, text, said):
    with pytest.raises(InputError, match=said):
        _ = settle(tmp_path, text).settings


def test_with_no_setting_there_is_one_of_each(tmp_path):
    assert (Policy().names_of(*Party), StateFolder(tmp_path).settings.smso_service("CGI")) == (list(Party), SMSO)
